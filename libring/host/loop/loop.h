/* loop.h: waits for file descriptors and signals, and calls back; and its worker threads. */
#pragma once
#include "base/env.h"

struct loop;
typedef void loop_callback(void *context);

struct loop *loop_create(void);
void loop_destroy(struct loop *loop);

/* A callback may add and remove watches, and may be called when there is nothing to read. */
void loop_watch(struct loop *loop, int fd, loop_callback *readable, void *context);
void loop_unwatch(struct loop *loop, int fd);

void loop_on_signal(struct loop *loop, int number, loop_callback *caught, void *context);

/* Sleeps until something is ready, for at most `timeout_ns` (or NEVER), and calls back. */
void loop_poll(struct loop *loop, uint64_t timeout_ns);

/* workers.c: runs blocking calls on other threads, in pools that cannot starve one another. */

struct workers;
struct pool;
typedef int64_t work_function(void *argument);

/* Workers may run on the cores that the calling thread may use now. */
struct workers *workers_create(struct env *env, struct loop *loop);
void workers_destroy(struct workers *workers); /* waits for all work */

/* Gives the same pool for the same name. */
struct pool *workers_pool(struct workers *workers, const char *name);
/* The pool for work that never blocks. It has no more threads than there are cores. */
struct pool *workers_busy_pool(struct workers *workers);

/* Waits, in a fiber, until `work` has returned. Gives its result, or -ECANCELED without running it
 * if the env is stopping. */
int64_t pool_run(struct pool *pool, work_function *work, void *argument);

/* The same, but gives -ECANCELED also if the env began to stop meanwhile, as env.h promises. */
int64_t pool_run_for_env(struct pool *pool, work_function *work, void *argument);

/* Does not wait, and drops the result. */
void pool_start(struct pool *pool, work_function *work, void *argument);

/* Does not wait. `then` is called on the loop afterwards, or at the latest by workers_destroy(). */
void pool_start_then(struct pool *pool, work_function *work, loop_callback *then, void *argument);

/* Waits, outside any fiber, until some work has ended, and wakes its fiber. */
void workers_await_one(struct workers *workers);
