/* Runs a handler until nothing is in its way, submits what it staged, and answers. */
#include "metaserver/partition/run.h"

#include <errno.h>

#include "metaserver/partition/retry.h"

#define BATCH_BYTES_MAX (HEAD_BYTES_MAX - MIB) /* which must fit a message to the successors */
#define RECEIPT_BYTES_MAX MIB                  /* of a batch and the reply that travels with it */
#define MAP_WAIT_NS SECONDS(1) /* for the map that a caller has and this server has not */

struct job {
    op_handler *handler;
    const void *request;
    bool to_change; /* known to need a partition that takes changes */
    bool once;
    bool first; /* runs before the partition is open */
    bool by_receipts, has_sequel;
};

struct op_service {
    struct engine *engine;
    op_handler *handler;
};

static int await_turn(struct run *run, const struct job *job)
{
    struct term *term = run->term;
    for (;;) {
        if (run->term_number && term->number != run->term_number)
            return -ERR_NOT_PRIMARY;
        int error = partition_await(term->partition, job->to_change);
        if (error)
            return error;
        if (!run->term_number)
            run->term_number = term->number;
        if (term->number != run->term_number)
            return -ERR_NOT_PRIMARY;
        if (term->open || job->first)
            return 0;
        error = waitq_wait(term->engine->env, &term->changed, NEVER);
        if (error)
            return error;
    }
}

static int recall_leases(void *argument)
{
    struct run *run = argument;
    struct engine *engine = run->op.engine;
    return engine->hooks.leases.recall(engine, (void *)run->lease_changes->data,
                                       run->lease_changes->len);
}

/* A refusal is kept too: a late copy of the request must not succeed after it. */
static void stage_retry_record(struct run *run, int result)
{
    Pb__RetryRecord record = retry_record(&run->op, result, span_of_bytes(run->found.reply));
    record.needs_disk = run->found.needs_disk;
    retry_stage(&run->op, run->op.route->client, run->op.route->slot, &record);
}

static void submit(struct run *run)
{
    if (!overlay_count(run->staged))
        return;
    g_assert(run->term->number == run->term_number);
    struct partition *partition = run->term->partition;
    uint64_t position = run->op.unawaited ? partition_submit_unhurried(partition, run->staged)
                                          : partition_submit(partition, run->staged);
    run_keep_marks(run, position);
    for (guint i = 0; i < run->on_submit->len; i++) {
        struct callback *callback = &g_array_index(run->on_submit, struct callback, i);
        callback->function(callback->argument);
    }
}

/* Returns whether the request has run before, and if so sets its result and reply. */
static bool replay(struct run *run, int *result)
{
    const Pb__Route *route = run->op.route;
    Pb__RetryRecord *record;
    *result = retry_load(&run->op, route->client, route->slot, &record);
    if (*result)
        return *result != -ENOENT;
    if (record->sequence < route->sequence)
        return false;

    *result = record->sequence == route->sequence ? -(int)record->error : -ERR_SUPERSEDED;
    run->found.reply = g_bytes_new(record->reply.data, record->reply.len);
    run->found.needs_disk = record->needs_disk;
    return true;
}

static int run_handler(struct run *run, const struct job *job)
{
    struct op *op = &run->op;
    const struct engine_hooks *hooks = &op->engine->hooks;
    int result = op->route->snapshot ? hooks->history.check_route(op) : 0;
    if (!result && job->once)
        result = hooks->leases.check_fence(op);
    if (!result && op->call)
        result = hooks->guard(op);
    if (!result)
        result = job->handler(op, job->request);
    if (!result)
        result = run->op.failure;
    if (!result && op->route->snapshot && overlay_count(run->staged))
        result = -EROFS;
    if (!result && !op_is_forced(op) && op_staged_bytes(op) > BATCH_BYTES_MAX)
        result = -E2BIG;
    return !result && run->op.changes_inodes ? hooks->history.allow_changes(op) : result;
}

/* One run. Does not wait. Gives -ERR_RUN_AGAIN to run again, after run->found.wait if it is set. */
static int attempt(struct run *run, struct job *job)
{
    struct op *op = &run->op;
    int result;
    run_reset(run);
    op->time_ns = env_wall(op->engine->env);
    job->by_receipts = false;
    if (job->once && replay(run, &result))
        return result;

    result = run_handler(run, job);
    if (result == -ERR_RUN_AGAIN)
        return result;
    job->has_sequel = op->has_sequel || (op->transaction && job->once);
    if (result) {
        run_reset(run);
    } else {
        run_stage_ids(run);
        if (overlay_count(run->staged) && !job->to_change) {
            job->to_change = true;
            return -ERR_RUN_AGAIN;
        }
        if (run_meets_leases(run))
            return op_wait_for(op, recall_leases, run);
    }
    if (job->once)
        stage_retry_record(run, result);
    job->by_receipts =
        op->route->takes_receipts && overlay_count(run->staged) &&
        op_staged_bytes(op) + span_of_bytes(run->found.reply).size <= RECEIPT_BYTES_MAX;
    submit(run);
    return result;
}

