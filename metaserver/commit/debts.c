/*
 * What a partition still owes after a power cut, if it opened while others were away.
 *
 * One of those may hold a transaction whose part was lost here. That part is redone when it is
 * back, on names that may have changed meanwhile. A step that no longer fits is left out, and what
 * the other steps then leave wrong is amended once they have all been taken.
 */
#include <inttypes.h>

#include "base/log.h"
#include "metaserver/commit/intent.h"

/* ---- The record ---- */

static struct key debts_key(void)
{
    return key_record(KEY_NUMBER, NUMBER_DEBTS);
}

int debts_load(struct term *term)
{
    struct key key = debts_key();
    g_autoptr(GBytes) stored = NULL;
    int error = partition_get(term->partition, key_span(&key), &stored);
    if (error)
        return error == -ENOENT ? 0 : error;
    intents_of(term)->debts = message_unpack(&pb__debts__descriptor, span_of_bytes(stored));
    return intents_of(term)->debts ? 0 : -EIO;
}

/* A copy that is the op's. */
static Pb__Debts *debts_of(struct op *op)
{
    static const Pb__Debts none = PB__DEBTS__INIT;
    g_autoptr(GBytes) packed = message_pack(intents_of(op_term(op))->debts ?: &none);
    return op_unpack(op, &pb__debts__descriptor, span_of_bytes(packed));
}

struct update {
    struct term *term;
    const Pb__Debts *debts; /* NULL for none */
};

static void replace_debts(void *argument)
{
    const struct update *update = argument;
    g_clear_pointer(&intents_of(update->term)->debts, message_free);
    intents_of(update->term)->debts = update->debts ? message_copy(update->debts) : NULL;
    if (update->debts && update->debts->n_amends)
        task_schedule(commits_of(update->term->engine)->recover, TASK_SERVER);
}

static void stage_debts(struct op *op, Pb__Debts *debts)
{
    if (!debts->n_unheard)
        debts->n_tails = 0;
    struct key key = debts_key();
    struct update *update = op_alloc(op, sizeof *update);
    *update = (struct update){op_term(op), debts->n_unheard || debts->n_amends ? debts : NULL};
    if (update->debts)
        op_put_message(op, &key, debts);
    else
        op_delete(op, &key);
    op_on_submit(op, replace_debts, update);
}

/* The list, with a copy of the item behind it. */
static void *with_item(struct op *op, const void *list, size_t *count, struct span item)
{
    const void **longer = (const void **)op_alloc(op, (*count + 1) * sizeof(void *));
    if (*count)
        memcpy((void *)longer, list, *count * sizeof(void *));
    longer[(*count)++] = memcpy(op_alloc(op, item.size), item.data, item.size);
    return (void *)longer;
}

void debts_incur(struct op *op, uint64_t cut_epoch, const bool *heard)
{
    struct term *term = op_term(op);
    size_t partitions = router_map(op->engine->router)->pb->n_partitions;
    if (!memchr(heard, false, partitions))
        return;
    Pb__Debts *debts = debts_of(op);
    Pb__LostTail tail = PB__LOST_TAIL__INIT;
    tail.first_epoch = intents_of(term)->recovered_epoch;
    tail.cut_epoch = cut_epoch;
    tail.position = partition_position(term->partition);
    debts->tails = with_item(op, debts->tails, &debts->n_tails, span_of(&tail, sizeof tail));

    bool *owed = op_alloc(op, partitions);
    for (size_t i = 0; i < debts->n_unheard; i++)
        if (debts->unheard[i] < partitions)
            owed[debts->unheard[i]] = true;
    debts->unheard = op_alloc(op, partitions * sizeof(uint32_t));
    debts->n_unheard = 0;
    for (uint32_t index = 0; index < partitions; index++)
        if (owed[index] || !heard[index])
            debts->unheard[debts->n_unheard++] = index;
    stage_debts(op, debts);
}

