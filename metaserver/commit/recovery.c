/*
 * Opens a partition. If every copy may have lost its tail, it first asks all partitions for the
 * committed transactions that name it, and redoes the parts that it lost. Partitions that stay
 * away are asked when they are back (debts.c).
 */
#include "base/log.h"
#include "metaserver/commit/intent.h"
#include "metaserver/partition/records.h"
#include "metaserver/partition/retry.h"

#define CALL_TIMEOUT_NS SECONDS(1)
#define AGAIN_AFTER_NS MILLISECONDS(50)
#define DEBTS_POLL_NS MILLISECONDS(250)
#define REPLY_BYTES_MAX (4 * MIB)

static uint64_t cut_epoch_of(struct term *term)
{
    return map_partition(router_map(term->engine->router), term->index)->cut_epoch;
}

static bool needs_redo(struct term *term)
{
    return intents_of(term)->recovered_epoch < cut_epoch_of(term);
}

static bool needs_root(struct term *term)
{
    return term->index == id_partition(ROOT_INO) && partition_position(term->partition) == 0;
}

/* ---- Answering ---- */

struct answer {
    const bool *lost; /* by partition */
    size_t partitions, bytes;
    GPtrArray *intents;
    GHashTable *added; /* by id, since many may carry the same */
};

static bool names_a_lost_partition(const struct answer *answer, const Pb__Transaction *transaction)
{
    for (size_t i = 0; i < transaction->n_parts; i++) {
        uint32_t partition = transaction->parts[i]->partition;
        if (partition < answer->partitions && answer->lost[partition])
            return true;
    }
    return false;
}

/* A handed part has an epoch only in the copies that were made after it was taken, and a cut can
 * have it taken again. */
static bool adds_to(const Pb__Transaction *known, const Pb__Transaction *other)
{
    return !known || (known->handed && known->n_parts && other->n_parts &&
                      other->parts[0]->epoch > known->parts[0]->epoch);
}

static void add_intent(struct answer *answer, const Pb__Transaction *transaction)
{
    if (!names_a_lost_partition(answer, transaction) ||
        !adds_to(g_hash_table_lookup(answer->added, &transaction->id), transaction))
        return;
    Pb__Transaction *copy = message_copy(transaction);
    g_ptr_array_add(answer->intents, copy);
    g_hash_table_replace(answer->added, &copy->id, copy);
    answer->bytes += pb__transaction__get_packed_size(copy);
}

/* Returns 0 when it has added them all, or else the last id that it looked at. */
static uint64_t add_intents(struct answer *answer, struct term *term, uint64_t after_id)
{
    for (GTreeNode *at = g_tree_upper_bound(intents_of(term)->committed, &after_id); at;
         at = g_tree_node_next(at)) {
        const Pb__Transaction *transaction = ((struct intent *)g_tree_node_value(at))->transaction;
        g_autoptr(GPtrArray) carried = g_ptr_array_new_with_free_func(message_free);
        foundations_unfold(transaction, carried);
        add_intent(answer, transaction);
        for (guint i = 0; i < carried->len; i++)
            add_intent(answer, carried->pdata[i]);
        if (answer->bytes >= REPLY_BYTES_MAX)
            return transaction->id;
    }
    return 0;
}

static int answer_intents(void *context, struct rpc_call *call)
{
    struct engine *engine = context;
    const Pb__IntentsRequest *request = call->body;
    int error = router_await_map(engine->router, MAX(request->map_version, 1),
                                 env_after(engine->env, CALL_TIMEOUT_NS));
    if (error)
        return error;

    size_t partitions = router_map(engine->router)->pb->n_partitions;
    g_autofree bool *lost = g_new0(bool, partitions);
    for (size_t i = 0; i < request->n_lost; i++)
        if (request->lost[i] < partitions)
            lost[request->lost[i]] = true;
    g_autoptr(GPtrArray) intents = g_ptr_array_new_with_free_func(message_free);
    g_autoptr(GArray) answered = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GHashTable) added = g_hash_table_new(hash_number, g_int64_equal);
    struct answer answer = {lost, partitions, 0, intents, added};
    Pb__IntentsReply reply = PB__INTENTS_REPLY__INIT;

    for (size_t i = 0; i < request->n_from && answer.bytes < REPLY_BYTES_MAX; i++) {
        struct term *term = term_of(engine, request->from[i]);
        if (!term || !term->number || partition_await(term->partition, false) || !term->number)
            continue;
        uint64_t more_after_id = add_intents(&answer, term, i ? 0 : request->after_id);
        error = partition_await_replicated(term->partition, term->number,
                                           partition_position(term->partition));
        if (error)
            return error;
        if (!more_after_id)
            g_array_append_val(answered, request->from[i]);
        else if (i == 0)
            reply.more_after_id = more_after_id;
    }
    reply.answered = (uint32_t *)answered->data;
    reply.n_answered = answered->len;
    reply.intents = (Pb__Transaction **)intents->pdata;
    reply.n_intents = intents->len;
    reply.map_version = router_map(engine->router)->pb->version;
    return rpc_respond(call, &reply, NULL);
}

