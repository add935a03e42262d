#include "host/net/express.h"

#include <sodium.h>

#include "host/net/cipher.h"

#define OFFLOAD_BYTES_MIN (256 * KIB) /* less is done sooner than handed to a thread */
#define JOB_OVERHEAD_BYTES 256

enum derived { DERIVED_ROUTE, DERIVED_CALLERS_KEY, DERIVED_SERVERS_KEY };

struct direction {
    uint8_t key[SECRET_BYTES];
    uint64_t last_number;
    GQueue jobs; /* in the order of the wire */
};

/* Counted: its owner holds one reference, and each job another. Only the loop's thread counts. */
struct express {
    struct express_end end;
    uint8_t route[EXPRESS_ROUTE_BYTES];
    struct direction out, in;
    bool destroyed, broken;
};

struct job {
    GList link;
    struct express *express;
    struct direction *direction;
    struct cipher_message message;
    size_t bytes;
    bool good, done;
};

static void derive(const uint8_t secret[SECRET_BYTES], enum derived what, uint8_t *to, size_t size)
{
    crypto_kdf_derive_from_key(to, size, what, "express.", secret);
}

void express_route(const uint8_t secret[SECRET_BYTES], uint8_t route[EXPRESS_ROUTE_BYTES])
{
    derive(secret, DERIVED_ROUTE, route, EXPRESS_ROUTE_BYTES);
    route[0] |= 1; /* ZeroMQ keeps those that start with 0 for itself */
}

struct express *express_create(const struct express_end *end, uint8_t secret[SECRET_BYTES])
{
    struct express *express = g_rc_box_new0(struct express);
    express->end = *end;
    g_atomic_rc_box_acquire(end->backlog);
    express_route(secret, express->route);
    derive(secret, DERIVED_CALLERS_KEY, (end->is_server ? &express->in : &express->out)->key,
           SECRET_BYTES);
    derive(secret, DERIVED_SERVERS_KEY, (end->is_server ? &express->out : &express->in)->key,
           SECRET_BYTES);
    sodium_memzero(secret, SECRET_BYTES);
    return express;
}

static void express_clear(void *pointer)
{
    struct express *express = pointer;
    g_atomic_rc_box_release(express->end.backlog);
    sodium_memzero(express, sizeof *express);
}

void express_destroy(struct express *express)
{
    express->destroyed = true;
    g_rc_box_release_full(express, express_clear);
}

/* ---- Jobs end in any order, and are passed on in theirs ---- */

static void pass_out(struct express *express, const struct job *job)
{
    express->end.backlog->bytes -= job->bytes;
    struct span route = span_of(express->route, express->end.is_server ? EXPRESS_ROUTE_BYTES : 0);
    if (!express->destroyed)
        channel_put(express->end.channel, express->end.backlog,
                    &(struct outgoing){route, job->message.head, job->message.data});
}

/* Numbers may be missing, since a sender drops what ZeroMQ has no room for. */
static void pass_in(struct express *express, const struct job *job)
{
    if (express->destroyed || express->broken)
        return;
    express->broken = !job->good || job->message.number <= express->in.last_number;
    express->in.last_number = job->message.number;
    express->end.reader(express->end.context, express->broken ? NULL : job->message.head,
                        express->broken ? NULL : job->message.data);
}

static void finish_job(void *argument)
{
    struct job *job = argument;
    struct express *express = g_rc_box_acquire(job->express);
    struct direction *direction = job->direction;
    job->done = true;
    while ((job = g_queue_peek_head(&direction->jobs)) && job->done) {
        g_queue_unlink(&direction->jobs, &job->link);
        (direction == &express->out ? pass_out : pass_in)(express, job);
        g_bytes_unref(job->message.head);
        g_bytes_unref(job->message.data);
        g_free(job);
        g_rc_box_release(express);
    }
    g_rc_box_release_full(express, express_clear);
}

static int64_t do_job(void *argument)
{
    struct job *job = argument;
    if (job->direction == &job->express->out)
        cipher_encrypt(job->direction->key, &job->message);
    else
        job->good = cipher_decrypt(job->direction->key, &job->message);
    return 0;
}

/* Takes the frames over. */
static void start_job(struct express *express, struct direction *direction,
                      struct cipher_message message)
{
    size_t bytes =
        span_of_bytes(message.head).size + span_of_bytes(message.data).size + JOB_OVERHEAD_BYTES;
    struct job *job = g_new(struct job, 1);
    *job = (struct job){{.data = job}, g_rc_box_acquire(express), direction, message, bytes};
    g_queue_push_tail_link(&direction->jobs, &job->link);
    if (direction == &express->out)
        express->end.backlog->bytes += bytes;
    if (bytes >= OFFLOAD_BYTES_MIN) {
        struct pool *pool = workers_busy_pool(express->end.channel->net->workers);
        pool_start_then(pool, do_job, finish_job, job);
        return;
    }
    do_job(job);
    finish_job(job);
}

int express_send(struct express *express, GBytes *head, GBytes *data)
{
    int error = channel_admit(express->end.channel, express->end.backlog, head, data);
    if (!error)
        start_job(express, &express->out,
                  (struct cipher_message){++express->out.last_number, g_bytes_ref(head),
                                          data ? g_bytes_ref(data) : NULL});
    return error;
}

void express_receive(struct express *express, struct frames *frames, size_t first)
{
    size_t count = frames->count - first;
    struct cipher_message message = {0}; /* with no head, it fails like any other forgery */
    if (count == 1 || count == 2)
        message.head = frame_take(frames, first);
    if (count == 2)
        message.data = frame_take(frames, first + 1);
    start_job(express, &express->in, message);
}
