/*
 * PLANNING -> PREPARING -> VOTED -> DECIDED -> FINISHED, and back to PLANNING by an abort. A
 * transaction that hands its other part over (handed.c) goes from PLANNING straight to DECIDED.
 *
 * What a failure leaves:
 *
 * - Before the decision: locks in this server's memory, which end with it, and prepared records.
 *   Their partitions ask (resolve.c), and are told that the transaction is unknown, so they abort.
 * - With the decision submitted and not replicated: whatever the next primary has. The participants
 *   are told nothing, and ask that one.
 * - After that: a change that happens whoever fails. A participant that misses the notice asks.
 * - A power cut: each partition may have lost its part. If the decision is left anywhere, the lost
 *   parts are redone from it (recovery.c); if not, the transaction never happened. A durable one
 *   has lost no prepare, and no participant hears of its decision until that is on disk.
 */
#include "metaserver/commit/coordinator.h"

#include "metaserver/commit/intent.h"
#include "metaserver/partition/retry.h"

#define PREPARE_TIMEOUT_NS SECONDS(5) /* then the locks are dropped for a while */
#define DECIDE_TIMEOUT_NS SECONDS(10) /* after the votes; then the participants may abort */
#define INTENTS_TO_HAND_MAX 32768     /* with more kept, a partition waits for prepares again */
#define BACKOFF_FIRST_NS MICROSECONDS(500)
#define BACKOFF_LAST_NS MILLISECONDS(100)

static void advance(struct commit *commit, enum commit_stage from, enum commit_stage to)
{
    g_assert(commit->stage == from);
    commit->stage = to;
}

/* ---- Planning ---- */

Pb__Part *proposal_part(const struct proposal *proposal, struct op *op, uint32_t partition)
{
    const struct engine *engine = op->engine;
    size_t count = 0;
    for (guint i = 0; i < proposal->steps->len; i++)
        count += id_partition(step_subject(engine, proposal->steps->pdata[i])) == partition;

    Pb__Part *part = op_new_message(op, &pb__part__descriptor);
    part->partition = partition;
    part->steps = op_alloc(op, (count + 1) * sizeof(Pb__Step *));
    part->escrows = op_alloc(op, (count + 1) * sizeof(Pb__Step *));
    for (guint i = 0; i < proposal->steps->len; i++) {
        Pb__Step *step = proposal->steps->pdata[i];
        if (id_partition(step_subject(engine, step)) != partition)
            continue;
        if (commits_of(engine)->kinds[step->kind_case].finish)
            part->escrows[part->n_escrows++] = step;
        else
            part->steps[part->n_steps++] = step;
    }
    g_assert(!part->n_escrows || (proposal->durable && partition != op->partition));
    return part;
}

static Pb__Transaction transaction_of(const struct commit *commit, const struct op *op)
{
    Pb__Transaction transaction = PB__TRANSACTION__INIT;
    transaction.id = env_random(commit->engine->env) | 1;
    transaction.coordinator = op->partition;
    transaction.time_ns = op->time_ns;
    transaction.began_ns = commit->began_ns;
    transaction.client = op->route->client;
    transaction.slot = op->route->slot;
    return transaction;
}

static Pb__Transaction *new_transaction(const struct commit *commit, struct op *op,
                                        const struct proposal *proposal)
{
    Pb__Transaction transaction = transaction_of(commit, op);
    transaction.durable = proposal->durable;
    transaction.parts = op_alloc(op, proposal->steps->len * sizeof(Pb__Part *));
    for (guint i = 0; i < proposal->steps->len; i++) {
        uint32_t partition = id_partition(step_subject(commit->engine, proposal->steps->pdata[i]));
        if (partition != op->partition && !transaction_part(&transaction, partition))
            transaction.parts[transaction.n_parts++] = proposal_part(proposal, op, partition);
    }
    if (!transaction.durable)
        transaction.coordinator_epoch = partition_epoch(op_term(op)->partition);
    return message_copy(&transaction);
}

/* ---- Preparing ---- */