int debts_note_heard(struct op *op, const void *argument)
{
    const bool *heard = argument;
    Pb__Debts *debts = debts_of(op);
    size_t kept = 0, partitions = router_map(op->engine->router)->pb->n_partitions;
    for (size_t i = 0; i < debts->n_unheard; i++)
        if (debts->unheard[i] < partitions && !heard[debts->unheard[i]])
            debts->unheard[kept++] = debts->unheard[i];
    debts->n_unheard = kept;
    stage_debts(op, debts);
    return 0;
}

static const Pb__LostTail *tail_of(struct term *term, uint64_t epoch)
{
    const Pb__Debts *debts = intents_of(term)->debts;
    for (size_t i = 0; debts && i < debts->n_tails; i++)
        if (debts->tails[i]->first_epoch <= epoch && epoch < debts->tails[i]->cut_epoch)
            return debts->tails[i];
    return NULL;
}

bool debts_cover(struct term *term, uint64_t epoch)
{
    return tail_of(term, epoch) != NULL;
}

/* What has been redone stays among the committed for as long as the debts cover it. */
bool debts_include(struct term *term, uint64_t id, const Pb__Part *part)
{
    const Pb__LostTail *tail = part && part->epoch ? tail_of(term, part->epoch) : NULL;
    return tail && part->position > tail->position &&
           !g_tree_lookup(intents_of(term)->committed, &id);
}

bool debts_owe(struct term *term, const Pb__Transaction *committed)
{
    const Pb__Part *part = transaction_part(committed, term->index);
    const struct intent *prepared = participant_awaits(term, committed);
    if (!prepared)
        return debts_include(term, committed->id, part);
    return prepared->transaction->shelved ||
           (!committed->durable && debts_cover(term, part->epoch));
}

/* ---- Redoing late ---- */

int debts_redo(struct op *op, const void *argument)
{
    const Pb__Transaction *transaction = argument;
    if (!debts_owe(op_term(op), transaction))
        return 0;
    op->transaction = transaction->id;
    g_autoptr(GPtrArray) amends = g_ptr_array_new();
    op->generation = transaction->generation;
    int error = commits_of(op->engine)->hooks.redo_late(op, transaction, amends);
    if (error)
        return error;

    Pb__Debts *debts = debts_of(op);
    for (guint i = 0; i < amends->len; i++)
        debts->amends = with_item(op, debts->amends, &debts->n_amends,
                                  span_of(amends->pdata[i], sizeof(Pb__Amend)));
    stage_debts(op, debts);
    return recovery_stage_redone(op, transaction);
}

/* ---- Having the amends made, each by the partition of its name ---- */

static int drop_first_amend(struct op *op, const void *argument)
{
    Pb__Debts *debts = debts_of(op);
    if (!debts->n_amends)
        return 0;
    g_autoptr(GBytes) first = message_pack(debts->amends[0]), done = message_pack(argument);
    if (!g_bytes_equal(first, done))
        return 0;
    debts->amends++;
    debts->n_amends--;
    stage_debts(op, debts);
    return 0;
}

/* A transaction is forgotten when all its parts are on disk, so all have been redone by then. */
void debts_amend(struct term *term)
{
    const struct intents *intents = intents_of(term);
    int error = 0;
    while (!error && term->open && intents->debts && intents->debts->n_amends &&
           !g_tree_lookup(intents->committed, &intents->debts->amends[0]->transaction)) {
        autofree_message(Pb__Amend) amend = message_copy(intents->debts->amends[0]);
        error =
            remote_call(term->engine, &method_amend, id_partition(amend->directory), amend, NULL);
        if (!error)
            log_warning(term->engine->env,
                        "a change from before the power cut clashed with a later one; inode "
                        "%" PRIu64 " has %s",
                        amend->entry->ino, amend->dangles ? "lost a name" : "been given a name");
        if (!error || error == -ERR_SUPERSEDED)
            error = op_run(term->engine, term->index, drop_first_amend, amend);
    }
}
