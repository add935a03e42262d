#include "metaserver/partition/retry.h"

#include <errno.h>

#include "metaserver/partition/term.h"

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
    struct op *op;
    struct key from, next; /* `next` is empty at the end */
    size_t seen;
    GArray *expired; /* struct key */
};

static bool note_if_expired(void *context, struct span key, struct span value)
{
    struct sweep *sweep = context;
    struct key_fields fields;
    if (!key_parse(key, &fields))
        return true;
    struct key found = key_numbered(KEY_RETRY, fields.id, SUBKEY_RECORD, fields.number);
    if (sweep->seen++ == SWEEP_KEYS_MAX) {
        sweep->next = found;
        return false;
    }
    const Pb__RetryRecord *record = op_unpack(sweep->op, &pb__retry_record__descriptor, value);
    if (record && record->written_sec < seconds_now(sweep->op) - KEEP_SECONDS &&
        sweep->op->engine->hooks.leases.client_is_gone(sweep->op->engine, fields.id))
        g_array_append_val(sweep->expired, found);
    return true;
}

static int sweep_some(struct op *op, const void *request)
{
    struct sweep *sweep = (struct sweep *)request;
    g_autoptr(GArray) expired = g_array_new(FALSE, FALSE, sizeof(struct key));
    *sweep = (struct sweep){.op = op, .from = sweep->from, .expired = expired};
    struct key end = key_kind_end(KEY_RETRY);
    int error = op_scan(op, &sweep->from, &end, note_if_expired, sweep);
    for (guint i = 0; i < expired->len; i++)
        op_delete(op, &g_array_index(expired, struct key, i));
    return error;
}

static void sweep_for_ever(void *argument)
{
    struct engine *engine = argument;
    while (fiber_sleep(engine->env, SWEEP_PERIOD_NS) == 0) {
        const struct term *term;
        for (uint32_t index = 0; (term = term_of(engine, index)); index++) {
            struct sweep sweep = {.from = key_kind_start(KEY_RETRY)};
            while (term->open && sweep.from.size && fiber_yield(engine->env) == 0 &&
                   op_run(engine, index, sweep_some, &sweep) == 0)
                sweep.from = sweep.next;
        }
    }
}

void retry_start(struct engine *engine)
{
    op_serve(engine, &method_cancel, cancel);
    fiber_spawn(engine->env, sweep_for_ever, engine);
}
