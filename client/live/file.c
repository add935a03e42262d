/* file.c: the live tree's open files. */
#include <unistd.h>

#include "client/file/buffer.h"
#include "client/file/layout.h"
#include "client/live/live.h"
#include "client/session/handles.h"

#define WHOLE_WRITE_BYTES_MAX (16 * MIB)

/* ---- Flushing and syncing ---- */

int live_unreported_error(struct client_file *opened)
{
    const struct open_file *file = open_file_of(opened);
    return file->errors_seen == file->node->error_count ? 0 : file->node->error;
}

/* Tells each writing handle once that buffered writes were dropped. */
static int take_error(struct open_file *file)
{
    int error = handle_check(&file->handle);
    if (error || !client_file_may_write(&file->head) ||
        file->errors_seen == file->node->error_count)
        return error;
    file->errors_seen = file->node->error_count;
    /* So that whoever hears of it from this program finds it in the inode. */
    late_await(file->node,
               env_after(file->node->files->env, file->handle.client->config->lease_ns));
    return file->node->error;
}

static int tell_loss(struct node *node)
{
    node->loss_told = true;
    return node->lost ? -EIO : 0;
}

static int sync_file(struct open_file *file)
{
    struct node *node = file->node;
    struct buffer *buffer = buffers_close(node);
    uint64_t number = buffer ? buffer->number : UINT64_MAX, rewrites = node->rewrites;
    if (buffer)
        buffer->fsync = true;
    int error = buffers_flush(node) ?: take_error(file);
    if (!error && node->last_fsynced_buffer < number)
        error = node_sync_committed(node);
    if (!error)
        node->rewrites_synced = MAX(node->rewrites_synced, rewrites);
    return error;
}

int live_commit(struct client_file *opened)
{
    struct open_file *file = open_file_of(opened);
    if (!client_file_may_write(&file->head))
        return 0;
    return node_flush_last(file->node) ?: take_error(file);
}

int live_flush(struct client_file *opened)
{
    struct open_file *file = open_file_of(opened);
    if (!client_file_may_write(&file->head))
        return 0;
    int unsynced = replace_needs_sync(file->node) ? sync_file(file) : 0;
    int error = live_commit(opened);
    if (!error && !file->node->loss_told)
        error = tell_loss(file->node);
    return unsynced ? unsynced : error;
}

int live_fsync(struct client_file *opened)
{
    struct open_file *file = open_file_of(opened);
    int error = sync_file(file) ?: tell_loss(file->node);
    return error ? error : late_error(file->node);
}

int live_fsyncdir(struct client *client, uint64_t directory)
{
    return files_sync_inode(client->files, directory);
}

/* ---- Handles ---- */

static int prepare(struct open_file *file, const Pb__Inode *inode, bool *keep_pages)
{
    Pb__Inode seen = *inode;
    files_adjust(file->node->files, &seen);
    if (client_file_may_write(&file->head)) {
        replace_note_open(file->node, seen.size);
        room_note_open(file->node, inode);
    }
    if (!S_ISREG(inode->mode))
        return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    if (!(file->head.flags & O_TRUNC))
        return 0;
    if (handle_check_change(&file->handle))
        return -EIO;
    if (keep_pages)
        *keep_pages = false;
    struct client_setattr change = {
        .set_size = true, .set_mtime = true, .mtime.tv_nsec = UTIME_NOW};
    struct client_attr attr;
    return live_setattr(file->handle.client, inode->ino, &change, &attr);
}

int live_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
              bool *keep_pages)
{
    if ((flags & O_ACCMODE) != O_RDONLY)
        files_expect_write(client->files);
    struct open_file *file = g_new0(struct open_file, 1);
    g_auto(inode_view) view = {0};
    int error = handle_open(client, ino, &file->handle, &view, keep_pages);
    if (error) {
        g_free(file);
        return error;
    }
    file->head = (struct client_file){client, ino, flags};
    file->node = node_acquire(client->files, ino);
    file->open_link.data = file->reading_link.data = file;
    g_queue_push_tail_link(&client->files->open, &file->open_link);

    error = prepare(file, view.inode, keep_pages);
    if (error) {
        handle_abort(&file->handle);
        open_file_free(file);
        return error;
    }
    file->errors_seen = file->node->error_count;
    *out = &file->head;
    return 0;
}

