#include <errno.h>

#include "format/block.h"
#include "slice/call.h"

#define DIRECT_BYTES_MAX (64 * KIB)

/* Counted: its owner holds one reference, and each write under way another. */
struct slice_writer {
    struct slice_client *client;
    struct slice_ref ref;
    uint64_t length, stored;
    int error;
    uint64_t failed;
    uint64_t sync_end; /* until this much is stored, every write asks for a sync */
    struct waitq changed;
};

struct write {
    struct slice_writer *writer;
    uint64_t offset, end;
    GBytes *run;
    bool sync;
};

struct slice_writer *slice_writer_create(struct slice_client *client, const struct slice_ref *ref)
{
    g_assert(ref->copy_count > 0 && ref->copy_count <= COPIES_MAX);
    struct slice_writer *writer = g_rc_box_new0(struct slice_writer);
    writer->client = client;
    writer->ref = *ref;
    return writer;
}

static void spend(struct slice_writer *writer, int error, uint64_t failed)
{
    if (writer->error)
        return;
    writer->error = error;
    writer->failed = failed;
    waitq_wake_all(&writer->changed);
}

void slice_writer_destroy(struct slice_writer *writer)
{
    spend(writer, -ECANCELED, 0);
    g_rc_box_release(writer);
}

/* Sends the write to every server at once, as to a chain of one. Returns the first failure. */
static int send_to_each(struct slice_client *client, const Pb__ChunkWriteRequest *body, GBytes *run,
                        uint64_t *failed)
{
    Pb__ChunkWriteRequest bodies[COPIES_MAX];
    struct rpc_request requests[COPIES_MAX];
    struct call calls[COPIES_MAX];
    size_t count = body->n_chain;
    for (size_t i = 0; i < count; i++) {
        bodies[i] = *body;
        bodies[i].chain += i;
        bodies[i].n_chain = 1;
        requests[i] = (struct rpc_request){&method_chunk_write, &bodies[i], run};
        call_start(&calls[i], client, body->chain[i], &requests[i], SLICE_PATIENCE_NS);
    }

    /* In turns, so that a lost request is sent again while another copy is silent. */
    for (size_t i = 0, ended = 0; ended < count; i = (i + 1) % count)
        ended = call_await(&calls[i], env_after(client->env, MILLISECONDS(100))) == -ETIMEDOUT
                    ? 0
                    : ended + 1;

    int first = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t culprit;
        int error = chain_end(&calls[i], &culprit);
        if (error && (!first || error == -ECANCELED || error == -EINTR)) {
            first = error;
            *failed = culprit;
        }
    }
    return first;
}

/* A chain spares the writer's network, but its hops follow one another. For a small write that has
 * none before it under way, they are what takes the time. */
static int send_write(struct write *write, uint64_t *failed)
{
    struct slice_writer *writer = write->writer;
    Pb__ChunkWriteRequest body = PB__CHUNK_WRITE_REQUEST__INIT;
    body.slice = writer->ref.id;
    body.token = field_of_span(token_span(&writer->ref.token));
    body.offset = write->offset;
    body.chain = writer->ref.copies;
    body.n_chain = writer->ref.copy_count;
    body.stored = writer->stored;
    body.sync = write->sync;
    if (write->end - write->offset <= DIRECT_BYTES_MAX && writer->stored == write->offset)
        return send_to_each(writer->client, &body, write->run, failed);

    struct rpc_request request = {&method_chunk_write, &body, write->run};
    struct call call;
    call_start(&call, writer->client, body.chain[0], &request, chain_patience_ns(body.n_chain));
    return chain_end(&call, failed);
}

/* Servers take a slice's writes in order, so an answer stands for all the writes before it. */
static void run_write(void *argument)
{
    struct write *write = argument;
    struct slice_writer *writer = write->writer;
    uint64_t failed = 0;
    int error = writer->error ? writer->error : send_write(write, &failed);
    if (error) {
        spend(writer, error, failed);
    } else if (!writer->error) {
        writer->stored = MAX(writer->stored, write->end);
        waitq_wake_all(&writer->changed);
    }
    g_bytes_unref(write->run);
    g_rc_box_release(writer);
    g_free(write);
}

uint64_t slice_writer_append(struct slice_writer *writer, struct span bytes, bool sync)
{
    g_assert(bytes.size <= SLICE_BYTES_MAX - writer->length);
    uint64_t start = writer->length;
    writer->length += bytes.size;
    if (sync && bytes.size)
        writer->sync_end = writer->length;

    for (size_t done = 0; done < bytes.size && !writer->error; done += CHUNK_IO_BYTES_MAX) {
        struct span part = span_of(bytes.data + done, MIN(CHUNK_IO_BYTES_MAX, bytes.size - done));
        struct write *write = g_new(struct write, 1);
        *write = (struct write){
            .writer = g_rc_box_acquire(writer),
            .offset = start + done,
            .end = start + done + part.size,
            .run = run_make(writer->ref.id, start + done, part),
            .sync = writer->stored < writer->sync_end,
        };
        fiber_spawn(writer->client->env, run_write, write);
    }
    return start;
}

int slice_writer_wait(struct slice_writer *writer, uint64_t length)
{
    g_assert(length <= writer->length);
    while (writer->stored < length) {
        int error = writer->error ? writer->error
                                  : waitq_wait(writer->client->env, &writer->changed, NEVER);
        if (error)
            return error;
    }
    return 0;
}

uint64_t slice_writer_length(const struct slice_writer *writer)
{
    return writer->length;
}

int slice_writer_error(const struct slice_writer *writer, uint64_t *server)
{
    if (server)
        *server = writer->failed;
    return writer->error;
}