static void ask_to_prepare(void *argument)
{
    struct participant *participant = argument;
    const struct commit *commit = participant->commit;
    struct engine *engine = commit->engine;
    Pb__Transaction theirs = *commit->transaction;
    theirs.parts = &participant->part;
    theirs.n_parts = 1;
    Pb__PrepareRequest body = PB__PREPARE_REQUEST__INIT;
    body.transaction = &theirs;
    body.own_leases = commit->call->route->own_leases;
    body.n_own_leases = commit->call->route->n_own_leases;

    struct routed_request request = {&method_prepare, participant->part->partition, &body,
                                     .timeout_ns = PREPARE_TIMEOUT_NS,
                                     .receipts_to = membership_id(engine->membership)};
    participant->result = router_call(engine->router, &request, &participant->reply);
    if (participant->result)
        return;
    const Pb__Part *prepared = ((const Pb__PrepareReply *)participant->reply.body)->part;
    if (!prepared || prepared->n_steps != participant->part->n_steps ||
        prepared->n_escrows != participant->part->n_escrows)
        participant->result = -EPROTO;
    /* The decision must meet every fence that the participant has heard of. */
    else if (router_await_map(engine->router, participant->reply.stamp.map_version,
                              env_after(engine->env, PREPARE_TIMEOUT_NS)))
        participant->result = -EAGAIN;
}

static int collect_votes(void *argument)
{
    struct commit *commit = argument;
    struct env *env = commit->engine->env;
    struct fiber_group group = {0};
    for (size_t i = 0; i < commit->transaction->n_parts; i++)
        fiber_group_spawn(env, &group, ask_to_prepare, &commit->participants[i]);

    /* The locks keep what it builds on from changing again. */
    int error = commit->must_sync ? term_sync(commit->term) : 0;
    fiber_group_join(env, &group);
    advance(commit, COMMIT_PREPARING, COMMIT_VOTED);
    commit->decide_by_ns = NEVER; /* Escrows hold nobody up. */
    for (size_t i = 0; i < commit->transaction->n_parts; i++)
        if (commit->transaction->parts[i]->n_steps)
            commit->decide_by_ns = env_after(env, DECIDE_TIMEOUT_NS);
    return error;
}

int commit_prepare(struct commit *commit, struct op *op, const struct proposal *proposal)
{
    advance(commit, COMMIT_PLANNING, COMMIT_PREPARING);
    Pb__Transaction *transaction = commit->transaction = new_transaction(commit, op, proposal);
    commit->term = op_term(op);
    commit->needs_disk = proposal->needs_disk;
    commit->must_sync = transaction->n_parts && !transaction->durable && !foundations_fit(op);
    commit->participants = g_new0(struct participant, transaction->n_parts + 1);
    for (size_t i = 0; i < transaction->n_parts; i++)
        commit->participants[i] = (struct participant){commit, transaction->parts[i]};

    g_hash_table_insert(commits_of(op->engine)->undecided, &transaction->id, commit);
    intents_lock(commit->term, transaction, proposal_part(proposal, op, op->partition));
    return op_wait_for(op, collect_votes, commit);
}

/* ---- Voted ---- */

void commit_resume(const struct commit *commit, struct op *op)
{
    g_assert(commit->stage == COMMIT_PLANNING || commit->stage == COMMIT_VOTED);
    if (commit->stage == COMMIT_VOTED) {
        op->transaction = commit->transaction->id;
        op->began_ns = commit->began_ns;
    }
}

/* A refusal is the call's result only if no step went untried and nothing was guessed wrong. */
static int weigh_refusals(const struct commit *commit)
{
    int refusal = 0;
    for (size_t i = 0; i < commit->transaction->n_parts; i++) {
        const struct participant *participant = &commit->participants[i];
        if (participant->result == -ERR_MISMATCH)
            return -ERR_MISMATCH;
        if (participant->result == -EAGAIN || (participant->result && !participant->reply.answered))
            refusal = -EAGAIN;
        else if (!refusal)
            refusal = participant->result;
    }
    return refusal;
}

/* What its handler waits for, such as the count of a quota, may wait for a participant. So after a
 * while those are told that it has aborted. */
static bool is_overdue(const struct commit *commit)
{
    return commit->stage == COMMIT_VOTED && env_now(commit->engine->env) > commit->decide_by_ns;
}

/* Reads no clock, so it gives the same all through a run. */
static int weigh_votes(const struct commit *commit)
{
    g_assert(commit->stage == COMMIT_VOTED);
    const struct map *map = router_map(commit->engine->router);
    int error = weigh_refusals(commit);
    /* A participant that may have lost its prepare has dropped its locks with it. */
    for (size_t i = 0; !error && i < commit->transaction->n_parts; i++) {
        const Pb__Part *part = commit_vote(commit, i)->part;
        const Pb__Partition *partition = map_partition(map, part->partition);
        if (!partition || partition->cut_epoch > part->epoch)
            error = -EAGAIN;
    }
    return error;
}

