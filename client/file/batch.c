#include "client/file/batch.h"

#include "client/file/late.h"
#include "client/file/pump.h"
#include "client/file/supply.h"
#include "format/inode.h"

#define BATCH_BYTES_MIN (64 * KIB)
#define BATCH_BYTES_MAX (4 * MIB)
#define BATCH_SHARE 64
#define BUFFER_SHARE 8
#define FULL_BATCHES_PER_NODE 4
#define BATCHES_PER_NODE 64
#define BATCH_OVERHEAD_BYTES 256
#define RIDDEN_BYTES_MAX MIB /* that a chmod will wait for */
#define BATCH_AGE_NS MILLISECONDS(750)
#define OUTLET_IDLE_NS SECONDS(3)
#define OUTLET_AGE_NS SECONDS(20) /* since only a sealed slice is repaired */

static uint64_t batch_bytes_max(const struct files *files)
{
    uint64_t most = grants_space_is_scarce(files->grants) ? SCARCE_BATCH_BYTES : BATCH_BYTES_MAX;
    return CLAMP(files_share(files, BATCH_SHARE), BATCH_BYTES_MIN, most);
}

static struct batch *open_batch(const struct node *node)
{
    struct batch *batch = node->batches.tail ? node->batches.tail->data : NULL;
    return batch && !batch->closed ? batch : NULL;
}

/* What was written before a lock was lost is as good as dropped. */
static bool is_live(const struct batch *batch)
{
    return handle_check_change(&batch->writer) == 0;
}

static void charge(struct node *node, struct batch *batch, uint64_t bytes)
{
    batch->charged_bytes += bytes;
    node->buffered_bytes += bytes;
    node->files->buffered_bytes += bytes;
}

static struct batch *batch_begin(struct client_file *file, bool append)
{
    struct node *node = file->node;
    /* After a full batch another is likely, and growing it would copy the bytes again. */
    const struct batch *before = g_queue_peek_tail(&node->batches);
    uint64_t full = batch_bytes_max(node->files);
    struct batch *batch = g_new(struct batch, 1);
    *batch = (struct batch){
        .number = ++node->batches_made,
        .writer = file->handle,
        .append = append,
        .owners = node->room->owners,
        .opened_ns = env_now(node->files->env),
        .bytes = g_byte_array_sized_new(before && before->bytes->len > full / 2 ? full : 0),
        .runs = extent_list_new(),
    };
    g_queue_push_tail(&node->batches, batch);
    charge(node, batch, sizeof *batch + BATCH_OVERHEAD_BYTES);
    late_note_write(node);
    if (!node->writing_link.data) {
        node->writing_link.data = node_ref(node);
        g_queue_push_tail_link(&node->files->writing, &node->writing_link);
        files_tidy_later(node->files);
    }
    return batch;
}

void batch_end(struct node *node)
{
    g_autofree struct batch *batch = g_queue_pop_head(&node->batches);
    node->buffered_bytes -= batch->charged_bytes;
    node->files->buffered_bytes -= batch->charged_bytes;
    node->batches_ended = batch->number;
    grants_redeem(node->files->grants, &batch->pledge);
    g_clear_pointer(&batch->outlet, outlet_unref);
    g_byte_array_unref(batch->bytes);
    g_array_unref(batch->runs);
    waitq_wake_all(&node->batch_ended);
    waitq_wake_all(&node->files->room);
}

/* Puts the bytes in the file's order, without those overwritten, so that neighbours merge. */
static void straighten(struct batch *batch)
{
    if (batch->runs->len == 1 && extent_at(batch->runs, 0).size == batch->bytes->len)
        return;
    g_autoptr(GByteArray) bytes = batch->bytes;
    g_autoptr(GArray) runs = batch->runs;
    batch->bytes = g_byte_array_sized_new(bytes->len);
    batch->runs = extent_list_new();
    for (guint i = 0; i < runs->len; i++) {
        struct extent run = extent_at(runs, i);
        extent_list_lay(batch->runs, (struct extent){run.offset, run.size, 0, batch->bytes->len});
        g_byte_array_append(batch->bytes, bytes->data + run.slice_offset, run.size);
    }
}

struct batch *batches_close(struct node *node)
{
    struct batch *batch = open_batch(node);
    if (batch) {
        straighten(batch);
        batch->closed = true;
        pump_start(node);
    }
    return batch;
}

void batches_close_all(struct files *files)
{
    for (GList *link = files->writing.head; link; link = link->next)
        batches_close(link->data);
}

