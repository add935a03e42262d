#include "client/file/file.h"

#include <fcntl.h>
#include <unistd.h>

#include "client/file/ahead.h"
#include "client/file/allocator.h"
#include "client/file/buffer.h"
#include "client/file/late.h"
#include "client/file/layout.h"
#include "client/file/replace.h"
#include "client/view/table.h"

#define TIDY_PERIOD_NS MILLISECONDS(250)
#define PAUSE_NS MILLISECONDS(50)
#define WHOLE_WRITE_BYTES_MAX (16 * MIB)
#define PLACES_SHARE 32
#define BLOCK_BYTES 4096
#define BYTES_PER_FILE                                                                             \
    (5 * KIB) /* for df -i: what the largest inline file takes of a metaserver                     \
               */

static void hurry(void *files)
{
    buffers_close_all(files);
}

struct files *files_create(struct client *client)
{
    struct files *files = g_new0(struct files, 1);
    files->client = client;
    files->env = client->env;
    files->slices =
        slice_client_create(client->env, client->rpc, client->router, client->node->host);
    if (client->config->local_reads && client->node->host)
        slice_client_read_locally(files->slices, files_share(files, PLACES_SHARE));
    files->allocator = allocator_create(files);
    files->grants = grants_create(client->env, client->rpc, client->router, hurry, files);
    files->nodes = g_hash_table_new(hash_number, g_int64_equal);
    return files;
}

void files_expect_write(struct files *files)
{
    grants_cover(files->grants, &(struct claim){{PB__CLAIM__KIND__SPACE}}, 1);
}

static bool may_write(const struct client_file *file)
{
    return (file->flags & O_ACCMODE) != O_RDONLY;
}

static void file_free(struct client_file *file)
{
    if (may_write(file))
        replace_note_close(file->node);
    ahead_forget(file);
    g_queue_unlink(&file->node->files->open, &file->open_link);
    node_unref(file->node);
    g_free(file);
}

void files_destroy(struct files *files)
{
    for (GList *link = files->recent.head; link; link = link->next)
        node_ref(link->data); /* They all go below, whatever they hold. */
    while (files->open.length)
        file_free(g_queue_peek_head(&files->open));
    while (files->recent.length)
        node_free(g_queue_peek_head(&files->recent));
    g_hash_table_unref(files->nodes);
    allocator_destroy(files->allocator);
    grants_destroy(files->grants);
    slice_client_destroy(files->slices);
    g_free(files);
}

static void tidy(void *argument)
{
    struct files *files = argument;
    for (bool more = true; more && fiber_sleep(files->env, TIDY_PERIOD_NS) == 0;) {
        more = buffers_tidy(files);
        more |= ahead_tidy(files);
        more |= allocator_tidy(files->allocator);
    }
    files->tidying = false;
}

void files_tidy_later(struct files *files)
{
    if (!files->tidying && !env_stopping(files->env)) {
        files->tidying = true;
        fiber_spawn(files->env, tidy, files);
    }
}

int files_pause(struct files *files, uint64_t deadline_ns)
{
    return env_now(files->env) < deadline_ns ? fiber_sleep(files->env, PAUSE_NS) : -ETIMEDOUT;
}

/* ---- Flushing ---- */

/* Flushes, and is done with the node's slice: the last commit seals it, if it can. */
static int flush_last(struct node *node)
{
    struct buffer *buffer = buffers_close(node);
    if (buffer)
        buffer->last = true;
    int error = buffers_flush(node);
    if (!node->buffers.length) {
        g_clear_pointer(&node->slice, open_slice_unref);
        buffers_rest(node);
    }
    return error;
}

int files_flush_inode(struct files *files, uint64_t ino)
{
    struct node *node = node_find(files, ino);
    if (!node || !node->buffers.length)
        return 0;
    int error = buffers_flush(node_ref(node));
    node_unref(node);
    return error;
}

int files_flush_all(struct files *files)
{
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (GList *link = files->writing.head; link; link = link->next) {
        struct node *node = link->data;
        buffers_close(node);
        g_array_append_val(inos, node->ino);
    }
    int error = 0;
    for (guint i = 0; i < inos->len && !error; i++)
        error = files_flush_inode(files, g_array_index(inos, uint64_t, i));
    return error;
}

void files_drop_buffered(struct files *files)
{
    for (GList *link = files->writing.head; link; link = link->next) {
        struct node *node = link->data;
        if (!node->buffers.length)
            continue;
        node->error = -EIO;
        node->error_count++;
        late_note_here(node);
        buffers_close(node);
    }
}

int files_leave(struct files *files)
{
    buffers_close_all(files);
    int result = 0;
    while (files->writing.length) {
        struct node *node = node_ref(g_queue_peek_head(&files->writing));
        uint64_t errors_before = node->error_count;
        int error = flush_last(node);
        if (node->error_count != errors_before)
            result = node->error;
        node_unref(node);
        if (error)
            return error;
    }
    allocator_leave(files->allocator);
    grants_leave(files->grants);
    return result;
}

static bool time_is_valid(bool set, struct timespec time)
{
    return !set || time.tv_nsec == UTIME_NOW || (uint64_t)time.tv_nsec < SECONDS(1);
}