int commit_check_votes(const struct commit *commit)
{
    return is_overdue(commit) ? -EAGAIN : weigh_votes(commit);
}

/* ---- Deciding ---- */

struct decision {
    struct commit *commit;
    Pb__Outcome outcome;
    Pb__Transaction transaction;
};

static void on_decided(void *argument)
{
    struct decision *decision = argument;
    struct commit *commit = decision->commit;
    bool handed = decision->transaction.handed;
    advance(commit, handed ? COMMIT_PLANNING : COMMIT_VOTED, COMMIT_DECIDED);
    commit->decision = message_copy(&decision->outcome);
    if (!handed && !commit->needs_disk)
        term_unlock(commit->term, commit->transaction->id);
}

/* The coordinator's part is the last. */
static void stage_decision(struct op *op, struct decision *decision)
{
    Pb__Transaction *transaction = &decision->transaction;
    transaction->generation = op_generation(op);
    decision->outcome.id = transaction->id;
    decision->outcome.committed = transaction;
    decision->outcome.coordinator_epoch = partition_epoch(op_term(op)->partition);
    if (transaction->n_parts > 1) {
        intent_stage(op, KEY_COMMITTED, transaction);
        foundations_offer(op, transaction);
    }
    op_on_submit(op, on_decided, decision);
}

static Pb__Part *without_steps(struct op *op, const Pb__Part *part)
{
    Pb__Part *bare = op_alloc(op, sizeof *bare);
    *bare = *part;
    bare->n_steps = bare->n_escrows = 0;
    return bare;
}

static Pb__RetryRecord *retry_with(struct op *op, const void *reply)
{
    g_autoptr(GBytes) packed = message_pack(reply);
    Pb__RetryRecord *retry = op_alloc(op, sizeof *retry);
    *retry = retry_record(op, 0, op_copy(op, span_of_bytes(packed)));
    return retry;
}

void commit_alone(const struct commit *commit, struct op *op, Pb__Part *own, const void *reply)
{
    Pb__Transaction transaction = transaction_of(commit, op);
    intent_place_part(op, own);
    transaction.parts = &own;
    transaction.n_parts = 1;
    transaction.retry = retry_with(op, reply);
    transaction.generation = op_generation(op);
    foundations_offer(op, &transaction);
}

bool commit_may_hand_over(const struct commit *commit, struct op *op, uint32_t partition)
{
    const struct map *map = router_map(op->engine->router);
    const Pb__Metaserver *primary = map_primary(map, partition);
    return commit->stage == COMMIT_PLANNING && partition != op->partition && map->upgraded &&
           primary && primary->up &&
           g_tree_nnodes(intents_of(op_term(op))->committed) < INTENTS_TO_HAND_MAX;
}

int commit_hand_over(struct commit *commit, struct op *op, Pb__Part *own, Pb__Part *theirs,
                     const void *reply)
{
    struct decision *decision = op_alloc(op, sizeof *decision);
    *decision = (struct decision){commit, PB__OUTCOME__INIT, transaction_of(commit, op)};
    Pb__Transaction *transaction = &decision->transaction;
    int error = foundations_collect(op, &transaction->foundations, &transaction->n_foundations);
    if (error)
        return error;
    intent_place_part(op, own);
    transaction->id = step_subject(op->engine, theirs->steps[0]);
    transaction->handed = op->has_sequel = true;
    transaction->leased = op->route->wants_leases;
    transaction->parts = op_alloc(op, 2 * sizeof(Pb__Part *));
    transaction->parts[transaction->n_parts++] = theirs;
    transaction->parts[transaction->n_parts++] = own;
    transaction->retry = retry_with(op, reply);
    stage_decision(op, decision);
    return 0;
}

static int gather_foundations(const struct commit *commit, struct op *op, Pb__Transaction *into)
{
    int error = foundations_collect(op, &into->foundations, &into->n_foundations);
    for (size_t i = 0; !error && i < commit->transaction->n_parts; i++) {
        const Pb__PrepareReply *vote = commit_vote(commit, i);
        foundations_join(op, &into->foundations, &into->n_foundations, vote->foundations,
                         vote->n_foundations);
    }
    return error;
}

