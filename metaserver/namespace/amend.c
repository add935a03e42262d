/*
 * A change of names that a power cut took, and that is redone only after others have been made
 * (commit/debts.c). The later change wins, and no file is lost for it.
 */
#include <inttypes.h>

#include "base/checksum.h"
#include "metaserver/namespace/plan.h"

/* ---- Redoing what still fits ---- */

struct redoing {
    const Pb__Transaction *transaction;
    GPtrArray *amends;
};

static void add_amend(struct op *op, struct redoing *redoing, const Pb__SetEntryStep *step,
                      bool dangles)
{
    Pb__Amend *amend = op_new_message(op, &pb__amend__descriptor);
    amend->transaction = redoing->transaction->id;
    amend->directory = step->directory;
    amend->name = step->name;
    amend->entry = step->new_entry;
    amend->dangles = dangles;
    g_ptr_array_add(redoing->amends, amend);
}

static const Pb__SetEntryStep *step_on_name(const Pb__Transaction *transaction, uint64_t directory,
                                            ProtobufCBinaryData name)
{
    const Pb__Part *part = transaction_part(transaction, id_partition(directory));
    for (size_t i = 0; part && i < part->n_steps; i++) {
        const Pb__Step *step = part->steps[i];
        if (step->kind_case == PB__STEP__KIND_SET_ENTRY &&
            step->set_entry->directory == directory && step->set_entry->old_entry &&
            step->set_entry->new_entry &&
            span_equal(span_of_field(step->set_entry->name), span_of_field(name)))
            return step->set_entry;
    }
    return NULL;
}

static bool no_longer_fits(int error)
{
    return error == -ERR_MISMATCH || error == -ESTALE || error == -ENOENT || error == -ENOTEMPTY;
}

/* A leaf's move pinned nothing, and the place where it lands may be below it by now. */
static int check_still_leaf(struct op *op, const Pb__Step *step)
{
    const Pb__RelinkStep *relink = step->kind_case == PB__STEP__KIND_RELINK ? step->relink : NULL;
    if (!relink || !relink->leaf || relink->old_directory == relink->new_directory)
        return 0;
    Pb__Inode *inode;
    return inode_load(op, relink->ino, &inode) ?: inode->nlink > 2 ? -ENOTEMPTY : 0;
}

static int redo_step(struct op *op, struct redoing *redoing, Pb__Step *step)
{
    int error = check_still_leaf(op, step) ?: steps_apply(op, &step, 1);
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
    uint64_t ino = step_subject(op->engine, step);
    op_changes(op, lease_key_inode(ino));
    op_changes(op, lease_key_rights(ino));
    op_changes(op, lease_key_listing(ino));
    if (step->kind_case == PB__STEP__KIND_SET_ENTRY && ino)
        op_changes(op, lease_key_name(ino, span_of_field(step->set_entry->name)));
    return op_check_lock(op, ino) ?: op_check_lock(op, lock_of_place(ino));
}

int namespace_redo_late(struct op *op, const Pb__Transaction *transaction, GPtrArray *amends)
{
    const Pb__Part *part = transaction_part(transaction, op->partition);
    int error = 0;
    for (size_t i = 0; !error && i < part->n_steps; i++)
        error = clear_the_way(op, part->steps[i]);
    if (error)
        return error;

    op_force(op);
    struct redoing redoing = {transaction, amends};
    for (size_t i = 0; !error && i < part->n_steps; i++)
        error = redo_step(op, &redoing, part->steps[i]);
    return error;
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

int plan_amend(struct plan *plan, const void *request)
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