/* ---- Collecting ---- */

/* One search of the whole cluster, on behalf of several partitions. */
struct search {
    struct engine *engine;
    GArray *lost;  /* their indexes */
    uint64_t cuts; /* map_count_cuts() when it began */
    bool *heard;   /* by partition */
    uint64_t *after_id;
    GTree *found; /* id -> Pb__Transaction */
};

struct visit {
    struct search *search;
    link_id link;
    GArray *from;
};

static void visit_server(void *argument)
{
    g_autofree struct visit *visit = argument;
    g_autoptr(GArray) from = visit->from;
    struct search *search = visit->search;
    struct engine *engine = search->engine;

    Pb__IntentsRequest body = PB__INTENTS_REQUEST__INIT;
    body.map_version = router_map(engine->router)->pb->version;
    body.from = (uint32_t *)from->data;
    body.n_from = from->len;
    body.lost = (uint32_t *)search->lost->data;
    body.n_lost = search->lost->len;
    body.after_id = search->after_id[body.from[0]];
    g_auto(rpc_reply) reply = {0};
    struct rpc_request request = {.method = &method_intents, .body = &body};
    if (rpc_call(engine->rpc, visit->link, &request, CALL_TIMEOUT_NS, &reply))
        return;

    /* Their map may show a cut that makes this search void. */
    const Pb__IntentsReply *answer = reply.body;
    if (router_await_map(engine->router, answer->map_version,
                         env_after(engine->env, CALL_TIMEOUT_NS)))
        return;
    for (size_t i = 0; i < answer->n_intents; i++) {
        if (!adds_to(g_tree_lookup(search->found, &answer->intents[i]->id), answer->intents[i]))
            continue;
        Pb__Transaction *copy = message_copy(answer->intents[i]);
        g_tree_replace(search->found, &copy->id, copy);
    }
    for (size_t i = 0; i < answer->n_answered; i++)
        if (map_partition(router_map(engine->router), answer->answered[i]))
            search->heard[answer->answered[i]] = true;
    if (answer->more_after_id)
        search->after_id[body.from[0]] = answer->more_after_id;
}

static bool is_away(const struct map *map, uint32_t index)
{
    const Pb__Partition *partition = map_partition(map, index);
    for (size_t i = 0; partition && i < partition->n_copies; i++)
        if (map_metaserver(map, partition->copies[i])->up)
            return false;
    return true;
}

/* Asks each server about its partitions not yet heard from. Returns how many are to be waited for.
 */
static size_t visit_servers(struct search *search)
{
    struct engine *engine = search->engine;
    g_autoptr(cluster_map) map = map_ref(router_map(engine->router));
    struct fiber_group group = {0};
    for (size_t s = 0; s < map->pb->n_metaservers; s++) {
        const Pb__Metaserver *peer = map->pb->metaservers[s];
        g_autoptr(GArray) from = g_array_new(FALSE, FALSE, sizeof(uint32_t));
        for (uint32_t index = 0; index < map->pb->n_partitions; index++)
            if (!search->heard[index] && map_primary(map, index) == peer && !is_away(map, index))
                g_array_append_val(from, index);
        if (!from->len)
            continue;
        struct visit visit = {search, rpc_dial(engine->rpc, peer->address, LANE_CONTROL),
                              g_steal_pointer(&from)};
        fiber_group_spawn(engine->env, &group, visit_server, g_memdup2(&visit, sizeof visit));
    }
    fiber_group_join(engine->env, &group);

    size_t left = 0;
    bool patient = env_now(engine->env) < commits_of(engine)->patience_ends_ns;
    for (uint32_t index = 0; index < map->pb->n_partitions; index++)
        left += !search->heard[index] && (patient || !is_away(map, index));
    return left;
}

/* After a new cut, a transaction may move from a partition not yet asked to one that was. */
static bool search_is_void(const struct search *search)
{
    return map_count_cuts(router_map(search->engine->router)) != search->cuts;
}

