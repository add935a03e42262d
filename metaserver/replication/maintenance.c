/*
 * One fiber keeps the store in repair. It scrubs it, has other copies refill what was damaged, and
 * gives the room of deleted keys back to the disk.
 */
#include <errno.h>

#include "base/log.h"
#include "format/chunk.h"
#include "metaserver/replication/state.h"

#define ROUND_NS SECONDS(1)
#define AFTER_FAILURE_NS SECONDS(5)
#define SCRUB_RESTS 7 /* after each step of a periodic pass, each as long as the step */

#define COMPACTION_RESTS 4
#define QUIET_ROUNDS 3
#define DELETES_MIN 256
#define BYTES_PER_DELETE KIB /* a guess at the room that one frees */

/* ---- Scrubbing ---- */

static void begin_pass(struct maintenance *maintenance, unsigned rests)
{
    maintenance->scrubbing = true;
    maintenance->rests = rests;
    maintenance->step = maintenance->step_ns = 0;
}

static bool pass_is_due(const struct replication *replication)
{
    guint64 period_ns = replication->config->scrub_period_ns;
    const char *tuned =
        replication->map ? map_setting(replication->map, SETTING_SCRUB_PERIOD) : NULL;
    if (tuned)
        g_ascii_string_to_unsigned(tuned, 10, 0, UINT64_MAX, &period_ns, NULL);
    return !replication->maintenance.scrubbing &&
           env_now(replication->env) - replication->maintenance.scrubbed_ns >=
               MAX(period_ns, ROUND_NS);
}

static uint32_t count_holes(const struct replication *replication)
{
    uint32_t holes = 0;
    for (uint32_t i = 0; i < replication->partition_count; i++)
        holes += replication->partitions[i].copy->holes.length;
    return holes;
}

/* Nothing reads the journal or the store's log while the server runs, so a pass does not check
 * them, but makes them needless. A start has just read both. */
static int64_t take_step(struct replication *replication, uint64_t step)
{
    struct store *store = replication->store;
    if (!step && replication->maintenance.scrubbed && !store->trouble && !store->unreadable &&
        store_await_checkpoint(store) == 0)
        store->env->ops->store_compact(store->env, false); /* which fails on damage */
    return store_check(store, step);
}

static void scrub_some(struct replication *replication)
{
    struct maintenance *maintenance = &replication->maintenance;
    struct env *env = replication->env;
    Pb__StoreScrubReply *figures = &maintenance->figures;
    uint64_t began_ns = env_now(env), flaws = replication->store->flaws, pass = figures->pass;
    int64_t bytes = take_step(replication, maintenance->step++);
    if (figures->running)
        figures->damaged_ranges += replication->store->flaws - flaws;
    if (figures->pass != pass || bytes == -ECANCELED)
        return;

    if (bytes >= 0) {
        figures->checked_bytes += figures->running ? bytes : 0;
        maintenance->step_ns = env_after(env, maintenance->rests * (env_now(env) - began_ns));
        return;
    }
    maintenance->scrubbed = bytes == -ERR_END;
    maintenance->scrubbing = !maintenance->scrubbed;
    maintenance->scrubbed_ns = env_now(env);
    if (!maintenance->scrubbed) {
        log_error(env, "cannot scrub the store: %s", g_strerror((int)-bytes));
        maintenance->step = 0;
        maintenance->step_ns = env_after(env, AFTER_FAILURE_NS);
    }
    if (figures->running && !maintenance->scrubbed)
        figures->failure = (char *)g_strerror((int)-bytes);
    figures->running = false;
}

static int serve_scrub(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    struct maintenance *maintenance = &replication->maintenance;
    const Pb__StoreScrubRequest *request = call->body;
    if (request->pass && request->pass != maintenance->figures.pass) {
        pb__store_scrub_reply__init(&maintenance->figures);
        maintenance->figures.pass = request->pass;
        maintenance->figures.damaged_ranges = count_holes(replication);
        maintenance->figures.running = replication->store->is_open;
        if (!maintenance->figures.running)
            maintenance->figures.failure = "its store cannot be opened";
        begin_pass(maintenance, 0);
        waitq_wake_all(&maintenance->wake);
    }
    return rpc_respond(call, &maintenance->figures, NULL);
}

/* ---- Giving room back ---- */

/* LevelDB drops deleted keys only as new ones push them down, and a full disk takes no new ones. */
static bool compaction_is_due(struct replication *replication)
{
    struct maintenance *maintenance = &replication->maintenance;
    const struct store *store = replication->store;
    maintenance->quiet_rounds =
        store->batches == maintenance->batches ? maintenance->quiet_rounds + 1 : 0;
    maintenance->batches = store->batches;
    if (store->trouble || env_now(store->env) < maintenance->compaction_ns)
        return false;
    if (store->short_of_space)
        return store->deletes || (!maintenance->compaction_ns && store_has_half_its_reserve(store));
    return maintenance->quiet_rounds >= QUIET_ROUNDS && store->deletes >= DELETES_MIN &&
           2 * store->deletes * BYTES_PER_DELETE >= store->env->ops->store_bytes(store->env);
}

static void compact(struct replication *replication)
{
    struct env *env = replication->env;
    struct store *store = replication->store;
    uint64_t began_ns = env_now(env), deletes = store->deletes;
    if (store_await_checkpoint(store) == 0 && env->ops->store_compact(env, true) == 0)
        store->deletes -= deletes;
    replication->maintenance.compaction_ns =
        env_after(env, COMPACTION_RESTS * (env_now(env) - began_ns));
}

/* ---- The fiber ---- */

static void make_round(struct replication *replication)
{
    struct maintenance *maintenance = &replication->maintenance;
    refill_all(replication);
    bool any_left = count_holes(replication) > 0;
    store_persist_refills(replication->store);
    if (pass_is_due(replication))
        begin_pass(maintenance, SCRUB_RESTS);
    if (!any_left && compaction_is_due(replication))
        compact(replication);
    maintenance->round_ns = env_after(replication->env, any_left ? tick_ns(replication) : ROUND_NS);
}

static void run_maintenance(void *argument)
{
    struct replication *replication = argument;
    struct maintenance *maintenance = &replication->maintenance;
    struct store *store = replication->store;
    struct env *env = replication->env;
    while (!env_stopping(env)) {
        if (store->suspect)
            begin_pass(maintenance, 0);
        store->suspect = false;
        uint64_t flaws = store->flaws,
                 step_ns = maintenance->scrubbing ? maintenance->step_ns : NEVER;
        if (!store->is_open)
            waitq_wait(env, &maintenance->wake, NEVER);
        else if (env_now(env) >= maintenance->round_ns)
            make_round(replication);
        else if (env_now(env) >= step_ns)
            scrub_some(replication);
        else
            waitq_wait(env, &maintenance->wake, MIN(step_ns, maintenance->round_ns));
        if (store->flaws != flaws)
            maintenance->round_ns = 0;
    }
}

void maintenance_start(struct replication *replication)
{
    pb__store_scrub_reply__init(&replication->maintenance.figures);
    begin_pass(&replication->maintenance, 1);
    rpc_serve(replication->runtime->rpc, &method_scrub_store, serve_scrub, replication);
    fiber_spawn(replication->env, run_maintenance, replication);
}