int batches_flush(struct node *node)
{
    uint64_t last = node->batches_made;
    batches_close(node);
    int error = 0;
    while (node->batches_ended < last && !error)
        error = waitq_wait(node->files->env, &node->batch_ended, NEVER);
    return error;
}

/* ---- Writing ---- */

/* The bank may need this client's pledges redeemed before it can judge a direct write, so none may
 * queue up behind one. */
static bool takes_more(const struct node *node)
{
    const struct batch *last = node->batches.tail ? node->batches.tail->data : NULL;
    return node->buffered_bytes < FULL_BATCHES_PER_NODE * batch_bytes_max(node->files) &&
           node->batches.length < BATCHES_PER_NODE && !(last && last->direct);
}

static int await_memory(struct node *node)
{
    struct files *files = node->files;
    for (;;) {
        if (files->buffered_bytes >= MAX(files_share(files, BUFFER_SHARE), 2 * BATCH_BYTES_MIN)) {
            batches_close_all(files);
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

/* A write is never split between batches, so that it is committed whole. */
static bool batch_takes(const struct batch *batch, const struct client_file *file, bool append,
                        size_t size)
{
    return batch->append == append && is_live(batch) &&
           owners_equal(&batch->owners, &file->node->room->owners) &&
           batch->pledge.edition == grants_edition(file->node->files->grants) &&
           batch->bytes->len + size <= batch_bytes_max(file->node->files) &&
           batch->runs->len + 2 <= COMMIT_RUNS_MAX;
}

/* Gives the open batch if it takes the write, or NULL. There is room until the next wait. */
static int await_room(struct room_search *search, struct batch **out)
{
    struct client_file *file = search->file;
    for (;;) {
        int error = await_memory(file->node);
        if (error || (error = handle_check_change(&file->handle)))
            return error;
        *out = open_batch(file->node);
        if (*out && !batch_takes(*out, file, search->offset == CLIENT_APPEND, search->size))
            *out = NULL;
        if (room_is_at_hand(search, !*out))
            return 0;
        error = room_seek(search);
        if (error)
            return error;
    }
}

static int await_outcome(struct node *node, struct batch *batch)
{
    int outcome = 0;
    uint64_t number = batch->number;
    batch->direct = true;
    batch->outcome = &outcome;
    int error = batches_flush(node);
    if (node->batches_ended >= number)
        return outcome;
    batch->outcome = NULL;
    return error;
}

int batches_write(struct client_file *file, uint64_t offset, struct span data)
{
    struct node *node = file->node;
    struct room_search search;
    room_search_begin(&search, file, offset, data.size);
    struct batch *batch;
    int error = await_room(&search, &batch);
    if (error)
        return error;

    bool append = offset == CLIENT_APPEND;
    if (!batch || search.direct) {
        batches_close(node);
        batch = batch_begin(file, append);
    }
    grants_pledge(node->files->grants, search.claims, search.count, &batch->pledge);
    batch->promised = !search.direct || search.reserved;
    guint at = batch->bytes->len;
    extent_list_lay(batch->runs, (struct extent){append ? at : offset, data.size, 0, at});
    g_byte_array_append(batch->bytes, data.data, data.size);
    charge(node, batch, data.size + sizeof(struct extent));
    batch->locked |= handle_is_locked(&file->handle);
    batch->mtime = batch->ctime = time_now(node);
    if (search.direct)
        return await_outcome(node, batch);
    if (batch->bytes->len >= batch_bytes_max(node->files))
        batches_close(node);
    return 0;
}

bool batches_take_times(struct node *node, const struct client_setattr *change)
{
    struct batch *batch = g_queue_peek_tail(&node->batches);
    if (!batch || batch->committing || batch->direct || !is_live(batch))
        return false;
    batch->ctime = time_now(node);
    if (change->set_mtime)
        batch->mtime = change->mtime.tv_nsec == UTIME_NOW ? batch->ctime : change->mtime;
    if (change->set_atime)
        batch->atime = change->atime.tv_nsec == UTIME_NOW ? batch->ctime : change->atime;
    batch->set_atime |= change->set_atime;
    return true;
}

int batches_take_rights(struct node *node, struct client_setattr *change)
{
    struct batch *batch = g_queue_peek_head(&node->batches);
    if (batch && batch->had_rider) /* An earlier change must not overtake this one. */
        return batches_flush(node);
    if (!batch || batch->closed || !is_live(batch) || batch->bytes->len > RIDDEN_BYTES_MAX)
        return 0;

    struct rider rider = {PB__RIGHTS__INIT};
    rider.rights.set_mode = change->set_mode;
    rider.rights.mode = change->mode;
    rider.rights.set_uid = change->set_uid;
    rider.rights.uid = change->uid;
    rider.rights.set_gid = change->set_gid;
    rider.rights.gid = change->gid;
    batch->rider = &rider;
    batch->had_rider = batch->last = true;
    batch->ctime = time_now(node);
    uint64_t number = batch->number;
    int error = batches_flush(node);
    if (node->batches_ended < number)
        batch->rider = NULL;
    if (!rider.done)
        return error;
    change->set_mode = change->set_uid = change->set_gid = false;
    return 0;
}

bool batches_tidy(struct files *files)
{
    uint64_t now_ns = env_now(files->env);
    for (GList *link = files->writing.head, *next; link; link = next) {
        next = link->next;
        struct node *node = link->data;
        const struct batch *batch = open_batch(node);
        if (batch && now_ns - batch->opened_ns >= BATCH_AGE_NS)
            batches_close(node);
        if (node->outlet && (now_ns - node->outlet->used_ns >= OUTLET_IDLE_NS ||
                             now_ns - node->outlet->opened_ns >= OUTLET_AGE_NS))
            g_clear_pointer(&node->outlet, outlet_unref);
        batches_rest(node);
    }
    return files->writing.length > 0;
}

void batches_rest(struct node *node)
{
    if (!node->writing_link.data || node->batches.length || node->outlet)
        return;
    g_queue_unlink(&node->files->writing, &node->writing_link);
    node->writing_link.data = NULL;
    node_unref(node);
}

/* ---- Seeing one's own writes ---- */

static uint64_t size_after(const struct batch *batch, uint64_t size)
{
    if (!batch->append)
        return MAX(size, batch_end_offset(batch));
    if (batch->committing) /* `size` may or may not include it. */
        return MAX(size, batch->size_before + batch->bytes->len);
    return size + batch->bytes->len;
}

void batches_adjust(const struct node *node, Pb__Inode *inode)
{
    for (GList *link = node->batches.head; link; link = link->next) {
        const struct batch *batch = link->data;
        if (!is_live(batch))
            continue;
        inode->size = MIN(size_after(batch, inode->size), FILE_BYTES_MAX);
        inode->stored_bytes += batch->bytes->len;
        if (!batch->append &&
            inode_reserved_within(inode, extent_at(batch->runs, 0).offset, batch_end_offset(batch)))
            inode->reserved_bytes -= MIN(inode->reserved_bytes, batch->bytes->len);
        inode->mtime_sec = batch->mtime.tv_sec;
        inode->mtime_nsec = batch->mtime.tv_nsec;
        if (batch->set_atime) {
            inode->atime_sec = batch->atime.tv_sec;
            inode->atime_nsec = batch->atime.tv_nsec;
        }
        struct timespec ctime = batch->ctime;
        if (ctime.tv_sec > inode->ctime_sec ||
            (ctime.tv_sec == inode->ctime_sec && ctime.tv_nsec > inode->ctime_nsec)) {
            inode->ctime_sec = ctime.tv_sec;
            inode->ctime_nsec = ctime.tv_nsec;
        }
    }
}

bool batches_have_appends(const struct node *node)
{
    for (GList *link = node->batches.head; link; link = link->next)
        if (((const struct batch *)link->data)->append)
            return true;
    return false;
}

static void excerpt_add(batch_excerpt *excerpt, const struct batch *batch, struct extent run)
{
    if (!excerpt->bytes) {
        excerpt->bytes = g_byte_array_new();
        excerpt->runs = extent_list_new();
    }
    struct extent copy = {run.offset, run.size, 0, excerpt->bytes->len};
    g_array_append_val(excerpt->runs, copy);
    g_byte_array_append(excerpt->bytes, batch->bytes->data + run.slice_offset, run.size);
}

void batches_excerpt(const struct node *node, uint64_t from, uint64_t to, batch_excerpt *out)
{
    for (GList *link = node->batches.head; link; link = link->next) {
        const struct batch *batch = link->data;
        if (batch->append || !is_live(batch))
            continue;
        out->end = MAX(out->end, batch_end_offset(batch));
        for (guint i = extent_list_find(batch->runs, from); i < batch->runs->len; i++) {
            struct extent run = extent_clip(extent_at(batch->runs, i), from, to);
            if (!run.size)
                break;
            excerpt_add(out, batch, run);
        }
    }
}

void batch_excerpt_clear(batch_excerpt *excerpt)
{
    g_clear_pointer(&excerpt->bytes, g_byte_array_unref);
    g_clear_pointer(&excerpt->runs, g_array_unref);
}