static int collect(struct search *search)
{
    struct env *env = search->engine->env;
    struct commits *commits = commits_of(search->engine);
    uint64_t complain_ns = env_after(env, SECONDS(10));
    if (!commits->patience_ends_ns)
        commits->patience_ends_ns = env_after(env, search->engine->config->reboot_wait_ns);
    for (size_t left; (left = visit_servers(search));) {
        if (env_now(env) > complain_ns)
            log_warning(env, "recovery from a power cut is waiting for %zu partitions", left);
        int error = fiber_sleep(env, AGAIN_AFTER_NS);
        if (error || search_is_void(search))
            return error ? error : -EAGAIN;
    }
    if (memchr(search->heard, false, router_map(search->engine->router)->pb->n_partitions))
        log_warning(env, "recovery from a power cut goes on without the partitions that are away");
    else
        commits->patience_ends_ns = 0;
    return 0;
}

/* ---- Redoing ---- */

struct opening {
    struct term *term;
    uint64_t term_number;
    const struct search *search; /* NULL if there is nothing to redo */
    bool is_late;                /* the partition is open already */
};

static int compare_positions(gconstpointer left, gconstpointer right, gpointer partition)
{
    const Pb__Part *a = transaction_part(*(void *const *)left, *(uint32_t *)partition);
    const Pb__Part *b = transaction_part(*(void *const *)right, *(uint32_t *)partition);
    return ids_compare(&a->epoch, &b->epoch) ?: ids_compare(&a->position, &b->position);
}

/* Those of the found that `is_lost` picks, in the order in which the partition first had them. */
static GPtrArray *list_lost(struct term *term, const struct search *search,
                            bool (*is_lost)(struct term *, const Pb__Transaction *))
{
    GPtrArray *lost = g_ptr_array_new();
    for (GTreeNode *at = g_tree_node_first(search->found); at; at = g_tree_node_next(at))
        if (transaction_part(g_tree_node_value(at), term->index) &&
            is_lost(term, g_tree_node_value(at)))
            g_ptr_array_add(lost, g_tree_node_value(at));
    g_ptr_array_sort_with_data(lost, compare_positions, &term->index);
    return lost;
}

int recovery_stage_redone(struct op *op, const Pb__Transaction *transaction)
{
    if (participant_awaits(op_term(op), transaction))
        intent_stage_unprepared(op, transaction->id);
    intent_stage(op, KEY_COMMITTED, transaction);
    if (transaction->coordinator != op->partition || !transaction->retry)
        return 0;
    return retry_stage_if_newer(op, transaction->client, transaction->slot, transaction->retry);
}

static int redo(struct op *op, const Pb__Transaction *transaction)
{
    const Pb__Part *part = transaction_part(transaction, op->partition);
    op->time_ns = transaction->time_ns;
    op->generation = transaction->generation;
    return steps_apply(op, part->steps, part->n_steps) ?: recovery_stage_redone(op, transaction);
}

/* Nothing has been submitted since the cut, so the position tells which parts were lost. Of one
 * that is still prepared the finish was, and later ones may build on that. */
static bool was_in_the_tail(struct term *term, const Pb__Transaction *transaction)
{
    const struct intent *prepared = participant_awaits(term, transaction);
    if (prepared)
        return !transaction->durable && !prepared->transaction->shelved;
    const Pb__Part *part = transaction_part(transaction, term->index);
    return part->epoch && part->epoch >= intents_of(term)->recovered_epoch &&
           part->position > partition_position(term->partition);
}

static int redo_lost_parts(struct op *op, const struct search *search)
{
    struct term *term = op_term(op);
    g_autoptr(GPtrArray) lost = list_lost(term, search, was_in_the_tail);
    for (guint i = 0; i < lost->len; i++) {
        int error = redo(op, lost->pdata[i]);
        if (error)
            return error;
    }

    number_save(op, NUMBER_RECOVERED_EPOCH, cut_epoch_of(term));
    debts_incur(op, cut_epoch_of(term), search->heard);
    return op_skip_ids(op);
}

static int write_first_batch(struct op *op, const void *argument)
{
    const struct opening *opening = argument;
    if (opening->search && search_is_void(opening->search))
        return -EAGAIN;
    op_force(op);
    if (needs_root(opening->term))
        commits_of(op->engine)->hooks.make_root(op);
    return opening->search ? redo_lost_parts(op, opening->search) : 0;
}

static void pay_debts(const struct opening *opening)
{
    struct term *term = opening->term;
    const struct search *search = opening->search;
    int error = 0;
    g_autoptr(GPtrArray) lost = list_lost(term, search, debts_owe);
    for (guint i = 0; !error && i < lost->len; i++) {
        error = op_run(term->engine, term->index, debts_redo, lost->pdata[i]);
        if (term->number != opening->term_number)
            return;
    }
    if (!error && !search_is_void(search))
        op_run(term->engine, term->index, debts_note_heard, search->heard);
}

