/* files.c: open files, and whole ones. */
#include <limits.h>
#include <linux/xattr.h>

#include "client/io/fingerprint.h"
#include "client/library/mounted.h"
#include "client/library/place.h"
#include "client/live/gather.h"
#include "client/rights.h"
#include "client/view/view.h"
#include "format/limits.h"

#define OPEN_FLAGS                                                                                 \
    (O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_SYNC | O_DSYNC | O_NOFOLLOW | O_CLOEXEC)
#define READ_BYTES (1 * MIB) /* at a time */
/* How long a handle's writes go on before they look again for a chmod or setcap. */
#define PLAIN_FOR_NS SECONDS(1)

/* A program that is changed loses its capabilities and, but for CAP_FSETID, its set-id bits. */
static int drop_privileges(const struct caller *caller, uint64_t ino)
{
    struct span name = span_of_text(XATTR_NAME_CAPS);
    g_autoptr(GBytes) capabilities = NULL;
    int error = client_getxattr(caller->client, ino, name, &capabilities);
    if (!error)
        error = client_removexattr(caller->client, ino, name);
    if (error == -ENODATA)
        error = 0;
    if (error || rights_capable(&caller->who, CAP_FSETID))
        return error;

    struct client_attr attr;
    if ((error = client_getattr(caller->client, ino, &attr)))
        return error;
    uint32_t mode = attr.stat.st_mode & ~S_ISUID;
    if ((mode & S_IXGRP) || !rights_in_group(&caller->who, attr.stat.st_gid))
        mode &= ~S_ISGID;
    struct client_setattr change = {.set_mode = true, .mode = mode & ALLPERMS};
    return mode == attr.stat.st_mode ? 0 : client_setattr(caller->client, ino, &change, &attr);
}

/* ---- Opening ---- */

static int open_existing(const struct caller *caller, const struct stat *inode,
                         struct rfs_file *file)
{
    if (S_ISLNK(inode->st_mode))
        return -ELOOP;
    if (!S_ISREG(inode->st_mode))
        return S_ISDIR(inode->st_mode) ? -EISDIR : -ENXIO;
    int access = file->flags & O_ACCMODE, mask = access == O_WRONLY ? 0 : R_OK;
    if (access != O_RDONLY || (file->flags & O_TRUNC))
        mask |= W_OK;
    file->ino = inode->st_ino;
    int error = client_access(caller->client, &caller->who, file->ino, mask);
    if (!error && (file->flags & O_TRUNC))
        error = drop_privileges(caller, file->ino);
    return error ? error : client_open(caller->client, file->ino, file->flags, &file->open, NULL);
}

static int open_new(const struct caller *caller, const struct place *place, uint32_t mode,
                    struct rfs_file *file)
{
    struct stat made;
    int error = place_make(caller, place, S_IFREG | (mode & ALLPERMS), &made);
    if (error || file->only_made)
        return error;
    file->ino = made.st_ino;
    if (!(made.st_mode & (S_ISUID | S_ISGID)))
        file->plain_until_ns = env_after(caller->env, PLAIN_FOR_NS);
    return client_open(caller->client, file->ino, file->flags & ~O_TRUNC, &file->open, NULL);
}

/* Replaces *path, in which `place` lies, by where the link there points. */
static int follow_link(const struct caller *caller, const struct place *place, uint64_t ino,
                       char **path)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = client_readlink(caller->client, ino, &bytes);
    if (error)
        return error;
    struct span target = span_of_bytes(bytes);
    bool absolute = target.size && target.data[0] == '/';
    GString *next = g_string_new_len(*path, absolute ? 0 : (const char *)place->name.data - *path);
    g_string_append_len(next, (const char *)target.data, (gssize)target.size);
    g_free(*path);
    *path = g_string_free(next, FALSE);
    return 0;
}

