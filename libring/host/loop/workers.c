#include <errno.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/fiber.h"
#include "host/loop/loop.h"

#define THREADS_PER_POOL 12

struct workers {
    struct env *env;
    struct loop *loop;
    GHashTable *pools;
    GAsyncQueue *finished;
    int bell; /* an eventfd, rung after each push to `finished` */
    cpu_set_t cores;
};

struct pool {
    struct workers *workers;
    GThreadPool *threads;
};

struct job {
    work_function *work;
    void *argument;
    bool awaited;        /* then it is on the waiter's stack, and else on the heap */
    loop_callback *then; /* or NULL */
    int64_t result;
    struct waitq waiter;
};

static void run_job(void *data, void *context)
{
    static _Thread_local bool unpinned;
    struct workers *workers = context;
    struct job *job = data;
    if (!unpinned) {
        sched_setaffinity(0, sizeof workers->cores, &workers->cores);
        unpinned = true;
    }
    job->result = job->work(job->argument);
    if (!job->awaited && !job->then) {
        g_free(job);
        return;
    }
    g_async_queue_push(workers->finished, job);
    eventfd_write(workers->bell, 1);
}

static void finish(struct job *job)
{
    if (job->awaited) {
        waitq_wake_all(&job->waiter);
        return;
    }
    job->then(job->argument);
    g_free(job);
}

static void wake_finished(void *context)
{
    struct workers *workers = context;
    eventfd_t rings;
    eventfd_read(workers->bell, &rings);
    for (struct job *job; (job = g_async_queue_try_pop(workers->finished));)
        finish(job);
}

void workers_await_one(struct workers *workers)
{
    finish(g_async_queue_pop(workers->finished));
}

static void pool_free(void *pointer)
{
    struct pool *pool = pointer;
    g_thread_pool_free(pool->threads, FALSE, TRUE);
    g_free(pool);
}

struct workers *workers_create(struct env *env, struct loop *loop)
{
    struct workers *workers = g_new(struct workers, 1);
    *workers = (struct workers){
        .env = env,
        .loop = loop,
        .pools = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, pool_free),
        .finished = g_async_queue_new(),
        .bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
    };
    sched_getaffinity(0, sizeof workers->cores, &workers->cores);
    g_thread_pool_set_max_unused_threads(THREADS_PER_POOL);
    loop_watch(loop, workers->bell, wake_finished, workers);
    return workers;
}

void workers_destroy(struct workers *workers)
{
    g_hash_table_destroy(workers->pools);
    wake_finished(workers);
    loop_unwatch(workers->loop, workers->bell);
    close(workers->bell);
    g_async_queue_unref(workers->finished);
    g_free(workers);
}

static struct pool *find_pool(struct workers *workers, const char *name, int threads)
{
    struct pool *pool = g_hash_table_lookup(workers->pools, name);
    if (!pool) {
        pool = g_new(struct pool, 1);
        pool->workers = workers;
        pool->threads = g_thread_pool_new(run_job, workers, threads, FALSE, NULL);
        g_hash_table_insert(workers->pools, g_strdup(name), pool);
    }
    return pool;
}

struct pool *workers_pool(struct workers *workers, const char *name)
{
    return find_pool(workers, name, THREADS_PER_POOL);
}

struct pool *workers_busy_pool(struct workers *workers)
{
    int cores = CPU_COUNT(&workers->cores); /* 0 if there are more than the set can hold */
    return find_pool(workers, "busy", cores ? MIN(cores, THREADS_PER_POOL) : THREADS_PER_POOL);
}

int64_t pool_run(struct pool *pool, work_function *work, void *argument)
{
    struct env *env = pool->workers->env;
    if (env_stopping(env))
        return -ECANCELED;
    struct job job = {.work = work, .argument = argument, .awaited = true};
    g_thread_pool_push(pool->threads, &job, NULL);
    waitq_wait_firmly(env, &job.waiter);
    return job.result;
}

int64_t pool_run_for_env(struct pool *pool, work_function *work, void *argument)
{
    int64_t result = pool_run(pool, work, argument);
    return env_stopping(pool->workers->env) ? -ECANCELED : result;
}

void pool_start(struct pool *pool, work_function *work, void *argument)
{
    pool_start_then(pool, work, NULL, argument);
}

void pool_start_then(struct pool *pool, work_function *work, loop_callback *then, void *argument)
{
    struct job *job = g_new(struct job, 1);
    *job = (struct job){.work = work, .argument = argument, .then = then};
    g_thread_pool_push(pool->threads, job, NULL);
}
