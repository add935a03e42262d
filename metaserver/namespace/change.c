/* Carries out a plan: in one batch, or as the coordinator of a transaction. */
#include "format/content.h"
#include "metaserver/namespace/plan.h"

#define REPLAN_AFTER_NS MICROSECONDS(500)
#define SETTLE_AGAIN_AFTER_NS MILLISECONDS(100)

/* One request, through all the runs of its op. */
struct change {
    struct commit commit;
    planner *planner;
    struct lookups lookups;
    uint64_t joining[2];  /* as the plan's, once they are being caught up */
    GArray *replacements; /* the files that take others' names, or NULL */
    bool settled;         /* what they held when the call came is on the chunkservers' disks */
};

/* ---- What may have to happen before the plan is made again ---- */

static void forget_lookups(struct lookups *lookups)
{
    if (lookups->learnt)
        lookups->forget(lookups->learnt);
    lookups->learnt = NULL;
}

static int look_up_again(void *argument)
{
    struct change *change = argument;
    forget_lookups(&change->lookups);
    change->lookups.mismatches++;
    if (change->commit.stage != COMMIT_PLANNING)
        return commit_back_off(&change->commit);
    return fiber_sleep(change->lookups.engine->env, REPLAN_AFTER_NS);
}

static int catch_up(void *argument)
{
    struct change *change = argument;
    struct engine *engine = change->lookups.engine;
    int error = look_up_again(change);
    for (size_t i = 0; i < G_N_ELEMENTS(change->joining) && !error; i++)
        error = namespace_hooks(engine)->catch_up(engine, change->joining[i]);
    return error;
}

/* Once is enough, so a program that goes on writing cannot hold the change up. */
static int settle_replacements(void *argument)
{
    struct change *change = argument;
    commit_abort(&change->commit);
    for (guint i = 0; i < change->replacements->len; i++) {
        Pb__SettleFileRequest question = PB__SETTLE_FILE_REQUEST__INIT;
        question.ino = g_array_index(change->replacements, uint64_t, i);
        int error = remote_call(change->lookups.engine, &method_settle_file,
                                id_partition(question.ino), &question, NULL);
        if (error == -EAGAIN)
            return fiber_sleep(change->lookups.engine->env, SETTLE_AGAIN_AFTER_NS);
        if (error && error != -ESTALE)
            return error;
    }
    change->settled = true;
    return 0;
}

/* Tells the steps how far that has come, and returns how many it concerns. */
static guint list_replacements(struct change *change, const struct plan *plan)
{
    if (change->replacements)
        g_array_set_size(change->replacements, 0);
    for (guint i = 0; i < plan->steps->len; i++) {
        Pb__Step *step = plan->steps->pdata[i];
        if (step->kind_case != PB__STEP__KIND_RELINK || !step->relink->replaces)
            continue;
        step->relink->settled = change->settled;
        if (!change->replacements)
            change->replacements = g_array_new(FALSE, FALSE, sizeof(uint64_t));
        g_array_append_val(change->replacements, step->relink->ino);
    }
    return change->replacements ? change->replacements->len : 0;
}

/* ---- The reply ---- */

static void list_entries(const struct plan *plan, Pb__ChangeReply *reply)
{
    struct op *op = plan->op;
    reply->entries = op_alloc(op, plan->steps->len * sizeof(Pb__Dirent *));
    for (guint i = 0; i < plan->steps->len; i++) {
        const Pb__Step *step = plan->steps->pdata[i];
        if (step->kind_case != PB__STEP__KIND_SET_ENTRY)
            continue;
        const Pb__SetEntryStep *set = step->set_entry;
        Pb__Dirent *entry = reply->entries[reply->n_entries++] =
            op_new_message(op, &pb__dirent__descriptor);
        entry->name = set->name;
        entry->ino = set->new_entry->ino;
        entry->type = set->new_entry->type;
        entry->leased = id_partition(set->directory) == op->partition &&
                        op_grant(op, lease_key_name(set->directory, span_of_field(set->name)));
    }
}

static int describe(const struct commit *commit, const struct plan *plan, const Pb__Part *own,
                    Pb__ChangeReply *reply)
{
    struct op *op = plan->op;
    if (plan->durable)
        return 0;
    list_entries(plan, reply);
    if (plan->check_only)
        return 0;

    Pb__Inode **inodes;
    size_t count;
    int error = steps_changed_inodes(op, own, &inodes, &count);
    reply->attrs = op_alloc(op, plan->steps->len * sizeof(Pb__Attr *));
    for (size_t i = 0; !error && i < count; i++)
        error = inode_describe(op, inodes[i], false, &reply->attrs[reply->n_attrs++]);

    if (plan->handed) {
        Pb__Attr *attr = reply->attrs[reply->n_attrs++] = op_new_message(op, &pb__attr__descriptor);
        attr->inode = step_made_inode(op, plan->handed);
        attr->has_content = true;
        reply->promised = op->route->wants_leases;
    }
    for (size_t p = 0; commit->transaction && p < commit->transaction->n_parts; p++) {
        const Pb__PrepareReply *theirs = commit_vote(commit, p);
        for (size_t i = 0; i < theirs->n_inodes && reply->n_attrs < plan->steps->len; i++) {
            Pb__Attr *attr = reply->attrs[reply->n_attrs++] =
                op_new_message(op, &pb__attr__descriptor);
            attr->inode = theirs->inodes[i];
        }
    }
    return error;
}

