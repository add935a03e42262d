#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "chunkserver/parts.h"
#include "slice/layout.h"

#define COPIES_AT_ONCE 16

/* Where a slice is fetched from: the others that hold it, and those with this server last. */
struct sources {
    struct slice_ref others, all;
};

struct copier {
    struct chunkserver *server;
    struct throttle throttle;
    GHashTable *busy; /* the ids of the slices being fetched */
    struct waitq finished;
};

/* Stores the checked blocks of `frame`, a run at a time, and moves *offset past them. */
static int store_frame(struct copier *copier, uint64_t slice, uint64_t *offset, struct span frame,
                       bool repair)
{
    while (frame.size) {
        uint64_t length = run_check(slice, *offset, frame);
        if (!length || *offset + length > SLICE_BYTES_MAX)
            return -EIO;
        struct span run = span_of(frame.data, run_size(length));
        struct append append = {slice, *offset, length, run, .repair = repair};
        int error = slice_store_append(copier->server->store, &append);
        if (error)
            return error;
        *offset += length;
        frame = span_of(frame.data + run.size, frame.size - run.size);
    }
    return 0;
}

/* Fetches from *offset, where a block starts, to the end of the block that reaches `end`. */
static int fetch(struct copier *copier, const struct slice_ref *sources, uint64_t *offset,
                 uint64_t end, bool repair)
{
    g_autoptr(GByteArray) frame = g_byte_array_new();
    int error = 0;
    while (!error && *offset < end) {
        size_t size = MIN(end - *offset, CHUNK_IO_BYTES_MAX);
        g_byte_array_set_size(frame, 0);
        error = throttle_take(&copier->throttle, size);
        if (!error)
            error = slice_read_blocks(copier->server->slices, sources, *offset, size, frame);
        if (!error)
            error =
                store_frame(copier, sources->id, offset, span_of(frame->data, frame->len), repair);
    }
    return error;
}

/* Replaces the piece that is bad at *offset. Its own good blocks may be the only ones left. */
static int repair_piece(struct copier *copier, const struct slice_ref *sources, uint64_t *offset)
{
    struct chunkserver *server = copier->server;
    slice_store_set_damaged(server->store, sources->id);
    uint64_t end;
    struct disk *disk = slice_store_holder(server->store, sources->id, *offset);
    int error = disk ? disk_piece(disk, sources->id, *offset, offset, &end) : -ERR_NO_COPY;
    return error ? error : fetch(copier, sources, offset, end, true);
}

static int complete(struct copier *copier, const struct sources *sources, uint64_t length)
{
    struct slice_store *store = copier->server->store;
    bool was_damaged = slice_store_state(store, sources->all.id).damaged;
    uint64_t file_changes = slice_store_file_changes(store);
    int error = 0;
    for (uint64_t offset = 0; !error && offset < length;) {
        error = slice_store_check(store, sources->all.id, &offset);
        if (error == -ERR_NO_COPY)
            error = fetch(copier, &sources->others, &offset, length, false);
        else if (error == -EIO)
            error = offset < length ? repair_piece(copier, &sources->all, &offset) : 0;
    }
    if (error)
        return error;
    if (slice_store_file_changes(store) != file_changes) /* What was checked may be gone by now. */
        return -EAGAIN;
    if (was_damaged)
        log_info(copier->server->env, "repaired slice %" PRIx64, sources->all.id);
    slice_store_set_sound(store, sources->all.id, length);
    return 0;
}

static int complete_in_turn(struct copier *copier, struct sources *sources, uint64_t length)
{
    while (g_hash_table_size(copier->busy) >= COPIES_AT_ONCE ||
           g_hash_table_contains(copier->busy, &sources->all.id)) {
        int error = waitq_wait(copier->server->env, &copier->finished, NEVER);
        if (error)
            return error;
    }
    g_hash_table_add(copier->busy, &sources->all.id);
    int error = complete(copier, sources, length);
    g_hash_table_remove(copier->busy, &sources->all.id);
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

    struct token token =
        token_make(server->config, request->slice, TOKEN_READ, env_wall(server->env));
    struct holders holders = {0};
    for (size_t i = 0; i < request->n_sources; i++)
        if (request->sources[i] != server->id)
            holders_set(&holders, request->sources[i], HOLDS_PART);
    struct sources sources = {.others = slice_ref_make(request->slice, token, &holders)};
    holders_set(&holders, server->id, HOLDS_PART);
    sources.all = slice_ref_make(request->slice, token, &holders);

    error = slice_store_claim(server->store, request->slice, order_of(request->order));
    if (!error)
        error = complete_in_turn(copier, &sources, request->length);
    if (!error)
        error = slice_store_commit_slice(server->store, request->slice,
                                         env_after(server->env, COMMIT_PATIENCE_NS));
    if (!error && slice_store_state(server->store, request->slice).durable < request->length)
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
