#include "metaserver/partition/tasks.h"

#include <errno.h>

#include "format/trees.h"

#define WORKERS_MAX 8
#define WIDE_WORKERS_MAX 512
#define FIND_PERIOD_NS MILLISECONDS(200)

struct task {
    struct env *env;
    struct task_spec spec;

    GQueue scheduled; /* partitions that wait for the timer, which runs while there are any */
    uint64_t timer_ns;
    struct waitq timer;
    GQueue due;          /* those that wait for a worker */
    GHashTable *waiting; /* those that wait for either, or for their own run to end */
    GHashTable *running; /* partition -> whether it has fallen due again meanwhile */
    unsigned workers;
};

/* ---- Running ---- */

static void run_one(struct task *task, gpointer key)
{
    g_hash_table_remove(task->waiting, key);
    g_hash_table_insert(task->running, key, GINT_TO_POINTER(false));
    int result = task->spec.run(task->spec.context, GPOINTER_TO_UINT(key));
    g_assert(result <= TASK_AGAIN);
    if (g_hash_table_lookup(task->running, key))
        g_queue_push_tail(&task->due, key);
    g_hash_table_remove(task->running, key);
    if (result && result != -ERR_NOT_PRIMARY && result != -ECANCELED)
        task_schedule(task, GPOINTER_TO_UINT(key));
}

static void work(void *argument)
{
    struct task *task = argument;
    while (task->due.length && !env_stopping(task->env)) {
        gpointer key = g_queue_pop_head(&task->due);
        if (g_hash_table_contains(task->running, key))
            g_hash_table_insert(task->running, key, GINT_TO_POINTER(true));
        else
            run_one(task, key);
    }
    task->workers--;
}

static void run_timer(void *argument)
{
    struct task *task = argument;
    int error;
    do /* It is woken when its time is brought forward. */
        error = waitq_wait(task->env, &task->timer, task->timer_ns);
    while (!error);
    if (error != -ETIMEDOUT)
        return;

    while (task->scheduled.length)
        g_queue_push_tail_link(&task->due, g_queue_pop_head_link(&task->scheduled));
    unsigned most = task->spec.wide ? WIDE_WORKERS_MAX : WORKERS_MAX;
    unsigned more = MIN(task->due.length, most - task->workers);
    task->workers += more;
    for (unsigned i = 1; i < more; i++)
        fiber_spawn(task->env, work, task);
    if (more)
        work(task);
}

void task_schedule_in(struct task *task, uint32_t partition, uint64_t delay_ns)
{
    if (env_stopping(task->env))
        return;
    bool has_timer = task->scheduled.length > 0;
    if (g_hash_table_add(task->waiting, GUINT_TO_POINTER(partition)))
        g_queue_push_tail(&task->scheduled, GUINT_TO_POINTER(partition));
    uint64_t time_ns = env_after(task->env, delay_ns);
    if (!task->scheduled.length || (has_timer && task->timer_ns <= time_ns))
        return;
    task->timer_ns = time_ns;
    if (has_timer)
        waitq_wake_all(&task->timer);
    else
        fiber_spawn(task->env, run_timer, task);
}

void task_schedule(struct task *task, uint32_t partition)
{
    task_schedule_in(task, partition, task->spec.period_ns);
}

struct submission {
    struct task *task;
    uint32_t partition;
};

static void on_submit(void *argument)
{
    const struct submission *submission = argument;
    task_schedule(submission->task, submission->partition);
}

void task_schedule_on_submit(struct op *op, struct task *task)
{
    g_assert(task);
    struct submission *submission = op_alloc(op, sizeof *submission);
    *submission = (struct submission){task, op->partition};
    op_on_submit(op, on_submit, submission);
}

bool task_is_busy(const struct task *task)
{
    return g_hash_table_size(task->waiting) || g_hash_table_size(task->running);
}

