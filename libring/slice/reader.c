/*
 * A read takes what it can from the files of a local copy. For the rest it asks the most promising
 * copy. If that one fails, or is slow to answer, it asks the next as well, and takes the first good
 * blocks that come.
 */
#include <errno.h>

#include "format/block.h"
#include "slice/places.h"

#define HEDGE_FIRST_NS MILLISECONDS(100)
#define HEDGE_LAST_NS SECONDS(1)
#define TURN_NS MILLISECONDS(20) /* of waiting for one copy, while several have been asked */
#define MEASURE_LIFE_NS SECONDS(10)
#define SLOW_NS MILLISECONDS(20)

struct read {
    struct slice_client *client;
    const struct slice_ref *ref;
    uint64_t start, next, end;
    uint8_t *to;       /* gets the bytes, or else */
    GByteArray *frame; /* gets the blocks */
};

struct attempt {
    struct remote *remote;
    uint64_t cost;
    Pb__ChunkReadRequest body;
    struct rpc_request request;
    struct call call;
    bool open;
    int error;
};

static uint64_t usual_read_ns(const struct remote *remote, uint64_t now_ns)
{
    return now_ns - remote->measured_ns < MEASURE_LIFE_NS ? remote->read_ns : 0;
}

/* Lower is better: alive, then quick, then near, then idle, then by lot. */
static uint64_t cost_of(struct slice_client *client, const struct remote *remote)
{
    const Pb__Chunkserver *entry = remote_entry(client, remote->id);
    bool absent = !entry || !entry->up || remote_is_avoided(client, remote->id);
    uint64_t slowness = g_bit_storage(2 * (usual_read_ns(remote, env_now(client->env)) / SLOW_NS));
    uint64_t distance = entry ? slice_client_distance(client, entry->host, entry->rack) : FAR_AWAY;
    return (uint64_t)absent << 56 | slowness << 48 | distance << 40 | (uint64_t)remote->calls << 8 |
           (env_random(client->env) & 0xff);
}

static void rank_copies(struct read *read, struct attempt *attempts)
{
    for (size_t i = 0; i < read->ref->copy_count; i++) {
        struct remote *remote = remote_of(read->client, read->ref->copies[i]);
        uint64_t cost = cost_of(read->client, remote);
        size_t at = i;
        for (; at > 0 && attempts[at - 1].cost > cost; at--)
            attempts[at] = attempts[at - 1];
        attempts[at] = (struct attempt){.remote = remote, .cost = cost};
    }
}

static void attempt_start(struct read *read, struct attempt *attempt)
{
    pb__chunk_read_request__init(&attempt->body);
    attempt->body.server = attempt->remote->id;
    attempt->body.slice = read->ref->id;
    attempt->body.token = field_of_span(token_span(&read->ref->token));
    attempt->body.offset = read->next;
    attempt->body.size = MIN(read->end - read->next, CHUNK_IO_BYTES_MAX);
    attempt->request = (struct rpc_request){&method_chunk_read, &attempt->body};
    attempt->open = true;
    call_start(&attempt->call, read->client, attempt->remote->id, &attempt->request,
               SLICE_PATIENCE_NS);
}

static int attempt_end(struct attempt *attempt, rpc_reply *reply)
{
    struct remote *remote = attempt->remote;
    uint64_t now_ns = env_now(attempt->call.client->env);
    remote->read_ns = (3 * usual_read_ns(remote, now_ns) + (now_ns - attempt->call.began_ns)) / 4;
    remote->measured_ns = now_ns;
    attempt->open = false;
    return call_end(&attempt->call, reply);
}

/* Takes the good blocks at the start of the frame. Returns whether all of it was good. */
static bool take_blocks(struct read *read, uint64_t offset, GBytes *frame)
{
    struct block_cursor cursor = {read->ref->id, offset, span_of_bytes(frame)};
    struct block block;
    uint64_t before = read->next;
    while (read->next < read->end && block_next(&cursor, &block)) {
        if (block.offset > read->next || cursor.offset <= read->next)
            return false;
        uint64_t end = MIN(cursor.offset, read->end);
        if (read->frame)
            g_byte_array_append(read->frame, block.whole.data, block.whole.size);
        else
            memcpy(read->to + (read->next - read->start),
                   block.payload.data + (read->next - block.offset), end - read->next);
        read->next = end;
    }
    return read->next > before && (read->next == read->end || cursor.rest.size == 0);
}

