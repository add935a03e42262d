#include "host/files.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "host/parts.h"
#include "host/setup.h"

#define VECTOR_MAX 256
#define SLACK_BYTES (256 * KIB) /* what a call may need besides the bytes that it writes */
#define QUICK_READ_BYTES_MAX (256 * KIB)
#define QUICK_READS_IN_A_ROW 64 /* so that a fiber which only reads lets the loop turn */

struct env_file {
    int fd;
    struct pool *pool;
    struct spare *spare; /* NULL unless it is in the data folder */
};

/* The arguments of a call, on their way to a worker. */
struct call {
    const char *path, *other_path;
    int fd, flags;
    uint64_t offset, size;
    const struct span *parts;
    size_t count;
    void *out;

    work_function *work;
    struct spare *spare; /* to draw on if the disk is full, or NULL */
};

static int outcome(int64_t returned)
{
    return returned < 0 ? -errno : 0;
}

/* ---- Blocking ---- */

int files_sync_folder(const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int error = outcome(fsync(fd));
    close(fd);
    return error;
}

/* Whoever made a folder may not have synced its name, and then a power cut takes all that is in it.
 * One above that this user may not read cannot be synced, and a read-only one need not be. */
static int sync_names_above(const char *path)
{
    g_autofree char *parent = g_build_filename(path, "..", NULL);
    struct stat own, above;
    if (stat(path, &own) != 0 || stat(parent, &above) != 0)
        return errno == EACCES ? 0 : -errno;
    if (own.st_dev != above.st_dev || own.st_ino == above.st_ino)
        return 0;
    int error = files_sync_folder(parent);
    return error && error != -EACCES && error != -EROFS && error != -EINVAL
               ? error
               : sync_names_above(parent);
}

int files_make_folders(const char *path, mode_t mode)
{
    g_autofree char *parent = g_path_get_dirname(path);
    if (g_mkdir_with_parents(parent, 0755) != 0 || g_mkdir_with_parents(path, (int)mode) != 0)
        return -errno;
    return sync_names_above(path);
}

static int64_t do_write(void *argument)
{
    const struct call *call = argument;
    uint64_t offset = call->offset;
    size_t next = 0, skip = 0; /* the first part that is not all written, and how much of it is */
    for (;;) {
        for (; next < call->count && skip >= call->parts[next].size; next++)
            skip -= call->parts[next].size;
        if (next == call->count)
            return 0;

        struct iovec vector[VECTOR_MAX];
        size_t count = MIN(call->count - next, VECTOR_MAX);
        for (size_t i = 0; i < count; i++)
            vector[i] =
                (struct iovec){(void *)call->parts[next + i].data, call->parts[next + i].size};
        vector[0] = (struct iovec){(char *)vector[0].iov_base + skip, vector[0].iov_len - skip};
        ssize_t written = pwritev(call->fd, vector, (int)count, (off_t)offset);
        if (written < 0 && errno == EINTR)
            continue;
        if (written <= 0)
            return written ? -errno : -EIO;
        offset += written;
        skip += written;
    }
}

bool files_replace(const char *path, const char *text, mode_t mode, char **why)
{
    g_autofree char *temporary = g_strconcat(path, ".XXXXXX", NULL);
    g_autofree char *folder = g_path_get_dirname(path);
    struct span content = span_of_text(text);
    int fd = g_mkstemp_full(temporary, O_WRONLY | O_CLOEXEC, (int)mode);
    if (fd < 0)
        return explain(why, "cannot write %s: %s", path, g_strerror(errno));

    int error = (int)do_write(&(struct call){.fd = fd, .parts = &content, .count = 1});
    error = error ?: outcome(fsync(fd));
    close(fd);
    error = error ?: outcome(rename(temporary, path));
    if (error)
        unlink(temporary);
    error = error ?: files_sync_folder(folder);
    return !error || explain(why, "cannot write %s: %s", path, g_strerror(-error));
}

static int64_t do_open(void *argument)
{
    struct call *call = argument;
    call->fd = open(call->path, call->flags, 0600);
    return outcome(call->fd);
}

static int64_t do_close(void *argument)
{
    struct env_file *file = argument;
    close(file->fd);
    g_free(file);
    return 0;
}

static int64_t do_read(void *argument)
{
    const struct call *call = argument;
    uint64_t done = 0;
    while (done < call->size) {
        ssize_t got = pread(call->fd, (char *)call->out + done, call->size - done,
                            (off_t)(call->offset + done));
        if (got < 0 && errno != EINTR)
            return -errno;
        if (got == 0)
            break;
        done += MAX(got, 0);
    }
    return (int64_t)done;
}