struct task *task_create(struct engine *engine, const struct task_spec *spec)
{
    struct task *task = g_new(struct task, 1);
    *task = (struct task){
        .env = engine->env,
        .spec = *spec,
        .waiting = g_hash_table_new(NULL, NULL),
        .running = g_hash_table_new(NULL, NULL),
    };
    g_ptr_array_add(engine->tasks, task);
    return task;
}

static void task_free(void *argument)
{
    struct task *task = argument;
    g_assert(!task->workers);
    g_queue_clear(&task->scheduled);
    g_queue_clear(&task->due);
    g_hash_table_unref(task->waiting);
    g_hash_table_unref(task->running);
    g_free(task);
}

/* ---- Stored tasks ---- */

void task_create_stored(struct engine *engine, enum stored_task kind, const struct task_spec *spec)
{
    g_assert(!engine->stored_tasks[kind]);
    engine->stored_tasks[kind] = task_create(engine, spec);
}

struct task *task_of_kind(const struct engine *engine, enum stored_task kind)
{
    g_assert(engine->stored_tasks[kind]);
    return engine->stored_tasks[kind];
}

void task_store(struct op *op, enum stored_task kind, uint64_t major, uint64_t minor,
                const void *message)
{
    struct key key = key_task(kind, major, minor);
    if (message)
        op_put_message(op, &key, message);
    else
        op_put(op, &key, span_of_text(""));
    task_schedule_on_submit(op, task_of_kind(op->engine, kind));
}

void task_remove(struct op *op, enum stored_task kind, uint64_t major, uint64_t minor)
{
    struct key key = key_task(kind, major, minor);
    op_delete(op, &key);
}

int tasks_load(struct op *op, enum stored_task kind, uint64_t from_minor,
               const ProtobufCMessageDescriptor *type, size_t limit, struct records *out)
{
    return records_load(op, key_task(kind, 0, from_minor), key_task(kind, 1, 0), type, limit, out);
}

bool tasks_may_be_stored(const struct engine *engine, enum stored_task kind)
{
    return task_is_busy(engine->find_stored) || task_is_busy(task_of_kind(engine, kind));
}

static bool note_kind(void *kind, struct span key, struct span value)
{
    struct key_fields fields;
    key_parse(key, &fields);
    *(uint64_t *)kind = fields.id >> STORED_KIND_SHIFT;
    return false;
}

static int schedule_stored(struct op *op, const void *unused)
{
    struct key end = key_kind_end(KEY_TASK);
    for (uint64_t kind = 0; kind < STORED_COUNT; kind++) {
        struct key from = key_task(kind, 0, 0);
        kind = STORED_COUNT;
        int error = op_scan(op, &from, &end, note_kind, &kind);
        if (error)
            return error;
        if (kind < STORED_COUNT) /* a run too many does no harm */
            task_schedule(task_of_kind(op->engine, kind), op->partition);
    }
    return 0;
}

static int find_stored(void *engine, uint32_t partition)
{
    return op_run(engine, partition, schedule_stored, NULL);
}

/* ---- Turns ---- */

int turn_take(struct env *env, struct turns *turns)
{
    while (turns->taken) {
        int error = waitq_wait(env, &turns->waiting, NEVER);
        if (error)
            return error;
    }
    turns->taken = true;
    return 0;
}

void turn_end(struct turns *turns)
{
    g_assert(turns->taken);
    turns->taken = false;
    waitq_wake_all(&turns->waiting);
}

/* ---- All tasks of an engine ---- */

void tasks_start(struct engine *engine)
{
    engine->tasks = g_ptr_array_new_with_free_func(task_free);
    engine->find_stored = task_create(
        engine, &(struct task_spec){find_stored, engine, FIND_PERIOD_NS, .each_term = true});
}

void tasks_begin_term(struct engine *engine, uint32_t partition)
{
    for (guint i = 0; i < engine->tasks->len; i++) {
        struct task *task = engine->tasks->pdata[i];
        if (task->spec.each_term || (task->spec.catalog_term && partition == CATALOG_PARTITION))
            task_schedule(task, partition);
    }
}