static int open_or_make(const struct caller *caller, const struct path_call *call,
                        struct rfs_file *file)
{
    g_autofree char *path = g_strdup(call->path);
    for (int links = 0; links <= WALK_SYMLINKS_MAX; links++) {
        struct place place;
        struct stat inode;
        int error = place_find(caller, path, &place);
        if (error)
            return error;
        if (!place_is_entry(&place))
            return file->flags & O_EXCL ? -EEXIST : -EISDIR;
        if (place.must_be_directory)
            return -EISDIR;
        if (file->flags & O_EXCL)
            return open_new(caller, &place, call->mode, file);

        error = place_stat(caller, &place, &inode);
        if (error == -ENOENT) {
            error = open_new(caller, &place, call->mode, file);
            return error == -EEXIST ? -ESTALE : error;
        }
        if (!error && (!S_ISLNK(inode.st_mode) || (file->flags & O_NOFOLLOW)))
            return open_existing(caller, &inode, file);
        if (error || (error = follow_link(caller, &place, inode.st_ino, &path)))
            return error;
    }
    return -ELOOP;
}

static int step_open(const struct caller *caller, const struct path_call *call)
{
    struct rfs_file *file = call->out;
    if (file->flags & O_CREAT)
        return open_or_make(caller, call, file);
    struct client_entry entry;
    int error = client_resolve(caller->client, &caller->who, span_of_text(call->path),
                               !(file->flags & O_NOFOLLOW), &entry);
    return error ? error : open_existing(caller, &entry.attr.stat, file);
}

int rfs_open(struct rfs *fs, const char *path, int flags, uint32_t mode, struct rfs_file **out)
{
    *out = NULL;
    if ((flags & ~OPEN_FLAGS) || (flags & O_ACCMODE) == O_ACCMODE)
        return -EINVAL;
    struct rfs_file file = {.fs = fs, .flags = flags};
    struct path_call call = {step_open, .path = path, .mode = mode, .out = &file};
    int root = connection_mount(fs);
    int result =
        root >= 0 ? (file.fd = mounted_open(root, path, flags, mode)) : call_by_path(fs, call);
    if (result < 0)
        return result;
    *out = g_memdup2(&file, sizeof file);
    return 0;
}

/* ---- Open files ---- */

struct file_call {
    struct rfs_file *file;
    void *out;
    const void *data;
    size_t size;
    uint64_t offset;
};

static int64_t step_fstat(const struct caller *caller, void *argument)
{
    const struct file_call *call = argument;
    struct client_attr attr;
    int error = client_getattr(caller->client, call->file->ino, &attr);
    transaction_notice(caller->client, call->file->ino);
    if (!error)
        *(struct rfs_stat *)call->out = stat_for_caller(&attr.stat);
    return error;
}

int rfs_fstat(struct rfs_file *file, struct rfs_stat *out)
{
    if (!file->open)
        return mounted_fstat(file->fd, out);
    return (int)connection_call(file->fs, step_fstat, &(struct file_call){file, out});
}

static int64_t step_read(const struct caller *caller, void *argument)
{
    const struct file_call *call = argument;
    size_t done = 0;
    while (done < call->size) {
        size_t wanted = MIN(call->size - done, READ_BYTES);
        g_autoptr(GBytes) bytes = NULL;
        int error = client_read(call->file->open, call->offset + done, wanted, &bytes);
        if (error < 0)
            return error;
        struct span part = span_of_bytes(bytes);
        if (part.size)
            memcpy((char *)call->out + done, part.data, part.size);
        done += part.size;
        if (part.size < wanted)
            break;
    }
    return (int64_t)done;
}

ssize_t rfs_pread(struct rfs_file *file, void *buffer, size_t size, uint64_t offset)
{
    if ((file->flags & O_ACCMODE) == O_WRONLY)
        return -EBADF;
    if (size > SSIZE_MAX || offset > FILE_BYTES_MAX)
        return -EINVAL;
    if (!file->open)
        return mounted_pread(file->fd, buffer, size, offset);
    struct file_call call = {file, buffer, .size = size, .offset = offset};
    return connection_call(file->fs, step_read, &call);
}

int file_before_write(const struct caller *caller, struct rfs_file *file)
{
    if (env_now(caller->env) < file->plain_until_ns)
        return 0;
    int error = drop_privileges(caller, file->ino);
    if (!error)
        file->plain_until_ns = env_after(caller->env, PLAIN_FOR_NS);
    return error;
}

static int64_t step_write(const struct caller *caller, void *argument)
{
    const struct file_call *call = argument;
    struct rfs_file *file = call->file;
    if (!call->size)
        return 0;
    int error = file_before_write(caller, file);
    if (!error)
        error = client_write(file->open, file->flags & O_APPEND ? CLIENT_APPEND : call->offset,
                             span_of(call->data, call->size));
    return error < 0 ? error : (int64_t)call->size;
}

