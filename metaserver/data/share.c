/*
 * The partition of the file that is to change gathers the sources' extents, has them settled, and
 * coordinates a transaction in which other partitions lend it their slices. The op that decides it
 * lays the extents. If a slice has gone meanwhile, it starts again. A source's inline bytes are in
 * no slice, so those alone are copied.
 */
#include "format/inode.h"
#include "metaserver/data/extents.h"
#include "metaserver/data/loans.h"
#include "metaserver/data/slices.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/replication/replication.h"

#define PIECES_MAX 2048 /* of one op, and of a page of extents more */
#define COPIED_BYTES_MAX (4 * MIB)
#define TRIES_MAX 8
#define CALL_TIMEOUT_NS SECONDS(5)

struct sharing {
    struct engine *engine;
    const Pb__ShareRequest *request;
    uint32_t partition, copies;
    uint64_t total; /* of the sources' sizes */
    int tries;
    struct commit commit;

    /* What one try has gathered. Offsets are from the start of the range. */
    bool gathered, source_ended;
    int refusal;
    uint64_t size;
    GArray *pieces; /* a slice of 0 stands for `copied` */
    GByteArray *copied;
    struct slice_ref spill; /* a new slice with the copied bytes, once they are known not to fit */
    GHashTable *lent;       /* see loans_collect() */
};

/* ---- Gathering ---- */

static int ask(struct sharing *sharing, const struct rpc_method *method,
               const Pb__ShareSource *source, const void *body, rpc_reply *reply)
{
    struct routed_request request = {
        .method = method,
        .partition = id_partition(source->ino),
        .body = body,
        .timeout_ns = CALL_TIMEOUT_NS,
        .snapshot = source->snapshot,
    };
    return router_call(sharing->engine->router, &request, reply);
}

/* Bytes that a power cut could still take are never shared, so only their own file needs an undo.
 */
static int settle_source(struct sharing *sharing, const Pb__ShareSource *source,
                         const Pb__Inode *seen)
{
    Pb__SettleFileRequest request = PB__SETTLE_FILE_REQUEST__INIT;
    request.ino = source->ino;
    g_auto(rpc_reply) reply = {0};
    int error = ask(sharing, &method_settle_file, source, &request, &reply);
    if (error)
        return error;
    const Pb__Attr *now = ((const Pb__SettleFileReply *)reply.body)->attr;
    return now && now->inode && now->inode->loss_count == seen->loss_count &&
                   now->inode->data_version >= seen->data_version
               ? 0
               : -EAGAIN;
}

static void add_piece(struct sharing *sharing, struct extent piece)
{
    piece.offset = sharing->size;
    sharing->size += piece.size;
    if (piece.size)
        g_array_append_val(sharing->pieces, piece);
}

/* Adds a range without extents: inline bytes, and then a hole. */
static void add_gap(struct sharing *sharing, struct span content, uint64_t from, uint64_t to)
{
    uint64_t size = from < content.size ? MIN(to, content.size) - from : 0;
    add_piece(sharing, (struct extent){.size = size, .slice_offset = sharing->copied->len});
    if (size)
        g_byte_array_append(sharing->copied, content.data + from, size);
    sharing->size += to - from - size;
}

/* Adds what one page of extents has of the range, and moves *from past that. */
static int gather_page(struct sharing *sharing, const Pb__ShareSource *source, uint64_t *from)
{
    Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
    request.ino = source->ino;
    request.from = *from;
    request.to = source->offset + source->size;
    request.to_share = true;
    g_auto(rpc_reply) reply = {0};
    int error = ask(sharing, &method_extents, source, &request, &reply);
    if (error)
        return error;
    const Pb__ExtentsReply *page = reply.body;
    if (!page->attr || !page->attr->inode || page->to <= *from)
        return -EPROTO;
    uint64_t to = MAX(*from, MIN(page->to, page->attr->inode->size));
    sharing->source_ended = to < page->to;
    for (size_t i = 0; i < page->n_extents; i++) {
        struct extent extent;
        if (!extent_decode(page->extents[i], &extent))
            return -EPROTO;
        extent = extent_clip(extent, *from, to);
        if (!extent.size)
            continue;
        add_gap(sharing, span_of_field(page->attr->content), *from, extent.offset);
        add_piece(sharing, extent);
        *from = extent_end(extent);
    }
    add_gap(sharing, span_of_field(page->attr->content), *from, to);
    *from = to;
    return page->provisional ? settle_source(sharing, source, page->attr->inode) : 0;
}

static bool has_room(const struct sharing *sharing)
{
    return !sharing->source_ended && sharing->pieces->len < PIECES_MAX &&
           sharing->copied->len < COPIED_BYTES_MAX;
}

static int seal_spill(struct op *op, const void *argument)
{
    const struct sharing *sharing = argument;
    return writers_seal(op, sharing->spill.id, router_client_id(op->engine->router), false);
}

