/* flusher.c: stores and commits a file's closed buffers, in order, in a fiber of its own. */
#include "base/log.h"
#include "client/file/allocator.h"
#include "client/file/buffer.h"
#include "client/session/attributes.h"
#include "client/session/peers.h"
#include "slice/layout.h"

/* A lock that the server does not know is being released, or this client is about to learn that it
 * was taken for dead. Either shows within this many leases. */
#define LOCK_DOUBT_LEASES 10

/* For space that was granted, and is not there: news of it may be late, or a failed try's bytes be
 * in the way. */
#define SPACE_DOUBT_NS SECONDS(7)
#define SPACE_RETRY_NS SECONDS(1)

#define NO_PARKING_NS SECONDS(1)
#define SETTLING_NS SECONDS(2) /* from a chunkserver's sync until the primary knows of it */

/* ---- Sending ---- */

static bool goes_inline(const struct node *node, const struct buffer *buffer)
{
    uint64_t limit = MIN(node->files->client->config->inline_bytes, INLINE_BYTES_MAX);
    uint64_t end = buffer->append ? node->size + buffer->bytes->len : buffer_end_offset(buffer);
    return !buffer->slice && !buffer->needs_slice && !node->room->reserves &&
           MAX(end, node->size) <= limit;
}

/* Worth it only if somebody waits, and a slice would take a round more. Where space is scarce, the
 * bytes must take theirs at once. */
static bool goes_parked(const struct node *node, const struct buffer *buffer)
{
    const struct files *files = node->files;
    uint64_t now_ns = env_now(files->env);
    bool saves_a_round =
        node->slice ? buffer->fsync && node->buffers.length == 1 : buffer->fsync || buffer->last;
    return saves_a_round && !buffer->slice && !buffer->needs_slice && !goes_inline(node, buffer) &&
           !grants_space_is_scarce(files->grants) && now_ns >= files->no_parking_until_ns &&
           now_ns >= node->settled_by_ns &&
           may_park(files->client->config, router_map(files->client->router), node->ino,
                    node->copies, buffer->bytes->len);
}

/* A slice that fills a server half way is copied anew in full, into room that may be granted. So
 * where space is scarce, slices are short. */
static bool open_slice_takes(const struct node *node, const struct buffer *buffer)
{
    const struct open_slice *slice = node->slice;
    uint64_t most =
        grants_space_is_scarce(node->files->grants) ? SCARCE_SLICE_BYTES : SLICE_BYTES_MAX;
    return !slice_writer_error(slice->writer, NULL) &&
           slice_writer_length(slice->writer) + buffer->bytes->len <= most;
}

static int send_buffer(struct node *node, struct buffer *buffer, uint64_t deadline_ns)
{
    if (node->slice && !open_slice_takes(node, buffer))
        g_clear_pointer(&node->slice, open_slice_unref);
    if (!node->slice) {
        struct open_slice *fresh;
        int error =
            allocator_take(node->files->allocator, node, buffer->promised, deadline_ns, &fresh);
        if (error)
            return error;
        node->slice = fresh;
    }
    buffer->slice = open_slice_ref(node->slice);
    buffer->slice->used_ns = env_now(node->files->env);
    buffer->synced = buffer->fsync;
    buffer->slice_offset = slice_writer_append(
        buffer->slice->writer, span_of(buffer->bytes->data, buffer->bytes->len), buffer->synced);
    if (buffer->last)
        g_clear_pointer(&node->slice, open_slice_unref);
    return 0;
}

/* Sends every closed buffer, so that the chain has work while the first is committed. Only the
 * first one's failure counts now. */
static int send_closed(struct node *node, uint64_t deadline_ns)
{
    for (GList *link = node->buffers.head; link; link = link->next) {
        struct buffer *buffer = link->data;
        buffer->parks = buffer->closed && goes_parked(node, buffer);
        if (!buffer->closed || buffer->parks || goes_inline(node, buffer))
            break;
        int error = buffer->slice ? 0 : send_buffer(node, buffer, deadline_ns);
        if (error)
            return link == node->buffers.head ? error : 0;
        if (grants_space_is_scarce(
                node->files->grants)) /* A chain that fails wastes what it had. */
            break;
    }
    return 0;
}

/* The buffers that went to this slice will go to another. */
static void abandon(struct node *node, struct open_slice *slice)
{
    open_slice_ref(slice);
    for (GList *link = node->buffers.head; link; link = link->next) {
        struct buffer *buffer = link->data;
        if (buffer->slice == slice)
            g_clear_pointer(&buffer->slice, open_slice_unref);
    }
    if (node->slice == slice)
        g_clear_pointer(&node->slice, open_slice_unref);
    open_slice_unref(slice);
}

