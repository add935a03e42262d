#include "client/io/backup_file.h"

#include "client/io/control.h"
#include "client/table.h"

static int write_all(void *context, struct span bytes)
{
    const struct backup_file *file = context;
    for (size_t done = 0; done < bytes.size;) {
        ssize_t put = write(file->fd, bytes.data + done, bytes.size - done);
        if (put < 0)
            return -errno;
        done += (size_t)put;
    }
    return 0;
}

static int read_all(void *context, uint64_t offset, void *to, size_t size)
{
    const struct backup_file *file = context;
    for (size_t done = 0; done < size;) {
        ssize_t got = pread(file->fd, (char *)to + done, size - done, (off_t)(offset + done));
        if (got <= 0)
            return got ? -errno : -ENODATA;
        done += (size_t)got;
    }
    return 0;
}

static void tell_progress(void *context, uint64_t done, uint64_t total)
{
    const struct backup_file *file = context;
    if (file->progress)
        file->progress(file->context, done, total);
}

static struct backup_stream stream_of(struct backup_file *file)
{
    return (struct backup_stream){write_all, read_all, tell_progress, file};
}

static int put_in_place(const struct backup_file *file, const char *temporary)
{
    if (fsync(file->fd) != 0 || link(temporary, file->path) != 0)
        return -errno;
    g_autofree char *folder = g_path_get_dirname(file->path);
    g_auto(descriptor) fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0)
        fsync(fd);
    return 0;
}

int backup_file_write(struct client *client, const char *name, struct backup_file *file)
{
    if (faccessat(AT_FDCWD, file->path, F_OK, AT_SYMLINK_NOFOLLOW) == 0)
        return -EEXIST;
    g_autofree char *temporary = g_strconcat(file->path, ".XXXXXX", NULL);
    file->fd = mkostemp(temporary, O_CLOEXEC);
    if (file->fd < 0)
        return -errno;
    struct backup_stream stream = stream_of(file);
    /* The open file is asked, so no link or bind mount can hide where it is. */
    int error = control_cluster_of(file->fd, NULL) == client->config->cluster_id
                    ? -EDEADLK
                    : backup_write(client, span_of_text(name), &stream, &file->inodes);
    if (error == -EEXIST)
        error = -ERR_NAME_TAKEN;
    else if (!error && (error = put_in_place(file, temporary)))
        snapshot_delete(client, ROOT_INO, span_of_text(name), true);
    unlink(temporary);
    close(file->fd);
    return error;
}

int backup_file_check(struct backup_file *file, Pb__BackupHead **head)
{
    if ((file->fd = open(file->path, O_RDONLY | O_CLOEXEC)) < 0)
        return -errno;
    struct backup_stream stream = stream_of(file);
    int error = backup_check(&stream, head);
    close(file->fd);
    return error;
}

int backup_file_restore(struct client *client, struct backup_file *file, bool resume)
{
    if ((file->fd = open(file->path, O_RDONLY | O_CLOEXEC)) < 0)
        return -errno;
    struct backup_stream stream = stream_of(file);
    int error = backup_restore(client, &stream, resume, &file->report);
    close(file->fd);
    return error;
}
