#include "client/file/buffer.h"

#include "client/file/allocator.h"
#include "format/inode.h"

#define BUFFER_BYTES_MIN (64 * KIB)
#define BUFFER_BYTES_MAX (4 * MIB)
#define BUFFER_SHARE 64
#define ALL_BUFFERS_SHARE 8
#define FULL_BUFFERS_PER_NODE 4
#define BUFFERS_PER_NODE 64
#define BUFFER_OVERHEAD_BYTES 256
#define CHMOD_WAIT_BYTES_MAX MIB /* that a chmod will wait for */
#define BUFFER_AGE_NS MILLISECONDS(750)
#define SLICE_IDLE_NS SECONDS(3)
#define SLICE_AGE_NS SECONDS(20) /* since only a sealed slice is repaired */

static uint64_t buffer_bytes_max(const struct files *files)
{
    uint64_t most = grants_space_is_scarce(files->grants) ? SCARCE_BUFFER_BYTES : BUFFER_BYTES_MAX;
    return CLAMP(files_share(files, BUFFER_SHARE), BUFFER_BYTES_MIN, most);
}

static struct buffer *open_buffer(const struct node *node)
{
    struct buffer *buffer = node->buffers.tail ? node->buffers.tail->data : NULL;
    return buffer && !buffer->closed ? buffer : NULL;
}

/* What was written before a lock was lost is as good as dropped. */
static bool is_live(const struct buffer *buffer)
{
    return handle_check_change(&buffer->writer) == 0;
}

static void charge(struct node *node, struct buffer *buffer, uint64_t bytes)
{
    buffer->charged_bytes += bytes;
    node->buffered_bytes += bytes;
    node->files->buffered_bytes += bytes;
}

static struct buffer *buffer_begin(struct open_file *file, bool append)
{
    struct node *node = file->node;
    /* After a full buffer another is likely, and growing it would copy the bytes again. */
    const struct buffer *before = g_queue_peek_tail(&node->buffers);
    uint64_t full = buffer_bytes_max(node->files);
    struct buffer *buffer = g_new(struct buffer, 1);
    *buffer = (struct buffer){
        .number = ++node->buffers_made,
        .writer = file->handle,
        .append = append,
        .owners = node->room->owners,
        .opened_ns = env_now(node->files->env),
        .bytes = g_byte_array_sized_new(before && before->bytes->len > full / 2 ? full : 0),
        .runs = extent_list_new(),
    };
    g_queue_push_tail(&node->buffers, buffer);
    charge(node, buffer, sizeof *buffer + BUFFER_OVERHEAD_BYTES);
    late_note_write(node);
    if (!node->writing_link.data) {
        node->writing_link.data = node_ref(node);
        g_queue_push_tail_link(&node->files->writing, &node->writing_link);
        files_tidy_later(node->files);
    }
    return buffer;
}

void buffer_end(struct node *node)
{
    g_autofree struct buffer *buffer = g_queue_pop_head(&node->buffers);
    g_assert(buffer->number > node->buffers_ended && buffer->charged_bytes <= node->buffered_bytes);
    node->buffered_bytes -= buffer->charged_bytes;
    node->files->buffered_bytes -= buffer->charged_bytes;
    node->buffers_ended = buffer->number;
    grants_redeem(node->files->grants, &buffer->pledge);
    g_clear_pointer(&buffer->slice, open_slice_unref);
    g_byte_array_unref(buffer->bytes);
    g_array_unref(buffer->runs);
    waitq_wake_all(&node->buffer_ended);
    waitq_wake_all(&node->files->room);
}

/* Puts the bytes in the file's order, without those overwritten, so that neighbours merge. */
static void straighten(struct buffer *buffer)
{
    if (buffer->runs->len == 1 && extent_at(buffer->runs, 0).size == buffer->bytes->len)
        return;
    g_autoptr(GByteArray) bytes = buffer->bytes;
    g_autoptr(GArray) runs = buffer->runs;
    buffer->bytes = g_byte_array_sized_new(bytes->len);
    buffer->runs = extent_list_new();
    for (guint i = 0; i < runs->len; i++) {
        struct extent run = extent_at(runs, i);
        extent_list_lay(buffer->runs, (struct extent){run.offset, run.size, 0, buffer->bytes->len});
        g_byte_array_append(buffer->bytes, bytes->data + run.slice_offset, run.size);
    }
}

struct buffer *buffers_close(struct node *node)
{
    struct buffer *buffer = open_buffer(node);
    if (buffer) {
        straighten(buffer);
        buffer->closed = true;
        flusher_start(node);
    }
    return buffer;
}

void buffers_close_all(struct files *files)
{
    for (GList *link = files->writing.head; link; link = link->next)
        buffers_close(link->data);
}

int buffers_flush(struct node *node)
{
    uint64_t last = node->buffers_made;
    buffers_close(node);
    int error = 0;
    while (node->buffers_ended < last && !error)
        error = waitq_wait(node->files->env, &node->buffer_ended, NEVER);
    return error;
}

