/* queue.c: many calls in flight from one thread. */

#include "client/library/mounted.h"
#include "client/live/gather.h"
#include "format/limits.h"

#define USUAL_DEPTH 256
#define HELD_BYTES_MAX (64 * MIB) /* of copied content, after which the queue is full */

struct rfs_queue {
    struct rfs *fs;
    unsigned depth;
    struct gatherer *gatherer; /* which the client's thread uses */

    GMutex lock; /* On Linux no wait of GLib's is a point of cancellation, which would keep it. */
    GCond room, empty;
    unsigned in_flight;
    size_t held_bytes;
    int first_error;
};

struct queued_call {
    struct call call;
    struct path_call arguments;
    struct rfs_queue *queue;
    int *result;
    char copies[]; /* the path, and then the content */
};

int rfs_queue_open(struct rfs *fs, unsigned depth, struct rfs_queue **out)
{
    *out = NULL;
    if (depth > RETRY_SLOTS_MAX)
        return -EINVAL;
    *out = g_new(struct rfs_queue, 1);
    **out = (struct rfs_queue){fs, depth ? depth : USUAL_DEPTH, gatherer_create()};
    return 0;
}

static bool is_full(const struct rfs_queue *queue)
{
    return queue->in_flight >= queue->depth || queue->held_bytes >= HELD_BYTES_MAX;
}

static void finish(struct call *call, int64_t result)
{
    g_autofree struct queued_call *queued = (struct queued_call *)call;
    struct rfs_queue *queue = queued->queue;
    if (queued->result)
        *queued->result = (int)result;

    g_mutex_lock(&queue->lock);
    if (!queue->first_error)
        queue->first_error = (int)result;
    queue->in_flight--;
    queue->held_bytes -= queued->arguments.data.size;
    /* Whoever waits for room is woken for many calls, not for each. */
    if (queue->in_flight <= queue->depth * 3 / 4 && !is_full(queue))
        g_cond_broadcast(&queue->room);
    if (!queue->in_flight)
        g_cond_broadcast(&queue->empty);
    g_mutex_unlock(&queue->lock);
}

static void add(struct rfs_queue *queue, struct path_call arguments, int *result)
{
    if (connection_is_inherited(queue->fs)) {
        if (result)
            *result = -ENOTCONN;
        return;
    }
    struct span data = arguments.data;
    g_mutex_lock(&queue->lock);
    while (is_full(queue))
        g_cond_wait(&queue->room, &queue->lock);
    queue->in_flight++;
    queue->held_bytes += data.size;
    g_mutex_unlock(&queue->lock);

    size_t path_bytes = strlen(arguments.path) + 1;
    struct queued_call *queued = g_malloc(sizeof *queued + path_bytes + data.size);
    *queued =
        (struct queued_call){{path_call_run, &queued->arguments, finish}, arguments, queue, result};
    queued->arguments.path = memcpy(queued->copies, arguments.path, path_bytes);
    if (data.size)
        queued->arguments.data.data = memcpy(queued->copies + path_bytes, data.data, data.size);
    if (connection_mount(queue->fs) >= 0)
        finish(&queued->call, call_by_path(queue->fs, queued->arguments));
    else
        connection_start(queue->fs, &queued->call);
}

void rfs_queue_create(struct rfs_queue *queue, const char *path, uint32_t mode, const void *data,
                      size_t size, int *result)
{
    add(queue,
        (struct path_call){step_create_gathered, mounted_create, path, .mode = mode,
                           .data = span_of(data, size), .out = queue->gatherer},
        result);
}

void rfs_queue_mkdir(struct rfs_queue *queue, const char *path, uint32_t mode, int *result)
{
    add(queue, (struct path_call){step_mkdir, mounted_mkdir, path, .mode = mode}, result);
}

void rfs_queue_unlink(struct rfs_queue *queue, const char *path, int *result)
{
    add(queue, (struct path_call){step_unlink, mounted_unlink, path}, result);
}

void rfs_queue_stat(struct rfs_queue *queue, const char *path, unsigned flags, struct rfs_stat *out,
                    int *result)
{
    add(queue, (struct path_call){step_stat, mounted_stat, path, .flags = flags, .out = out},
        result);
}

int rfs_queue_wait(struct rfs_queue *queue)
{
    if (connection_is_inherited(queue->fs))
        return -ENOTCONN;
    g_mutex_lock(&queue->lock);
    while (queue->in_flight)
        g_cond_wait(&queue->empty, &queue->lock);
    int error = queue->first_error;
    queue->first_error = 0;
    g_mutex_unlock(&queue->lock);
    return error;
}

int rfs_queue_close(struct rfs_queue *queue)
{
    if (!queue)
        return 0;
    int error = rfs_queue_wait(queue);
    if (!connection_is_inherited(queue->fs)) /* or else it may be in the middle of a change */
        gatherer_destroy(queue->gatherer);
    g_free(queue);
    return error;
}
