/* files.c: open files. */
#include "fuse/cache/mappings.h"
#include "fuse/control/control.h"
#include "fuse/handlers/operations.h"
#include "fuse/intent/intent.h"
#include "fuse/locks/locks.h"
#include "fuse/rights/rights.h"
#include "fuse/views/views.h"

#define SHARED_FROM_BYTES (64 * KIB)   /* a smaller file is quicker to copy */
#define SHARED_AT_ONCE_BYTES (2 * GIB) /* so that the count fits the reply */
#define OPEN_TO_EXECUTE 040            /* the kernel's __FMODE_EXEC */

/* Goes through all handles, so it is for rare cases. */
static bool may_be_running(const struct mount *mount, uint64_t ino)
{
    GHashTableIter handles;
    g_hash_table_iter_init(&handles, mount->handles);
    for (void *each; g_hash_table_iter_next(&handles, &each, NULL);) {
        const struct handle *handle = each;
        if (handle->executed && handle->ino == ino && handle->in_view == mount->is_view)
            return true;
    }
    return false;
}

/* Fills in `info`. */
static int open_handle(fuse_req_t request, uint64_t ino, int flags, struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    struct client_file *file;
    bool keep_pages = false;
    int result = client_open(mount->client, ino, flags, &file, &keep_pages);
    if (result < 0)
        return result;

    bool read_only = (flags & O_ACCMODE) == O_RDONLY;
    struct handle *handle = g_new0(struct handle, 1);
    handle->file = file;
    handle->ino = ino;
    handle->opener = fuse_req_ctx(request)->pid;
    handle->fenced = client_file_predates_loss(file); /* a lock was lost while it opened */
    handle->writable = !read_only;
    handle->executed = flags & OPEN_TO_EXECUTE;
    handle->synchronous = flags & O_DSYNC;
    handle->in_view = mount->is_view;
    handle->direct = (flags & O_APPEND) && !read_only; /* the kernel's size may be old */
    handle->mappable = (flags & O_ACCMODE) == O_RDWR && !mount->is_view;
    if (handle->mappable)
        mappings_open(mount->mappings, ino);
    if (!keep_pages)
        mappings_outdate_pages(mount->mappings, ino);
    g_hash_table_add(mount->handles, handle);

    info->fh = (uintptr_t)handle;
    info->direct_io = handle->direct;
    info->keep_cache = keep_pages;
    /* In a transaction nobody else waits for the bytes, and the commit tells of their loss. */
    bool needs_no_flush = read_only || (mount->is_view && (flags & O_ACCMODE) == O_WRONLY);
    info->noflush = needs_no_flush && locks_spare_close(mount, ino);
    return 0;
}

static void close_handle(struct mount *mount, struct handle *handle)
{
    control_release(mount, handle);
    locks_on_release(mount, handle);
    client_close(handle->file);
    if (handle->mappable)
        mappings_close(mount->mappings, handle->ino);
    g_hash_table_remove(mount->handles, handle);
}

static void on_open(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    /* Without write access, the kernel says ETXTBSY only after we have emptied the file. */
    bool unchecked = (info->flags & (O_ACCMODE | O_TRUNC)) == (O_RDONLY | O_TRUNC);
    int result = unchecked && may_be_running(mount, ino)
                     ? -ETXTBSY
                     : privileges_before_write(request, &(struct handle){.ino = ino},
                                               request_clears_setid(request));
    if (result == 0)
        result = open_handle(request, ino, info->flags, info);
    if (!reply_error(request, result) && fuse_reply_open(request, info) != 0)
        close_handle(mount, handle_of(info));
}

/* Is it clear that the caller may open this file in any way? */
static bool plainly_allowed(fuse_req_t request, const struct stat *file)
{
    return file->st_uid == fuse_req_ctx(request)->uid &&
           (file->st_mode & (S_IFMT | S_ISUID | S_ISGID | S_IRUSR | S_IWUSR)) ==
               (S_IFREG | S_IRUSR | S_IWUSR) &&
           !may_be_running(mount_of(request), file->st_ino);
}

/* Has the change failed, and certainly not happened? */
static bool is_refusal(int result)
{
    int error = -error_for_kernel(result);
    return error && error != EINTR && error != EIO && error != ETIMEDOUT && error != ENOTCONN;
}

