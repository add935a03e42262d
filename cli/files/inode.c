#include "cli/files/inode.h"
#include "client/io/control.h"

#include <dirent.h>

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

bool inode_same_at(int a, int b)
{
    struct stat first, second;
    if (fstat(a, &first) < 0 || fstat(b, &second) < 0 || first.st_ino != second.st_ino)
        return false;
    if (first.st_dev == second.st_dev)
        return true;
    uint64_t cluster = control_cluster_of(-1, fd_path(a).text);
    return cluster && cluster == control_cluster_of(-1, fd_path(b).text);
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

char *mount_top_of(const char *path)
{
    char *top = realpath(path, NULL);
    struct statx inode;
    while (top && strcmp(top, "/") != 0 && statx(AT_FDCWD, top, 0, 0, &inode) == 0 &&
           !(inode.stx_attributes & STATX_ATTR_MOUNT_ROOT)) {
        char *slash = strrchr(top, '/');
        slash[slash == top] = '\0';
    }
    return top;
}
