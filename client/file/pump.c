#include "client/file/pump.h"

#include "base/log.h"
#include "client/file/batch.h"
#include "client/file/late.h"
#include "client/file/supply.h"
#include "client/session/peers.h"

/* A lock that the server does not know is being released, or this client is about to learn that it
 * was taken for dead. Either shows within this many leases. */
#define LOCK_DOUBT_LEASES 10

/* For space that was granted, and is not there: news of it may be late, or a failed try's bytes be
 * in the way. */
#define SPACE_DOUBT_NS SECONDS(7)
#define SPACE_RETRY_NS SECONDS(1)

/* ---- Sending ---- */

static bool goes_inline(const struct node *node, const struct batch *batch)
{
    uint64_t limit = MIN(node->files->client->config->inline_bytes, INLINE_BYTES_MAX);
    uint64_t end = batch->append ? node->size + batch->bytes->len : batch_end_offset(batch);
    return !batch->outlet && !batch->not_inline && !node->room->reserves &&
           MAX(end, node->size) <= limit;
}

/* A slice that fills a server half way is copied anew in full, into room that may be granted. So
 * where space is scarce, slices are short. */
static bool outlet_takes(const struct node *node, const struct batch *batch)
{
    const struct outlet *outlet = node->outlet;
    uint64_t most =
        grants_space_is_scarce(node->files->grants) ? SCARCE_SLICE_BYTES : SLICE_BYTES_MAX;
    return !slice_writer_error(outlet->writer, NULL) &&
           slice_writer_length(outlet->writer) + batch->bytes->len <= most;
}

static int send_batch(struct node *node, struct batch *batch, uint64_t deadline_ns)
{
    if (node->outlet && !outlet_takes(node, batch))
        g_clear_pointer(&node->outlet, outlet_unref);
    if (!node->outlet) {
        struct outlet *fresh;
        int error = supply_take(node->files->supply, node, batch->promised, deadline_ns, &fresh);
        if (error)
            return error;
        node->outlet = fresh;
    }
    batch->outlet = outlet_ref(node->outlet);
    batch->outlet->used_ns = env_now(node->files->env);
    batch->synced = batch->fsync;
    batch->slice_offset = slice_writer_append(
        batch->outlet->writer, span_of(batch->bytes->data, batch->bytes->len), batch->synced);
    if (batch->last)
        g_clear_pointer(&node->outlet, outlet_unref);
    return 0;
}

/* Sends every closed batch, so that the chain has work while the first is committed. Only the
 * first one's failure counts now. */
static int send_closed(struct node *node, uint64_t deadline_ns)
{
    for (GList *link = node->batches.head; link; link = link->next) {
        struct batch *batch = link->data;
        if (!batch->closed || goes_inline(node, batch))
            break;
        int error = batch->outlet ? 0 : send_batch(node, batch, deadline_ns);
        if (error)
            return link == node->batches.head ? error : 0;
        if (grants_space_is_scarce(
                node->files->grants)) /* A chain that fails wastes what it had. */
            break;
    }
    return 0;
}

/* The batches that went to this slice will go to another. */
static void abandon(struct node *node, struct outlet *outlet)
{
    outlet_ref(outlet);
    for (GList *link = node->batches.head; link; link = link->next) {
        struct batch *batch = link->data;
        if (batch->outlet == outlet)
            g_clear_pointer(&batch->outlet, outlet_unref);
    }
    if (node->outlet == outlet)
        g_clear_pointer(&node->outlet, outlet_unref);
    outlet_unref(outlet);
}

/* Gives -EAGAIN if the batch must be sent again. */
static int await_stored(struct node *node, struct batch *batch)
{
    struct slice_writer *writer = batch->outlet->writer;
    int error = slice_writer_wait(writer, batch->slice_offset + batch->bytes->len);
    if (!error || env_stopping(node->files->env))
        return error;
    uint64_t server = 0;
    slice_writer_error(writer, &server);
    if (error == -ESTALE ||
        error == -ERR_TOKEN_EXPIRED) /* The spares that came with it are no better. */
        supply_distrust(node->files->supply, id_partition(node->ino));
    else
        supply_avoid(node->files->supply, server, error);
    abandon(node, batch->outlet);
    batch->not_inline = true;
    return -EAGAIN;
}