/* Gives -EAGAIN if the buffer must be sent again. */
static int await_stored(struct node *node, struct buffer *buffer)
{
    struct slice_writer *writer = buffer->slice->writer;
    int error = slice_writer_wait(writer, buffer->slice_offset + buffer->bytes->len);
    if (!error || env_stopping(node->files->env))
        return error;
    uint64_t server = 0;
    slice_writer_error(writer, &server);
    if (error == -ESTALE ||
        error == -ERR_TOKEN_EXPIRED) /* The spares that came with it are no better. */
        allocator_distrust(node->files->allocator, id_partition(node->ino));
    else
        allocator_avoid(node->files->allocator, server, error);
    abandon(node, buffer->slice);
    buffer->needs_slice = true;
    return -EAGAIN;
}

/* ---- Committing ---- */

static int send_commit(struct node *node, struct buffer *buffer, bool seal, rpc_reply *reply)
{
    struct grants *grants = node->files->grants;
    int granted = buffer->direct ? 0
                                 : grants_confirm(grants, &buffer->pledge,
                                                  session_deadline(node->files->client));
    if (granted < 0)
        return granted;
    if (!granted && !buffer->direct) /* The primary will want that room for it. */
        grants_redeem(grants, &buffer->pledge);
    if (handle_check_change(&buffer->writer))
        return -EIO;
    Pb__Owners owners = PB__OWNERS__INIT;
    owners.uid = buffer->owners.uid;
    owners.gid = buffer->owners.gid;
    owners.trees = buffer->owners.trees;
    owners.n_trees = buffer->owners.tree_count;

    guint count = buffer->runs->len;
    g_autofree uint64_t *numbers = g_new(uint64_t, 2 * (size_t)count);
    Pb__CommitRequest request = PB__COMMIT_REQUEST__INIT;
    request.ino = node->ino;
    request.offsets = numbers;
    request.sizes = numbers + count;
    request.n_offsets = request.n_sizes = count;
    for (guint i = 0; i < count; i++) {
        request.offsets[i] = extent_at(buffer->runs, i).offset;
        request.sizes[i] = extent_at(buffer->runs, i).size;
    }
    request.append = buffer->append;
    request.done_bytes = buffer->done_bytes;
    if (buffer->slice) {
        request.slice = buffer->slice->id;
        request.slice_offset = buffer->slice_offset;
        request.synced = buffer->synced;
        request.seal = seal;
    } else {
        request.inline_bytes = field_of_span(span_of(buffer->bytes->data, buffer->bytes->len));
    }
    if (buffer->parks) {
        request.park = true;
        request.seal = buffer->last;
        request.host = node->files->client->node->host ?: request.host;
    }
    Pb__Time mtime = attributes_time(buffer->mtime), ctime = attributes_time(buffer->ctime);
    Pb__Time atime = attributes_time(buffer->atime);
    Pb__Rights rights =
        buffer->pending_rights ? buffer->pending_rights->rights : (Pb__Rights)PB__RIGHTS__INIT;
    request.mtime = &mtime;
    request.ctime = &ctime;
    request.atime = buffer->set_atime ? &atime : NULL;
    request.rights = buffer->pending_rights ? &rights : NULL;
    request.locked = buffer->locked;
    request.fsync = buffer->fsync;
    request.buffered = !buffer->direct;
    request.granted = granted && grants_any_quota(grants) ? &owners : NULL;

    struct session_request call = {
        .method = &method_commit, .ino = node->ino, .body = &request, .changes_inode = true};
    return session_call(node->files->client, &call, reply);
}

/* Spares the next read a request. */
static void offer_content(struct node *node, const struct buffer *buffer, const Pb__Inode *inode)
{
    if (buffer->slice || buffer->parks || buffer->bytes->len != inode->inline_size ||
        (buffer->append && inode->size != inode->inline_size))
        return;
    g_autoptr(GBytes) content = g_bytes_new(buffer->bytes->data, buffer->bytes->len);
    session_set_content(node->files->client, node->ino, inode->data_version, content);
}

/* Commits as much of the buffer as the server takes at once. */
static int commit(struct node *node, struct buffer *buffer)
{
    g_assert(buffer->closed && buffer == g_queue_peek_head(&node->buffers));
    bool seal = buffer->slice && buffer->slice->users == 1;
    buffer->committing = true;
    buffer->size_before = node->size;
    g_auto(rpc_reply) reply = {0};
    int error = send_commit(node, buffer, seal, &reply);
    if (error)
        return error;
    const Pb__CommitReply *answer = reply.body;
    const Pb__Inode *inode = attr_inode(answer->attr);
    if (!inode || answer->done_bytes <= buffer->done_bytes ||
        answer->done_bytes > buffer->bytes->len)
        return -EPROTO;

    if (answer->rights_set && buffer->pending_rights)
        g_steal_pointer(&buffer->pending_rights)->done = true;
    node_confirm(node, inode);
    node->unsynced = !answer->fsynced;
    if (answer->fsynced) {
        node->last_fsynced_buffer = buffer->number;
        node->settled_by_ns = 0;
    } else if (buffer->slice && !buffer->synced) {
        node->settled_by_ns =
            env_after(node->files->env, node->files->client->config->sync_period_ns + SETTLING_NS);
    }
    if (!buffer->done_bytes && answer->done_bytes == buffer->bytes->len)
        offer_content(node, buffer, inode);
    buffer->done_bytes = answer->done_bytes;
    if (seal && buffer->done_bytes == buffer->bytes->len)
        buffer->slice->sealed = true;
    return 0;
}

