/*
 * tasks.h: background work. A *task* is a function that is run for each partition that has some
 * kind of work. With none, it costs nothing.
 *
 * A schedule is kept only in memory. Work outlives a failover in one of two ways: the task looks
 * for it whenever a term begins, or it is *stored*. A stored task is a key (format/keys.h) in the
 * batch that causes the work, so it is there exactly if the op took effect, and is run at least
 * once.
 */
#pragma once
#include "metaserver/partition/records.h"

#define TASK_AGAIN 1
#define TASK_SERVER UINT32_MAX /* in place of a partition, for work of the whole server */

/* Runs in a fiber, never twice at once for one partition. Returns 0 when no work is left. After
 * TASK_AGAIN or an error it is scheduled again, but not after -ERR_NOT_PRIMARY or -ECANCELED. */
typedef int task_function(void *context, uint32_t partition);

struct task_spec {
    task_function *run;
    void *context;
    uint64_t period_ns; /* for which work gathers before a run */
    bool each_term;     /* it is scheduled for each partition whose term begins */
    bool catalog_term;  /* or only for the catalog's */
    bool wide; /* it runs for all partitions at once, so that their batches travel together */
};

/* The task lasts as long as the engine. */
struct task *task_create(struct engine *engine, const struct task_spec *spec);

/* Each asks for a run that begins after the call. None waits. */
void task_schedule(struct task *task, uint32_t partition); /* within about a period */
/* Within the delay. All that the task has scheduled begins at the earliest time asked for. */
void task_schedule_in(struct task *task, uint32_t partition, uint64_t delay_ns);
void task_schedule_on_submit(struct op *op, struct task *task); /* for the op's partition */

/* Is any run scheduled, or under way? */
bool task_is_busy(const struct task *task);

/* ---- Stored tasks ---- */

/* Says what does the work of these keys. It has to remove them. */
void task_create_stored(struct engine *engine, enum stored_task kind, const struct task_spec *spec);
struct task *task_of_kind(const struct engine *engine, enum stored_task kind);

/* Stages the key, and schedules its task. `message` may be NULL. */
void task_store(struct op *op, enum stored_task kind, uint64_t major, uint64_t minor,
                const void *message);
void task_remove(struct op *op, enum stored_task kind, uint64_t major, uint64_t minor);

/* Loads up to `limit` of those whose major number is 0, from a minor number on. */
int tasks_load(struct op *op, enum stored_task kind, uint64_t from_minor,
               const ProtobufCMessageDescriptor *type, size_t limit, struct records *out);

/* May one of this server's partitions have such a key? */
bool tasks_may_be_stored(const struct engine *engine, enum stored_task kind);

/* ---- Lets one fiber at a time through. All zeros is free. ---- */

struct turns {
    bool taken;
    struct waitq waiting;
};

int turn_take(struct env *env, struct turns *turns);
void turn_end(struct turns *turns);

/* ---- For engine.c ---- */

void tasks_start(struct engine *engine);
void tasks_begin_term(struct engine *engine, uint32_t partition);
