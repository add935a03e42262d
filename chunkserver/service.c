#include <errno.h>

#include "chunkserver/parts.h"
#include "format/block.h"
#include "slice/call.h"

#define GAP_PATIENCE_NS SECONDS(2) /* for a write that was lost or overtaken */
#define INSPECT_PATIENCE_NS MILLISECONDS(1500)
#define LOCATE_PIECES 128

int service_check_id(struct chunkserver *server, struct rpc_call *call, uint64_t id)
{
    if (id == server->id)
        return 0;
    return rpc_refuse(call, -ERR_WRONG_SERVER, "%s is not the chunkserver that was meant",
                      server->node->name);
}

static int check_token(struct chunkserver *server, struct rpc_call *call, ProtobufCBinaryData token,
                       uint64_t slice, enum token_right right)
{
    int error =
        token_check(server->config, span_of_field(token), slice, right, env_wall(server->env));
    if (!error)
        return 0;
    return rpc_refuse(call, error, "the slice's token %s",
                      error == -ERR_TOKEN_EXPIRED ? "has expired" : "does not allow this");
}

static int check_reader(struct chunkserver *server, struct rpc_call *call, uint64_t id,
                        ProtobufCBinaryData token, uint64_t slice, uint64_t offset, uint64_t size)
{
    int error =
        service_check_id(server, call, id) ?: check_token(server, call, token, slice, TOKEN_READ);
    if (error)
        return error;
    struct slice_part part = token_part(span_of_field(token));
    if (offset < part.from || offset > part.to || size > part.to - offset)
        return rpc_refuse(call, -EACCES, "the token is for another part of the slice");
    return 0;
}

/* ---- The write chain ---- */

/* The rest of the chain, which works while this server writes. */
struct relay {
    struct chunkserver *server;
    Pb__ChunkWriteRequest body;
    struct rpc_request request;
    struct call call;
    int error;
    uint64_t failed;
};

static void await_relay(void *argument)
{
    struct relay *relay = argument;
    relay->error = chain_end(&relay->call, &relay->failed);
}

static void start_relay(struct relay *relay, struct rpc_call *call, struct fiber_group *group)
{
    relay->body = *(const Pb__ChunkWriteRequest *)call->body;
    relay->body.chain++;
    relay->body.n_chain--;
    relay->request = (struct rpc_request){&method_chunk_write, &relay->body, call->data};
    call_start(&relay->call, relay->server->slices, relay->body.chain[0], &relay->request,
               chain_patience_ns(relay->body.n_chain));
    fiber_group_spawn(relay->server->env, group, await_relay, relay);
}

static int write_here(struct chunkserver *server, const Pb__ChunkWriteRequest *request,
                      struct span run, uint64_t length)
{
    /* If bytes that it once acknowledged are gone, they will not be sent again. */
    bool overtook = request->stored < request->offset &&
                    slice_store_state(server->store, request->slice).length >= request->stored;
    struct append append = {
        .slice = request->slice,
        .offset = request->offset,
        .length = length,
        .run = run,
        .deadline_ns = env_after(server->env, overtook ? GAP_PATIENCE_NS : 0),
    };
    int error = length ? slice_store_append(server->store, &append) : 0;
    if (!error && request->sync)
        error = slice_store_sync(server->store, request->slice, request->offset + length);
    return error;
}

static int admit_write(struct chunkserver *server, struct rpc_call *call, uint64_t *length)
{
    const Pb__ChunkWriteRequest *request = call->body;
    struct span run = span_of_bytes(call->data);
    if (!request->n_chain || request->n_chain > COPIES_MAX || (!run.size && !request->sync))
        return rpc_refuse(call, -EINVAL, "a write needs bytes, and a chain of 1 to %d", COPIES_MAX);
    int error = service_check_id(server, call, request->chain[0]);
    if (!error)
        error = check_token(server, call, request->token, request->slice,
                            run.size ? TOKEN_WRITE : TOKEN_READ);
    if (error)
        return error;

    *length = run_check(request->slice, request->offset, run);
    if (run_size(*length) != run.size)
        return rpc_refuse(call, -EBADMSG, "the blocks of the write are malformed or damaged");
    if (request->offset > SLICE_BYTES_MAX - *length)
        return rpc_refuse(call, -EFBIG, "the write ends beyond the largest slice");
    return 0;
}

