#include "metaserver/partition/retry.h"

#include <errno.h>

#include "metaserver/partition/tasks.h"

#define KEEP_SECONDS ((int64_t)24 * 3600)
#define SWEEP_PERIOD_NS SECONDS(3600)
#define SWEEP_KEYS_MAX 512 /* looked at in one op */

bool retry_route_is_valid(const Pb__Route *route)
{
    return route->client && route->sequence && route->slot < RETRY_SLOTS_MAX;
}

static int64_t seconds_now(const struct op *op)
{
    return op->time_ns / (int64_t)SECONDS(1);
}

Pb__RetryRecord retry_record(const struct op *op, int result, struct span reply)
{
    Pb__RetryRecord record = PB__RETRY_RECORD__INIT;
    record.sequence = op->route->sequence;
    record.error = -result;
    record.reply = field_of_span(reply);
    record.written_sec = seconds_now(op);
    return record;
}

int retry_load(struct op *op, uint64_t client, uint32_t slot, Pb__RetryRecord **out)
{
    struct key key = key_numbered(KEY_RETRY, client, SUBKEY_RECORD, slot);
    return op_get_message(op, &key, &pb__retry_record__descriptor, out);
}

void retry_stage(struct op *op, uint64_t client, uint32_t slot, const Pb__RetryRecord *record)
{
    struct key key = key_numbered(KEY_RETRY, client, SUBKEY_RECORD, slot);
    op_put_message(op, &key, record);
}

int retry_stage_if_newer(struct op *op, uint64_t client, uint32_t slot,
                         const Pb__RetryRecord *record)
{
    Pb__RetryRecord *stored;
    int error = retry_load(op, client, slot, &stored);
    if (error && error != -ENOENT)
        return error;
    if (error || stored->sequence < record->sequence)
        retry_stage(op, client, slot, record);
    return 0;
}

static int cancel(struct op *op, const void *request)
{
    if (!retry_route_is_valid(op->route))
        return -EINVAL;
    Pb__RetryRecord record = retry_record(op, -EINTR, span_of(NULL, 0));
    return retry_stage_if_newer(op, op->route->client, op->route->slot, &record);
}

struct sweep {
    struct key from, next; /* `next` is empty at the end */
};

static int sweep_some(struct op *op, const void *request)
{
    struct sweep *sweep = (struct sweep *)request;
    struct records found;
    int error = records_load(op, sweep->from, key_kind_end(KEY_RETRY),
                             &pb__retry_record__descriptor, SWEEP_KEYS_MAX + 1, &found);
    sweep->next.size = 0;
    for (size_t i = 0; i < found.count; i++) {
        uint64_t client = found.at[i].id;
        const Pb__RetryRecord *record = found.at[i].message;
        struct key key = key_numbered(KEY_RETRY, client, SUBKEY_RECORD, found.at[i].number);
        if (i == SWEEP_KEYS_MAX)
            sweep->next = key;
        else if (record->written_sec < seconds_now(op) - KEEP_SECONDS &&
                 op->engine->hooks.leases.client_is_gone(op->engine, client))
            op_delete(op, &key);
    }
    return error;
}

static int sweep_partition(void *context, uint32_t partition)
{
    struct engine *engine = context;
    struct sweep sweep = {.from = key_kind_start(KEY_RETRY)};
    int error = 0;
    for (; !error && sweep.from.size; sweep.from = sweep.next)
        error = fiber_yield(engine->env) ?: op_run(engine, partition, sweep_some, &sweep);
    return error ? error : TASK_AGAIN;
}

void retry_start(struct engine *engine)
{
    op_serve(engine, &method_cancel, cancel);
    task_create(engine,
                &(struct task_spec){sweep_partition, engine, SWEEP_PERIOD_NS, .each_term = true});
}
