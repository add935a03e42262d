#include "chunkserver/copier.h"

#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "chunkserver/service.h"
#include "chunkserver/store/depot.h"
#include "chunkserver/throttle.h"
#include "slice/slice.h"

#define COPIES_AT_ONCE 16

struct copier {
    struct chunkserver *server;
    struct throttle throttle;
    GHashTable *busy; /* the ids of the slices being fetched */
    struct waitq finished;
};

/* Stores the checked blocks of `frame`, a run at a time, and moves *offset past them. */
static int store_frame(struct copier *copier, uint64_t slice, uint64_t *offset, struct span frame,
                       bool mend)
{
    while (frame.size) {
        uint64_t length = run_check(slice, *offset, frame);
        if (!length || *offset + length > SLICE_BYTES_MAX)
            return -EIO;
        struct span run = span_of(frame.data, run_size(length));
        struct append append = {slice, *offset, length, run, .mend = mend};
        int error = depot_append(copier->server->depot, &append);
        if (error)
            return error;
        *offset += length;
        frame = span_of(frame.data + run.size, frame.size - run.size);
    }
    return 0;
}

/* Fetches from *offset, where a block starts, to the end of the block that reaches `end`. */
static int fetch(struct copier *copier, const struct slice_ref *sources, uint64_t *offset,
                 uint64_t end, bool mend)
{
    g_autoptr(GByteArray) frame = g_byte_array_new();
    int error = 0;
    while (!error && *offset < end) {
        size_t size = MIN(end - *offset, CHUNK_IO_BYTES_MAX);
        g_byte_array_set_size(frame, 0);
        error = throttle_take(&copier->throttle, size);
        if (!error)
            error = slice_read_blocks(copier->server->peers, sources, *offset, size, frame);
        if (!error)
            error =
                store_frame(copier, sources->id, offset, span_of(frame->data, frame->len), mend);
    }
    return error;
}

/* Replaces the piece that is bad at *offset. Its own good blocks may be the only ones left. */
static int mend_piece(struct copier *copier, struct slice_ref sources, uint64_t *offset)
{
    struct chunkserver *server = copier->server;
    if (sources.copy_count < COPIES_MAX)
        sources.copies[sources.copy_count++] = server->id;
    depot_set_damaged(server->depot, sources.id);
    uint64_t end;
    int error = depot_piece(server->depot, sources.id, *offset, offset, &end);
    return error ? error : fetch(copier, &sources, offset, end, true);
}

static int complete(struct copier *copier, const struct slice_ref *sources, uint64_t length)
{
    struct depot *depot = copier->server->depot;
    bool was_damaged = depot_state(depot, sources->id).damaged;
    uint64_t upsets = depot_upsets(depot);
    int error = 0;
    for (uint64_t offset = 0; !error && offset < length;) {
        error = depot_check(depot, sources->id, &offset);
        if (error == -ENODATA)
            error = fetch(copier, sources, &offset, length, false);
        else if (error == -EIO)
            error = offset < length ? mend_piece(copier, *sources, &offset) : 0;
    }
    if (error)
        return error;
    if (depot_upsets(depot) != upsets) /* What was checked may be gone by now. */
        return -EAGAIN;
    if (was_damaged)
        log_info(copier->server->env, "mended slice %" PRIx64, sources->id);
    depot_set_sound(depot, sources->id, length);
    return 0;
}

static int complete_in_turn(struct copier *copier, struct slice_ref *sources, uint64_t length)
{
    while (g_hash_table_size(copier->busy) >= COPIES_AT_ONCE ||
           g_hash_table_contains(copier->busy, &sources->id)) {
        int error = waitq_wait(copier->server->env, &copier->finished, NEVER);
        if (error)
            return error;
    }
    g_hash_table_add(copier->busy, &sources->id);
    int error = complete(copier, sources, length);
    g_hash_table_remove(copier->busy, &sources->id);
    waitq_wake_all(&copier->finished);
    return error;
}

static int serve_copy(void *context, struct rpc_call *call)
{
    struct copier *copier = context;
    struct chunkserver *server = copier->server;
    const Pb__ChunkCopyRequest *request = call->body;
    int error = service_check_id(server, call, request->server);
    if (error)
        return error;
    if (!request->order || request->n_sources > COPIES_MAX || request->length > SLICE_BYTES_MAX)
        return rpc_refuse(call, -EINVAL, "a copy lacks its order, or exceeds a limit");

    struct slice_ref sources = {
        .id = request->slice,
        .token = token_make(server->config, request->slice, TOKEN_READ, env_wall(server->env)),
    };
    for (size_t i = 0; i < request->n_sources; i++)
        if (request->sources[i] != server->id)
            sources.copies[sources.copy_count++] = request->sources[i];

    error = depot_claim(server->depot, request->slice, order_of(request->order));
    if (!error)
        error = complete_in_turn(copier, &sources, request->length);
    if (!error)
        error = depot_commit_slice(server->depot, request->slice,
                                   env_after(server->env, COMMIT_PATIENCE_NS));
    if (!error && depot_state(server->depot, request->slice).durable < request->length)
        error = -ESTALE; /* deleted meanwhile */
    return error;
}

struct copier *copier_start(struct chunkserver *server)
{
    struct copier *copier = g_new(struct copier, 1);
    *copier = (struct copier){
        .server = server,
        .throttle = {server, SETTING_REPAIR_RATE, server->config->repair_bytes_per_second},
        .busy = g_hash_table_new(hash_number, g_int64_equal),
    };
    rpc_serve(server->rpc, &method_chunk_copy, serve_copy, copier);
    return copier;
}

void copier_destroy(struct copier *copier)
{
    g_hash_table_destroy(copier->busy);
    g_free(copier);
}