static int serve_write(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkWriteRequest *request = call->body;
    uint64_t length = 0;
    int error = admit_write(server, call, &length);
    if (error)
        return error;

    struct relay relay = {server};
    struct fiber_group group = {0};
    if (request->n_chain > 1)
        start_relay(&relay, call, &group);
    error = write_here(server, request, span_of_bytes(call->data), length);
    if (error)
        fiber_group_interrupt(&group);
    fiber_group_join(server->env, &group);
    if (error)
        return error;

    Pb__ChunkWriteReply reply = PB__CHUNK_WRITE_REPLY__INIT;
    reply.error = -relay.error;
    reply.failed = relay.error ? relay.failed : 0;
    return rpc_respond(call, &reply, NULL);
}

/* ---- Reading ---- */

static int serve_read(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkReadRequest *request = call->body;
    int error = check_reader(server, call, request->server, request->token, request->slice,
                             request->offset, request->size);
    if (error)
        return error;
    if (!request->size || request->size > CHUNK_IO_BYTES_MAX)
        return rpc_refuse(call, -EINVAL, "a read takes from 1 byte to 1 MiB");

    Pb__ChunkReadReply reply = PB__CHUNK_READ_REPLY__INIT;
    g_autoptr(GBytes) frame = NULL;
    error = slice_store_read(server->store, request->slice, request->offset, request->size,
                             &reply.offset, &frame);
    if (error)
        return error;
    struct slice_part part = token_part(span_of_field(request->token));
    if (part.to == UINT64_MAX)
        return rpc_respond(call, &reply, frame);

    /* The reader takes a reply that has no block for damage, as it would a bad block. */
    g_autoptr(GBytes) trimmed =
        blocks_trim(request->slice, reply.offset, span_of_bytes(frame), part.from, part.to);
    reply.offset = MAX(reply.offset, part.from);
    return rpc_respond(call, &reply, trimmed);
}

static int serve_sum(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkSumRequest *request = call->body;
    int error = check_reader(server, call, request->server, request->token, request->slice,
                             request->offset, request->size);
    if (error)
        return error;
    if (!request->size || request->size > SLICE_BYTES_MAX)
        return rpc_refuse(call, -EINVAL, "a sum takes from 1 byte to a whole slice");

    struct disk *disk = slice_store_holder(server->store, request->slice, request->offset);
    if (!disk)
        return -ERR_NO_COPY;
    Pb__ChunkSumReply reply = PB__CHUNK_SUM_REPLY__INIT;
    reply.size = request->size;
    error = disk_sum(disk, request->slice, request->offset, &reply.size, &reply.crc);
    if (error == -EIO)
        reporter_suspect(server->reporter, request->slice);
    reply.check = chunk_sum_check(request, &reply);
    return error ? error : rpc_respond(call, &reply, NULL);
}

static int tell_places(struct rpc_call *call, const struct disk *disk, const GArray *pieces)
{
    uint64_t slices[LOCATE_PIECES];
    uint32_t starts[LOCATE_PIECES], ends[LOCATE_PIECES];
    uint32_t segments[LOCATE_PIECES], positions[LOCATE_PIECES];
    for (guint i = 0; i < pieces->len; i++) {
        const struct row *piece = rows_at(pieces, i);
        slices[i] = piece->first;
        starts[i] = piece->values[0];
        ends[i] = piece->second;
        segments[i] = address_segment(piece->values[1]);
        positions[i] = address_position(piece->values[1]) + RECORD_HEADER_BYTES;
    }
    const char *data = disk->node->folder;
    g_autofree char *folder =
        data ? g_canonicalize_filename(disk->folder, data) : g_strdup(disk->folder);
    Pb__ChunkLocateReply reply = PB__CHUNK_LOCATE_REPLY__INIT;
    reply.folder = folder;
    reply.label = field_of_span(span_of_bytes(disk->label));
    reply.slices = slices;
    reply.starts = starts;
    reply.ends = ends;
    reply.segments = segments;
    reply.positions = positions;
    reply.n_slices = reply.n_starts = reply.n_ends = pieces->len;
    reply.n_segments = reply.n_positions = pieces->len;
    return rpc_respond(call, &reply, NULL);
}

