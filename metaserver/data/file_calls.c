/* Serves the calls that change a file's bytes, and the one that says where they are. */
#include <sys/stat.h>

#include "format/namespace.h"
#include "metaserver/data/content.h"
#include "metaserver/data/extents.h"
#include "metaserver/data/loans.h"
#include "metaserver/data/parked.h"
#include "metaserver/data/slices.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/replication/replication.h"
#include "metaserver/room/room.h"

#define EXTENTS_PER_REPLY 512
#define COMPACTED_BYTES_MIN (64 * KIB)
#define ERRNO_MAX 511 /* that the kernel takes from a mount */

/* ---- Commit ---- */

static bool time_is_valid(const Pb__Time *time)
{
    return time && time->nsec < SECONDS(1);
}

/* Turns the request's runs into extents, less what is done already. Those of inline bytes have the
 * slice 0, and offsets into these bytes. */
static int read_runs(const Pb__CommitRequest *request, const Pb__Inode *inode, GArray *runs)
{
    if (!request->n_sizes || request->n_sizes > (request->append ? 1 : COMMIT_RUNS_MAX) ||
        request->n_offsets != request->n_sizes || request->slice_offset > SLICE_BYTES_MAX)
        return -EINVAL;
    uint64_t start = request->slice ? request->slice_offset : 0;
    uint64_t room = request->slice ? SLICE_BYTES_MAX - start : request->inline_bytes.len;
    uint64_t total = 0, end = 0;
    for (size_t i = 0; i < request->n_sizes; i++) {
        uint64_t offset = request->append ? inode->size : request->offsets[i];
        struct extent run = {offset, request->sizes[i], request->slice, start + total};
        if (!run.size || run.size > room - total || run.offset < end)
            return -EINVAL;
        if (run.offset > FILE_BYTES_MAX - run.size)
            return -EFBIG;
        end = extent_end(run);
        uint64_t done = MIN(run.size, request->done_bytes - MIN(request->done_bytes, total));
        total += run.size;
        run = extent_clip(run, run.offset + done, end);
        if (run.size)
            g_array_append_val(runs, run);
    }
    return runs->len ? 0 : -EINVAL;
}

static int check_commit(struct op *op, const Pb__CommitRequest *request, const Pb__Inode *inode,
                        uint64_t end)
{
    if (!time_is_valid(request->mtime) || !time_is_valid(request->ctime) ||
        (request->atime && !time_is_valid(request->atime)) || (request->park && request->slice) ||
        (request->granted && request->granted->n_trees > TREE_DEPTH_MAX))
        return -EINVAL;
    if (!request->slice && !request->park && !inline_takes(op, inode, end))
        return -ERR_NOT_INLINE;
    if (!request->buffered && replication_short_of_space(op->engine->replication))
        return -ENOSPC;
    int error = request->locked ? locks_check_held(op, inode->ino) : 0;
    return error ? error : unfinished_allow_size(op, inode, end);
}

/* Lays as much of the runs as one op may. */
static int lay_runs(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                    const GArray *runs, GArray *laid, GArray *covered)
{
    for (guint i = 0; i < runs->len; i++) {
        struct extent whole = extent_at(runs, i);
        uint64_t to = extent_end(whole);
        int error = whole.offset < inode->size
                        ? extents_remove(op, inode, whole.offset, &to, EXTENTS_PER_OP, covered)
                        : 0;
        struct extent run = extent_clip(whole, 0, to);
        if (error || !run.size)
            return error;

        if (run.slice)
            error = extents_add(op, inode, run);
        else
            error = inline_write(op, inode, run.offset,
                                 span_of(request->inline_bytes.data + run.slice_offset, run.size));
        g_array_append_val(laid, run);
        inode->size = MAX(inode->size, to);
        if (error || run.size < whole.size)
            return error;
    }
    return 0;
}

static uint64_t total_size(const GArray *extents)
{
    uint64_t total = 0;
    for (guint i = 0; i < extents->len; i++)
        total += extent_at(extents, i).size;
    return total;
}

static void adopt_slice(struct op *op, Pb__Slice *slice, const Pb__Inode *inode, const GArray *laid)
{
    for (guint i = 0; i < laid->len; i++)
        slice_hold(op, slice, inode->ino, extent_at(laid, i));
    if (slice_is_shared(slice))
        slice_raise_wanted(op, slice, inode->copies);
    else
        layout_set_wanted(slice, inode->copies);
    slice_save(op, slice);
}