static int64_t do_sync(void *argument)
{
    return outcome(fdatasync(((struct call *)argument)->fd));
}

static int64_t do_size(void *argument)
{
    struct stat status;
    return fstat(((struct call *)argument)->fd, &status) == 0 ? status.st_size : -errno;
}

static int64_t do_truncate(void *argument)
{
    const struct call *call = argument;
    return outcome(ftruncate(call->fd, (off_t)call->size));
}

static int64_t do_punch(void *argument)
{
    const struct call *call = argument;
    if (!call->size)
        return 0;
    return outcome(fallocate(call->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                             (off_t)call->offset, (off_t)call->size));
}

static int64_t do_rename(void *argument)
{
    const struct call *call = argument;
    return outcome(rename(call->path, call->other_path));
}

static int64_t do_remove(void *argument)
{
    return outcome(remove(((struct call *)argument)->path));
}

static int64_t do_make_folder(void *argument)
{
    const char *path = ((struct call *)argument)->path;
    return mkdir(path, 0700) == 0 || errno == EEXIST ? sync_names_above(path) : -errno;
}

static int64_t do_sync_folder(void *argument)
{
    return files_sync_folder(((struct call *)argument)->path);
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

static int64_t do_list(void *argument)
{
    const struct call *call = argument;
    DIR *folder = opendir(call->path);
    if (!folder)
        return -errno;
    for (struct dirent *entry; errno = 0, (entry = readdir(folder));)
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            g_ptr_array_add(call->out, g_strdup(entry->d_name));
    int error = -errno;
    closedir(folder);
    g_ptr_array_sort(call->out, compare_names);
    return error;
}

static int64_t do_space(void *argument)
{
    const struct call *call = argument;
    struct statvfs disk;
    struct stat status;
    if (statvfs(call->path, &disk) != 0 || stat(call->path, &status) != 0)
        return -errno;
    *(struct env_space *)call->out = (struct env_space){
        .total_bytes = (uint64_t)disk.f_blocks * disk.f_frsize,
        .free_bytes = (uint64_t)disk.f_bavail * disk.f_frsize +
                      (call->spare ? spare_bytes_on(call->spare, status.st_dev) : 0),
        .device = status.st_dev,
    };
    return 0;
}

/* A sync that has failed is never tried again: the kernel may have dropped what it could not write.
 */
static int64_t do_with_spare(void *argument)
{
    const struct call *call = argument;
    int64_t result = call->work(argument);
    if (result != -ENOSPC || !call->spare)
        return result;
    uint64_t bytes = SLACK_BYTES;
    for (size_t i = 0; i < call->count; i++)
        bytes += call->parts[i].size;
    bool is_sync = call->work == do_sync || call->work == do_sync_folder;
    return spare_make_room(call->spare, bytes) && !is_sync ? call->work(argument) : result;
}

/* ---- For the env ---- */

/* Each of the daemon's disks has a pool, so that one which is stuck holds up no other. */
static struct pool *pool_of(struct host *host, const char *path)
{
    const char *best = "";
    for (char **disk = host->setup->node.disks; disk && *disk; disk++) {
        size_t length = strlen(*disk);
        if (length > strlen(best) && g_str_has_prefix(path, *disk) &&
            (!path[length] || path[length] == '/' || path[length - 1] == '/'))
            best = *disk;
    }
    g_autofree char *name = g_strconcat("disk ", best, NULL);
    return workers_pool(host->workers, name);
}

static int on_path(struct env *env, work_function *work, struct call *call)
{
    struct host *host = host_of(env);
    const char *folder = host->setup->data;
    bool only_reads = work == do_open && (call->flags & O_ACCMODE) == O_RDONLY;
    if (!folder && !(only_reads && g_path_is_absolute(call->path)))
        return -ENOTSUP;
    struct pool *pool = pool_of(host, call->path);
    g_autofree char *path = g_canonicalize_filename(call->path, folder);
    g_autofree char *other =
        call->other_path ? g_canonicalize_filename(call->other_path, folder) : NULL;
    call->path = path;
    call->other_path = other;
    call->work = work;
    call->spare = host->spare;
    return (int)pool_run_for_env(pool, do_with_spare, call);
}

static int64_t on_file(struct env_file *file, work_function *work, struct call call)
{
    call.fd = file->fd;
    call.work = work;
    call.spare = file->spare;
    return pool_run_for_env(file->pool, do_with_spare, &call);
}

static int file_open(struct env *env, const char *path, int flags, struct env_file **out)
{
    struct call call = {
        .path = path,
        .fd = -1,
        .flags = (flags & ENV_READ_ONLY ? O_RDONLY | O_NONBLOCK : O_RDWR) | O_CLOEXEC |
                 (flags & ENV_CREATE ? O_CREAT : 0),
    };
    int error = on_path(env, do_open, &call);
    if (error) {
        if (call.fd >= 0)
            close(call.fd);
        return error;
    }
    *out = g_new(struct env_file, 1);
    **out = (struct env_file){.fd = call.fd, .pool = pool_of(host_of(env), path)};
    if (!g_path_is_absolute(path))
        (*out)->spare = host_of(env)->spare;
    return 0;
}

static void file_close(struct env *env, struct env_file *file)
{
    pool_start(file->pool, do_close, file);
}

/* What is in the page cache is read on the spot, which saves two thread hand-offs. */
static int64_t file_read(struct env *env, struct env_file *file, uint64_t offset, void *to,
                         size_t size)
{
    if (size <= QUICK_READ_BYTES_MAX && offset <= INT64_MAX && !env_stopping(env) &&
        ++host_of(env)->quick_reads % QUICK_READS_IN_A_ROW &&
        preadv2(file->fd, &(struct iovec){to, size}, 1, (off_t)offset, RWF_NOWAIT) == (ssize_t)size)
        return (int64_t)size;
    return on_file(file, do_read, (struct call){.offset = offset, .size = size, .out = to});
}

static int file_write(struct env *env, struct env_file *file, uint64_t offset,
                      const struct span *parts, size_t count)
{
    struct call call = {.offset = offset, .parts = parts, .count = count};
    return (int)on_file(file, do_write, call);
}

static int file_write_now(struct env *env, struct env_file *file, uint64_t offset,
                          const struct span *parts, size_t count)
{
    struct call call = {.fd = file->fd, .offset = offset, .parts = parts, .count = count};
    call.work = do_write;
    call.spare = file->spare;
    return env_stopping(env) ? -ECANCELED : (int)do_with_spare(&call);
}

static int file_sync(struct env *env, struct env_file *file)
{
    return (int)on_file(file, do_sync, (struct call){0});
}

static int64_t file_size(struct env *env, struct env_file *file)
{
    return on_file(file, do_size, (struct call){0});
}

static int file_truncate(struct env *env, struct env_file *file, uint64_t size)
{
    return (int)on_file(file, do_truncate, (struct call){.size = size});
}

static int file_punch(struct env *env, struct env_file *file, uint64_t offset, uint64_t size)
{
    return (int)on_file(file, do_punch, (struct call){.offset = offset, .size = size});
}

static int path_rename(struct env *env, const char *from, const char *to)
{
    return on_path(env, do_rename, &(struct call){.path = from, .other_path = to});
}

static int path_remove(struct env *env, const char *path)
{
    return on_path(env, do_remove, &(struct call){.path = path});
}

static int path_make_folder(struct env *env, const char *path)
{
    return on_path(env, do_make_folder, &(struct call){.path = path});
}

static int path_sync_folder(struct env *env, const char *path)
{
    return on_path(env, do_sync_folder, &(struct call){.path = path});
}

static int path_list(struct env *env, const char *path, GPtrArray **out)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    int error = on_path(env, do_list, &(struct call){.path = path, .out = names});
    if (!error)
        *out = g_steal_pointer(&names);
    return error;
}

static int path_space(struct env *env, const char *path, struct env_space *out)
{
    struct host *host = host_of(env);
    if (host->store && !env_stopping(env))
        spare_fill_soon(host->spare, host->workers);
    return on_path(env, do_space, &(struct call){.path = path, .out = out});
}

void files_provide(struct env_ops *ops)
{
    ops->open = file_open;
    ops->close = file_close;
    ops->read = file_read;
    ops->write = file_write;
    ops->write_now = file_write_now;
    ops->sync = file_sync;
    ops->size = file_size;
    ops->truncate = file_truncate;
    ops->punch = file_punch;
    ops->rename = path_rename;
    ops->remove = path_remove;
    ops->make_folder = path_make_folder;
    ops->sync_folder = path_sync_folder;
    ops->list = path_list;
    ops->space = path_space;
}
