/*
 * Making an inode cannot be refused, so such a part needs no prepare. The coordinator picks the
 * number, decides at once, and *hands* the part over. Its partition takes it when the notice comes.
 * If a request for the inode or the coordinator's poll comes first, it *seeks* the decision at the
 * source that the number names.
 *
 * A part must be taken only once, or a directory that was removed would come back. So its partition
 * keeps the transaction until the coordinator has forgotten it for good, and takes no word that may
 * have been on its way since before then.
 */
#include "format/content.h"
#include "metaserver/commit/intent.h"
#include "metaserver/partition/records.h"

#define YIELD_POLL_NS MILLISECONDS(5)
#define SYNCS_AT_ONCE 64

/* ---- Taking ---- */

struct promise {
    struct term *term;
    const Pb__Transaction *transaction;
};

static void keep_promise(void *argument)
{
    const struct promise *promise = argument;
    const struct lease_hooks *leases = &promise->term->engine->hooks.leases;
    const Pb__Transaction *transaction = promise->transaction;
    leases->promise(promise->term, transaction->client, lease_key_inode(transaction->id));
    leases->promise(promise->term, transaction->client, lease_key_listing(transaction->id));
}

static int pause_a_moment(void *env)
{
    return fiber_sleep(env, YIELD_POLL_NS);
}

static int take(struct op *op, const Pb__Outcome *outcome)
{
    struct term *term = op_term(op);
    const Pb__Transaction *handed = outcome->committed;
    if (!handed->handed || handed->n_parts != 2 || handed->parts[0]->partition != op->partition)
        return -EINVAL;
    if (g_tree_lookup(intents_of(term)->committed, &handed->id))
        return 0;
    if (partition_is_yielding(
            term->partition)) /* It has recalled its leases, and is not to wait. */
        return op_wait_for(op, pause_a_moment, op->engine->env);

    g_autoptr(GBytes) packed = message_pack(outcome);
    Pb__Outcome *placed = op_unpack(op, &pb__outcome__descriptor, span_of_bytes(packed));
    Pb__Part *part = placed->committed->parts[0];
    intent_place_part(op, part);
    /* Only a store that was put back from an old copy can give a number out twice. */
    struct key key = key_record(KEY_INODE, handed->id);
    int error = op_get(op, &key, &(struct span){0});
    if (error != -ENOENT)
        return error ?: -EEXIST;

    struct promise *promise = op_alloc(op, sizeof *promise);
    *promise = (struct promise){term, placed->committed};
    if (handed->leased)
        op_on_submit(op, keep_promise, promise);
    return participant_take_steps(op, placed, part);
}

/* The time only tells a notice that is surely new from one that may not be. */
int handed_take_notice(struct op *op, const void *body)
{
    const Pb__Outcome *outcome = body;
    uint64_t forgotten_ns;
    int error = number_load(op, NUMBER_FORGOTTEN_NS, &forgotten_ns);
    if (error || outcome->committed->time_ns > (int64_t)forgotten_ns)
        return error ?: take(op, outcome);
    handed_want(op->engine, outcome->id);
    return 0;
}

int handed_forget(struct op *op, const Pb__Transaction *transaction)
{
    if (transaction->coordinator == op->partition) {
        op_marks(op, transaction->id);
        return 0;
    }
    uint64_t forgotten_ns;
    int error = number_load(op, NUMBER_FORGOTTEN_NS, &forgotten_ns);
    if (!error && transaction->time_ns > (int64_t)forgotten_ns)
        number_save(op, NUMBER_FORGOTTEN_NS, transaction->time_ns);
    return error;
}

/* ---- Seeking ---- */

struct finding {
    const Pb__Outcome *outcome;
    uint64_t term, forgettings; /* when it was asked for */
};