/* ---- Writing ---- */

/* The bank may need this client's pledges redeemed before it can judge a direct write, so none may
 * queue up behind one. */
static bool takes_more(const struct node *node)
{
    const struct buffer *last = node->buffers.tail ? node->buffers.tail->data : NULL;
    return node->buffered_bytes < FULL_BUFFERS_PER_NODE * buffer_bytes_max(node->files) &&
           node->buffers.length < BUFFERS_PER_NODE && !(last && last->direct);
}

static int await_memory(struct node *node)
{
    struct files *files = node->files;
    for (;;) {
        if (files->buffered_bytes >=
            MAX(files_share(files, ALL_BUFFERS_SHARE), 2 * BUFFER_BYTES_MIN)) {
            buffers_close_all(files);
        } else if (takes_more(node)) {
            return 0;
        }
        int error = waitq_wait(files->env, &files->room, NEVER);
        if (error)
            return error;
    }
}

static struct timespec time_now(const struct node *node)
{
    int64_t wall_ns = MAX(env_wall(node->files->env), 0), second_ns = SECONDS(1);
    return (struct timespec){wall_ns / second_ns, wall_ns % second_ns};
}

/* A write is never split between buffers, so that it is committed whole. */
static bool buffer_takes(const struct buffer *buffer, const struct open_file *file, bool append,
                         size_t size)
{
    return buffer->append == append && is_live(buffer) &&
           owners_equal(&buffer->owners, &file->node->room->owners) &&
           buffer->pledge.edition == grants_edition(file->node->files->grants) &&
           buffer->bytes->len + size <= buffer_bytes_max(file->node->files) &&
           buffer->runs->len + 2 <= COMMIT_RUNS_MAX;
}

/* Gives the open buffer if it takes the write, or NULL. There is room until the next wait. */
static int await_room(struct room_search *search, struct buffer **out)
{
    struct open_file *file = search->file;
    for (;;) {
        int error = await_memory(file->node);
        if (error || (error = handle_check_change(&file->handle)))
            return error;
        *out = open_buffer(file->node);
        if (*out && !buffer_takes(*out, file, search->offset == CLIENT_APPEND, search->size))
            *out = NULL;
        if (room_is_at_hand(search, !*out))
            return 0;
        error = room_seek(search);
        if (error)
            return error;
    }
}

static int await_outcome(struct node *node, struct buffer *buffer)
{
    int outcome = 0;
    uint64_t number = buffer->number;
    buffer->direct = true;
    buffer->outcome = &outcome;
    int error = buffers_flush(node);
    if (node->buffers_ended >= number)
        return outcome;
    buffer->outcome = NULL;
    return error;
}

int buffers_write(struct open_file *file, uint64_t offset, struct span data)
{
    struct node *node = file->node;
    struct room_search search;
    room_search_begin(&search, file, offset, data.size);
    struct buffer *buffer;
    int error = await_room(&search, &buffer);
    if (error)
        return error;

    bool append = offset == CLIENT_APPEND;
    if (!buffer || search.direct) {
        buffers_close(node);
        buffer = buffer_begin(file, append);
    }
    grants_pledge(node->files->grants, search.claims, search.count, &buffer->pledge);
    buffer->promised = !search.direct || search.reserved;
    guint at = buffer->bytes->len;
    extent_list_lay(buffer->runs, (struct extent){append ? at : offset, data.size, 0, at});
    g_byte_array_append(buffer->bytes, data.data, data.size);
    charge(node, buffer, data.size + sizeof(struct extent));
    buffer->locked |= handle_is_locked(&file->handle);
    buffer->mtime = buffer->ctime = time_now(node);
    if (search.direct)
        return await_outcome(node, buffer);
    if (buffer->bytes->len >= buffer_bytes_max(node->files))
        buffers_close(node);
    return 0;
}

bool buffers_take_times(struct node *node, const struct client_setattr *change)
{
    struct buffer *buffer = g_queue_peek_tail(&node->buffers);
    if (!buffer || buffer->committing || buffer->direct || !is_live(buffer))
        return false;
    buffer->ctime = time_now(node);
    if (change->set_mtime)
        buffer->mtime = change->mtime.tv_nsec == UTIME_NOW ? buffer->ctime : change->mtime;
    if (change->set_atime)
        buffer->atime = change->atime.tv_nsec == UTIME_NOW ? buffer->ctime : change->atime;
    buffer->set_atime |= change->set_atime;
    return true;
}