static void forget_try(struct sharing *sharing)
{
    if (sharing->spill.id)
        op_run(sharing->engine, sharing->partition, seal_spill, sharing);
    g_hash_table_remove_all(sharing->lent);
    g_array_set_size(sharing->pieces, 0);
    g_byte_array_set_size(sharing->copied, 0);
    sharing->spill.id = sharing->size = 0;
    sharing->gathered = sharing->source_ended = false;
}

/* A wait's own error ends the op, so that the client sends it again. */
static int note_failure(struct sharing *sharing, int error)
{
    if (error == -ETIMEDOUT || error == -EINTR || error == -ECANCELED || error == -ERR_NOT_PRIMARY)
        return error;
    sharing->gathered = !error;
    if (error != -ENOENT && error != -EAGAIN)
        sharing->refusal = error;
    return 0;
}

static int gather(void *argument)
{
    struct sharing *sharing = argument;
    commit_abort(&sharing->commit);
    forget_try(sharing);
    sharing->tries++;
    int error = 0;
    for (size_t i = 0; i < sharing->request->n_sources && !error; i++) {
        const Pb__ShareSource *source = sharing->request->sources[i];
        for (uint64_t from = source->offset;
             from < source->offset + source->size && !error && has_room(sharing);)
            error = gather_page(sharing, source, &from);
    }
    return note_failure(sharing, error);
}

/* ---- Borrowing ---- */

static int collect_loans(void *argument)
{
    struct sharing *sharing = argument;
    return note_failure(sharing, loans_collect(&sharing->commit, sharing->lent));
}

/* Returns 0 once every slice of another partition has been lent; -ENOENT if one has gone. One that
 * is on loan already is asked for too: that makes its present length durable. */
static int borrow(struct op *op, struct sharing *sharing)
{
    struct commit *commit = &sharing->commit;
    if (commit->stage == COMMIT_VOTED) {
        int error = commit_check_votes(commit);
        return error || g_hash_table_size(sharing->lent) ? error
                                                         : op_wait_for(op, collect_loans, sharing);
    }
    g_autoptr(GHashTable) asked = g_hash_table_new(hash_number, g_int64_equal);
    g_autoptr(GPtrArray) steps = g_ptr_array_new();
    for (guint i = 0; i < sharing->pieces->len; i++) {
        uint64_t *id = &g_array_index(sharing->pieces, struct extent, i).slice;
        if (*id && id_partition(*id) != op->partition && g_hash_table_add(asked, id))
            g_ptr_array_add(steps, loans_step(op, *id, sharing->copies));
    }
    return steps->len ? commit_prepare(commit, op, &(struct proposal){steps, .durable = true}) : 0;
}

/* ---- Copied bytes that lie too far into the file to be inline ---- */

static int place_spill(struct op *op, const void *argument)
{
    struct sharing *sharing = (void *)argument;
    struct placement placement = {.copies = sharing->copies ? sharing->copies
                                                            : op->engine->config->copies};
    Pb__Slice *slice;
    int error = writers_new_slice(op, &placement, router_client_id(op->engine->router), &slice);
    if (!error)
        sharing->spill = slice_make_ref(op, slice, TOKEN_WRITE);
    return error;
}

static int spill(void *argument)
{
    struct sharing *sharing = argument;
    int error = op_run(sharing->engine, sharing->partition, place_spill, sharing);
    if (error)
        return note_failure(sharing, error);
    struct slice_writer *writer =
        slice_writer_create(content_of(sharing->engine)->slices, &sharing->spill);
    slice_writer_append(writer, span_of(sharing->copied->data, sharing->copied->len), true);
    error = slice_writer_wait(writer, sharing->copied->len);
    slice_writer_destroy(writer);
    return note_failure(sharing,
                        error && error != -ENOSPC && error != -ECANCELED ? -EAGAIN : error);
}

static bool needs_spill(struct op *op, const struct sharing *sharing, const Pb__Inode *inode,
                        uint64_t offset)
{
    for (guint i = sharing->pieces->len; i > 0 && !sharing->spill.id; i--) {
        struct extent piece = extent_at(sharing->pieces, i - 1);
        if (!piece.slice)
            return !inline_takes(op, inode, offset + extent_end(piece));
    }
    return false;
}

/* ---- Laying ---- */

/* Gives -ENOENT if the slice has gone since it was gathered. */
static int hold(struct op *op, const struct sharing *sharing, const Pb__Inode *inode,
                struct extent extent)
{
    Pb__Slice *slice;
    int error = slice_load(op, extent.slice, &slice);
    const Pb__LendStep *loan = g_hash_table_lookup(sharing->lent, &extent.slice);
    if (error == -ENOENT && loan) {
        slice = slice_new(op, extent.slice);
        slice->ticket = loan->ticket;
        layout_set_wanted(slice, sharing->copies);
    } else if (error) { /* An inventory takes back a new slice whose server has restarted. */
        return error == -ENOENT && extent.slice == sharing->spill.id ? -EAGAIN : error;
    }
    if (extent.slice == sharing->spill.id) {
        layout_set_wanted(slice, inode->copies);
        slice_seal(op, slice);
    }
    loans_raise_wanted(op, slice, inode->copies);
    slice_hold(op, slice, inode->ino, extent);
    slice_save(op, slice);
    return 0;
}