/*
 * Another mount may make the name after the kernel found it missing. The kernel checks no rights
 * on a file that it thinks it has made, so then ESTALE has it start over and open the file in the
 * usual way. It does that only once, so we spare it the cases that need no check.
 *
 * A name that was only presumed absent may have been there all along. If the create is refused for
 * any reason, the kernel starts over, and is then told the truth.
 */
static int make_or_find(fuse_req_t request, uint64_t directory, const char *name, mode_t mode,
                        int *flags, struct client_entry *out)
{
    struct client_user user = user_of(request);
    bool presumed = creates_was_presumed(request);
    int result;
    do {
        result = client_create(mount_of(request)->client, &user, directory, span_of_text(name),
                               mode, out);
        if (result == 0)
            *flags &= ~O_TRUNC;
        if (presumed && result == -EEXIST)
            creates_beware(mount_of(request), fuse_req_ctx(request)->pid);
        if (presumed && is_refusal(result) && !(result == -EEXIST && (*flags & O_EXCL)))
            return -ESTALE;
        if (result != -EEXIST || (*flags & O_EXCL))
            return result;
        result = client_lookup(mount_of(request)->client, directory, span_of_text(name), out);
    } while (result == -ENOENT);
    return result == 0 && !plainly_allowed(request, &out->attr.stat) ? -ESTALE : result;
}

static void on_create(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    struct client_entry entry;
    int flags = info->flags;
    int result = make_or_find(request, directory, name, mode, &flags, &entry);
    if (result == 0)
        result = open_handle(request, entry.attr.stat.st_ino, flags, info);
    if (reply_error(request, result))
        return;

    /* The open may have truncated the file, or waited while a lease was recalled. */
    struct client_attr attr;
    if (entry.attr.valid_until_ns || (flags & O_TRUNC)) {
        entry.attr.valid_until_ns = 0;
        if (client_getattr(mount->client, entry.attr.stat.st_ino, &attr) == 0)
            entry.attr = attr;
    }
    if (!client_name_valid_until(mount->client, directory, span_of_text(name)))
        entry.valid_until_ns = 0;

    struct fuse_entry_param reply = views_give_entry(mount, directory, span_of_text(name), &entry);
    if (fuse_reply_create(request, &reply, info) != 0)
        close_handle(mount, handle_of(info));
}

static void on_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    g_autoptr(GBytes) data = NULL;
    int result = info->lock_owner /* which only a read past the kernel's cache has */
                     ? client_read(handle_of(info)->file, (uint64_t)offset, size, &data)
                     : mappings_read(mount_of(request)->mappings, handle_of(info), (uint64_t)offset,
                                     size, &data);
    reply_bytes(request, result, span_of_bytes(data));
}

static void on_write(fuse_req_t request, fuse_ino_t ino, const char *data, size_t size,
                     off_t offset, struct fuse_file_info *info)
{
    struct handle *handle = handle_of(info);
    struct mount *mount = mount_of(request);
    bool mapped = info->writepage, appends = !mapped && (info->flags & O_APPEND);
    bool past_cache = handle->direct || (info->flags & O_DIRECT);
    bool clear_setid = request_clears_setid(request);

    int result = mapped ? 0 : privileges_before_write(request, handle, clear_setid);
    struct span bytes = span_of(data, size);
    if (result == 0 && mapped) {
        result = mappings_write_back(mount->mappings, handle, (uint64_t)offset, bytes);
    } else if (result == 0) {
        result = client_write(handle->file, appends ? CLIENT_APPEND : (uint64_t)offset, bytes);
        if (result >= 0 && !handle->in_view)
            mappings_note_write(mount->mappings, ino, (uint64_t)offset, bytes);
        if (result < 0 || appends || past_cache) /* a read for the cache may overlap those */
            mappings_outdate_pages(mount->mappings, ino);
    }
    /* A mapping can outlive its descriptor, and then only munmap() waits for these bytes. Under
     * locks, the next call for one commits them all together. */
    if (result >= 0 && mapped && handle->flushed &&
        !(mappings_follow_locks(mount->mappings, ino) && locks_in_use(mount->locks, ino)))
        result = client_commit(handle->file);
    /* RWF_DSYNC, RWF_SYNC and a `sync` mount show in a write's flags. The kernel follows up with an
     * fsync only if the write went through its cache. */
    if (result >= 0 && (info->flags & O_DSYNC) && !handle->synchronous && past_cache)
        result = client_fsync(handle->file);
    if (!reply_error(request, result))
        fuse_reply_write(request, size);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t ino, int mode, off_t offset, off_t size,
                         struct fuse_file_info *info)
{
    struct handle *handle = handle_of(info);
    int result = privileges_before_edit(request, handle);
    if (result == 0)
        result = client_fallocate(handle->file, mode, (uint64_t)offset, (uint64_t)size);
    if (result == 0 && handle->synchronous)
        result = client_fsync(handle->file);
    if ((mode & ~FALLOC_FL_KEEP_SIZE) && !handle->in_view)
        mappings_note_zeros(mount_of(request)->mappings, ino, (uint64_t)offset,
                            result == 0 ? (uint64_t)offset + (uint64_t)size : 0);
    reply_result(request, result);
}