int buffers_take_rights(struct node *node, struct client_setattr *change)
{
    struct buffer *buffer = g_queue_peek_head(&node->buffers);
    if (buffer && buffer->had_pending_rights) /* An earlier change must not overtake this one. */
        return buffers_flush(node);
    if (!buffer || buffer->closed || !is_live(buffer) || buffer->bytes->len > CHMOD_WAIT_BYTES_MAX)
        return 0;

    struct pending_rights pending = {PB__RIGHTS__INIT};
    pending.rights.set_mode = change->set_mode;
    pending.rights.mode = change->mode;
    pending.rights.set_uid = change->set_uid;
    pending.rights.uid = change->uid;
    pending.rights.set_gid = change->set_gid;
    pending.rights.gid = change->gid;
    buffer->pending_rights = &pending;
    buffer->had_pending_rights = buffer->last = true;
    buffer->ctime = time_now(node);
    uint64_t number = buffer->number;
    int error = buffers_flush(node);
    if (node->buffers_ended < number)
        buffer->pending_rights = NULL;
    if (!pending.done)
        return error;
    change->set_mode = change->set_uid = change->set_gid = false;
    return 0;
}

bool buffers_tidy(struct files *files)
{
    uint64_t now_ns = env_now(files->env);
    for (GList *link = files->writing.head, *next; link; link = next) {
        next = link->next;
        struct node *node = link->data;
        const struct buffer *buffer = open_buffer(node);
        if (buffer && now_ns - buffer->opened_ns >= BUFFER_AGE_NS)
            buffers_close(node);
        if (node->slice && (now_ns - node->slice->used_ns >= SLICE_IDLE_NS ||
                            now_ns - node->slice->opened_ns >= SLICE_AGE_NS))
            g_clear_pointer(&node->slice, open_slice_unref);
        buffers_rest(node);
    }
    return files->writing.length > 0;
}

void buffers_rest(struct node *node)
{
    if (!node->writing_link.data || node->buffers.length || node->slice)
        return;
    g_queue_unlink(&node->files->writing, &node->writing_link);
    node->writing_link.data = NULL;
    node_unref(node);
}

/* ---- Seeing one's own writes ---- */

static uint64_t size_after(const struct buffer *buffer, uint64_t size)
{
    if (!buffer->append)
        return MAX(size, buffer_end_offset(buffer));
    if (buffer->committing) /* `size` may or may not include it. */
        return MAX(size, buffer->size_before + buffer->bytes->len);
    return size + buffer->bytes->len;
}

void buffers_adjust(const struct node *node, Pb__Inode *inode)
{
    for (GList *link = node->buffers.head; link; link = link->next) {
        const struct buffer *buffer = link->data;
        if (!is_live(buffer))
            continue;
        inode->size = MIN(size_after(buffer, inode->size), FILE_BYTES_MAX);
        inode->stored_bytes += buffer->bytes->len;
        if (!buffer->append && inode_reserved_within(inode, extent_at(buffer->runs, 0).offset,
                                                     buffer_end_offset(buffer)))
            inode->reserved_bytes -= MIN(inode->reserved_bytes, buffer->bytes->len);
        inode->mtime_sec = buffer->mtime.tv_sec;
        inode->mtime_nsec = buffer->mtime.tv_nsec;
        if (buffer->set_atime) {
            inode->atime_sec = buffer->atime.tv_sec;
            inode->atime_nsec = buffer->atime.tv_nsec;
        }
        struct timespec ctime = buffer->ctime;
        if (ctime.tv_sec > inode->ctime_sec ||
            (ctime.tv_sec == inode->ctime_sec && ctime.tv_nsec > inode->ctime_nsec)) {
            inode->ctime_sec = ctime.tv_sec;
            inode->ctime_nsec = ctime.tv_nsec;
        }
    }
}

bool buffers_have_appends(const struct node *node)
{
    for (GList *link = node->buffers.head; link; link = link->next)
        if (((const struct buffer *)link->data)->append)
            return true;
    return false;
}

static void excerpt_add(buffer_excerpt *excerpt, const struct buffer *buffer, struct extent run)
{
    if (!excerpt->bytes) {
        excerpt->bytes = g_byte_array_new();
        excerpt->runs = extent_list_new();
    }
    struct extent copy = {run.offset, run.size, 0, excerpt->bytes->len};
    g_array_append_val(excerpt->runs, copy);
    g_byte_array_append(excerpt->bytes, buffer->bytes->data + run.slice_offset, run.size);
}

void buffers_excerpt(const struct node *node, uint64_t from, uint64_t to, buffer_excerpt *out)
{
    for (GList *link = node->buffers.head; link; link = link->next) {
        const struct buffer *buffer = link->data;
        if (buffer->append || !is_live(buffer))
            continue;
        out->end = MAX(out->end, buffer_end_offset(buffer));
        for (guint i = extent_list_find(buffer->runs, from); i < buffer->runs->len; i++) {
            struct extent run = extent_clip(extent_at(buffer->runs, i), from, to);
            if (!run.size)
                break;
            excerpt_add(out, buffer, run);
        }
    }
}

void buffer_excerpt_clear(buffer_excerpt *excerpt)
{
    g_clear_pointer(&excerpt->bytes, g_byte_array_unref);
    g_clear_pointer(&excerpt->runs, g_array_unref);
}
