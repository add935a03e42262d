#include "metaserver/commit/coordinator.h"
#include "metaserver/commit/intent.h"
#include "metaserver/partition/inode.h"

void commits_start(struct engine *engine, const struct commit_hooks *hooks)
{
    struct commits *commits = engine->floors[FLOOR_COMMIT] = engine_alloc(engine, sizeof *commits);
    commits->hooks = *hooks;
    commits->undecided = g_hash_table_new(hash_number, g_int64_equal);
    engine->term_states[FLOOR_COMMIT] = intents_type;
    participant_start(engine);
    handed_start(engine);
    resolve_start(engine);
    forget_start(engine);
    recovery_start(engine);
}

void commits_destroy(struct engine *engine)
{
    g_hash_table_destroy(commits_of(engine)->undecided);
    g_tree_destroy(commits_of(engine)->wanted);
}

/* NULL for a part that is shelved, or of escrows alone: it locks no inode and keeps no room. */
static const Pb__Part *part_with_steps(const struct term *term, GTreeNode *prepared)
{
    const struct intent *intent = g_tree_node_value(prepared);
    const Pb__Part *part = transaction_part(intent->transaction, term->index);
    return part && part->n_steps && !intent->transaction->shelved ? part : NULL;
}

void commits_list_prepared(struct term *term, GArray *ids)
{
    for (GTreeNode *at = g_tree_node_first(intents_of(term)->prepared); at;
         at = g_tree_node_next(at))
        if (part_with_steps(term, at))
            g_array_append_vals(ids, g_tree_node_key(at), 1);
}

bool commits_is_prepared(struct term *term, uint64_t id)
{
    return g_tree_lookup(intents_of(term)->prepared, &id) != NULL;
}

bool commits_any_inherited(struct term *term)
{
    const Pb__Partition *partition = map_partition(router_map(term->engine->router), term->index);
    for (GTreeNode *at = g_tree_node_first(intents_of(term)->prepared); at;
         at = g_tree_node_next(at)) {
        const Pb__Part *part = part_with_steps(term, at);
        if (part && part->epoch < partition->primary_since)
            return true;
    }
    return false;
}

static gboolean is_coordinated_by(gpointer id, gpointer commit, gpointer term)
{
    return ((struct commit *)commit)->term == term;
}

bool commits_any_undecided(struct term *term)
{
    return g_hash_table_find(commits_of(term->engine)->undecided, is_coordinated_by, term) != NULL;
}

/* ---- Steps ---- */

void step_kind_add(struct engine *engine, const struct step_kind *kind)
{
    struct step_kind *kinds = commits_of(engine)->kinds;
    g_assert(kind->number < STEP_KINDS_MAX && !kinds[kind->number].apply);
    kinds[kind->number] = *kind;
}

uint64_t step_subject(const struct engine *engine, const Pb__Step *step)
{
    const struct step_kind *kind = &commits_of(engine)->kinds[step->kind_case];
    return kind->subject ? kind->subject(step) : 0;
}

const struct step_kind *step_kind_of(const struct engine *engine, const Pb__Step *step)
{
    return step_subject(engine, step) ? &commits_of(engine)->kinds[step->kind_case] : NULL;
}

int steps_apply(struct op *op, Pb__Step *const *steps, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const struct step_kind *kind = step_kind_of(op->engine, steps[i]);
        if (!kind || kind->finish || id_partition(kind->subject(steps[i])) != op->partition)
            return -EINVAL;
        int error = kind->apply(op, steps[i]);
        if (error || op->failure)
            return error ? error : op->failure;
        if (!op_is_forced(op) && op_staged_bytes(op) > TRANSACTION_BYTES_MAX)
            return -E2BIG;
    }
    return 0;
}

int steps_changed_inodes(struct op *op, const Pb__Part *part, Pb__Inode ***out, size_t *out_count)
{
    Pb__Inode **inodes = *out = op_alloc(op, part->n_steps * sizeof(Pb__Inode *));
    *out_count = 0;
    for (size_t i = 0; i < part->n_steps; i++) {
        const struct step_kind *kind = step_kind_of(op->engine, part->steps[i]);
        uint64_t ino = kind->subject(part->steps[i]);
        bool wanted = !kind->locks_place;
        for (size_t seen = 0; wanted && seen < *out_count; seen++)
            wanted = inodes[seen]->ino != ino;
        int error = wanted ? inode_load(op, ino, &inodes[(*out_count)++]) : 0;
        if (error)
            return error;
    }
    return 0;
}

const Pb__Part *transaction_part(const Pb__Transaction *transaction, uint32_t partition)
{
    for (size_t i = 0; i < transaction->n_parts; i++)
        if (transaction->parts[i]->partition == partition)
            return transaction->parts[i];
    return NULL;
}