static void finish_opening(void *argument)
{
    g_autofree struct opening *opening = argument;
    struct term *term = opening->term;
    if (term->number != opening->term_number)
        return;
    if (opening->is_late) {
        pay_debts(opening);
        return;
    }
    int error = op_run_first(term->engine, term->index, write_first_batch, opening);
    if (!error && term->number == opening->term_number) {
        intents_of(term)->recovered_epoch = cut_epoch_of(term);
        term_open(term);
    } else if (error && error != -EAGAIN && error != -ERR_NOT_PRIMARY && error != -ECANCELED) {
        log_error(term->engine->env, "partition %u cannot recover: %s", term->index,
                  error_text(error));
    }
}

/* Can one of the partitions that were away after its cut be asked now? */
static bool can_pay_debts(struct term *term)
{
    const Pb__Debts *debts = term->open ? intents_of(term)->debts : NULL;
    for (size_t i = 0; debts && i < debts->n_unheard; i++)
        if (!is_away(router_map(term->engine->router), debts->unheard[i]))
            return true;
    return false;
}

/* Returns false if no partition is waiting for a search. */
static bool recover_some(struct engine *engine)
{
    const struct map *map = router_map(engine->router);
    g_autoptr(GArray) lost = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GArray) terms = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct term *term;
    for (uint32_t index = 0; (term = term_of(engine, index)); index++) {
        if (term->number && (needs_redo(term) || can_pay_debts(term))) {
            g_array_append_val(lost, index);
            g_array_append_val(terms, term->number);
        }
    }
    if (!lost->len)
        return false;

    g_autofree bool *heard = g_new0(bool, map->pb->n_partitions);
    g_autofree uint64_t *after_id = g_new0(uint64_t, map->pb->n_partitions);
    g_autoptr(GTree) found = g_tree_new_full(compare_numbers, NULL, NULL, message_free);
    struct search search = {engine, lost, map_count_cuts(map), heard, after_id, found};
    if (collect(&search))
        return true;

    struct fiber_group group = {0};
    for (guint i = 0; i < lost->len; i++) {
        struct opening opening = {term_of(engine, g_array_index(lost, uint32_t, i)),
                                  g_array_index(terms, uint64_t, i), &search};
        opening.is_late = !needs_redo(opening.term);
        fiber_group_spawn(engine->env, &group, finish_opening, g_memdup2(&opening, sizeof opening));
    }
    fiber_group_join(engine->env, &group);
    return true;
}

/* Returns false if no partition has debts. */
static bool amend_some(struct engine *engine)
{
    bool any = false;
    struct term *term;
    for (uint32_t index = 0; (term = term_of(engine, index)); index++)
        debts_amend(term);
    for (uint32_t index = 0; (term = term_of(engine, index)); index++)
        any |= term->number && (intents_of(term)->debts || needs_redo(term));
    return any;
}

static int recover_all(void *engine, uint32_t unused)
{
    uint64_t pause_ns = recover_some(engine) ? AGAIN_AFTER_NS : DEBTS_POLL_NS;
    if (amend_some(engine))
        task_schedule_in(commits_of(engine)->recover, TASK_SERVER, pause_ns);
    return 0;
}

/* Opens a partition whose term has begun, at once or after what has to be redone. */
static void recovery_open(struct term *term)
{
    struct engine *engine = term->engine;
    int error = number_read(term, NUMBER_RECOVERED_EPOCH, &intents_of(term)->recovered_epoch);
    if (!error)
        error = engine->hooks.history.load(term);
    if (!error)
        error = intents_load(term);
    if (!error)
        error = debts_load(term);
    if (!error && intents_of(term)->debts)
        task_schedule(commits_of(engine)->recover, TASK_SERVER);
    if (error) {
        log_error(engine->env, "partition %u cannot be read: %s", term->index, error_text(error));
        term_end(term);
    } else if (needs_redo(term)) {
        task_schedule(commits_of(engine)->recover, TASK_SERVER);
    } else if (needs_root(term)) {
        struct opening opening = {term, term->number, NULL};
        fiber_spawn(engine->env, finish_opening, g_memdup2(&opening, sizeof opening));
    } else {
        term_open(term);
    }
}

void recovery_start(struct engine *engine)
{
    rpc_serve(engine->rpc, &method_intents, answer_intents, engine);
    commits_of(engine)->recover =
        task_create(engine, &(struct task_spec){recover_all, engine, AGAIN_AFTER_NS});
    engine->hooks.recover = recovery_open;
}