/* ---- Carrying it out ---- */

/* Replaces the stand-in number of an inode that a participant makes. */
static void learn_new_numbers(const struct commit *commit, size_t participant,
                              const struct plan *plan)
{
    const Pb__Part *proposed = commit->transaction->parts[participant];
    const Pb__Part *prepared = commit_vote(commit, participant)->part;
    for (size_t i = 0; i < proposed->n_steps; i++) {
        uint64_t stand_in = step_subject(commit->engine, proposed->steps[i]);
        uint64_t real = step_subject(commit->engine, prepared->steps[i]);
        for (guint s = 0; real != stand_in && s < plan->steps->len; s++) {
            Pb__Step *step = plan->steps->pdata[s];
            if (step->kind_case == PB__STEP__KIND_SET_ENTRY &&
                step->set_entry->new_entry->ino == stand_in)
                step->set_entry->new_entry->ino = real;
        }
    }
}

static int carry_out(struct commit *commit, const struct plan *plan)
{
    struct op *op = plan->op;
    bool has_voted = commit->stage == COMMIT_VOTED;
    int error = has_voted ? commit_check_votes(commit) : 0;
    if (error)
        return error;
    for (size_t i = 0; has_voted && i < commit->transaction->n_parts; i++)
        learn_new_numbers(commit, i, plan);

    const struct map *map = router_map(op->engine->router);
    for (guint i = 0; i < plan->steps->len; i++)
        if (!map_partition(map, id_partition(step_subject(commit->engine, plan->steps->pdata[i]))))
            return -ESTALE;

    struct proposal proposal = {plan->steps, plan->durable, plan->needs_disk};
    Pb__Part *own = proposal_part(&proposal, op, op->partition);
    error = steps_apply(op, own->steps, own->n_steps);
    if (error)
        return error;
    /* Even within one partition, it takes a transaction's locks to hide what is not on disk. */
    if (!has_voted && !plan->handed && (own->n_steps < plan->steps->len || plan->needs_disk))
        return commit_prepare(commit, op, &proposal);

    Pb__ChangeReply reply = PB__CHANGE_REPLY__INIT;
    error = plan->verdict ? plan->verdict : describe(commit, plan, own, &reply);
    if (error)
        return error;
    op_reply(op, &reply);
    if (plan->handed) {
        uint32_t theirs = id_partition(plan->handed->inode->ino);
        return commit_hand_over(commit, op, own, proposal_part(&proposal, op, theirs), &reply);
    }
    if (!has_voted && !plan->check_only && !plan->durable)
        commit_alone(commit, op, own, &reply);
    return has_voted && !plan->check_only ? commit_decide(commit, op, own, &reply) : 0;
}

static int run_change(struct op *op, const void *argument)
{
    struct change *change = (struct change *)argument;
    struct commit *commit = &change->commit;
    commit_resume(commit, op);
    if (commit->stage == COMMIT_VOTED) /* so that every part sets the same times */
        op->time_ns = commit->transaction->time_ns;

    g_autoptr(GPtrArray) steps = g_ptr_array_new();
    struct plan plan = {.op = op, .commit = commit, .lookups = &change->lookups, .steps = steps};
    int error = change->planner(&plan, change->lookups.request);
    bool unsettled = !error && list_replacements(change, &plan) && !change->settled;
    if (!error)
        error = carry_out(commit, &plan);

    if (error == -ERR_UNFINISHED && unsettled)
        return op_wait_for(op, settle_replacements, change);
    if (error == -EAGAIN && commit->stage == COMMIT_VOTED)
        return op_wait_for(op, commit_back_off, commit);
    if (error == -EXDEV && plan.joining[0] && !change->joining[0]) {
        memcpy(change->joining, plan.joining, sizeof plan.joining);
        return op_wait_for(op, catch_up, change);
    }
    if (error == -ERR_MISMATCH)
        return plan.mismatch_result ? plan.mismatch_result : op_wait_for(op, look_up_again, change);
    return error;
}

int change_answer(struct engine *engine, struct rpc_call *call, planner *make_plan)
{
    struct change change = {
        .planner = make_plan,
        .lookups = {.engine = engine, .request = call->body},
    };
    int result = commit_answer(&change.commit, engine, call, run_change, &change);
    g_clear_pointer(&change.replacements, g_array_unref);
    forget_lookups(&change.lookups);
    return result;
}