/* After -EOPNOTSUPP the kernel copies by itself. The request has entered the source's view. */
static void on_copy_file_range(fuse_req_t request, fuse_ino_t from_ino, off_t from_offset,
                               struct fuse_file_info *from, fuse_ino_t to_ino, off_t to_offset,
                               struct fuse_file_info *to, size_t size, int flags)
{
    struct mount *mount = mount_of(request);
    struct client_attr source;
    int64_t result = client_getattr(mount->client, from_ino, &source);
    if (result == 0 && (uint64_t)source.stat.st_size <= SHARED_FROM_BYTES)
        result = -EOPNOTSUPP;
    views_switch(mount->views, to_ino); /* the source's stays, since its file is open */
    if (result == 0)
        result = privileges_before_edit(request, handle_of(to));
    struct client_range range = {handle_of(from)->file, (uint64_t)from_offset,
                                 MIN(size, SHARED_AT_ONCE_BYTES)};
    if (result == 0)
        result = client_share(handle_of(to)->file, (uint64_t)to_offset, &range, 1);
    if (result != -EOPNOTSUPP)
        mappings_outdate_pages(mount->mappings, handle_of(to)->ino);
    if (!reply_error(request, result))
        fuse_reply_write(request, (size_t)result);
}

static void on_ioctl(fuse_req_t request, fuse_ino_t ino, unsigned command, void *argument,
                     struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
                     size_t out_size)
{
    const struct control_buffer *given = in;
    autofree_message(Pb__ControlReply) reply = NULL;
    int result = -ENOTTY;
    if (command == CONTROL_IOCTL && in_size == sizeof *given && out_size == sizeof *given)
        result =
            control_ioctl(request, ino, pointer_of(info), flags & FUSE_IOCTL_DIR,
                          span_of(given->bytes, MIN(given->size, sizeof given->bytes)), &reply);
    if (!result && pb__control_reply__get_packed_size(reply) > sizeof given->bytes)
        result = -EOVERFLOW;
    if (reply_error(request, result))
        return;
    g_autofree struct control_buffer *out = g_new(struct control_buffer, 1);
    out->size = pb__control_reply__pack(reply, out->bytes);
    fuse_reply_ioctl(request, 0, out, sizeof out->size + out->size);
}

static void on_lseek(fuse_req_t request, fuse_ino_t ino, off_t offset, int whence,
                     struct fuse_file_info *info)
{
    int64_t found = offset < 0 ? -ENXIO : client_seek(handle_of(info)->file, offset, whence);
    if (!reply_error(request, found))
        fuse_reply_lseek(request, found);
}

static void on_flush(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    struct handle *handle = handle_of(info);
    if (!mount->is_view && locks_in_use(mount->locks, ino))
        mappings_before_close(mount->mappings, fuse_req_ctx(request)->pid, ino);
    handle->flushed = true;
    int result = client_flush(handle->file);
    int unlocked = locks_on_close(mount, handle, info->lock_owner);
    reply_result(request, result < 0 ? result : unlocked);
}

static void on_fsync(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info)
{
    reply_result(request, client_fsync(handle_of(info)->file));
}

/* The answer comes first: nobody waits for it, and it frees a place for read-ahead. */
static void on_release(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    reply_result(request, 0);
    close_handle(mount, handle_of(info));
}

void add_file_handlers(struct fuse_lowlevel_ops *table)
{
    table->open = on_open;
    table->create = on_create;
    table->read = on_read;
    table->write = on_write;
    table->fallocate = on_fallocate;
    table->copy_file_range = on_copy_file_range;
    table->ioctl = on_ioctl;
    table->lseek = on_lseek;
    table->flush = on_flush;
    table->fsync = on_fsync;
    table->release = on_release;
}
