/* A fiber's stack is entered once with swapcontext(); later switches use sigsetjmp(), which makes
 * no system call. The fortified siglongjmp() would refuse to cross stacks. */
#undef _FORTIFY_SOURCE
#include "base/fiber.h"

#include <errno.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "base/log.h"
#include "base/sanitizer.h"

#if WITH_ASAN
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#endif

#define STACK_BYTES (256 * KIB)
#define GUARD_BYTES (64 * KIB)
#define SPARE_MAX 512 /* finished fibers that a thread keeps for their stacks */
#define TURNS_MAX 512 /* turns in one env_run(), so that busy fibers cannot starve the loop */

struct stack {
    sigjmp_buf resume;
    const void *bottom;
    size_t size;
};

enum fiber_state { FIBER_READY, FIBER_RUNNING, FIBER_WAITING, FIBER_WAITING_FIRMLY, FIBER_DONE };

struct fiber {
    struct stack stack;
    uint8_t *mapping;
    bool entered;

    struct env *env;
    fiber_function *function;
    void *argument;
    enum fiber_state state;
    bool interrupted, shielded;
    int wait_result;

    GList in_scheduler; /* in `all`, or among the spare */
    GList in_queue;     /* in `ready`, or in the queue that it waits on */
    GList in_group;
    struct waitq *queue;
    struct fiber_group *group;
    GSequenceIter *timer;
    uint64_t deadline_ns, timer_number;
};

struct scheduler {
    GQueue all, ready;
    GSequence *timers;
    uint64_t timers_set;
    bool stopping;
};

static _Thread_local struct fiber *running;
static _Thread_local struct stack thread_stack;
static _Thread_local GQueue spare;

/* ---- Stacks ---- */

static void announce_leaving(void **frames, const struct stack *to)
{
#if WITH_ASAN
    __sanitizer_start_switch_fiber(frames, to->bottom, to->size);
#endif
}

/* `from`, unless NULL, learns the bounds of the stack that was left. */
static void announce_arrival(void *frames, struct stack *from)
{
#if WITH_ASAN
    __sanitizer_finish_switch_fiber(frames, from ? &from->bottom : NULL, from ? &from->size : NULL);
#endif
}

static void suspend(struct fiber *fiber)
{
    void *frames = NULL;
    if (!sigsetjmp(fiber->stack.resume, 0)) {
        announce_leaving(&frames, &thread_stack);
        siglongjmp(thread_stack.resume, 1);
    }
    announce_arrival(frames, &thread_stack);
}

static void stack_main(void)
{
    announce_arrival(NULL, &thread_stack);
    struct fiber *fiber = running;
    for (;;) {
        fiber->function(fiber->argument);
        fiber->state = FIBER_DONE;
        suspend(fiber);
    }
}

static void enter_stack(struct fiber *fiber)
{
    static _Thread_local ucontext_t context;
    getcontext(&context);
    context.uc_stack = (stack_t){.ss_sp = fiber->mapping + GUARD_BYTES, .ss_size = STACK_BYTES};
    context.uc_link = NULL;
    makecontext(&context, stack_main, 0);
    fiber->entered = true;
    setcontext(&context);
}

static void resume(struct fiber *fiber)
{
    void *frames = NULL;
    running = fiber;
    fiber->state = FIBER_RUNNING;
    if (!sigsetjmp(thread_stack.resume, 0)) {
        announce_leaving(&frames, &fiber->stack);
        if (fiber->entered)
            siglongjmp(fiber->stack.resume, 1);
        enter_stack(fiber);
    }
    announce_arrival(frames, NULL);
    running = NULL;
}

static struct fiber *fiber_take(void)
{
    GList *link = g_queue_pop_head_link(&spare);
    if (link)
        return link->data;

