/*
 * A committed transaction is forgotten once no power cut can take any of its parts. Each server
 * polls the others about that, with one request for all the partitions that the two have.
 */
#include "metaserver/commit/intent.h"

#define POLL_PERIOD_MIN_NS MILLISECONDS(200)
#define FORGET_AFTER_NS MILLISECONDS(10)
#define CALL_TIMEOUT_NS SECONDS(2)
#define QUESTIONS_MAX 65536 /* to one server in one round */
#define FORGET_MAX 16384    /* in one batch */

/* A partition that is searching for what it lost may have asked this one before this one had redone
 * a foundation. It must then still find that with whoever carries it. */
static bool rests_on_kept(struct term *term, const Pb__Transaction *transaction)
{
    const struct intents *intents = intents_of(term);
    const Pb__Part *own = transaction_part(transaction, term->index);
    for (size_t i = 0;
         own && own->epoch < intents->recovered_epoch && i < transaction->n_foundations; i++)
        if (g_tree_lookup(intents->committed, &transaction->foundations[i]->id))
            return true;
    return false;
}

/* ---- Answering ---- */

/* Once true, this stays true, so it needs no lease. */
static bool part_is_on_disk(struct engine *engine, uint64_t id, const Pb__Part *part)
{
    struct term *term = term_of(engine, part->partition);
    if (!term || !term->open || partition_epoch(term->partition) < part->epoch)
        return false;
    const struct intents *intents = intents_of(term);
    if (g_tree_lookup(intents->prepared, &id) || debts_include(term, id, part))
        return false;
    uint64_t durable = partition_durable(term->partition);
    const struct intent *committed = g_tree_lookup(intents->committed, &id);
    if (part->forgotten)
        return !committed && !term_is_marked(term, id);
    if (committed)
        return committed->position <= durable && !rests_on_kept(term, committed->transaction);
    if (!part->epoch) {
        handed_want(engine, id);
        return false;
    }
    return part->position <= durable || part->epoch < intents->recovered_epoch;
}

static int answer_poll(void *engine, struct rpc_call *call)
{
    const Pb__PartsOnDiskRequest *request = call->body;
    if (request->n_ids != request->n_parts)
        return -EINVAL;
    g_autofree protobuf_c_boolean *on_disk = g_new(protobuf_c_boolean, request->n_ids + 1);
    for (size_t i = 0; i < request->n_ids; i++)
        on_disk[i] = part_is_on_disk(engine, request->ids[i], request->parts[i]);

    Pb__PartsOnDiskReply reply = PB__PARTS_ON_DISK_REPLY__INIT;
    reply.on_disk = on_disk;
    reply.n_on_disk = request->n_ids;
    return rpc_respond(call, &reply, NULL);
}

/* ---- Polling ---- */

struct question {
    struct term *term;
    uint64_t id;
    size_t part_index;
    Pb__Part part; /* without its steps */
};

/* The questions for one metaserver. */
struct poll {
    struct engine *engine;
    uint64_t server;
    link_id link;
    GArray *questions;
};

static void poll_server(void *argument)
{
    g_autofree struct poll *poll = argument;
    g_autoptr(GArray) questions = poll->questions;
    g_autofree uint64_t *ids = g_new(uint64_t, questions->len);
    g_autofree Pb__Part **parts = g_new(Pb__Part *, questions->len);
    for (guint i = 0; i < questions->len; i++) {
        ids[i] = g_array_index(questions, struct question, i).id;
        parts[i] = &g_array_index(questions, struct question, i).part;
    }
    Pb__PartsOnDiskRequest body = PB__PARTS_ON_DISK_REQUEST__INIT;
    body.ids = ids;
    body.parts = parts;
    body.n_ids = body.n_parts = questions->len;

    g_auto(rpc_reply) reply = {0};
    struct rpc_request request = {.method = &method_parts_on_disk, .body = &body};
    if (rpc_call(poll->engine->rpc, poll->link, &request, CALL_TIMEOUT_NS, &reply))
        return;
    const Pb__PartsOnDiskReply *answers = reply.body;
    for (guint i = 0; i < questions->len && i < answers->n_on_disk; i++) {
        const struct question *question = &g_array_index(questions, struct question, i);
        struct intent *intent = g_tree_lookup(intents_of(question->term)->committed, &question->id);
        if (intent && answers->on_disk[i])
            intent->on_disk[question->part_index] = true;
    }
}

struct round {
    struct term *term;
    GTree *polls; /* metaserver id -> struct poll, whose fiber starts at the next wait */
};

