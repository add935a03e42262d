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
#define CATCH_UP_POLL_NS MILLISECONDS(2)
#define SCRUB_RESTS 7 /* after each step of a periodic pass, each as long as the step */

#define COMPACTION_RESTS 4
#define QUIET_ROUNDS 3
#define DELETES_MIN 256
#define BYTES_PER_DELETE KIB /* a guess at the room that one frees */

/* ---- Scrubbing ---- */

static void begin_pass(struct mender *mender, unsigned rests)
{
    mender->scrubbing = true;
    mender->rests = rests;
    mender->step = mender->step_ns = 0;
}

static bool pass_is_due(const struct replication *replication)
{
    guint64 period_ns = replication->config->scrub_period_ns;
    const char *tuned =
        replication->map ? map_setting(replication->map, SETTING_SCRUB_PERIOD) : NULL;
    if (tuned)
        g_ascii_string_to_unsigned(tuned, 10, 0, UINT64_MAX, &period_ns, NULL);
    return !replication->mender.scrubbing &&
           env_now(replication->env) - replication->mender.scrubbed_ns >= MAX(period_ns, ROUND_NS);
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
    if (!step && replication->mender.scrubbed && !store->trouble && !store->unreadable &&
        store_await_checkpoint(store) == 0)
        store->env->ops->store_compact(store->env, false); /* which fails on damage */
    return store_check(store, step);
}

static void scrub_some(struct replication *replication)
{
    struct mender *mender = &replication->mender;
    struct env *env = replication->env;
    Pb__StoreScrubReply *figures = &mender->figures;
    uint64_t began_ns = env_now(env), flaws = replication->store->flaws, pass = figures->pass;
    int64_t bytes = take_step(replication, mender->step++);
    if (figures->running)
        figures->damaged_ranges += replication->store->flaws - flaws;
    if (figures->pass != pass || bytes == -ECANCELED)
        return;

    if (bytes >= 0) {
        figures->checked_bytes += figures->running ? bytes : 0;
        mender->step_ns = env_after(env, mender->rests * (env_now(env) - began_ns));
        return;
    }
    mender->scrubbed = bytes == -ENODATA;
    mender->scrubbing = !mender->scrubbed;
    mender->scrubbed_ns = env_now(env);
    if (!mender->scrubbed) {
        log_error(env, "cannot scrub the store: %s", g_strerror((int)-bytes));
        mender->step = 0;
        mender->step_ns = env_after(env, AFTER_FAILURE_NS);
    }
    if (figures->running && !mender->scrubbed)
        figures->failure = (char *)g_strerror((int)-bytes);
    figures->running = false;
}

static int handle_scrub(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    struct mender *mender = &replication->mender;
    const Pb__StoreScrubRequest *request = call->body;
    if (request->pass && request->pass != mender->figures.pass) {
        pb__store_scrub_reply__init(&mender->figures);
        mender->figures.pass = request->pass;
        mender->figures.damaged_ranges = count_holes(replication);
        mender->figures.running = replication->store->is_open;
        if (!mender->figures.running)
            mender->figures.failure = "its store cannot be opened";
        begin_pass(mender, 0);
        waitq_wake_all(&mender->wake);
    }
    return rpc_respond(call, &mender->figures, NULL);
}

/* ---- Refilling ---- */

static int handle_refill(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__RefillRequest *request = call->body;
    if (!partner_admit(replication, request->header))
        return -ESTALE;
    if (!hole_is_valid(request->hole) ||
        !replication_partition(replication, request->hole->partition))
        return -EINVAL;
    g_auto(store_refill_page) refill = {0};
    int error = store_read_refill(replication->store, request, &refill);
    if (error)
        return error;

    Pb__Hole filled = *request->hole;
    filled.from = field_of_span(span_of_bytes(refill.from));
    filled.to = field_of_span(span_of_bytes(refill.to));
    Pb__RefillReply reply = PB__REFILL_REPLY__INIT;
    reply.filled = &filled;
    reply.keys = field_of_span(span_of_bytes(refill.keys));
    return rpc_respond(call, &reply, NULL);
}