static int before_setattr(struct node *node, struct client_setattr *change)
{
    if (change->set_size || change->set_mtime || change->set_atime) {
        if (change->set_size || !time_is_valid(change->set_mtime, change->mtime) ||
            !time_is_valid(change->set_atime, change->atime) || !buffers_take_times(node, change))
            return buffers_flush(node);
        change->set_mtime = change->set_atime = false;
    }
    bool sets_rights = change->set_mode || change->set_uid || change->set_gid;
    return sets_rights ? buffers_take_rights(node, change) : 0;
}

int files_before_setattr(struct files *files, uint64_t ino, struct client_setattr *change)
{
    if (change->set_size)
        replace_note_resize(files, ino, change->size);
    struct node *node = node_find(files, ino);
    if (!node)
        return 0;
    node_ref(node);
    int error = node->buffers.length ? before_setattr(node, change) : 0;
    if (!error && change->set_size && !change->size)
        error = late_forget(node);
    node_unref(node);
    return error;
}

void files_after_resize(struct files *files, const Pb__Inode *inode)
{
    struct node *node = node_acquire(files, inode->ino);
    node_confirm_edit(node, inode);
    node->lost &= inode->size > 0;
    node_unref(node);
}

/* Tells each writing handle once that buffered writes were dropped. */
static int take_error(struct client_file *file)
{
    int error = handle_check(&file->handle);
    if (error || !may_write(file) || file->errors_seen == file->node->error_count)
        return error;
    file->errors_seen = file->node->error_count;
    /* So that whoever hears of it from this program finds it in the inode. */
    late_await(file->node,
               env_after(file->node->files->env, file->handle.client->config->lease_ns));
    return file->node->error;
}

static int sync_file(struct client_file *file);

static int tell_loss(struct node *node)
{
    node->loss_told = true;
    return node->lost ? -EIO : 0;
}

int client_commit(struct client_file *file)
{
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), flush, (struct view_file *)file);
    if (!may_write(file))
        return 0;
    int error = flush_last(file->node);
    return error ? error : take_error(file);
}

int client_flush(struct client_file *file)
{
    bool rewritten = !view_of_file(file) && may_write(file) && replace_needs_sync(file->node);
    int unsynced = rewritten ? sync_file(file) : 0;
    int error = client_commit(file);
    if (!error && !view_of_file(file) && may_write(file) && !file->node->loss_told)
        error = tell_loss(file->node);
    return unsynced ? unsynced : error;
}

static int sync_committed(struct node *node)
{
    uint64_t deadline_ns = files_deadline(node->files), covered = node->buffers_ended;
    uint64_t version = node->written.data_version;
    int error;
    while ((error = layout_settle(node, true)) == -EAGAIN)
        if ((error = files_pause(node->files, deadline_ns)))
            break;
    if (!error && node->buffers_made == covered && node->written.data_version == version)
        node->unsynced = false;
    return error;
}

static int sync_file(struct client_file *file)
{
    struct node *node = file->node;
    struct buffer *buffer = buffers_close(node);
    uint64_t number = buffer ? buffer->number : UINT64_MAX, rewrites = node->rewrites;
    if (buffer)
        buffer->fsync = true;
    int error = buffers_flush(node);
    if (!error)
        error = take_error(file);
    if (!error && node->last_fsynced_buffer < number)
        error = sync_committed(node);
    if (!error)
        node->rewrites_synced = MAX(node->rewrites_synced, rewrites);
    return error;
}

int client_fsync(struct client_file *file)
{
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), flush, (struct view_file *)file);
    int error = sync_file(file);
    if (!error)
        error = tell_loss(file->node);
    return error ? error : late_error(file->node);
}

int files_sync_inode(struct files *files, uint64_t ino)
{
    struct node *node = node_acquire(files, ino);
    int error = sync_committed(node);
    node_unref(node);
    return error;
}

int client_fsyncdir(struct client *client, uint64_t directory)
{
    /* A transaction reaches the disk when it commits. */
    return client->view ? 0 : files_sync_inode(client->files, directory);
}

/* ---- Handles ---- */

static int prepare(struct client_file *file, const Pb__Inode *inode, bool *keep_pages)
{
    Pb__Inode seen = *inode;
    files_adjust(file->node->files, &seen);
    if (may_write(file)) {
        replace_note_open(file->node, seen.size);
        room_note_open(file->node, inode);
    }
    if (!S_ISREG(inode->mode))
        return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    if (!(file->flags & O_TRUNC))
        return 0;
    if (handle_check_change(&file->handle))
        return -EIO;
    if (keep_pages)
        *keep_pages = false;
    struct client_setattr change = {
        .set_size = true, .set_mtime = true, .mtime.tv_nsec = UTIME_NOW};
    struct client_attr attr;
    return client_setattr(file->handle.client, inode->ino, &change, &attr);
}

