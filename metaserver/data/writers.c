/* Gives out new slices, and seals them when their writers are done or dead. */
#include "metaserver/data/slices.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/replication/replication.h"

/* A client keeps a slice for half a minute at most. But it may never have heard of it, or a power
 * cut may have undone its seal. */
#define WRITING_SECONDS_MAX 90
#define SPREAD_FROM_COUNT 16 /* asking for so many shows a large directory */
#define PAGE_SLICES 512
#define PERIOD_NS SECONDS(4)

static int64_t seconds_now(const struct op *op)
{
    return op->time_ns / (int64_t)SECONDS(1);
}

int writers_new_slice(struct op *op, const struct placement *placement, uint64_t writer,
                      Pb__Slice **out)
{
    Pb__Slice *slice = slice_new(op, 0);
    struct holders holders = {0};
    int count = cell_place(cell_of(op->engine), placement, holders.ids);
    if (count < 0)
        return count;
    holders.count = holders.whole = count;
    layout_set_holders(slice, &holders, op_arena(op));
    int error = op_new_id(op, &slice->id);
    if (error)
        return error;
    slice->writer = writer;
    slice->map_version = router_map(op->engine->router)->pb->version;
    slice->allocated_sec = seconds_now(op);
    slice_save(op, slice);

    struct key key = key_record(KEY_WRITING, slice->id);
    op_put(op, &key, span_of_text(""));
    task_schedule_on_submit(op, content_of(op->engine)->writers);
    *out = slice;
    return 0;
}

static int handle_allocate(struct op *op, const void *body)
{
    const Pb__AllocateRequest *request = body;
    if (!request->count || request->count > ALLOCATE_SLICES_MAX || request->copies > COPIES_MAX ||
        !op->route->client)
        return -EINVAL;
    if (!request->buffered && replication_short_of_space(op->engine->replication))
        return -ENOSPC;

    struct placement placement = {
        .copies = request->copies ? request->copies : op->engine->config->copies,
        .writer_host = *request->host ? request->host : NULL,
        .spread = request->spread || request->count >= SPREAD_FROM_COUNT,
        .promised = request->buffered,
        .avoid = request->avoid,
        .avoid_count = request->n_avoid,
    };
    Pb__SliceGrant *grants[ALLOCATE_SLICES_MAX];
    for (uint32_t i = 0; i < request->count; i++) {
        Pb__Slice *slice;
        int error = writers_new_slice(op, &placement, op->route->client, &slice);
        if (error)
            return error;
        grants[i] = slice_grant(op, slice, TOKEN_WRITE);
    }
    Pb__AllocateReply reply = PB__ALLOCATE_REPLY__INIT;
    reply.slices = grants;
    reply.n_slices = request->count;
    op_reply(op, &reply);
    return 0;
}

int writers_seal(struct op *op, uint64_t id, uint64_t writer, bool unused)
{
    Pb__Slice *slice;
    int error = slice_load(op, id, &slice);
    if (error || !slice->writer || slice->writer != writer)
        return error == -ENOENT ? 0 : error;
    if (unused && !slice_is_used(slice)) /* There is nothing to delete. */
        layout_set_holders(slice, &(struct holders){0}, op_arena(op));
    slice_seal(op, slice);
    slice_save(op, slice);
    return 0;
}

static int handle_seal(struct op *op, const void *body)
{
    const Pb__SealRequest *request = body;
    int error = request->n_written + request->n_unused > SEAL_SLICES_MAX ? -EINVAL : 0;
    for (size_t i = 0; i < request->n_written && !error; i++)
        error = writers_seal(op, request->written[i], op->route->client, false);
    for (size_t i = 0; i < request->n_unused && !error; i++)
        error = writers_seal(op, request->unused[i], op->route->client, true);
    return error;
}

/* ---- Dead writers ---- */

struct roll_call {
    uint64_t from, next; /* 0 after the last page */
    bool any_alive;
};

static bool is_abandoned(struct op *op, const Pb__Slice *slice)
{
    if (llabs(seconds_now(op) - slice->allocated_sec) > WRITING_SECONDS_MAX)
        return true;
    return slice->writer != router_client_id(op->engine->router) &&
           sessions_client_gone(sessions_of(op->engine), slice->writer);
}

static int seal_abandoned(struct op *op, const void *argument)
{
    struct roll_call *call = (void *)argument;
    struct records page;
    int error = records_load(op, key_record(KEY_WRITING, call->from), key_kind_end(KEY_WRITING),
                             &pb__empty__descriptor, PAGE_SLICES, &page);
    call->next = page.count == PAGE_SLICES ? page.at[page.count - 1].id + 1 : 0;
    for (size_t i = 0; i < page.count && !error; i++) {
        Pb__Slice *slice;
        error = slice_load(op, page.at[i].id, &slice);
        if (!error && is_abandoned(op, slice))
            error = writers_seal(op, slice->id, slice->writer, false);
        else
            call->any_alive = true;
    }
    return error;
}

static int check_writers(void *context, uint32_t partition)
{
    struct content *content = context;
    struct roll_call call = {0};
    do {
        int error = op_run(content->engine, partition, seal_abandoned, &call);
        if (error)
            return error;
    } while ((call.from = call.next));
    return call.any_alive ? TASK_AGAIN : 0;
}

void writers_start(struct content *content)
{
    op_serve(content->engine, &method_allocate, handle_allocate);
    op_serve(content->engine, &method_seal, handle_seal);
    content->writers = task_create(
        content->engine, &(struct task_spec){check_writers, content, PERIOD_NS, .each_term = true});
}