int live_open_draft(struct client *client, const struct client_user *user, uint64_t pattern,
                    bool yanked, struct client_file **out)
{
    struct new_inode what = {S_IFREG | S_IRUSR | S_IWUSR, .yanked = yanked};
    g_auto(inode_view) made = {0};
    int error = session_draft(client, user, pattern, span_of(NULL, 0), &what, &made);
    if (error)
        return error;
    error = live_open(client, made.inode->ino, O_RDWR, out, NULL);
    session_release_draft(client, made.inode->ino);
    return error;
}

int live_close(struct client_file *opened)
{
    struct open_file *file = open_file_of(opened);
    bool shielded = fiber_shield(true); /* Its locks must not go before what was written. */
    int error = live_flush(opened);
    fiber_shield(shielded);
    int closing = handle_unlock_and_close(&file->handle);
    open_file_free(file);
    return error ? error : closing;
}

/* ---- Reading and writing ---- */

static int read_committed(struct open_file *file, const inode_view *view, uint64_t offset,
                          size_t size, GBytes **out)
{
    size = offset < view->inode->size ? MIN(size, view->inode->size - offset) : 0;
    if (size && view->inode->extent_count)
        return ahead_read(file, view->inode, offset, size, out);

    struct span content = span_of_bytes(view->content);
    if (!size) {
        *out = g_bytes_new(NULL, 0);
    } else if (offset + size <= content.size) {
        *out = g_bytes_new_from_bytes(view->content, offset, size);
    } else {
        uint8_t *bytes = g_malloc(size);
        layout_fill(bytes, offset, size, content);
        *out = g_bytes_new_take(bytes, size);
    }
    return 0;
}

static GBytes *lay_buffered(GBytes *committed, const buffer_excerpt *buffered, uint64_t offset,
                            size_t size)
{
    struct span below = span_of_bytes(committed);
    size = MAX(below.size, offset < buffered->end ? MIN(size, buffered->end - offset) : 0);
    if (!buffered->runs && size == below.size)
        return g_bytes_ref(committed);
    uint8_t *bytes = g_malloc(size);
    layout_fill(bytes, 0, size, below);
    for (guint i = 0; buffered->runs && i < buffered->runs->len; i++) {
        struct extent run = extent_at(buffered->runs, i);
        memcpy(bytes + (run.offset - offset), buffered->bytes->data + run.slice_offset, run.size);
    }
    return g_bytes_new_take(bytes, size);
}

int live_read(struct client_file *opened, uint64_t offset, size_t size, GBytes **out)
{
    struct open_file *file = open_file_of(opened);
    if (offset > FILE_BYTES_MAX)
        return -EINVAL;
    size = MIN(size, FILE_BYTES_MAX - offset);
    int error = handle_check(&file->handle);
    if (!error && buffers_have_appends(file->node)) /* Only their commit says where they are. */
        error = buffers_flush(file->node);
    if (error)
        return error;

    /* The buffers first: whatever leaves them from now on is in the inode, or in the excerpt. */
    g_auto(buffer_excerpt) buffered = {0};
    buffers_excerpt(file->node, offset, offset + size, &buffered);
    g_autoptr(GBytes) committed = NULL;
    if (buffered.runs && extent_at(buffered.runs, 0).size == size) {
        committed = g_bytes_new(NULL, 0);
    } else {
        g_auto(inode_view) view = {0};
        error = session_inode(file->handle.client, file->node->ino, true, &view);
        if (!error)
            error = read_committed(file, &view, offset, size, &committed);
    }
    if (!error)
        *out = lay_buffered(committed, &buffered, offset, size);
    return error;
}