    uint8_t *mapping = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
    if (mapping == MAP_FAILED || mprotect(mapping, GUARD_BYTES, PROT_NONE) != 0)
        g_error("no memory for a fiber's stack: %s", g_strerror(errno));
    struct fiber *fiber = g_new0(struct fiber, 1);
    fiber->mapping = mapping;
    fiber->stack.bottom = mapping + GUARD_BYTES;
    fiber->stack.size = STACK_BYTES;
    fiber->in_scheduler.data = fiber->in_queue.data = fiber->in_group.data = fiber;
    return fiber;
}

static void fiber_free(struct fiber *fiber)
{
#if WITH_ASAN
    __asan_unpoison_memory_region(fiber->stack.bottom, fiber->stack.size);
#endif
    munmap(fiber->mapping, GUARD_BYTES + STACK_BYTES);
    g_free(fiber);
}

void fiber_free_spares(void)
{
    for (GList *link; (link = g_queue_pop_head_link(&spare));)
        fiber_free(link->data);
}

static void fiber_retire(struct fiber *fiber)
{
    g_queue_unlink(&fiber->env->scheduler->all, &fiber->in_scheduler);
    if (fiber->group) {
        g_queue_unlink(&fiber->group->members, &fiber->in_group);
        if (g_queue_is_empty(&fiber->group->members))
            waitq_wake_all(&fiber->group->done);
    }
    if (spare.length < SPARE_MAX)
        g_queue_push_head_link(&spare, &fiber->in_scheduler);
    else
        fiber_free(fiber);
}

/* ---- Waiting and waking ---- */

static void wake(struct fiber *fiber, int result)
{
    if (fiber->queue)
        g_queue_unlink(&fiber->queue->fibers, &fiber->in_queue);
    if (fiber->timer)
        g_sequence_remove(fiber->timer);
    fiber->queue = NULL;
    fiber->timer = NULL;
    fiber->wait_result = result;
    fiber->state = FIBER_READY;
    g_queue_push_tail_link(&fiber->env->scheduler->ready, &fiber->in_queue);
}

static int compare_timers(gconstpointer left, gconstpointer right, gpointer unused)
{
    const struct fiber *a = left, *b = right;
    if (a->deadline_ns != b->deadline_ns)
        return a->deadline_ns < b->deadline_ns ? -1 : 1;
    return (a->timer_number > b->timer_number) - (a->timer_number < b->timer_number);
}

static int park(struct env *env, struct waitq *queue, uint64_t deadline_ns, enum fiber_state state)
{
    struct fiber *fiber = running;
    g_assert(fiber && fiber->env == env);
    fiber->state = state;
    fiber->queue = queue;
    if (queue)
        g_queue_push_tail_link(&queue->fibers, &fiber->in_queue);
    if (deadline_ns != NEVER) {
        fiber->deadline_ns = deadline_ns;
        fiber->timer_number = env->scheduler->timers_set++;
        fiber->timer =
            g_sequence_insert_sorted(env->scheduler->timers, fiber, compare_timers, NULL);
    }
    suspend(fiber);
    return fiber->wait_result;
}

int waitq_wait(struct env *env, struct waitq *queue, uint64_t deadline_ns)
{
    g_assert(running);
    if (env->scheduler->stopping)
        return -ECANCELED;
    if (running->interrupted && !running->shielded)
        return -EINTR;
    int result = park(env, queue, deadline_ns, FIBER_WAITING);
    return env->scheduler->stopping ? -ECANCELED : result;
}

void waitq_wait_firmly(struct env *env, struct waitq *queue)
{
    park(env, queue, NEVER, FIBER_WAITING_FIRMLY);
}

void waitq_wake_one(struct waitq *queue)
{
    if (queue->fibers.head)
        wake(queue->fibers.head->data, 0);
}

void waitq_wake_all(struct waitq *queue)
{
    while (queue->fibers.head)
        waitq_wake_one(queue);
}

int fiber_sleep(struct env *env, uint64_t delay_ns)
{
    int result = waitq_wait(env, NULL, env_after(env, delay_ns));
    return result == -ETIMEDOUT ? 0 : result;
}