/* Gives -EAGAIN for a refusal that another try can get past. */
static int mend_refusal(struct node *node, struct buffer *buffer, int error, uint64_t *doubt_end_ns)
{
    struct files *files = node->files;
    switch (error) {
    case -ERR_NOT_WRITER:
        allocator_distrust(files->allocator, id_partition(node->ino));
        if (buffer->slice)
            abandon(node, buffer->slice);
        buffer->needs_slice = true;
        return -EAGAIN;
    case -ERR_NOT_INLINE:
        if (buffer->parks)
            files->no_parking_until_ns = env_after(files->env, NO_PARKING_NS);
        buffer->needs_slice = true;
        return -EAGAIN;
    case -ERR_LOCK_LOST:
        *doubt_end_ns =
            MIN(*doubt_end_ns,
                env_after(files->env, LOCK_DOUBT_LEASES * files->client->config->lease_ns));
        buffer->locked = handle_is_locked(&buffer->writer);
        return env_now(files->env) < *doubt_end_ns ? -EAGAIN : -EIO;
    case -ERR_UNFINISHED:
        return -EAGAIN;
    default:
        return error;
    }
}

/* Gives -EAGAIN while there is hope. */
static int doubt_full(struct node *node, const struct buffer *buffer, uint64_t *doubt_end_ns)
{
    struct files *files = node->files;
    *doubt_end_ns = MIN(*doubt_end_ns, env_after(files->env, SPACE_DOUBT_NS));
    if (env_now(files->env) >= *doubt_end_ns ||
        (buffer->direct && peers_short_of_space(files->client->peers, id_partition(node->ino))))
        return -ENOSPC;
    int error = fiber_sleep(files->env, SPACE_RETRY_NS);
    allocator_forget_full(files->allocator);
    return error ? error : -EAGAIN;
}

static int deliver(struct node *node, struct buffer *buffer)
{
    uint64_t deadline_ns = session_deadline(node->files->client);
    uint64_t lock_doubt_end_ns = NEVER, space_doubt_end_ns = NEVER;
    for (unsigned failures = 0; buffer->done_bytes < buffer->bytes->len;) {
        int error = handle_check_change(&buffer->writer) ?: send_closed(node, deadline_ns);
        if (error == -ENOSPC)
            error = doubt_full(node, buffer, &space_doubt_end_ns);
        if (!error && buffer->slice)
            error = await_stored(node, buffer);
        if (!error)
            error = mend_refusal(node, buffer, commit(node, buffer), &lock_doubt_end_ns);
        if (error == -EAGAIN)
            error = failures++ ? session_pause(node->files->client, deadline_ns) : 0;
        if (error)
            return error;
    }
    return 0;
}

static void fail_oldest(struct node *node, int error)
{
    struct buffer *buffer = g_queue_peek_head(&node->buffers);
    if (buffer->outcome)
        *buffer->outcome = error;
    if (buffer->slice) /* or its bytes would last as long as the slice's next ones */
        abandon(node, buffer->slice);
    buffer_end(node);
}

/* What follows a failed buffer is dropped with it, so that the file has no gap. */
static void drop_buffers(struct node *node, int error)
{
    const struct buffer *buffer = g_queue_peek_head(&node->buffers);
    int fence = handle_check_change(&buffer->writer);
    if (!fence) { /* or the handles were told at the loss */
        node->error = error;
        node->error_count++;
        late_note(node, error);
    }
    if (error != -ECANCELED && error != -ESTALE)
        log_warning(node->files->env, "dropped buffered writes: %s", g_strerror(-error));
    while ((buffer = g_queue_peek_head(&node->buffers)) &&
           handle_check_change(&buffer->writer) == fence)
        fail_oldest(node, error);
}

static void flusher(void *argument)
{
    struct node *node = argument;
    struct buffer *buffer;
    while ((buffer = g_queue_peek_head(&node->buffers)) && buffer->closed) {
        int error = deliver(node, buffer);
        if (error && buffer->direct)
            fail_oldest(node, error);
        else if (error)
            drop_buffers(node, error);
        else
            buffer_end(node);
    }
    node->flushing = false;
    buffers_rest(node);
    node_unref(node);
}

void flusher_start(struct node *node)
{
    if (node->flushing || env_stopping(node->files->env))
        return;
    node->flushing = true;
    fiber_spawn(node->files->env, flusher, node_ref(node));
}