/* Lays runs that are inline, or in a slice that the client has written. */
static int lay_written(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                       const GArray *runs, GArray *laid, GArray *covered)
{
    Pb__Slice *slice;
    int error = lay_runs(op, request, inode, runs, laid, covered);
    if (error || !request->slice || (error = slice_load(op, request->slice, &slice)))
        return error == -ENOENT ? -ERR_NOT_WRITER : error;
    if (!slice->writer || slice->writer != op->route->client)
        return -ERR_NOT_WRITER;
    if (request->seal && total_size(laid) == total_size(runs))
        slice_seal(op, slice);
    adopt_slice(op, slice, inode, laid);
    return 0;
}

static int lay_parked(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                      GArray *runs, GArray *laid, GArray *covered)
{
    Pb__Slice *slice;
    int error = parked_choose(op, request, inode, &slice);
    if (error)
        return error;
    for (guint i = 0; i < runs->len; i++) {
        struct extent *run = &g_array_index(runs, struct extent, i);
        run->slice = slice->id;
        run->slice_offset = slice->length + (run->slice_offset - request->done_bytes);
    }
    error = lay_runs(op, request, inode, runs, laid, covered);
    if (!error && slice->length) /* a snapshot may have begun to keep a part of it */
        error = slice_load(op, slice->id, &slice);
    struct span bytes = span_of(request->inline_bytes.data + request->done_bytes, total_size(laid));
    if (!error)
        error = parked_append(op, slice, bytes, request->seal);
    if (!error)
        adopt_slice(op, slice, inode, laid);
    return error;
}

/* The times are the writer's, which has shown them already. */
static void set_times(Pb__Inode *inode, const Pb__CommitRequest *request)
{
    inode->mtime_sec = request->mtime->sec;
    inode->mtime_nsec = request->mtime->nsec;
    if (request->atime) {
        inode->atime_sec = request->atime->sec;
        inode->atime_nsec = request->atime->nsec;
    }
    const Pb__Time *ctime = request->ctime;
    if (ctime->sec > inode->ctime_sec ||
        (ctime->sec == inode->ctime_sec && ctime->nsec > inode->ctime_nsec)) {
        inode->ctime_sec = ctime->sec;
        inode->ctime_nsec = ctime->nsec;
    }
}

/* Returns whether it did. A new owner's quota must not refuse the bytes along with the chown. */
static bool set_rights(struct op *op, Pb__Inode *inode, const Pb__Rights *rights)
{
    if (!rights || inode->xattr_count)
        return false;
    if (((rights->set_uid && rights->uid != inode->uid) ||
         (rights->set_gid && rights->gid != inode->gid)) &&
        room_may_have_quotas(room_of(op->engine)))
        return false;
    if (rights->set_mode)
        inode->mode = (inode->mode & S_IFMT) | (rights->mode & ALLPERMS);
    if (rights->set_uid)
        inode->uid = rights->uid;
    if (rights->set_gid)
        inode->gid = rights->gid;
    return true;
}

/* With nothing provisional left, the commit can be the whole of an fsync. */
static int try_fsync(struct op *op, const Pb__Inode *inode, Pb__CommitReply *reply)
{
    int error = content_check_settled(op, inode->ino);
    if (error)
        return error == -ERR_UNFINISHED ? 0 : error;
    reply->fsynced = true;
    return content_fsync(op, inode);
}

static int commit_runs(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                       GArray *runs, Pb__CommitReply *reply)
{
    uint64_t old_size = inode->size;
    g_autoptr(GArray) laid = extent_list_new();
    g_autoptr(GArray) covered = extent_list_new();
    int error = request->park ? lay_parked(op, request, inode, runs, laid, covered)
                              : lay_written(op, request, inode, runs, laid, covered);
    if (error)
        return error;
    bool complete = total_size(laid) == total_size(runs);

    inode->data_version++;
    set_times(inode, request);
    reply->rights_set = set_rights(op, inode, request->rights);
    op->granted = request->granted;
    if (total_size(covered) >= COMPACTED_BYTES_MIN)
        room_note_freeing(room_of(op->engine), true);
    inode_save(op, inode);
    content_of(op->engine)
        ->hooks.file_written(op, inode, extent_at(laid, 0).offset,
                             extent_end(extent_at(laid, laid->len - 1)));
    reply->done_bytes = request->done_bytes + total_size(laid);

    if (request->slice && !request->synced) {
        undo_record(op, inode, old_size, laid, covered);
        return 0;
    }
    error = slices_let_go(op, inode->ino, covered);
    return !error && request->fsync && complete ? try_fsync(op, inode, reply) : error;
}