static int take_found(struct op *op, const void *argument)
{
    const struct finding *finding = argument;
    struct term *term = op_term(op);
    op->unawaited = true;
    if (term->number != finding->term)
        return -ERR_NOT_PRIMARY;
    return intents_of(term)->forgettings == finding->forgettings ? take(op, finding->outcome)
                                                                 : -ESTALE;
}

static int seek(struct term *term, uint64_t ino)
{
    struct engine *engine = term->engine;
    Pb__OutcomeRequest question = PB__OUTCOME_REQUEST__INIT;
    question.id = ino;
    uint32_t source = id_source(ino, router_map(engine->router)->pb->n_partitions);
    int error = -ESTALE;
    while (error == -ESTALE) {
        if (!term->open)
            return -ERR_NOT_PRIMARY;
        if (g_tree_lookup(intents_of(term)->committed, &ino))
            return 0;
        struct finding finding = {NULL, term->number, intents_of(term)->forgettings};
        g_auto(rpc_reply) reply = {0};
        if ((error = remote_call(engine, &method_outcome, source, &question, &reply)))
            return error;
        finding.outcome = reply.body;
        if (finding.outcome->committed)
            error = op_run(engine, term->index, take_found, &finding);
    }
    return error == -EEXIST ? 0 : error;
}

void handed_want(struct engine *engine, uint64_t ino)
{
    if (!id_is_handed(ino))
        return;
    g_tree_replace(commits_of(engine)->wanted, g_memdup2(&ino, sizeof ino), NULL);
    task_schedule(commits_of(engine)->seek, TASK_SERVER);
}

/* What fails is wanted again at the coordinator's next poll. */
static int seek_wanted(void *engine, uint32_t unused)
{
    GTree *wanted = commits_of(engine)->wanted;
    for (GTreeNode *first; (first = g_tree_node_first(wanted));) {
        uint64_t ino = *(uint64_t *)g_tree_node_key(first);
        struct term *term = term_of(engine, id_partition(ino));
        g_tree_remove(wanted, &ino);
        if (term && seek(term, ino) == -ECANCELED)
            return -ECANCELED;
    }
    return 0;
}

/* ---- At the coordinator ---- */

struct syncing {
    struct engine *engine;
    GArray *left;
    int error;
};

static void sync_some(void *argument)
{
    struct syncing *syncing = argument;
    while (syncing->left->len && !syncing->error) {
        Pb__SettleFileRequest request = PB__SETTLE_FILE_REQUEST__INIT;
        request.ino = g_array_index(syncing->left, uint64_t, syncing->left->len - 1);
        request.fsync = true;
        g_array_set_size(syncing->left, syncing->left->len - 1);
        int error = remote_call(syncing->engine, &method_settle_file, id_partition(request.ino),
                                &request, NULL);
        if (error && error != -ESTALE)
            syncing->error = error;
    }
}

int commits_await_handed(struct term *term)
{
    if (!term->open)
        return -ERR_NOT_PRIMARY;
    g_autoptr(GArray) left = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (GTreeNode *at = g_tree_node_first(intents_of(term)->committed); at;
         at = g_tree_node_next(at)) {
        const struct intent *intent = g_tree_node_value(at);
        if (intent->transaction->handed && intent->transaction->coordinator == term->index &&
            !intent->on_disk[0])
            g_array_append_val(left, intent->transaction->id);
    }
    struct syncing syncing = {term->engine, left};
    struct fiber_group group = {0};
    for (guint i = 0; i < MIN(left->len, SYNCS_AT_ONCE); i++)
        fiber_group_spawn(term->engine->env, &group, sync_some, &syncing);
    fiber_group_join(term->engine->env, &group);
    return syncing.error;
}

void handed_start(struct engine *engine)
{
    struct commits *commits = commits_of(engine);
    commits->wanted = g_tree_new_full(compare_numbers, NULL, g_free, NULL);
    commits->seek = task_create(engine, &(struct task_spec){seek_wanted, engine, 0});
    engine->hooks.seek = seek;
}
