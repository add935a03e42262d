#include "metaserver/commit/change.h"

#define STAND_IN_COUNTER ((UINT64_C(1) << 48) - 1)
#define SURVEY_TIMEOUT_NS SECONDS(5) /* then the client is told to ask again */

static void *op_dup(struct op *op, const void *value, size_t size)
{
    return memcpy(op_alloc(op, size), value, size);
}

Pb__Step *plan_step(struct plan *plan, Pb__Step__KindCase kind)
{
    Pb__Step *step = op_alloc(plan->op, sizeof *step);
    pb__step__init(step);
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

int plan_make(struct plan *plan, uint32_t partition, Pb__Inode *inode, Pb__Xattrs *xattrs)
{
    Pb__MakeStep step = PB__MAKE_STEP__INIT;
    step.inode = inode;
    step.xattrs = xattrs;
    plan_step(plan, PB__STEP__KIND_MAKE)->make = op_dup(plan->op, &step, sizeof step);
    inode->ino = id_make(partition, STAND_IN_COUNTER);
    return partition == plan->op->partition ? op_new_ino(plan->op, &inode->ino) : 0;
}

int survey_ask(struct survey *survey, const struct rpc_method *method, uint64_t ino,
               const void *question, void *out)
{
    struct routed_request request = {
        .method = method,
        .partition = id_partition(ino),
        .body = question,
        .timeout_ns = SURVEY_TIMEOUT_NS,
    };
    g_auto(rpc_reply) reply = {0};
    int error = router_call(survey->engine->router, &request, &reply);
    *(void **)out = g_steal_pointer(&reply.body);
    return error;
}
