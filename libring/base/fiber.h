/*
 * fiber.h: lets a multi-step operation read from top to bottom. The fibers of an env take turns on
 * its one thread, in a fixed order, and lose their turn only where they wait. So there are no data
 * races and a seed replays; but anything may have changed after a wait.
 *
 * Every wait returns 0 or:
 *   -ETIMEDOUT  its deadline passed
 *   -EINTR      fiber_interrupt() was called on this fiber (each later wait says so as well)
 *   -ECANCELED  the env is stopping: free what you hold and return; never retry
 *
 * A stack is 256 KiB, so keep large buffers on the heap.
 */
#pragma once
#include "base/env.h"

struct fiber;
typedef void fiber_function(void *argument);

/* Starts `function` after the fibers that are ready now. The handle lasts until it returns. */
struct fiber *fiber_spawn(struct env *env, fiber_function *function, void *argument);

/* The running fiber, or NULL. */
struct fiber *fiber_self(void);

void fiber_interrupt(struct fiber *fiber);

/* While shielded, the running fiber's waits ignore an interrupt. Returns the setting before. */
bool fiber_shield(bool shielded);

/* Returns 0 when the time has passed. */
int fiber_sleep(struct env *env, uint64_t delay_ns);

/* Lets the other ready fibers run, and the loop take in what has arrived. */
int fiber_yield(struct env *env);

bool env_stopping(const struct env *env);

/* Fibers that wait for something, in order of arrival. All zeros is an empty queue. */
struct waitq {
    GQueue fibers;
};

/* Returns 0 when woken; check what you waited for again. `queue` may be NULL, to only time out. */
int waitq_wait(struct env *env, struct waitq *queue, uint64_t deadline_ns);

/* Ends only when woken, even if the env stops: for work that is using the fiber's memory. */
void waitq_wait_firmly(struct env *env, struct waitq *queue);

/* These may be called outside a fiber too. The woken run later, never within the call. */
void waitq_wake_one(struct waitq *queue);
void waitq_wake_all(struct waitq *queue);

/* Fibers that work side by side for one that waits for them all. All zeros is an empty group. */
struct fiber_group {
    GQueue members;
    struct waitq done;
};

void fiber_group_spawn(struct env *env, struct fiber_group *group, fiber_function *function,
                       void *argument);
void fiber_group_interrupt(struct fiber_group *group);

/* Returns when every member has. An interrupt of the caller is passed on to them. */
void fiber_group_join(struct env *env, struct fiber_group *group);

/* Frees the stacks that this thread keeps for later fibers. Call it before the thread ends. */
void fiber_free_spares(void);

/* For env.c. */
struct scheduler *scheduler_create(void);
void scheduler_destroy(struct scheduler *scheduler);