int client_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                bool *keep_pages)
{
    if (client->view)
        return view_open(client->view, ino, flags, out);
    if ((flags & O_ACCMODE) != O_RDONLY)
        files_expect_write(client->files);
    struct client_file *file = g_new0(struct client_file, 1);
    g_auto(inode_view) view = {0};
    int error = handle_open(client, ino, &file->handle, &view, keep_pages);
    if (error) {
        g_free(file);
        return error;
    }
    file->flags = flags;
    file->node = node_acquire(client->files, ino);
    file->open_link.data = file->reading_link.data = file;
    g_queue_push_tail_link(&client->files->open, &file->open_link);

    error = prepare(file, view.inode, keep_pages);
    if (error) {
        handle_abort(&file->handle);
        file_free(file);
        return error;
    }
    file->errors_seen = file->node->error_count;
    *out = file;
    return 0;
}

int client_close(struct client_file *file)
{
    if (view_of_file(file))
        return view_close(file);
    bool shielded = fiber_shield(true); /* Its locks must not go before what was written. */
    int error = client_flush(file);
    fiber_shield(shielded);
    int closing = handle_close(&file->handle);
    file_free(file);
    return error ? error : closing;
}

/* ---- Reading and writing ---- */

static int read_committed(struct client_file *file, const inode_view *view, uint64_t offset,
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

int client_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out)
{
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), read, (struct view_file *)file, offset, size, out);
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

int client_write(struct client_file *file, uint64_t offset, struct span data)
{
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), write, (struct view_file *)file, offset, data);
    if (!may_write(file))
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
    return !error && file->flags & (O_SYNC | O_DSYNC) ? sync_file(file) : error;
}

int client_write_back(struct client_file *file, uint64_t offset, struct span data)
{
    int error = client_write(file, offset, data);
    if (error && !view_of_file(file) && !handle_check_change(&file->handle)) {
        late_note(file->node, error);
        late_await(file->node,
                   env_after(file->node->files->env, file->handle.client->config->lease_ns));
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

int client_fallocate(struct client_file *file, int mode, uint64_t offset, uint64_t size)
{
    int kind = mode & ~FALLOC_FL_KEEP_SIZE;
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    if (!size || size > FILE_BYTES_MAX || offset > FILE_BYTES_MAX)
        return -EINVAL;
    if (kind && kind != FALLOC_FL_ZERO_RANGE && (kind != FALLOC_FL_PUNCH_HOLE || !keep_size))
        return -EOPNOTSUPP;
    if (offset > FILE_BYTES_MAX - size)
        return -EFBIG;
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), fallocate, (struct view_file *)file, mode, offset,
                         size);
    if (!may_write(file))
        return -EBADF;

    Pb__FallocateRequest request = PB__FALLOCATE_REQUEST__INIT;
    request.ino = file->node->ino;
    request.from = offset;
    request.to = offset + size;
    request.punch = kind != 0;
    request.grow = !keep_size;
    request.reserve = kind != FALLOC_FL_PUNCH_HOLE;
    uint64_t deadline_ns = files_deadline(file->node->files);
    int error = buffers_flush(file->node);
    while (!error && request.from < request.to) {
        error = handle_check_change(&file->handle);
        if (!error)
            error = fallocate_some(file->node, &request);
        if (error == -ERR_UNFINISHED)
            error = files_pause(file->node->files, deadline_ns);
    }
    if (request.punch || request.grow)
        replace_note_change(file->node, request.punch ? offset : CLIENT_APPEND);
    return error;
}

int64_t client_seek(struct client_file *file, uint64_t offset, int whence)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    if (view_of_file(file))
        return VIEW_CALL(view_of_file(file), seek, (struct view_file *)file, offset, whence);
    g_auto(inode_view) view = {0};
    int error = handle_check(&file->handle);
    if (!error)
        error = buffers_flush(file->node);
    if (!error)
        error = session_inode(file->handle.client, file->node->ino, false, &view);
    if (error)
        return error;
    if (offset >= view.inode->size)
        return -ENXIO;
    int64_t found = layout_seek(file->node, view.inode, offset, whence == SEEK_DATA);
    return whence == SEEK_DATA && found == (int64_t)view.inode->size ? -ENXIO : found;
}

int client_statfs(struct client *client, struct statvfs *out)
{
    client = view_base(client);
    struct session_space space;
    int error = session_space(client, &space);
    if (error)
        return error;
    /* Nothing can be stored while the metaservers are full, whatever room the chunkservers have. */
    uint64_t used_bytes = space.total_bytes - space.free_bytes + space.meta_used_bytes;
    uint64_t free_bytes = space.inodes && !space.meta_free_bytes ? 0 : space.free_bytes;
    uint64_t free_files = (space.inodes ? space.meta_free_bytes : free_bytes) / BYTES_PER_FILE;
    *out = (struct statvfs){
        .f_bsize = BLOCK_BYTES,
        .f_frsize = BLOCK_BYTES,
        .f_blocks = (used_bytes + free_bytes) / BLOCK_BYTES,
        .f_bfree = free_bytes / BLOCK_BYTES,
        .f_bavail = free_bytes / BLOCK_BYTES,
        .f_files = space.inodes + free_files,
        .f_ffree = free_files,
        .f_favail = free_files,
        .f_namemax = NAME_BYTES_MAX,
    };
    return 0;
}