static bool answer_by_receipts(struct run *run, int result)
{
    struct op *op = &run->op;
    struct rpc_call *call = (struct rpc_call *)op->call;
    uint64_t now_ns = env_now(op->engine->env);
    Pb__Envelope reply = rpc_draft_reply(call, result, span_of_bytes(run->found.reply));
    struct asker asker = {op->route->client, call->role == ROLE_SERVER ? op->route->metaserver : 0};
    run->answered = partition_answer(run->term->partition, asker, &reply, run->found.needs_disk);
    if (run->answered)
        rpc_answered_by_receipts(call, result, run->found.needs_disk ? 0 : now_ns);
    return run->answered;
}

/* The client's word counts only for what it is told itself, so a false one misleads nobody else. */
static bool client_has_proof(const struct run *run, const Pb__Stamp *stamp)
{
    const Pb__Proven *proven = run->op.route->proven;
    return proven && proven->epoch == stamp->epoch &&
           (run->found.needs_disk ? proven->durable : proven->replicated) >= stamp->position;
}

/* Returns 0 with the handler's result in *result, or why the op was given up. */
static int execute(struct run *run, struct job job, int *result, Pb__Stamp *stamp)
{
    struct partition *partition = run->term->partition;
    for (;;) {
        int error = await_turn(run, &job);
        if (error)
            return error;
        g_assert(!run->term->in_run); /* or a handler has waited */
        run->term->in_run = true;
        *result = attempt(run, &job);
        run->term->in_run = false;
        if (*result != -ERR_RUN_AGAIN)
            break;
        error = run->found.wait ? run->found.wait(run->found.wait_argument) : 0;
        if (error)
            return error;
    }

    if (run->op.unawaited)
        return 0;
    if (run->op.call) /* The arena holds what the reply was made from. */
        rpc_charge(run->op.call, 3 * span_of_bytes(run->found.reply).size);
    stamp->epoch = partition_epoch(partition);
    stamp->position = partition_position(partition);
    stamp->lease_generation = run->found.lease_generation;
    stamp->map_version = router_map(run->op.engine->router)->pb->version;
    if (job.has_sequel)
        partition_want_acks(partition, stamp->position, run->found.needs_disk);
    if (job.by_receipts && answer_by_receipts(run, *result))
        return 0;
    if (!job.to_change && client_has_proof(run, stamp))
        return 0;
    int error = run->found.needs_disk || job.first
                    ? partition_await_durable(partition, run->term_number, stamp->position, true)
                    : partition_await_replicated(partition, run->term_number, stamp->position);
    return error || !job.to_change ? error : partition_await_copies(partition, run->term_number);
}

static int run_own_job(struct engine *engine, uint32_t partition, struct job job)
{
    static const Pb__Route no_route = PB__ROUTE__INIT;
    struct term *term = term_of(engine, partition);
    if (!term)
        return -ERR_NOT_PRIMARY;

    struct run run;
    Pb__Stamp stamp;
    int result;
    run_init(&run, term, &no_route, NULL);
    run.term_number = job.first ? term->number : 0;
    int error = execute(&run, job, &result, &stamp);
    run_destroy(&run);
    return error ? error : result;
}

int op_run(struct engine *engine, uint32_t partition, op_handler *handler, const void *request)
{
    return run_own_job(engine, partition, (struct job){handler, request, .to_change = true});
}

int op_run_first(struct engine *engine, uint32_t partition, op_handler *handler,
                 const void *request)
{
    struct job job = {handler, request, .to_change = true, .first = true};
    return run_own_job(engine, partition, job);
}

static int redirect(struct engine *engine, struct rpc_call *call)
{
    const struct map *map = router_map(engine->router);
    call->stamp = (Pb__Stamp)PB__STAMP__INIT;
    call->stamp.map_version = map ? map->pb->version : 0;
    bool newer = call->stamp.map_version > call->route->map_version;
    return rpc_respond_packed(call, -ERR_NOT_PRIMARY, span_of(NULL, 0), newer ? map->packed : NULL);
}

int op_answer(struct engine *engine, struct rpc_call *call, op_handler *handler,
              const void *request)
{
    const Pb__Route *route = call->route;
    bool once = call->method->once;
    if (!route || (once && !retry_route_is_valid(route)))
        return rpc_refuse(call, -EINVAL, "the %s request has no valid route", call->method->name);
    if (once && route->snapshot)
        return rpc_refuse(call, -EROFS, "a snapshot cannot be changed");
    if (router_await_map(engine->router, MAX(route->map_version, 1),
                         env_after(engine->env, MAP_WAIT_NS)))
        return redirect(engine, call);
    struct term *term = term_of(engine, route->partition);
    if (!term)
        return rpc_refuse(call, -EINVAL, "there is no partition %u", route->partition);

    struct run run;
    int result;
    run_init(&run, term, route, call->data);
    run.op.call = call;
    struct job job = {handler, request, .to_change = once, .once = once};
    if (execute(&run, job, &result, &call->stamp))
        result = redirect(engine, call);
    else if (!run.answered)
        rpc_respond_packed(call, result, span_of_bytes(run.found.reply), NULL);
    run_destroy(&run);
    return result;
}

static int serve(void *context, struct rpc_call *call)
{
    const struct op_service *service = context;
    return op_answer(service->engine, call, service->handler, call->body);
}

void op_serve(struct engine *engine, const struct rpc_method *method, op_handler *handler)
{
    struct op_service *service = engine_alloc(engine, sizeof *service);
    *service = (struct op_service){engine, handler};
    rpc_serve(engine->rpc, method, serve, service);
}