int fiber_yield(struct env *env)
{
    return fiber_sleep(env, 0);
}

struct fiber *fiber_spawn(struct env *env, fiber_function *function, void *argument)
{
    struct fiber *fiber = fiber_take();
    fiber->env = env;
    fiber->function = function;
    fiber->argument = argument;
    fiber->interrupted = fiber->shielded = false;
    fiber->group = NULL;
    g_queue_push_tail_link(&env->scheduler->all, &fiber->in_scheduler);
    wake(fiber, 0);
    return fiber;
}

struct fiber *fiber_self(void)
{
    return running;
}

void fiber_interrupt(struct fiber *fiber)
{
    fiber->interrupted = true;
    if (fiber->state == FIBER_WAITING && !fiber->shielded)
        wake(fiber, -EINTR);
}

bool fiber_shield(bool shielded)
{
    bool before = running->shielded;
    running->shielded = shielded;
    return before;
}

void fiber_group_spawn(struct env *env, struct fiber_group *group, fiber_function *function,
                       void *argument)
{
    struct fiber *fiber = fiber_spawn(env, function, argument);
    fiber->group = group;
    g_queue_push_tail_link(&group->members, &fiber->in_group);
}

void fiber_group_interrupt(struct fiber_group *group)
{
    for (GList *link = group->members.head; link; link = link->next)
        fiber_interrupt(link->data);
}

void fiber_group_join(struct env *env, struct fiber_group *group)
{
    while (group->members.head && waitq_wait(env, &group->done, NEVER) == 0)
        ;
    fiber_group_interrupt(group);
    while (group->members.head)
        waitq_wait_firmly(env, &group->done);
}

/* ---- The scheduler ---- */

struct scheduler *scheduler_create(void)
{
    struct scheduler *scheduler = g_new0(struct scheduler, 1);
    scheduler->timers = g_sequence_new(NULL);
    return scheduler;
}

void scheduler_destroy(struct scheduler *scheduler)
{
    g_assert(g_queue_is_empty(&scheduler->all));
    g_sequence_free(scheduler->timers);
    g_free(scheduler);
}

static struct fiber *first_timer(struct scheduler *scheduler)
{
    GSequenceIter *first = g_sequence_get_begin_iter(scheduler->timers);
    return g_sequence_iter_is_end(first) ? NULL : g_sequence_get(first);
}

uint64_t env_run(struct env *env)
{
    struct scheduler *scheduler = env->scheduler;
    uint64_t now_ns = env_now(env);
    struct fiber *fiber;
    g_assert(!running);

    while ((fiber = first_timer(scheduler)) && fiber->deadline_ns <= now_ns)
        wake(fiber, -ETIMEDOUT);
    for (int turns = 0; turns < TURNS_MAX && scheduler->ready.head; turns++) {
        fiber = g_queue_pop_head_link(&scheduler->ready)->data;
        resume(fiber);
        if (fiber->state == FIBER_DONE)
            fiber_retire(fiber);
    }
    if (scheduler->ready.head)
        return now_ns;
    fiber = first_timer(scheduler);
    uint64_t log_due_ns = log_tell_counts(env, now_ns);
    return fiber ? MIN(fiber->deadline_ns, log_due_ns) : log_due_ns;
}

bool env_stopping(const struct env *env)
{
    return env->scheduler->stopping;
}

bool env_stop(struct env *env)
{
    struct scheduler *scheduler = env->scheduler;
    log_tell_counts(env, NEVER);
    scheduler->stopping = true;
    for (GList *link = scheduler->all.head; link; link = link->next) {
        struct fiber *fiber = link->data;
        if (fiber->state == FIBER_WAITING)
            wake(fiber, -ECANCELED);
    }
    while (scheduler->ready.head)
        env_run(env);
    return g_queue_is_empty(&scheduler->all);
}