int live_write(struct client_file *opened, uint64_t offset, struct span data)
{
    struct open_file *file = open_file_of(opened);
    if (!client_file_may_write(&file->head))
        return -EBADF;
    bool append = offset == CLIENT_APPEND;
    if (data.size > FILE_BYTES_MAX || (!append && offset > FILE_BYTES_MAX - data.size))
        return -EFBIG;

    int error = take_error(file);
    for (size_t done = 0, size; done < data.size && !error; done += size) {
        size = MIN(data.size - done, WHOLE_WRITE_BYTES_MAX);
        error =
            buffers_write(file, append ? offset : offset + done, span_of(data.data + done, size));
        replace_note_change(file->node, offset);
    }
    return !error && file->head.flags & (O_SYNC | O_DSYNC) ? sync_file(file) : error;
}

int live_write_back(struct client_file *opened, uint64_t offset, struct span data)
{
    struct open_file *file = open_file_of(opened);
    int error = live_write(opened, offset, data);
    if (error && !handle_check_change(&file->handle)) {
        late_note(file->node, error);
        late_await(file->node, env_after(opened->client->env, opened->client->config->lease_ns));
    }
    return error;
}

/* ---- Holes and space ---- */

/* Does a first part of the range, and moves `from` past it. */
static int fallocate_some(struct node *node, Pb__FallocateRequest *request)
{
    struct session_request call = {
        .method = &method_fallocate, .ino = node->ino, .body = request, .changes_inode = true};
    g_auto(rpc_reply) reply = {0};
    int error = session_call(node->files->client, &call, &reply);
    if (error)
        return error;
    const Pb__FallocateReply *answer = reply.body;
    if (!attr_inode(answer->attr) || answer->done_to <= request->from)
        return -EPROTO;
    node_observe(node, answer->attr->inode);
    node_confirm_edit(node, answer->attr->inode);
    request->from = answer->done_to;
    return 0;
}

int live_fallocate(struct client_file *opened, int mode, uint64_t offset, uint64_t size)
{
    struct open_file *file = open_file_of(opened);
    int kind = mode & ~FALLOC_FL_KEEP_SIZE;
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    if (!client_file_may_write(&file->head))
        return -EBADF;

    Pb__FallocateRequest request = PB__FALLOCATE_REQUEST__INIT;
    request.ino = file->node->ino;
    request.from = offset;
    request.to = offset + size;
    request.punch = kind != 0;
    request.grow = !keep_size;
    request.reserve = kind != FALLOC_FL_PUNCH_HOLE;
    uint64_t deadline_ns = session_deadline(file->node->files->client);
    int error = buffers_flush(file->node);
    while (!error && request.from < request.to) {
        error = handle_check_change(&file->handle);
        if (!error)
            error = fallocate_some(file->node, &request);
        if (error == -ERR_UNFINISHED)
            error = session_pause(file->node->files->client, deadline_ns);
    }
    if (request.punch || request.grow)
        replace_note_change(file->node, request.punch ? offset : CLIENT_APPEND);
    return error;
}

int64_t live_seek(struct client_file *opened, uint64_t offset, int whence)
{
    struct open_file *file = open_file_of(opened);
    g_auto(inode_view) view = {0};
    int error = handle_check(&file->handle) ?: buffers_flush(file->node);
    if (!error)
        error = session_inode(file->handle.client, file->node->ino, false, &view);
    if (error)
        return error;
    if (offset >= view.inode->size)
        return -ENXIO;
    int64_t found = layout_seek(file->node, view.inode, offset, whence == SEEK_DATA);
    return whence == SEEK_DATA && found == (int64_t)view.inode->size ? -ENXIO : found;
}

/* ---- After a lost lock ---- */

bool live_predates_loss(const struct client_file *opened)
{
    const struct handle *handle = &((const struct open_file *)opened)->handle;
    const struct handles *handles = opened->client->handles;
    return handle->serial <= handles->serial_at_loss || handle->losses != handles->losses;
}

void live_resume(struct client_file *opened)
{
    open_file_of(opened)->handle.losses = client_losses(opened->client);
}

void live_note_dropped(struct client_file *opened)
{
    late_note_here(open_file_of(opened)->node);
}