/* ---- Committing ---- */

static Pb__Time time_encode(struct timespec time)
{
    Pb__Time encoded = PB__TIME__INIT;
    encoded.sec = time.tv_sec;
    encoded.nsec = time.tv_nsec;
    return encoded;
}

static int send_commit(struct node *node, struct batch *batch, bool seal, rpc_reply *reply)
{
    struct grants *grants = node->files->grants;
    int granted =
        batch->direct ? 0 : grants_confirm(grants, &batch->pledge, files_deadline(node->files));
    if (granted < 0)
        return granted;
    if (!granted && !batch->direct) /* The primary will want that room for it. */
        grants_redeem(grants, &batch->pledge);
    if (handle_check_change(&batch->writer))
        return -EIO;
    Pb__Owners owners = PB__OWNERS__INIT;
    owners.uid = batch->owners.uid;
    owners.gid = batch->owners.gid;
    owners.trees = batch->owners.trees;
    owners.n_trees = batch->owners.tree_count;

    guint count = batch->runs->len;
    g_autofree uint64_t *numbers = g_new(uint64_t, 2 * (size_t)count);
    Pb__CommitRequest request = PB__COMMIT_REQUEST__INIT;
    request.ino = node->ino;
    request.offsets = numbers;
    request.sizes = numbers + count;
    request.n_offsets = request.n_sizes = count;
    for (guint i = 0; i < count; i++) {
        request.offsets[i] = extent_at(batch->runs, i).offset;
        request.sizes[i] = extent_at(batch->runs, i).size;
    }
    request.append = batch->append;
    request.done_bytes = batch->done_bytes;
    if (batch->outlet) {
        request.slice = batch->outlet->id;
        request.slice_offset = batch->slice_offset;
        request.synced = batch->synced;
        request.seal = seal;
    } else {
        request.inline_bytes = field_of_span(span_of(batch->bytes->data, batch->bytes->len));
    }
    Pb__Time mtime = time_encode(batch->mtime), ctime = time_encode(batch->ctime);
    Pb__Time atime = time_encode(batch->atime);
    Pb__Rights rights = batch->rider ? batch->rider->rights : (Pb__Rights)PB__RIGHTS__INIT;
    request.mtime = &mtime;
    request.ctime = &ctime;
    request.atime = batch->set_atime ? &atime : NULL;
    request.rights = batch->rider ? &rights : NULL;
    request.locked = batch->locked;
    request.fsync = batch->fsync;
    request.buffered = !batch->direct;
    request.granted = granted && grants_any_quota(grants) ? &owners : NULL;

    struct session_request call = {
        .method = &method_commit, .ino = node->ino, .body = &request, .changes_inode = true};
    return session_call(node->files->client, &call, reply);
}

/* Spares the next read a request. */
static void offer_content(struct node *node, const struct batch *batch, const Pb__Inode *inode)
{
    if (batch->outlet || batch->bytes->len != inode->inline_size ||
        (batch->append && inode->size != inode->inline_size))
        return;
    g_autoptr(GBytes) content = g_bytes_new(batch->bytes->data, batch->bytes->len);
    session_set_content(node->files->client, node->ino, inode->data_version, content);
}

/* Commits as much of the batch as the server takes at once. */
static int commit(struct node *node, struct batch *batch)
{
    bool seal = batch->outlet && batch->outlet->users == 1;
    batch->committing = true;
    batch->size_before = node->size;
    g_auto(rpc_reply) reply = {0};
    int error = send_commit(node, batch, seal, &reply);
    if (error)
        return error;
    const Pb__CommitReply *answer = reply.body;
    const Pb__Inode *inode = attr_inode(answer->attr);
    if (!inode || answer->done_bytes <= batch->done_bytes || answer->done_bytes > batch->bytes->len)
        return -EPROTO;

    if (answer->rights_set && batch->rider)
        g_steal_pointer(&batch->rider)->done = true;
    node_confirm(node, inode);
    node->unsynced = !answer->fsynced;
    if (answer->fsynced)
        node->last_fsynced_batch = batch->number;
    if (!batch->done_bytes && answer->done_bytes == batch->bytes->len)
        offer_content(node, batch, inode);
    batch->done_bytes = answer->done_bytes;
    if (seal && batch->done_bytes == batch->bytes->len)
        batch->outlet->sealed = true;
    return 0;
}