static int note_write_error(struct op *op, Pb__Inode *inode, uint32_t error)
{
    if (error > ERRNO_MAX)
        return -EINVAL;
    inode->write_error = error;
    inode_save(op, inode);
    return 0;
}

static int take_runs(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                     Pb__CommitReply *reply)
{
    g_autoptr(GArray) runs = extent_list_new();
    int error = read_runs(request, inode, runs);
    if (!error)
        error = check_commit(op, request, inode, extent_end(extent_at(runs, runs->len - 1)));
    return error ? error : commit_runs(op, request, inode, runs, reply);
}

static int handle_commit(struct op *op, const void *body)
{
    const Pb__CommitRequest *request = body;
    Pb__CommitReply reply = PB__COMMIT_REPLY__INIT;
    Pb__Inode *inode;
    int error = file_load(op, request->ino, &inode);
    if (!error)
        error = request->write_error ? note_write_error(op, inode, request->write_error)
                                     : take_runs(op, request, inode, &reply);
    if (!error)
        error = inode_describe(op, inode, false, &reply.attr);
    if (!error)
        op_reply(op, &reply);
    return error;
}

/* ---- Fallocate ---- */

static int punch(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t *to)
{
    uint64_t end = MIN(*to, inode->size), reached = end;
    g_autoptr(GArray) removed = extent_list_new();
    int error = extents_remove(op, inode, from, &reached, EXTENTS_PER_OP, removed);
    if (reached < end)
        *to = reached;
    if (!error)
        error = inline_erase(op, inode, from, reached);
    return error ? error : slices_let_go(op, inode->ino, removed);
}

static int handle_fallocate(struct op *op, const void *body)
{
    const Pb__FallocateRequest *request = body;
    if (request->from >= request->to || request->to > FILE_BYTES_MAX)
        return -EINVAL;
    Pb__FallocateReply reply = PB__FALLOCATE_REPLY__INIT;
    reply.done_to = request->to;
    Pb__Inode *inode;
    int error = file_load(op, request->ino, &inode);
    if (!error && request->grow)
        error = unfinished_allow_size(op, inode, request->to);
    if (!error && request->punch)
        error = punch(op, inode, request->from, &reply.done_to);
    /* An old primary would remove the file, and leave its room counted for ever. */
    if (!error && request->reserve && router_map(op->engine->router)->upgraded)
        error = reserve_add(op, inode, request->from, reply.done_to);
    else if (!error && request->punch)
        error = reserve_remove(op, inode, request->from, reply.done_to);
    if (error)
        return error;

    if (request->grow)
        inode->size = MAX(inode->size, request->to);
    bool changes_bytes = request->punch || request->grow;
    inode->data_version += changes_bytes;
    inode_touch(op, inode, (changes_bytes ? INODE_MTIME : 0) | INODE_CTIME);
    inode_save(op, inode);
    error = inode_describe(op, inode, false, &reply.attr);
    if (!error)
        op_reply(op, &reply);
    return error;
}

/* ---- Extents ---- */

/* Without a locator, a borrowed slice gives -ERR_BORROWED. A parked one gets no grant. */
static int grant_slices(struct op *op, struct locator *locator, Pb__ExtentsReply *reply,
                        bool *any_parked)
{
    uint64_t ids[EXTENTS_PER_REPLY];
    for (size_t i = 0; i < reply->n_extents; i++)
        ids[i] = reply->extents[i]->slice;
    qsort(ids, reply->n_extents, sizeof *ids, ids_compare);

    reply->slices = op_alloc(op, (reply->n_extents + 1) * sizeof(void *));
    for (size_t i = 0; i < reply->n_extents; i++) {
        if (i > 0 && ids[i] == ids[i - 1])
            continue;
        Pb__Slice *slice;
        int error = id_partition(ids[i]) == op->partition ? slice_load(op, ids[i], &slice)
                    : locator                             ? locator_find(locator, ids[i], &slice)
                                                          : -ERR_BORROWED;
        if (!error && slice->parked)
            *any_parked = true;
        else if (!error)
            reply->slices[reply->n_slices++] = slice_grant(op, slice, TOKEN_READ);
        else if (error != -ENOENT) /* Only the reads that need it fail. */
            return error;
    }
    parts_confine(op, reply);
    return locator ? locator_ask(locator, op) : 0;
}