ssize_t rfs_pwrite(struct rfs_file *file, const void *data, size_t size, uint64_t offset)
{
    if ((file->flags & O_ACCMODE) == O_RDONLY)
        return -EBADF;
    if (size > SSIZE_MAX || offset > FILE_BYTES_MAX)
        return -EINVAL;
    if (!file->open)
        return mounted_pwrite(file->fd, span_of(data, size), offset);
    struct file_call call = {file, .data = data, .size = size, .offset = offset};
    return connection_call(file->fs, step_write, &call);
}

static int64_t step_fsync(const struct caller *caller, void *open)
{
    return client_fsync(open);
}

int rfs_fsync(struct rfs_file *file)
{
    if (!file->open)
        return result_of(fsync(file->fd));
    return (int)connection_call(file->fs, step_fsync, file->open);
}

int64_t step_close_file(const struct caller *caller, void *open)
{
    return client_close(open);
}

int rfs_close(struct rfs_file *file)
{
    if (!file)
        return 0;
    int error = file->open ? (int)connection_call(file->fs, step_close_file, file->open)
                           : result_of(close(file->fd));
    g_free(file);
    return error;
}

/* ---- Whole files ---- */

int step_create(const struct caller *caller, const struct path_call *call)
{
    struct rfs_file file = {.flags = O_WRONLY | O_CREAT | O_EXCL, .only_made = !call->data.size};
    int error = open_or_make(caller, call, &file);
    if (error || file.only_made)
        return error;
    struct file_call write = {&file, .data = call->data.data, .size = call->data.size};
    int64_t written = step_write(caller, &write);
    error = client_close(file.open);
    return written < 0 ? (int)written : error;
}

int step_create_gathered(const struct caller *caller, const struct path_call *call)
{
    struct place place;
    int error = place_find(caller, call->path, &place);
    if (error)
        return error;
    if (!place_is_entry(&place) || place.must_be_directory || place_may_add(caller, &place) != 0)
        return step_create(caller, call);
    struct client_user user = {caller->who.uid, caller->who.gid, caller->umask};
    error = gatherer_put(call->out, caller->client, &user, place.directory.ino, place.name,
                         call->mode, call->data);
    return error == -EOPNOTSUPP ? step_create(caller, call) : error;
}

int rfs_create(struct rfs *fs, const char *path, uint32_t mode, const void *data, size_t size)
{
    struct path_call call = {step_create, mounted_create, path, .mode = mode,
                             .data = span_of(data, size)};
    return call_by_path(fs, call);
}

struct fetch {
    size_t limit;
    GBytes *content;
};

static int step_fetch(const struct caller *caller, const struct path_call *call)
{
    struct fetch *fetch = call->out;
    return client_fetch(caller->client, &caller->who, span_of_text(call->path), fetch->limit,
                        &fetch->content);
}

int rfs_fetch(struct rfs *fs, const char *path, size_t limit, void **data, size_t *size)
{
    struct fetch fetch = {limit};
    struct path_call call = {step_fetch, .path = path, .out = &fetch};
    *data = NULL;
    *size = 0;
    int root = connection_mount(fs);
    int error =
        root >= 0 ? mounted_fetch(root, path, limit, &fetch.content) : call_by_path(fs, call);
    if (error < 0)
        return error;
    char *bytes = g_bytes_unref_to_data(fetch.content, size);
    *data = bytes = g_realloc(bytes, *size + 1);
    bytes[*size] = '\0';
    return 0;
}

static int step_sum(const struct caller *caller, const struct path_call *call)
{
    uint64_t ino;
    return place_find_readable(caller, call->path, &ino)
               ?: client_sum(caller->client, ino, SUM_WHOLE_FILE, call->out);
}

static int sum_on_mount(int root, const struct path_call *call)
{
    g_auto(descriptor) fd = mounted_open(root, call->path, O_RDONLY, 0);
    if (fd < 0)
        return fd == -ENXIO ? -EINVAL : fd;
    return fingerprint_file(fd, SUM_WHOLE_FILE, NULL, call->out);
}

int rfs_sum(struct rfs *fs, const char *path, uint64_t *sum)
{
    return call_by_path(fs, (struct path_call){step_sum, sum_on_mount, path, .out = sum});
}