/* Gives -EAGAIN for a refusal that another try can get past. */
static int mend_refusal(struct node *node, struct batch *batch, int error, uint64_t *doubt_end_ns)
{
    struct files *files = node->files;
    switch (error) {
    case -ERR_NOT_WRITER:
        supply_distrust(files->supply, id_partition(node->ino));
        if (batch->outlet)
            abandon(node, batch->outlet);
        batch->not_inline = true;
        return -EAGAIN;
    case -EMSGSIZE:
        batch->not_inline = true;
        return -EAGAIN;
    case -ENOLCK:
        *doubt_end_ns =
            MIN(*doubt_end_ns,
                env_after(files->env, LOCK_DOUBT_LEASES * files->client->config->lease_ns));
        batch->locked = handle_is_locked(&batch->writer);
        return env_now(files->env) < *doubt_end_ns ? -EAGAIN : -EIO;
    case -ERR_UNFINISHED:
        return -EAGAIN;
    default:
        return error;
    }
}

/* Gives -EAGAIN while there is hope. */
static int doubt_full(struct node *node, const struct batch *batch, uint64_t *doubt_end_ns)
{
    struct files *files = node->files;
    *doubt_end_ns = MIN(*doubt_end_ns, env_after(files->env, SPACE_DOUBT_NS));
    if (env_now(files->env) >= *doubt_end_ns ||
        (batch->direct && peers_short_of_space(files->client->peers, id_partition(node->ino))))
        return -ENOSPC;
    int error = fiber_sleep(files->env, SPACE_RETRY_NS);
    supply_forget_full(files->supply);
    return error ? error : -EAGAIN;
}

static int deliver(struct node *node, struct batch *batch)
{
    uint64_t deadline_ns = files_deadline(node->files);
    uint64_t lock_doubt_end_ns = NEVER, space_doubt_end_ns = NEVER;
    for (unsigned failures = 0; batch->done_bytes < batch->bytes->len;) {
        int error = handle_check_change(&batch->writer);
        if (!error)
            error = send_closed(node, deadline_ns);
        if (error == -ENOSPC)
            error = doubt_full(node, batch, &space_doubt_end_ns);
        if (!error && batch->outlet)
            error = await_stored(node, batch);
        if (!error)
            error = mend_refusal(node, batch, commit(node, batch), &lock_doubt_end_ns);
        if (error == -EAGAIN)
            error = failures++ ? files_pause(node->files, deadline_ns) : 0;
        if (error)
            return error;
    }
    return 0;
}

static void fail_oldest(struct node *node, int error)
{
    struct batch *batch = g_queue_peek_head(&node->batches);
    if (batch->outcome)
        *batch->outcome = error;
    if (batch->outlet) /* or its bytes would last as long as the slice's next ones */
        abandon(node, batch->outlet);
    batch_end(node);
}

/* What follows a failed batch is dropped with it, so that the file has no gap. */
static void drop_batches(struct node *node, int error)
{
    const struct batch *batch = g_queue_peek_head(&node->batches);
    int fence = handle_check_change(&batch->writer);
    if (!fence) { /* or files_drop_buffered() has told the handles */
        node->error = error;
        node->error_count++;
        late_note(node, error);
    }
    if (error != -ECANCELED && error != -ESTALE)
        log_warning(node->files->env, "dropped buffered writes: %s", g_strerror(-error));
    while ((batch = g_queue_peek_head(&node->batches)) &&
           handle_check_change(&batch->writer) == fence)
        fail_oldest(node, error);
}

static void pump(void *argument)
{
    struct node *node = argument;
    struct batch *batch;
    while ((batch = g_queue_peek_head(&node->batches)) && batch->closed) {
        int error = deliver(node, batch);
        if (error && batch->direct)
            fail_oldest(node, error);
        else if (error)
            drop_batches(node, error);
        else
            batch_end(node);
    }
    node->pumping = false;
    batches_rest(node);
    node_unref(node);
}

void pump_start(struct node *node)
{
    if (node->pumping || env_stopping(node->files->env))
        return;
    node->pumping = true;
    fiber_spawn(node->files->env, pump, node_ref(node));
}
