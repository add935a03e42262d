#include "metaserver/commit/debts.h"

#include <inttypes.h>

#include "base/checksum.h"
#include "base/log.h"
#include "metaserver/commit/change.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/retry.h"

#define CALL_TIMEOUT_NS SECONDS(2)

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
    term->debts = message_unpack(&pb__debts__descriptor, span_of_bytes(stored));
    return term->debts ? 0 : -EIO;
}

/* A copy that is the op's. */
static Pb__Debts *debts_of(struct op *op)
{
    static const Pb__Debts none = PB__DEBTS__INIT;
    g_autoptr(GBytes) packed = message_pack(op_term(op)->debts ?: &none);
    return op_unpack(op, &pb__debts__descriptor, span_of_bytes(packed));
}

struct update {
    struct term *term;
    const Pb__Debts *debts; /* NULL for none */
};

static void replace_debts(void *argument)
{
    const struct update *update = argument;
    g_clear_pointer(&update->term->debts, message_free);
    update->term->debts = update->debts ? message_copy(update->debts) : NULL;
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

int debts_incur(struct op *op, uint64_t cut_epoch, const bool *heard)
{
    const struct term *term = op_term(op);
    size_t partitions = router_map(op->engine->router)->pb->n_partitions;
    if (!memchr(heard, false, partitions))
        return 0;
    Pb__Debts *debts = debts_of(op);
    Pb__LostTail tail = PB__LOST_TAIL__INIT;
    tail.first_epoch = term->recovered_epoch;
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
    return 0;
}

static int drop_heard(struct op *op, const void *argument)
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

int debts_note_heard(struct term *term, const bool *heard)
{
    return op_run(term->engine, term->index, drop_heard, heard);
}

static const Pb__LostTail *tail_of(const struct term *term, uint64_t epoch)
{
    for (size_t i = 0; term->debts && i < term->debts->n_tails; i++)
        if (term->debts->tails[i]->first_epoch <= epoch && epoch < term->debts->tails[i]->cut_epoch)
            return term->debts->tails[i];
    return NULL;
}

bool debts_cover(const struct term *term, uint64_t epoch)
{
    return tail_of(term, epoch) != NULL;
}

/* What has been redone stays among the committed for as long as the debts cover it. */
bool debts_include(const struct term *term, uint64_t id, const Pb__Part *part)
{
    const Pb__LostTail *tail = part ? tail_of(term, part->epoch) : NULL;
    return tail && part->position > tail->position && !g_tree_lookup(term->committed, &id);
}

/* ---- Redoing late ---- */

struct redoing {
    const Pb__Transaction *transaction;
    Pb__Debts *debts;
};

static void add_amend(struct op *op, struct redoing *redoing, const Pb__SetEntryStep *step,
                      bool dangles)
{
    Pb__Amend amend = PB__AMEND__INIT;
    amend.transaction = redoing->transaction->id;
    amend.directory = step->directory;
    amend.name = step->name;
    amend.entry = step->new_entry;
    amend.dangles = dangles;
    Pb__Debts *debts = redoing->debts;
    debts->amends = with_item(op, debts->amends, &debts->n_amends, span_of(&amend, sizeof amend));
}

static const Pb__SetEntryStep *step_on_name(const Pb__Transaction *transaction, uint64_t directory,
                                            ProtobufCBinaryData name)
{
    const Pb__Part *part = transaction_part(transaction, id_partition(directory));
    for (size_t i = 0; part && i < part->n_steps; i++) {
        const Pb__Step *step = part->steps[i];
        if (step->kind_case == PB__STEP__KIND_SET_ENTRY && step_ino(step) == directory &&
            span_equal(span_of_field(step->set_entry->name), span_of_field(name)))
            return step->set_entry;
    }
    return NULL;
}

static bool no_longer_fits(int error)
{
    return error == -ERR_MISMATCH || error == -ESTALE || error == -ENOENT || error == -ENOTEMPTY;
}

static int redo_step(struct op *op, struct redoing *redoing, Pb__Step *step)
{
    int error = step->kind_case == PB__STEP__KIND_PIN ? 0 : steps_apply(op, &step, 1);
    if (!no_longer_fits(error))
        return error;
    if (step->kind_case == PB__STEP__KIND_SET_ENTRY && step->set_entry->new_entry->ino)
        add_amend(op, redoing, step->set_entry, false);
    if (step->kind_case != PB__STEP__KIND_RELINK)
        return 0;

    const Pb__RelinkStep *relink = step->relink;
    const Pb__SetEntryStep *given =
        step_on_name(redoing->transaction, relink->new_directory, relink->new_name);
    const Pb__SetEntryStep *taken =
        step_on_name(redoing->transaction, relink->old_directory, relink->old_name);
    if (relink->new_directory && given)
        add_amend(op, redoing, given, true);
    if (error == -ENOTEMPTY && taken) {
        Pb__SetEntryStep back = *taken;
        back.new_entry = taken->old_entry;
        add_amend(op, redoing, &back, false);
    }
    return 0;
}

/* Unlike at an opening, there are locks to wait for and leases to recall. */
static int clear_the_way(struct op *op, const Pb__Step *step)
{
    op_changes(op, lease_key_inode(step_ino(step)));
    op_changes(op, lease_key_listing(step_ino(step)));
    if (step->kind_case == PB__STEP__KIND_SET_ENTRY && step_ino(step))
        op_changes(op, lease_key_name(step_ino(step), span_of_field(step->set_entry->name)));
    return op_check_lock(op, step_ino(step));
}

static int redo_late(struct op *op, const void *argument)
{
    const Pb__Transaction *transaction = argument;
    const Pb__Part *part = transaction_part(transaction, op->partition);
    if (!debts_include(op_term(op), transaction->id, part))
        return 0;
    int error = 0;
    for (size_t i = 0; !error && i < part->n_steps; i++)
        error = clear_the_way(op, part->steps[i]);
    if (error)
        return error;

    op_force(op);
    op->generation = transaction->generation;
    struct redoing redoing = {transaction, debts_of(op)};
    for (size_t i = 0; !error && i < part->n_steps; i++)
        error = redo_step(op, &redoing, part->steps[i]);
    if (!error && transaction->coordinator == op->partition && transaction->retry)
        error =
            retry_stage_if_newer(op, transaction->client, transaction->slot, transaction->retry);
    intent_stage_committed(op, transaction);
    stage_debts(op, redoing.debts);
    return error;
}

int debts_redo(struct term *term, const Pb__Transaction *transaction)
{
    return op_run(term->engine, term->index, redo_late, transaction);
}

/* ---- Amending. The steps check that it is still called for, so it may be tried again. ---- */

static struct span name_apart(struct op *op, struct span name, uint64_t ino)
{
    g_autofree char *suffix = g_strdup_printf(".recovered-%" PRIx64, ino);
    int kept = (int)MIN(name.size, NAME_BYTES_MAX - strlen(suffix));
    g_autofree char *text = g_strdup_printf("%.*s%s", kept, (const char *)name.data, suffix);
    return op_copy(op, span_of_text(text));
}

/* The inode counts a name that does not lead to it. It gets that one, or another beside it, or if
 * the directory is gone, one in the root. */
static int plan_naming(struct plan *plan, const Pb__Amend *amend, const Pb__Entry *present)
{
    struct span name = span_of_field(amend->name);
    uint64_t directory = present ? amend->directory : ROOT_INO;
    if (present && present->ino == amend->entry->ino)
        return -ERR_SUPERSEDED;
    if (!present || present->ino)
        name = name_apart(plan->op, name, amend->entry->ino);
    plan_set_entry(plan, directory, name, NO_ENTRY, *amend->entry);
    Pb__RelinkStep *relink = plan_relink(plan, amend->entry->ino);
    relink->old_directory = amend->directory;
    relink->old_name = amend->name;
    relink->new_directory = directory;
    relink->new_name = field_of_span(name);
    relink->new_path_hash = checksum_seeded(name.data, name.size, directory);
    return 0;
}

static int plan_amend(struct plan *plan, const void *request, struct survey *survey)
{
    const Pb__Amend *amend = request;
    struct span name = span_of_field(amend->name);
    if (!amend->entry || !amend->entry->ino || name_check(name) != 0 ||
        id_partition(amend->directory) != plan->op->partition)
        return -EINVAL;
    plan->needs_disk = true;
    plan->mismatch_result = -ERR_SUPERSEDED;

    Pb__Inode *directory;
    Pb__Entry present;
    int error = inode_load_directory(plan->op, amend->directory, &directory)
                    ?: entry_load(plan->op, amend->directory, name, &present);
    if (no_longer_fits(error))
        return amend->dangles ? -ERR_SUPERSEDED : plan_naming(plan, amend, NULL);
    if (error || !amend->dangles)
        return error ?: plan_naming(plan, amend, &present);
    plan_set_entry(plan, amend->directory, name, *amend->entry, NO_ENTRY);
    return 0;
}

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
    int error = 0;
    while (!error && term->open && term->debts && term->debts->n_amends &&
           !g_tree_lookup(term->committed, &term->debts->amends[0]->transaction)) {
        autofree_message(Pb__Amend) amend = message_copy(term->debts->amends[0]);
        struct routed_request request = {
            .method = &method_amend,
            .partition = id_partition(amend->directory),
            .body = amend,
            .timeout_ns = CALL_TIMEOUT_NS,
        };
        g_auto(rpc_reply) reply = {0};
        error = router_call(term->engine->router, &request, &reply);
        if (!error)
            log_warning(term->engine->env,
                        "a change from before the power cut clashed with a later one; inode "
                        "%" PRIu64 " has %s",
                        amend->entry->ino, amend->dangles ? "lost a name" : "been given a name");
        if (!error || error == -ERR_SUPERSEDED)
            error = op_run(term->engine, term->index, drop_first_amend, amend);
    }
}

void debts_start(struct engine *engine)
{
    change_serve(engine, &method_amend, plan_amend);
}