/* Fills in the range and its extents. */
static int list_extents(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to,
                        Pb__ExtentsReply *reply)
{
    g_autoptr(GArray) found = extent_list_new();
    int error = extents_find(op, inode, from, MIN(to, inode->size), EXTENTS_PER_REPLY, found);
    if (error)
        return error;

    reply->from = found->len ? MIN(from, extent_at(found, 0).offset) : from;
    reply->to = to;
    if (found->len == EXTENTS_PER_REPLY)
        reply->to = MIN(to, extent_end(extent_at(found, found->len - 1)));
    Pb__Extent *records = op_alloc(op, (found->len + 1) * sizeof *records);
    reply->extents = op_alloc(op, (found->len + 1) * sizeof(void *));
    for (guint i = 0; i < found->len; i++) {
        records[i] =
            extent_encode(extent_clip(extent_at(found, i), 0, MIN(reply->to, inode->size)));
        reply->extents[reply->n_extents++] = &records[i];
    }
    return 0;
}

/* Those of a larger file may not be the ones wanted, and a listing would bring too many. */
static bool sends_parked_unasked(const struct op *op, const Pb__Inode *inode)
{
    return inode->size <= PARK_BYTES_MAX && op->call && op->call->method != &method_list;
}

struct span content_short_layout(struct op *op, const Pb__Inode *inode)
{
    Pb__ExtentsReply reply = PB__EXTENTS_REPLY__INIT;
    bool parked = false;
    if (!layout_is_short(inode) || list_extents(op, inode, 0, UINT64_MAX, &reply) != 0 ||
        grant_slices(op, NULL, &reply, &parked) != 0 ||
        (parked && (!sends_parked_unasked(op, inode) || parked_attach(op, 0, &reply) != 0)))
        return span_of(NULL, 0);
    uint8_t *packed = op_alloc(op, pb__extents_reply__get_packed_size(&reply));
    return span_of(packed, pb__extents_reply__pack(&reply, packed));
}

/* Only slices that chunkservers have are shared, since other partitions read them there. */
static int offer_to_share(struct op *op, uint64_t ino, Pb__ExtentsReply *reply)
{
    int error = op->route->snapshot ? 0 : content_check_settled(op, ino);
    reply->provisional = error == -ERR_UNFINISHED;
    return error && !reply->provisional ? error : parked_await_extents(op, reply);
}

static int offer_to_read(struct op *op, const Pb__ExtentsRequest *request, struct locator *locator,
                         Pb__ExtentsReply *reply)
{
    bool parked = false;
    int error = grant_slices(op, locator, reply, &parked);
    if (error || !parked)
        return error;
    return request->takes_parked ? parked_attach(op, request->from, reply)
                                 : parked_await_extents(op, reply);
}

static int handle_extents(struct op *op, const void *locator)
{
    const Pb__ExtentsRequest *request = op->call->body;
    if (request->from >= request->to)
        return -EINVAL;
    Pb__ExtentsReply reply = PB__EXTENTS_REPLY__INIT;
    Pb__Inode *inode;
    int error = file_load(op, request->ino, &inode);
    if (!error)
        error = list_extents(op, inode, request->from, request->to, &reply);
    if (!error)
        error = request->to_share ? offer_to_share(op, inode->ino, &reply)
                                  : offer_to_read(op, request, (struct locator *)locator, &reply);
    if (!error)
        error = inode_describe(op, inode, reply.from < inode->inline_size, &reply.attr);
    if (error)
        return error;
    reply.attr->layout = (ProtobufCBinaryData){0};
    op_reply(op, &reply);
    return 0;
}

static int serve_extents(void *server, struct rpc_call *call)
{
    struct locator locator = {server};
    int result = op_answer(server, call, handle_extents, &locator);
    locator_clear(&locator);
    return result;
}

void file_calls_start(struct content *content)
{
    struct engine *engine = content->engine;
    op_serve(engine, &method_commit, handle_commit);
    op_serve(engine, &method_fallocate, handle_fallocate);
    rpc_serve(engine->rpc, &method_extents, serve_extents, engine);
}