int commit_decide(struct commit *commit, struct op *op, Pb__Part *own, const void *reply)
{
    g_assert(weigh_votes(commit) == 0);
    g_assert(commit->transaction->durable || (own && reply));
    if (!own)
        own = op_new_message(op, &pb__part__descriptor);
    intent_place_part(op, own);

    struct decision *decision = op_alloc(op, sizeof *decision);
    *decision = (struct decision){commit, PB__OUTCOME__INIT, *commit->transaction};
    Pb__Transaction *transaction = &decision->transaction;
    size_t participants = transaction->n_parts++;
    transaction->parts = op_alloc(op, transaction->n_parts * sizeof(Pb__Part *));
    for (size_t i = 0; i < transaction->n_parts; i++) {
        Pb__Part *part = i < participants ? commit_vote(commit, i)->part : own;
        transaction->parts[i] = transaction->durable ? without_steps(op, part) : part;
    }
    int error =
        participants && !transaction->durable ? gather_foundations(commit, op, transaction) : 0;
    if (error)
        return error;
    transaction->retry = transaction->durable ? NULL : retry_with(op, reply);
    op->changes_inodes = true; /* though it stages none */
    if (commit->needs_disk)
        op_need_disk(op);
    stage_decision(op, decision);
    return 0;
}

bool commit_is_undecided(struct engine *engine, uint64_t id)
{
    const struct commit *commit = g_hash_table_lookup(commits_of(engine)->undecided, &id);
    return commit && !is_overdue(commit);
}

/* ---- Finishing, either way ---- */

/* Sent once: a participant that misses it asks by itself. */
static void send_notice(struct engine *engine, uint32_t partition, const Pb__Outcome *outcome)
{
    const struct map *map = router_map(engine->router);
    const Pb__Metaserver *primary = map_primary(map, partition);
    if (!primary)
        return;
    Pb__Route route = PB__ROUTE__INIT;
    route.partition = partition;
    route.map_version = map->pb->version;
    rpc_notify(engine->rpc, rpc_dial(engine->rpc, primary->address, LANE_CONTROL),
               &(struct rpc_request){.method = &method_finish, .body = outcome, .route = &route});
}

/* With no `outcome`, the participants are left to ask for it. */
static void end_try(struct commit *commit, const Pb__Outcome *outcome)
{
    Pb__Transaction *transaction = commit->transaction;
    for (size_t i = 0; i < transaction->n_parts; i++) {
        struct participant *participant = &commit->participants[i];
        if (outcome && (!participant->result || !participant->reply.answered))
            send_notice(commit->engine, participant->part->partition, outcome);
        rpc_reply_clear(&participant->reply);
    }
    term_unlock(commit->term, transaction->id);
    g_hash_table_remove(commits_of(commit->engine)->undecided, &transaction->id);
    g_clear_pointer(&commit->participants, g_free);
    g_clear_pointer(&commit->transaction, message_free);
    g_clear_pointer(&commit->decision, message_free);
}

void commit_abort(struct commit *commit)
{
    if (commit->stage == COMMIT_PLANNING)
        return;
    advance(commit, COMMIT_VOTED, COMMIT_PLANNING);
    Pb__Outcome aborted = PB__OUTCOME__INIT;
    aborted.id = commit->transaction->id;
    end_try(commit, &aborted);
}

int commit_back_off(void *argument)
{
    struct commit *commit = argument;
    struct env *env = commit->engine->env;
    commit_abort(commit);
    commit->backoff_ns = CLAMP(2 * commit->backoff_ns, BACKOFF_FIRST_NS, BACKOFF_LAST_NS);
    return fiber_sleep(env, env_random(env) % commit->backoff_ns);
}

static void finish(struct commit *commit, bool is_replicated)
{
    advance(commit, COMMIT_DECIDED, COMMIT_FINISHED);
    if (commit->decision->committed->handed) {
        if (is_replicated)
            send_notice(commit->engine, id_partition(commit->decision->id), commit->decision);
        g_clear_pointer(&commit->decision, message_free);
        return;
    }
    /* Nothing redoes a durable transaction, so its decision must be on disk before it is told. */
    bool is_final = is_replicated && (commit->needs_disk || !commit->transaction->durable);
    end_try(commit, is_final ? commit->decision : NULL);
}

int commit_answer(struct commit *commit, struct engine *engine, struct rpc_call *call,
                  op_handler *handler, const void *request)
{
    *commit = (struct commit){engine, call, COMMIT_PLANNING, MAX(env_wall(engine->env), 1)};
    int result = op_answer(engine, call, handler, request);
    if (commit->stage == COMMIT_DECIDED)
        finish(commit, result == 0);
    else
        commit_abort(commit);
    return result;
}
