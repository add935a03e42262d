/* Clears up after transactions: asks about those left prepared, and forgets those on every disk. */
#include <errno.h>

#include "metaserver/commit/debts.h"

#define TICK_NS MILLISECONDS(200)
#define ASK_AFTER_NS MILLISECONDS(100) /* prepared for so long, the outcome may have been lost */
#define HURRY_NS MILLISECONDS(10)      /* in place of both, after a change of the map */
#define CALL_TIMEOUT_NS SECONDS(2)
#define QUESTIONS_MAX 65536 /* to one server in one round */
#define FORGET_MAX 16384    /* in one batch */

/* ---- Prepared ---- */

struct doubt {
    struct term *term;
    uint64_t id;
    uint32_t coordinator;
    uint64_t crowded_epoch;
};

static void ask_coordinator(void *argument)
{
    g_autofree struct doubt *doubt = argument;
    struct engine *engine = doubt->term->engine;
    Pb__OutcomeRequest question = PB__OUTCOME_REQUEST__INIT;
    question.id = doubt->id;
    question.crowded_epoch = doubt->crowded_epoch;
    struct routed_request request = {
        .method = &method_outcome,
        .partition = doubt->coordinator,
        .body = &question,
        .timeout_ns = CALL_TIMEOUT_NS,
    };
    g_auto(rpc_reply) reply = {0};
    if (router_call(engine->router, &request, &reply) == 0)
        op_run(engine, doubt->term->index, participant_finish, reply.body);

    struct intent *intent = g_tree_lookup(doubt->term->prepared, &doubt->id);
    if (intent)
        intent->asking = false;
}

static gboolean ask_if_overdue(gpointer id, gpointer value, gpointer context)
{
    struct intent *intent = value;
    struct term *term = context;
    struct env *env = term->engine->env;
    uint64_t patience_ns = intents_of(term->engine)->hurry_until_ns ? HURRY_NS : ASK_AFTER_NS;
    if (!intent->asking && env_now(env) >= intent->since_ns + patience_ns) {
        struct doubt doubt = {term, intent->transaction->id, intent->transaction->coordinator,
                              intent->transaction->crowded_epoch};
        intent->asking = true;
        fiber_spawn(env, ask_coordinator, g_memdup2(&doubt, sizeof doubt));
    }
    return FALSE;
}

static void hurry(void *argument)
{
    struct engine *engine = argument;
    struct term *term;
    while (fiber_sleep(engine->env, HURRY_NS) == 0 &&
           env_now(engine->env) < intents_of(engine)->hurry_until_ns)
        for (uint32_t index = 0; (term = term_of(engine, index)); index++)
            if (term->open)
                g_tree_foreach(term->prepared, ask_if_overdue, term);
    intents_of(engine)->hurry_until_ns = 0;
}

/* A partition that moves loses the outcomes that are on their way, and calls wait for those. */
static void on_map(void *context, const struct map *old, struct map *new)
{
    struct engine *engine = context;
    if (!intents_of(engine)->hurry_until_ns)
        fiber_spawn(engine->env, hurry, engine);
    intents_of(engine)->hurry_until_ns = env_after(engine->env, TICK_NS);
}

/* ---- Committed ---- */

/* Once true, this stays true, so it needs no lease. */
static bool part_is_settled(struct engine *engine, uint64_t id, const Pb__Part *part)
{
    const struct term *term = term_of(engine, part->partition);
    if (!term || !term->open || partition_epoch(term->partition) < part->epoch ||
        g_tree_lookup(term->prepared, &id) || debts_include(term, id, part))
        return false;
    uint64_t durable = partition_durable(term->partition);
    const struct intent *committed = g_tree_lookup(term->committed, &id);
    if (committed)
        return committed->position <= durable;
    return part->position <= durable || part->epoch < term->recovered_epoch;
}

static int answer_settle(void *server, struct rpc_call *call)
{
    const Pb__SettleRequest *request = call->body;
    if (request->n_ids != request->n_parts)
        return -EINVAL;
    g_autofree protobuf_c_boolean *settled = g_new(protobuf_c_boolean, request->n_ids + 1);
    for (size_t i = 0; i < request->n_ids; i++)
        settled[i] = part_is_settled(server, request->ids[i], request->parts[i]);

    Pb__SettleReply reply = PB__SETTLE_REPLY__INIT;
    reply.settled = settled;
    reply.n_settled = request->n_ids;
    return rpc_respond(call, &reply, NULL);
}

struct question {
    struct term *term;
    uint64_t id;
    size_t part_index;
    Pb__Part part; /* without its steps */
};

/* The questions for one metaserver. */
struct inquiry {
    struct engine *engine;
    uint64_t peer;
    link_id link;
    GArray *questions;
};

static void inquire(void *argument)
{
    g_autofree struct inquiry *inquiry = argument;
    g_autoptr(GArray) questions = inquiry->questions;
    g_autofree uint64_t *ids = g_new(uint64_t, questions->len);
    g_autofree Pb__Part **parts = g_new(Pb__Part *, questions->len);
    for (guint i = 0; i < questions->len; i++) {
        ids[i] = g_array_index(questions, struct question, i).id;
        parts[i] = &g_array_index(questions, struct question, i).part;
    }
    Pb__SettleRequest body = PB__SETTLE_REQUEST__INIT;
    body.ids = ids;
    body.parts = parts;
    body.n_ids = body.n_parts = questions->len;

    g_auto(rpc_reply) reply = {0};
    struct rpc_request request = {.method = &method_settle, .body = &body};
    if (rpc_call(inquiry->engine->rpc, inquiry->link, &request, CALL_TIMEOUT_NS, &reply))
        return;
    const Pb__SettleReply *answers = reply.body;
    for (guint i = 0; i < questions->len && i < answers->n_settled; i++) {
        const struct question *question = &g_array_index(questions, struct question, i);
        struct intent *intent = g_tree_lookup(question->term->committed, &question->id);
        if (intent && answers->settled[i])
            intent->settled[question->part_index] = true;
    }
}

