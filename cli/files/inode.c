#include "cli/files/inode.h"

#include <dirent.h>
#include <sys/xattr.h>

#include "client/client.h"

#define CLUSTER_XATTR "user.rfs.cluster"

struct fd_path fd_path(int fd)
{
    struct fd_path path;
    g_snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
    return path;
}

int inode_open(int at, const char *name, int flags, struct stat *out)
{
    int fd = result_of(openat(at, name, flags | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC,
                              S_IRUSR | S_IWUSR));
    int error = fd < 0 ? fd : result_of(fstat(fd, out));
    if (error)
        descriptor_close(fd);
    return error ? error : fd;
}

/* Gives NULL for a directory that is not on RFS. */
static char *cluster_of(int fd)
{
    struct fd_path path = fd_path(fd);
    char id[32] = "";
    bool known = getxattr(path.text, CLIENT_COUNTERS_XATTR, NULL, 0) >= 0 &&
                 getxattr(path.text, CLUSTER_XATTR, id, sizeof id - 1) > 0;
    return known ? g_strdup(id) : NULL;
}

bool inode_same_at(int a, int b)
{
    struct stat first, second;
    if (fstat(a, &first) < 0 || fstat(b, &second) < 0 || first.st_ino != second.st_ino)
        return false;
    if (first.st_dev == second.st_dev)
        return true;
    g_autofree char *one = cluster_of(a), *other = cluster_of(b);
    return one && other && g_str_equal(one, other);
}

bool directory_within(int inner, int outer)
{
    struct stat here, above;
    g_auto(descriptor) at = inode_open(inner, ".", O_PATH, &here);
    for (; at >= 0 && !inode_same_at(at, outer); here = above) {
        int parent = inode_open(at, "..", O_PATH, &above);
        close(at);
        at = parent;
        if (at >= 0 && inode_same(&here, &above))
            return false;
    }
    return at >= 0;
}

int directory_list(int fd, GPtrArray *names)
{
    DIR *directory = opendir(fd_path(fd).text);
    if (!directory)
        return -errno;
    for (const struct dirent *next; errno = 0, next = readdir(directory);)
        if (!g_str_equal(next->d_name, ".") && !g_str_equal(next->d_name, ".."))
            g_ptr_array_add(names, g_strdup(next->d_name));
    int error = -errno;
    closedir(directory);
    return error;
}

void directory_unlock(int fd, const struct stat *status)
{
    if ((status->st_mode & S_IRWXU) != S_IRWXU && status->st_uid == geteuid())
        chmod(fd_path(fd).text, (status->st_mode & ALLPERMS) | S_IRWXU);
}