static void add_question(struct round *round, const struct intent *intent, size_t part_index)
{
    struct engine *engine = round->term->engine;
    const Pb__Part *part = intent->transaction->parts[part_index];
    const Pb__Metaserver *primary = map_primary(router_map(engine->router), part->partition);
    if (!primary)
        return;

    struct poll *poll = g_tree_lookup(round->polls, &primary->id);
    if (!poll) {
        poll = g_new(struct poll, 1);
        *poll = (struct poll){
            .engine = engine,
            .server = primary->id,
            .link = rpc_dial(engine->rpc, primary->address, LANE_CONTROL),
            .questions = g_array_new(FALSE, FALSE, sizeof(struct question)),
        };
        g_tree_insert(round->polls, &poll->server, poll);
        fiber_spawn(engine->env, poll_server, poll);
    }
    struct question question = {round->term, intent->transaction->id, part_index, PB__PART__INIT};
    question.part.partition = part->partition;
    question.part.forgotten = intent->transaction->handed && part_index;
    if (!intent->transaction->handed || part_index) {
        question.part.epoch = part->epoch;
        question.part.position = part->position;
    }
    if (poll->questions->len < QUESTIONS_MAX)
        g_array_append_val(poll->questions, question);
}

static bool may_forget(struct term *term, const struct intent *intent)
{
    const Pb__Part *own = transaction_part(intent->transaction, term->index);
    if (intent->transaction->handed && intent->transaction->coordinator != term->index &&
        intents_of(term)->debts)
        return false; /* It may have been taken before the cut too, and a late redo is to see it. */
    return !memchr(intent->on_disk, false, intent->transaction->n_parts) &&
           !(own && debts_cover(term, own->epoch)) && !rests_on_kept(term, intent->transaction);
}

static gboolean question_parts(gpointer id, gpointer value, gpointer context)
{
    struct intent *intent = value;
    struct round *round = context;
    struct term *term = round->term;
    if (intent->position > partition_durable(term->partition))
        return FALSE;
    for (size_t i = 0; i < intent->transaction->n_parts; i++) {
        if (intent->transaction->parts[i]->partition == term->index)
            intent->on_disk[i] = true;
        else if (!intent->on_disk[i])
            add_question(round, intent, i);
    }
    if (may_forget(term, intent))
        task_schedule(commits_of(term->engine)->forget, term->index);
    return FALSE;
}

static int poll_all(void *engine, uint32_t unused)
{
    g_autoptr(GTree) polls = g_tree_new_with_data(compare_numbers, NULL);
    bool any = false;
    struct term *term;
    for (uint32_t index = 0; (term = term_of(engine, index)); index++) {
        any |= term->number && g_tree_nnodes(intents_of(term)->committed);
        if (term->open)
            g_tree_foreach(intents_of(term)->committed, question_parts,
                           &(struct round){term, polls});
    }
    return any ? TASK_AGAIN : 0;
}

/* ---- Forgetting ---- */

struct forgotten {
    struct intents *intents;
    uint64_t *ids;
    size_t count;
};

static void drop_forgotten(void *argument)
{
    const struct forgotten *forgotten = argument;
    forgotten->intents->forgettings++;
    for (size_t i = 0; i < forgotten->count; i++)
        g_tree_remove(forgotten->intents->committed, &forgotten->ids[i]);
}

static int forget_some(struct op *op, const void *unused)
{
    GTree *committed = intents_of(op_term(op))->committed;
    size_t most = MIN((size_t)g_tree_nnodes(committed), FORGET_MAX);
    struct forgotten *forgotten = op_alloc(op, sizeof *forgotten);
    *forgotten =
        (struct forgotten){intents_of(op_term(op)), op_alloc(op, most * sizeof(uint64_t)), 0};
    for (GTreeNode *at = g_tree_node_first(committed); at && forgotten->count < most;
         at = g_tree_node_next(at)) {
        const struct intent *intent = g_tree_node_value(at);
        if (may_forget(op_term(op), intent)) {
            struct key key = key_record(KEY_COMMITTED, intent->transaction->id);
            if (intent->transaction->handed)
                op_fail(op, handed_forget(op, intent->transaction));
            op_delete(op, &key);
            forgotten->ids[forgotten->count++] = intent->transaction->id;
        }
    }
    op_on_submit(op, drop_forgotten, forgotten);
    return 0;
}

static int forget(void *engine, uint32_t partition)
{
    return op_run(engine, partition, forget_some, NULL);
}

void forget_start(struct engine *engine)
{
    struct commits *commits = commits_of(engine);
    uint64_t period_ns = MAX(engine->config->sync_period_ns, POLL_PERIOD_MIN_NS);
    commits->poll = task_create(engine, &(struct task_spec){poll_all, engine, period_ns});
    commits->forget =
        task_create(engine, &(struct task_spec){forget, engine, FORGET_AFTER_NS, .wide = true});
    rpc_serve(engine->rpc, &method_parts_on_disk, answer_poll, engine);
}