struct round {
    struct term *term;
    GTree *inquiries; /* metaserver id -> struct inquiry */
    bool any_settled;
};

static void add_question(struct round *round, const struct intent *intent, size_t part_index)
{
    struct engine *engine = round->term->engine;
    const Pb__Part *part = intent->transaction->parts[part_index];
    const Pb__Metaserver *primary = map_primary(router_map(engine->router), part->partition);
    if (!primary)
        return;

    struct inquiry *inquiry = g_tree_lookup(round->inquiries, &primary->id);
    if (!inquiry) {
        inquiry = g_new(struct inquiry, 1);
        *inquiry = (struct inquiry){
            .engine = engine,
            .peer = primary->id,
            .link = rpc_dial(engine->rpc, primary->address, LANE_CONTROL),
            .questions = g_array_new(FALSE, FALSE, sizeof(struct question)),
        };
        g_tree_insert(round->inquiries, &inquiry->peer, inquiry);
        fiber_spawn(engine->env, inquire, inquiry);
    }
    struct question question = {round->term, intent->transaction->id, part_index, PB__PART__INIT};
    question.part.partition = part->partition;
    question.part.epoch = part->epoch;
    question.part.position = part->position;
    if (inquiry->questions->len < QUESTIONS_MAX)
        g_array_append_val(inquiry->questions, question);
}

static bool may_forget(const struct term *term, const struct intent *intent)
{
    const Pb__Part *own = transaction_part(intent->transaction, term->index);
    return !memchr(intent->settled, false, intent->transaction->n_parts) &&
           !(own && debts_cover(term, own->epoch));
}

static gboolean question_parts(gpointer id, gpointer value, gpointer context)
{
    struct intent *intent = value;
    struct round *round = context;
    if (intent->position > partition_durable(round->term->partition))
        return FALSE;
    for (size_t i = 0; i < intent->transaction->n_parts; i++) {
        if (intent->transaction->parts[i]->partition == round->term->index)
            intent->settled[i] = true;
        else if (!intent->settled[i])
            add_question(round, intent, i);
    }
    round->any_settled |= may_forget(round->term, intent);
    return FALSE;
}

struct forgotten {
    struct term *term;
    uint64_t *ids;
    size_t count;
};

static void drop_forgotten(void *argument)
{
    const struct forgotten *forgotten = argument;
    for (size_t i = 0; i < forgotten->count; i++)
        g_tree_remove(forgotten->term->committed, &forgotten->ids[i]);
}

static int forget_settled(struct op *op, const void *unused)
{
    struct term *term = op_term(op);
    size_t most = MIN((size_t)g_tree_nnodes(term->committed), FORGET_MAX);
    struct forgotten *forgotten = op_alloc(op, sizeof *forgotten);
    *forgotten = (struct forgotten){term, op_alloc(op, most * sizeof(uint64_t)), 0};
    for (GTreeNode *at = g_tree_node_first(term->committed); at && forgotten->count < most;
         at = g_tree_node_next(at)) {
        const struct intent *intent = g_tree_node_value(at);
        if (may_forget(term, intent)) {
            struct key key = key_record(KEY_COMMITTED, intent->transaction->id);
            op_delete(op, &key);
            forgotten->ids[forgotten->count++] = intent->transaction->id;
        }
    }
    op_on_submit(op, drop_forgotten, forgotten);
    return 0;
}

static void forget(void *argument)
{
    struct term *term = argument;
    op_run(term->engine, term->index, forget_settled, NULL);
    term->forgetting = false;
}

/* Returns whether any partition has an intent. */
static bool tick(struct engine *engine, bool with_committed)
{
    g_autoptr(GTree) inquiries = g_tree_new_with_data(compare_numbers, NULL);
    bool has_work = false;
    struct term *term;
    for (uint32_t index = 0; (term = term_of(engine, index)); index++) {
        has_work |= g_tree_nnodes(term->prepared) || g_tree_nnodes(term->committed);
        if (!term->open)
            continue;
        g_tree_foreach(term->prepared, ask_if_overdue, term);

        struct round round = {term, inquiries, false};
        if (with_committed)
            g_tree_foreach(term->committed, question_parts, &round);
        if (round.any_settled && !term->forgetting) {
            term->forgetting = true;
            fiber_spawn(engine->env, forget, term);
        }
    }
    return has_work;
}

static void settle_for_ever(void *argument)
{
    struct engine *engine = argument;
    struct intents *intents = intents_of(engine);
    uint64_t next_round_ns = 0;
    while ((intents->has_work || waitq_wait(engine->env, &intents->work, NEVER) == 0) &&
           fiber_sleep(engine->env, TICK_NS) == 0) {
        bool with_committed = env_now(engine->env) >= next_round_ns;
        if (with_committed)
            next_round_ns = env_after(engine->env, engine->config->sync_period_ns);
        intents->has_work = tick(engine, with_committed);
    }
}

void settler_start(struct engine *engine)
{
    rpc_serve(engine->rpc, &method_settle, answer_settle, engine);
    router_watch(engine->router, on_map, engine);
    fiber_spawn(engine->env, settle_for_ever, engine);
}