static int serve_locate(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkLocateRequest *request = call->body;
    int error =
        check_reader(server, call, request->server, request->token, request->slice, 0, UINT64_MAX);
    if (error)
        return error;

    struct disk *disk = slice_store_holder(server->store, request->slice, request->offset);
    if (!disk)
        return -ERR_NO_COPY;
    g_autoptr(GArray) pieces = rows_new();
    error = disk_pieces_from(disk, request->slice, request->offset, LOCATE_PIECES, pieces);
    return error ? error : tell_places(call, disk, pieces);
}

static int serve_suspect(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkSuspectRequest *request = call->body;
    int error = check_token(server, call, request->token, request->slice, TOKEN_READ);
    if (!error)
        reporter_suspect(server->reporter, request->slice);
    return error;
}

/* ---- For primaries ---- */

static int check_count(struct chunkserver *server, struct rpc_call *call, uint64_t id, size_t count)
{
    if (count > CHUNK_BATCH_MAX)
        return rpc_refuse(call, -E2BIG, "a request names at most %d slices", CHUNK_BATCH_MAX);
    return service_check_id(server, call, id);
}

static int serve_state(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkStateRequest *request = call->body;
    int error = check_count(server, call, request->server, request->n_slices);
    if (!error && request->inspect)
        error = slice_store_inspect(server->store, env_after(server->env, INSPECT_PATIENCE_NS));
    if (error)
        return error;

    /* A failed disk shows in the states. A stuck one would show bytes that seem about to be synced.
     */
    for (size_t i = 0; request->sync && i < request->n_slices; i++) {
        uint64_t slice = request->slices[i];
        error =
            slice_store_sync(server->store, slice, slice_store_state(server->store, slice).length);
        if (error == -ECANCELED || error == -ERR_DISK_STUCK)
            return error;
    }
    g_autoptr(GPtrArray) states =
        slice_store_states(server->store, request->slices, request->n_slices);
    Pb__ChunkStateReply reply = PB__CHUNK_STATE_REPLY__INIT;
    reply.states = (Pb__ChunkState **)states->pdata;
    reply.n_states = request->n_slices;
    reply.disks = slice_store_disks_digest(server->store);
    return rpc_respond(call, &reply, NULL);
}

static int serve_delete(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const Pb__ChunkDeleteRequest *request = call->body;
    int error = check_count(server, call, request->server, request->n_deletions);
    for (size_t i = 0; i < request->n_deletions && !error; i++)
        if (!request->deletions[i]->order)
            error = rpc_refuse(call, -EINVAL, "a delete needs an order");
    for (size_t i = 0; i < request->n_deletions && !error; i++) {
        const Pb__ChunkDeletion *deletion = request->deletions[i];
        error = slice_store_delete(server->store, deletion->slice, order_of(deletion->order));
        if (!error && i % 256 == 255)
            error = fiber_yield(server->env);
    }
    return error ? error
                 : slice_store_commit(server->store, env_after(server->env, COMMIT_PATIENCE_NS));
}

/* ---- For the verdict on health ---- */

static int serve_confirm(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    Pb__ChunkConfirmation reply = PB__CHUNK_CONFIRMATION__INIT;
    if (!server->scrubber) /* its disks are not open yet */
        return rpc_respond(call, &reply, NULL);
    int error = slice_store_inspect(server->store, env_after(server->env, INSPECT_PATIENCE_NS));
    if (error && error != -ERR_DISK_STUCK)
        return error;
    reply.started_ns = heartbeat_run_id(server);
    reply.disks = slice_store_disks_digest(server->store);
    reply.server = server->id;
    reply.scrub_is_late = scrubber_is_late(server->scrubber);
    reply.confirmed = !error && !reporter_has_news(server->reporter);
    return rpc_respond(call, &reply, NULL);
}

void service_start_early(struct chunkserver *server)
{
    rpc_serve(server->rpc, &method_chunk_confirm, serve_confirm, server);
}

void service_start(struct chunkserver *server)
{
    rpc_serve(server->rpc, &method_chunk_write, serve_write, server);
    rpc_serve(server->rpc, &method_chunk_read, serve_read, server);
    rpc_serve(server->rpc, &method_chunk_sum, serve_sum, server);
    rpc_serve(server->rpc, &method_chunk_locate, serve_locate, server);
    rpc_serve(server->rpc, &method_chunk_suspect, serve_suspect, server);
    rpc_serve(server->rpc, &method_chunk_state, serve_state, server);
    rpc_serve(server->rpc, &method_chunk_delete, serve_delete, server);
}
