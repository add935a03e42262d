/*
 * A participant that stays prepared asks the coordinator's present primary for the outcome. What
 * that has no record of, and is not working on, can never commit.
 */
#include "metaserver/commit/coordinator.h"
#include "metaserver/commit/intent.h"

#define PERIOD_NS MILLISECONDS(200)
#define ASK_AFTER_NS MILLISECONDS(100) /* prepared for so long, the outcome may have been lost */
#define HURRY_NS MILLISECONDS(10)      /* in place of both, after a change of the map */
#define CALL_TIMEOUT_NS SECONDS(2)

/* ---- The coordinator ---- */

static int tell_outcome(struct op *op, const void *body)
{
    const Pb__OutcomeRequest *request = body;
    struct term *term = op_term(op);
    const struct intent *committed = g_tree_lookup(intents_of(term)->committed, &request->id);
    Pb__Outcome outcome = PB__OUTCOME__INIT;
    outcome.id = request->id;
    outcome.undecided = commit_is_undecided(op->engine, request->id);
    outcome.doubtful =
        !committed && request->coordinator_epoch && debts_cover(term, request->coordinator_epoch);
    outcome.committed = committed ? committed->transaction : NULL;
    if (committed && committed->transaction->durable)
        op_need_disk(op);
    outcome.coordinator_epoch = partition_epoch(term->partition);
    op_reply(op, &outcome);
    return 0;
}

/* ---- The participant ---- */

struct doubt {
    struct term *term;
    uint32_t coordinator;
    Pb__OutcomeRequest question;
};

static void ask_coordinator(void *argument)
{
    g_autofree struct doubt *doubt = argument;
    struct engine *engine = doubt->term->engine;
    g_auto(rpc_reply) reply = {0};
    if (router_ask(engine->router, &method_outcome, doubt->coordinator, &doubt->question,
                   CALL_TIMEOUT_NS, &reply) == 0)
        op_run(engine, doubt->term->index, participant_finish, reply.body);

    struct intent *intent = g_tree_lookup(intents_of(doubt->term)->prepared, &doubt->question.id);
    if (intent)
        intent->asking = false;
}

static bool is_in_a_hurry(const struct engine *engine)
{
    return env_now(engine->env) < commits_of(engine)->hurry_until_ns;
}

static gboolean ask_if_overdue(gpointer id, gpointer value, gpointer context)
{
    struct intent *intent = value;
    struct term *term = context;
    struct env *env = term->engine->env;
    uint64_t patience_ns = is_in_a_hurry(term->engine) ? HURRY_NS : ASK_AFTER_NS;
    if (!intent->asking && env_now(env) >= intent->since_ns + patience_ns) {
        struct doubt doubt = {term, intent->transaction->coordinator, PB__OUTCOME_REQUEST__INIT};
        doubt.question.id = intent->transaction->id;
        doubt.question.coordinator_epoch = intent->transaction->coordinator_epoch;
        intent->asking = true;
        fiber_spawn(env, ask_coordinator, g_memdup2(&doubt, sizeof doubt));
    }
    return FALSE;
}

static int resolve_all(void *engine, uint32_t unused)
{
    bool any = false;
    struct term *term;
    for (uint32_t index = 0; (term = term_of(engine, index)); index++) {
        any |= term->number && g_tree_nnodes(intents_of(term)->prepared);
        if (term->open)
            g_tree_foreach(intents_of(term)->prepared, ask_if_overdue, term);
    }
    return any ? TASK_AGAIN : 0;
}

static int hurry(void *engine, uint32_t unused)
{
    resolve_all(engine, TASK_SERVER);
    return is_in_a_hurry(engine) ? TASK_AGAIN : 0;
}

/* A partition that moves loses the outcomes that are on their way, and calls wait for those. */
static void on_map(void *context, const struct map *old, struct map *new)
{
    struct engine *engine = context;
    commits_of(engine)->hurry_until_ns = env_after(engine->env, PERIOD_NS);
    task_schedule(commits_of(engine)->hurry, TASK_SERVER);
}

void resolve_start(struct engine *engine)
{
    struct commits *commits = commits_of(engine);
    commits->resolve = task_create(engine, &(struct task_spec){resolve_all, engine, PERIOD_NS});
    commits->hurry = task_create(engine, &(struct task_spec){hurry, engine, HURRY_NS});
    op_serve(engine, &method_outcome, tell_outcome);
    router_watch(engine->router, on_map, engine);
}
