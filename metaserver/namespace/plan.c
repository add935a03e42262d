#include "metaserver/namespace/plan.h"

static void *op_dup(struct op *op, const void *value, size_t size)
{
    return memcpy(op_alloc(op, size), value, size);
}

Pb__Step *plan_step(struct plan *plan, Pb__Step__KindCase kind)
{
    Pb__Step *step = op_new_message(plan->op, &pb__step__descriptor);
    step->kind_case = kind;
    g_ptr_array_add(plan->steps, step);
    return step;
}

Pb__SetEntryStep *plan_set_entry(struct plan *plan, uint64_t directory, struct span name,
                                 Pb__Entry old, Pb__Entry new)
{
    Pb__SetEntryStep step = PB__SET_ENTRY_STEP__INIT;
    step.directory = directory;
    step.name = field_of_span(name);
    step.old_entry = op_dup(plan->op, &old, sizeof old);
    step.new_entry = op_dup(plan->op, &new, sizeof new);
    return plan_step(plan, PB__STEP__KIND_SET_ENTRY)->set_entry =
               op_dup(plan->op, &step, sizeof step);
}

Pb__RelinkStep *plan_relink(struct plan *plan, uint64_t ino)
{
    Pb__RelinkStep step = PB__RELINK_STEP__INIT;
    step.ino = ino;
    return plan_step(plan, PB__STEP__KIND_RELINK)->relink = op_dup(plan->op, &step, sizeof step);
}

void plan_pin(struct plan *plan, uint64_t ino, uint64_t parent)
{
    Pb__PinStep step = PB__PIN_STEP__INIT;
    step.ino = ino;
    step.parent = parent;
    plan_step(plan, PB__STEP__KIND_PIN)->pin = op_dup(plan->op, &step, sizeof step);
}

int plan_load_parent(struct plan *plan, uint64_t ino, struct span name, Pb__Inode **out)
{
    Pb__Entry entry;
    int error = inode_load_directory(plan->op, ino, out) ?: entry_load(plan->op, ino, name, &entry);
    if (error)
        return error;
    if (entry.ino)
        return -EEXIST;
    return replication_short_of_space(plan->op->engine->replication) ? -ENOSPC : 0;
}