static int ask_for_keys(struct partition *partition, struct partner *partner,
                        const struct hole *hole, rpc_reply *reply)
{
    struct replication *replication = partition->replication;
    link_id link = partner_link(partner, method_refill.lane);
    if (!link || !replication->map)
        return -ETIMEDOUT;
    Pb__PeerHeader header = partner_header(partner);
    Pb__Hole wanted = PB__HOLE__INIT;
    wanted.partition = partition->index;
    wanted.from = field_of_span(span_of_bytes(hole->from));
    wanted.to = field_of_span(span_of_bytes(hole->to));
    Pb__RefillRequest request = PB__REFILL_REQUEST__INIT;
    request.header = &header;
    request.hole = &wanted;
    request.epoch = partition->copy->epoch;
    request.position = partition->copy->position;
    return rpc_call(replication->runtime->rpc, link,
                    &(struct rpc_request){&method_refill, &request}, replication->config->lease_ns,
                    reply);
}

/* Any copy will do whose keys are of this one's history, whether it is in sync or not. While a loss
 * is being accepted, so will any that has had a batch. */
static int refill_from(struct partition *partition, struct partner *partner,
                       const struct hole *hole, bool accepting)
{
    struct replication *replication = partition->replication;
    struct env *env = replication->env;
    if (env_now(env) < partner->no_refills_until_ns)
        return -ETIMEDOUT;
    g_auto(rpc_reply) reply = {0};
    int error = ask_for_keys(partition, partner, hole, &reply);
    if (error && !reply.answered)
        partner->no_refills_until_ns = env_after(env, ROUND_NS);
    if (error)
        return error;

    const Pb__RefillReply *answer = reply.body;
    g_auto(record) keys = {0};
    if (!hole_is_valid(answer->filled) || record_unpack(&keys, span_of_field(answer->keys)) != 0)
        return -EBADMSG;
    struct span from = span_of_field(answer->filled->from), to = span_of_field(answer->filled->to);
    if (keys.fields->partition != partition->index || !copy_first_hole(partition->copy, from, to))
        return -EBADMSG;
    uint64_t deadline_ns = env_after(env, tick_ns(replication));
    while (!error && partition->copy->position < keys.fields->position && partition->leader &&
           env_now(env) < deadline_ns)
        error = fiber_sleep(env, CATCH_UP_POLL_NS);
    bool will_do = copy_continues(partition->copy, keys.fields->epoch, keys.fields->position) ||
                   (accepting && keys.fields->position);
    if (error || partition->copy->partial || !will_do)
        return error ?: -ESTALE;
    return store_refill(replication->store, partition->copy, from, to, keys.fields);
}

/* Fills some of the hole. Gives -ENODATA if each in-sync copy has said that it cannot. */
static int refill_hole(struct partition *partition, const struct hole *hole, bool accepting)
{
    struct replication *replication = partition->replication;
    if (!partition->copy->position) {
        g_autoptr(GBytes) from = g_bytes_ref(hole->from), to = g_bytes_ref(hole->to);
        return store_refill(replication->store, partition->copy, span_of_bytes(from),
                            span_of_bytes(to), &(Pb__Record)PB__RECORD__INIT);
    }
    struct copy_set in_sync = partition->copies, asked = in_sync;
    struct copy_set wanted = partition_wanted(partition);
    for (size_t i = 0; i < wanted.count; i++)
        copy_set_add(&asked, wanted.ids[i]);

    int result = copy_set_has(&in_sync, replication->id) ? -ENODATA : -EAGAIN;
    for (size_t i = 0; i < asked.count; i++) {
        if (asked.ids[i] == replication->id)
            continue;
        int error = refill_from(partition, partner_of(replication, asked.ids[i]), hole, accepting);
        if (!error)
            return 0;
        if (i < in_sync.count && error != -ENODATA && error != -ERR_UNKNOWN_METHOD)
            result = -EAGAIN;
    }
    return result;
}

static void refill_copy(struct partition *partition, bool accepting)
{
    struct replication *replication = partition->replication;
    struct copy *copy = partition->copy;
    bool hopeless = true;
    for (guint at = 0; at < copy->holes.length;) {
        if (!replication->map || copy->partial ||
            (store_is_behind(replication->store) && !accepting))
            return;
        int error = refill_hole(partition, g_queue_peek_nth(&copy->holes, at), accepting);
        hopeless &= !error || error == -ENODATA;
        at += error != 0;
    }
    bool stranded = copy->holes.length && (hopeless || copy->stranded);
    if (stranded && !copy->stranded)
        log_error(replication->env, "partition %u is damaged, and no other copy has those keys",
                  partition->index);
    copy->stranded = stranded;
    waitq_wake_all(&replication->changed);
    steward_review_soon(partition);
}