static int lay_piece(struct op *op, const struct sharing *sharing, Pb__Inode *inode,
                     struct extent piece)
{
    if (!piece.slice && !sharing->spill.id)
        return inline_write(op, inode, piece.offset,
                            span_of(sharing->copied->data + piece.slice_offset, piece.size));
    piece.slice = piece.slice ? piece.slice : sharing->spill.id;
    return hold(op, sharing, inode, piece) ?: extents_add(op, inode, piece);
}

static int lay(struct op *op, const struct sharing *sharing, Pb__Inode *inode,
               Pb__ShareReply *reply)
{
    uint64_t from = reply->offset, to = from + sharing->size;
    g_autoptr(GArray) covered = extent_list_new();
    int error =
        from < inode->size ? extents_remove(op, inode, from, &to, EXTENTS_PER_OP, covered) : 0;
    if (!error)
        error = inline_erase(op, inode, from, to);
    for (guint i = 0; i < sharing->pieces->len && !error; i++) {
        struct extent piece = extent_at(sharing->pieces, i);
        piece.offset += from;
        piece = extent_clip(piece, from, to);
        if (piece.size)
            error = lay_piece(op, sharing, inode, piece);
    }
    reply->done_bytes = to - from;
    reply->source_ended = sharing->source_ended && reply->done_bytes == sharing->size;
    if (sharing->request->append && !reply->source_ended)
        to = from + sharing->total;
    if (to > from)
        inode->size = MAX(inode->size, to);
    if (sharing->request->yank && !inode->nlink && !inode->draft)
        inode->excused_bytes = inode_allocated_bytes(inode);
    inode->data_version++;
    inode_touch(op, inode, INODE_MTIME | INODE_CTIME);
    inode_save(op, inode);
    return error ? error : slices_let_go(op, inode->ino, covered);
}

static int check_request(struct op *op, struct sharing *sharing, const Pb__Inode *inode,
                         uint64_t offset)
{
    const Pb__ShareRequest *request = sharing->request;
    if (request->n_sources > SHARE_SOURCES_MAX || request->later_bytes > FILE_BYTES_MAX)
        return -EINVAL;
    sharing->total = request->append && request->n_sources ? request->later_bytes : 0;
    for (size_t i = 0; i < request->n_sources; i++) {
        const Pb__ShareSource *source = request->sources[i];
        if (source->size > FILE_BYTES_MAX || source->offset > FILE_BYTES_MAX - source->size)
            return -EINVAL;
        sharing->total += source->size;
        if (sharing->total > FILE_BYTES_MAX || offset > FILE_BYTES_MAX - sharing->total)
            return -EFBIG;
    }
    if (replication_short_of_space(op->engine->replication))
        return -ENOSPC;
    int error = request->locked ? locks_check_held(op, inode->ino) : 0;
    return error ? error : unfinished_allow_size(op, inode, offset + sharing->total);
}

static int handle_share(struct op *op, const void *argument)
{
    struct sharing *sharing = (void *)argument;
    Pb__ShareReply reply = PB__SHARE_REPLY__INIT;
    Pb__Inode *inode;
    commit_resume(&sharing->commit, op);
    int error = sharing->refusal ? sharing->refusal : file_load(op, sharing->request->ino, &inode);
    if (error)
        return error;
    reply.offset = sharing->request->append ? inode->size : sharing->request->offset;
    error = check_request(op, sharing, inode, reply.offset);
    if (error)
        return error;
    error = sharing->gathered ? borrow(op, sharing) : -ENOENT;
    if (!error && needs_spill(op, sharing, inode, reply.offset))
        return op_wait_for(op, spill, sharing);
    if (!error)
        error = lay(op, sharing, inode, &reply);
    if (error == -ENOENT) {
        sharing->partition = op->partition;
        sharing->copies = inode->copies;
        return sharing->tries < TRIES_MAX ? op_wait_for(op, gather, sharing) : -EAGAIN;
    }
    if (!error)
        error = inode_describe(op, inode, false, &reply.attr);
    op_reply(op, &reply);
    return error ? error : loans_decide(op, &sharing->commit, sharing->lent);
}

static int serve_share(void *engine, struct rpc_call *call)
{
    g_autoptr(GArray) pieces = extent_list_new();
    g_autoptr(GByteArray) copied = g_byte_array_new();
    g_autoptr(GHashTable) lent = g_hash_table_new(hash_number, g_int64_equal);
    struct sharing sharing = {engine, call->body, .pieces = pieces, .copied = copied, .lent = lent};
    int result = commit_answer(&sharing.commit, engine, call, handle_share, &sharing);
    forget_try(&sharing);
    return result;
}

void share_start(struct engine *engine)
{
    rpc_serve(engine->rpc, &method_share, serve_share, engine);
}
