#include "client/library/mounted.h"

#include <dirent.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/syscall.h>

#include "client/library/place.h"

#define RACE_TRIES 128 /* the kernel gives a ".." up if anything is renamed meanwhile */
#define READ_BYTES (64 * KIB)

int mounted_open_any(int root, const char *path, int flags, uint32_t mode)
{
    struct open_how how = {
        .flags = flags | O_CLOEXEC,
        .mode = flags & O_CREAT ? mode & ALLPERMS : 0,
        .resolve = RESOLVE_IN_ROOT | RESOLVE_NO_XDEV,
    };
    int fd = -EAGAIN;
    for (int tries = 0; fd == -EAGAIN && tries < RACE_TRIES; tries++)
        fd = result_of(syscall(SYS_openat2, root, path, &how, sizeof how));
    return fd;
}

/* ---- Names ---- */

/* *name gets the rest of the path, which is "." for the root. */
static int open_directory_of(int root, const char *path, const char **name)
{
    struct span above, last;
    int error = path_split(path, &above, &last);
    if (error)
        return error;
    g_autofree char *directory = g_strndup((const char *)above.data, above.size);
    *name = last.size ? (const char *)last.data : ".";
    return mounted_open_any(root, directory, O_PATH | O_DIRECTORY, 0);
}

int mounted_stat(int root, const struct path_call *call)
{
    if (call->flags & ~RFS_NOFOLLOW)
        return -EINVAL;
    g_auto(descriptor) fd =
        mounted_open_any(root, call->path, O_PATH | (call->flags ? O_NOFOLLOW : 0), 0);
    return fd < 0 ? fd : mounted_fstat(fd, call->out);
}

int mounted_mkdir(int root, const struct path_call *call)
{
    const char *name = NULL;
    g_auto(descriptor) at = open_directory_of(root, call->path, &name);
    return at < 0 ? at : result_of(mkdirat(at, name, call->mode));
}

int mounted_unlink(int root, const struct path_call *call)
{
    const char *name = NULL;
    g_auto(descriptor) at = open_directory_of(root, call->path, &name);
    return at < 0 ? at : result_of(unlinkat(at, name, 0));
}

int mounted_rmdir(int root, const struct path_call *call)
{
    const char *name = NULL;
    g_auto(descriptor) at = open_directory_of(root, call->path, &name);
    if (at >= 0 && !call->path[strspn(call->path, "/")])
        return -EBUSY;
    return at < 0 ? at : result_of(unlinkat(at, name, AT_REMOVEDIR));
}

int mounted_rename(int root, const struct path_call *call)
{
    const char *from_name = NULL, *to_name = NULL;
    g_auto(descriptor) from = open_directory_of(root, call->path, &from_name);
    g_auto(descriptor) to = open_directory_of(root, call->to, &to_name);
    if (from < 0 || to < 0)
        return from < 0 ? from : to;
    return result_of(renameat2(from, from_name, to, to_name, call->flags));
}

int mounted_list(int root, const char *path, rfs_visitor *visit, void *context)
{
    int fd = mounted_open_any(root, path, O_RDONLY | O_DIRECTORY, 0);
    if (fd < 0)
        return fd;
    DIR *directory = fdopendir(fd);
    if (!directory) {
        close(fd);
        return -ENOMEM;
    }
    int result = 0;
    while (!result) {
        errno = 0;
        const struct dirent *next = readdir(directory);
        if (!next) {
            result = -errno;
            break;
        }
        struct rfs_entry entry = {next->d_name, next->d_ino, DTTOIF(next->d_type)};
        if (strcmp(entry.name, ".") != 0 && strcmp(entry.name, "..") != 0)
            result = visit(context, &entry);
    }
    closedir(directory);
    return result;
}

/* ---- Files ---- */

int mounted_open(int root, const char *path, int flags, uint32_t mode)
{
    int fd =
        mounted_open_any(root, path, flags | O_NONBLOCK | O_NOCTTY, mode); /* it may be a pipe */
    if (fd < 0)
        return fd;
    struct stat inode;
    int error = result_of(fstat(fd, &inode));
    if (!error && S_ISREG(inode.st_mode))
        return fd;
    close(fd);
    return error ? error : S_ISDIR(inode.st_mode) ? -EISDIR : -ENXIO;
}

int mounted_fstat(int fd, struct rfs_stat *out)
{
    struct stat inode;
    int error = result_of(fstat(fd, &inode));
    if (!error)
        *out = stat_for_caller(&inode);
    return error;
}

ssize_t mounted_pread(int fd, void *buffer, size_t size, uint64_t offset)
{
    size_t done = 0;
    for (ssize_t got = 1; got && done < size; done += got)
        if ((got = pread(fd, (char *)buffer + done, size - done, (off_t)(offset + done))) < 0)
            return -errno;
    return (ssize_t)done;
}

ssize_t mounted_pwrite(int fd, struct span data, uint64_t offset)
{
    ssize_t put;
    for (size_t done = 0; done < data.size; done += put)
        if ((put = pwrite(fd, data.data + done, data.size - done, (off_t)(offset + done))) < 0)
            return -errno;
    return (ssize_t)data.size;
}

int mounted_create(int root, const struct path_call *call)
{
    int fd = mounted_open_any(root, call->path, O_WRONLY | O_CREAT | O_EXCL, call->mode);
    if (fd < 0)
        return fd;
    ssize_t written = mounted_pwrite(fd, call->data, 0);
    int error = result_of(close(fd));
    return written < 0 ? (int)written : error;
}

int mounted_fetch(int root, const char *path, size_t limit, GBytes **out)
{
    g_auto(descriptor) fd = mounted_open(root, path, O_RDONLY, 0);
    if (fd < 0)
        return fd == -ENXIO ? -EINVAL : fd;
    g_autoptr(GString) content = g_string_new(NULL);
    g_autofree char *part = g_malloc(READ_BYTES);
    for (ssize_t got = READ_BYTES; got == READ_BYTES;) {
        if ((got = mounted_pread(fd, part, READ_BYTES, content->len)) < 0)
            return (int)got;
        if ((size_t)got > limit - content->len)
            return -EFBIG;
        g_string_append_len(content, part, got);
    }
    *out = g_string_free_to_bytes(g_steal_pointer(&content));
    return 0;
}

int mounted_open_top(int root)
{
    g_auto(descriptor) fd = mounted_open_any(root, ".", O_RDONLY | O_DIRECTORY, 0);
    return fd < 0 ? fd : result_of(fcntl(fd, F_DUPFD_CLOEXEC, 1));
}