/* With the operator's leave, holes are filled from copies of another age, or else count as they
 * are. */
static void accept_holes(struct replication *replication)
{
    struct store *store = replication->store;
    if (!store_may_accept_loss(store))
        return;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        if (!partition->copy->stranded)
            continue;
        log_warning(replication->env, "partition %u goes on with what is left of its keys", i);
        refill_copy(partition, true);
        copy_clear_holes(partition->copy);
        steward_review_soon(partition);
    }
    store->damage_is_stale = true;
    if (store_settle_damage(store) == 0)
        store_end_accepting_loss(store);
}

static void refill_all(struct replication *replication)
{
    bool any_stranded = false;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        if (partition->copy->holes.length)
            refill_copy(partition, false);
        any_stranded |= partition->copy->stranded;
    }
    if (any_stranded)
        accept_holes(replication);
}

/* ---- Giving room back ---- */

/* LevelDB drops deleted keys only as new ones push them down, and a full disk takes no new ones. */
static bool compaction_is_due(struct replication *replication)
{
    struct mender *mender = &replication->mender;
    const struct store *store = replication->store;
    mender->quiet_rounds = store->batches == mender->batches ? mender->quiet_rounds + 1 : 0;
    mender->batches = store->batches;
    if (store->trouble || env_now(store->env) < mender->compaction_ns)
        return false;
    if (store->short_of_space)
        return store->deletes || (!mender->compaction_ns && store_has_half_its_reserve(store));
    return mender->quiet_rounds >= QUIET_ROUNDS && store->deletes >= DELETES_MIN &&
           2 * store->deletes * BYTES_PER_DELETE >= store->env->ops->store_bytes(store->env);
}

static void compact(struct replication *replication)
{
    struct env *env = replication->env;
    struct store *store = replication->store;
    uint64_t began_ns = env_now(env), deletes = store->deletes;
    if (store_await_checkpoint(store) == 0 && env->ops->store_compact(env, true) == 0)
        store->deletes -= deletes;
    replication->mender.compaction_ns =
        env_after(env, COMPACTION_RESTS * (env_now(env) - began_ns));
}

/* ---- The fiber ---- */

static void make_round(struct replication *replication)
{
    struct mender *mender = &replication->mender;
    refill_all(replication);
    bool any_left = count_holes(replication) > 0;
    store_settle_damage(replication->store);
    if (pass_is_due(replication))
        begin_pass(mender, SCRUB_RESTS);
    if (!any_left && compaction_is_due(replication))
        compact(replication);
    mender->round_ns = env_after(replication->env, any_left ? tick_ns(replication) : ROUND_NS);
}

static void run_mender(void *argument)
{
    struct replication *replication = argument;
    struct mender *mender = &replication->mender;
    struct store *store = replication->store;
    struct env *env = replication->env;
    while (!env_stopping(env)) {
        if (store->suspect)
            begin_pass(mender, 0);
        store->suspect = false;
        uint64_t flaws = store->flaws, step_ns = mender->scrubbing ? mender->step_ns : NEVER;
        if (!store->is_open)
            waitq_wait(env, &mender->wake, NEVER);
        else if (env_now(env) >= mender->round_ns)
            make_round(replication);
        else if (env_now(env) >= step_ns)
            scrub_some(replication);
        else
            waitq_wait(env, &mender->wake, MIN(step_ns, mender->round_ns));
        if (store->flaws != flaws)
            mender->round_ns = 0;
    }
}

void mender_start(struct replication *replication)
{
    pb__store_scrub_reply__init(&replication->mender.figures);
    begin_pass(&replication->mender, 1);
    rpc_serve(replication->runtime->rpc, &method_refill, handle_refill, replication);
    rpc_serve(replication->runtime->rpc, &method_scrub_store, handle_scrub, replication);
    fiber_spawn(replication->env, run_mender, replication);
}