static void report_copy(struct read *read, link_id link)
{
    Pb__ChunkSuspectRequest body = PB__CHUNK_SUSPECT_REQUEST__INIT;
    body.slice = read->ref->id;
    body.token = field_of_span(token_span(&read->ref->token));
    rpc_notify(read->client->rpc, link, &(struct rpc_request){&method_chunk_suspect, &body});
}

/* Gives the attempt until the deadline to end. Returns 0 whether it did or not, or a wait's error.
 */
static int attempt_await(struct read *read, struct attempt *attempt, uint64_t deadline_ns)
{
    int error = call_await(&attempt->call, deadline_ns);
    if (error && error != -EHOSTUNREACH)
        return error == -ETIMEDOUT ? 0 : error;

    g_auto(rpc_reply) reply = {0};
    attempt->error = attempt_end(attempt, &reply);
    if (!attempt->error &&
        !take_blocks(read, ((Pb__ChunkReadReply *)reply.body)->offset, reply.data))
        attempt->error = -EIO;
    if (attempt->error == -EIO || attempt->error == -ERR_NO_COPY)
        report_copy(read, attempt->call.link);
    return 0;
}

/* Says why no copy gave the next block. A copy that may yet have it outweighs those that do not. */
static int verdict(const struct attempt *attempts, size_t count)
{
    int result = -ERR_NO_COPY;
    for (size_t i = 0; i < count; i++) {
        int error = attempts[i].error;
        if (error == -EACCES || error == -ERR_TOKEN_EXPIRED)
            return error;
        if (error != -ERR_NO_COPY && result != -EHOSTUNREACH)
            result = error == -EIO ? -EIO : -EHOSTUNREACH;
    }
    return result;
}

/* Reads at least one more block. */
static int read_some(struct read *read)
{
    struct env *env = read->client->env;
    struct attempt attempts[COPIES_MAX];
    rank_copies(read, attempts);

    size_t count = read->ref->copy_count, started = 0, open = 0, turn = 0;
    uint64_t before = read->next, hedge_ns = 0;
    int error = 0;
    while (!error && read->next == before && (open || started < count)) {
        if (started < count && (!open || env_now(env) >= hedge_ns)) {
            turn = started++;
            open++;
            attempt_start(read, &attempts[turn]);
            uint64_t usual_ns = usual_read_ns(attempts[turn].remote, env_now(env));
            hedge_ns = env_after(env, CLAMP(4 * usual_ns, HEDGE_FIRST_NS, HEDGE_LAST_NS));
        }
        while (!attempts[turn].open)
            turn = (turn + 1) % started;
        uint64_t deadline_ns = started < count ? hedge_ns : NEVER;
        error =
            attempt_await(read, &attempts[turn], open > 1 ? env_after(env, TURN_NS) : deadline_ns);
        open -= !attempts[turn].open;
        turn = (turn + 1) % started;
    }

    for (size_t i = 0; i < started; i++)
        if (attempts[i].open)
            attempt_end(&attempts[i], NULL);
    return error || read->next > before ? error : verdict(attempts, count);
}

/* The same from a local copy's files. Gives -ENOENT if it is for the chunkservers to go on. */
static int read_some_locally(struct read *read)
{
    struct slice_client *client = read->client;
    struct place place;
    int error =
        client->places ? places_find(client->places, read->ref, read->next, &place) : -ENOENT;
    if (error)
        return error;
    uint64_t start;
    g_autoptr(GBytes) frame = NULL;
    error = local_read(client->local, &place, read->next, read->end - read->next, &start, &frame);
    client->local_bytes += span_of_bytes(frame).size;
    if (error ? error != -ENOENT : take_blocks(read, start, frame))
        return error;

    /* The bytes have moved or rotted. Their server can tell which. */
    places_forget(client->places, &place);
    const Pb__Chunkserver *entry = remote_entry(client, place.disk->remote->id);
    if (frame && entry)
        report_copy(read, rpc_dial(client->rpc, entry->address, method_chunk_suspect.lane));
    return read->next < read->end ? -ENOENT : 0;
}

static int read_all(struct read *read)
{
    int error = 0;
    while (!error && read->next < read->end)
        if ((error = read_some_locally(read)) == -ENOENT)
            error = read_some(read);
    return error;
}

int slice_read(struct slice_client *client, const struct slice_ref *ref, uint64_t offset, void *to,
               size_t size)
{
    return read_all(&(struct read){client, ref, offset, offset, offset + size, .to = to});
}

int slice_read_blocks(struct slice_client *client, const struct slice_ref *ref, uint64_t offset,
                      size_t size, GByteArray *frame)
{
    return read_all(&(struct read){client, ref, offset, offset, offset + size, .frame = frame});
}
