#include "metaserver/commit/change.h"

#include "format/content.h"
#include "metaserver/commit/intent.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/retry.h"
#include "metaserver/trees/trees.h"

#define PREPARE_TIMEOUT_NS SECONDS(5) /* then the locks are dropped for a while */
#define BACKOFF_FIRST_NS MICROSECONDS(500)
#define BACKOFF_LAST_NS MILLISECONDS(100)

struct participant {
    struct change *change;
    Pb__Part *part;
    int result;
    rpc_reply reply;
};

/* One request, through all the runs of its op. */
struct change {
    struct engine *engine;
    const struct rpc_call *call;
    planner *planner;
    struct survey survey;
    int64_t began_ns;
    uint64_t backoff_ns;
    uint64_t joining[2];  /* as the plan's, once they are being caught up */
    GArray *replacements; /* the files that take others' names, or NULL */
    bool settled;         /* what they held when the call came is on the chunkservers' disks */

    /* The transaction being tried: NULL, or locked here and with the others' parts. */
    struct term *term;
    Pb__Transaction *proposal;
    struct participant *participants;
    bool has_foundation;
    int refusal; /* why some participant did not prepare */

    bool needs_disk;
    Pb__Outcome *decision; /* once the batch that commits it is submitted */
};

static const Pb__PrepareReply *prepared(const struct participant *participant)
{
    return participant->reply.body;
}

/* ---- Telling the participants ---- */

/* Sent once: a participant that misses it asks by itself. */
static void send_notice(struct engine *engine, uint32_t partition, const Pb__Outcome *outcome)
{
    const struct map *map = router_map(engine->router);
    const Pb__Metaserver *primary = map_primary(map, partition);
    if (!primary)
        return;
    Pb__Route route = PB__ROUTE__INIT;
    route.partition = partition;
    route.map_version = map->pb->version;
    rpc_notify(engine->rpc, rpc_dial(engine->rpc, primary->address, LANE_CONTROL),
               &(struct rpc_request){.method = &method_finish, .body = outcome, .route = &route});
}

/* Ends the try. With no `outcome`, the participants are left to ask for it. */
static void conclude(struct change *change, const Pb__Outcome *outcome)
{
    Pb__Transaction *proposal = change->proposal;
    for (size_t i = 0; i < proposal->n_parts; i++) {
        struct participant *participant = &change->participants[i];
        if (outcome && (!participant->result || !participant->reply.answered))
            send_notice(change->engine, participant->part->partition, outcome);
        rpc_reply_clear(&participant->reply);
    }
    term_unlock(change->term, proposal->id);
    g_hash_table_remove(intents_of(change->engine)->undecided, &proposal->id);
    g_clear_pointer(&change->participants, g_free);
    g_clear_pointer(&change->proposal, message_free);
    change->refusal = 0;
}

static void give_up(struct change *change)
{
    Pb__Outcome aborted = PB__OUTCOME__INIT;
    aborted.id = change->proposal->id;
    conclude(change, &aborted);
}

static int give_way(void *argument)
{
    struct change *change = argument;
    struct env *env = change->engine->env;
    give_up(change);
    change->backoff_ns = CLAMP(2 * change->backoff_ns, BACKOFF_FIRST_NS, BACKOFF_LAST_NS);
    return fiber_sleep(env, env_random(env) % change->backoff_ns);
}

static void forget_survey(struct survey *survey)
{
    if (survey->learnt)
        survey->forget(survey->learnt);
    survey->learnt = NULL;
}

static int survey_again(void *argument)
{
    struct change *change = argument;
    forget_survey(&change->survey);
    change->survey.mismatches++;
    if (change->proposal)
        return give_way(change);
    return fiber_sleep(change->engine->env, BACKOFF_FIRST_NS);
}

static int catch_up(void *argument)
{
    struct change *change = argument;
    int error = survey_again(change);
    for (size_t i = 0; i < G_N_ELEMENTS(change->joining) && !error; i++)
        error = trees_catch_up(change->engine, change->joining[i]);
    return error;
}

/* Once is enough, so a program that goes on writing cannot hold the change up. */
static int settle_replacements(void *argument)
{
    struct change *change = argument;
    if (change->proposal)
        give_up(change);
    for (guint i = 0; i < change->replacements->len; i++) {
        Pb__SettleFileRequest question = PB__SETTLE_FILE_REQUEST__INIT;
        question.ino = g_array_index(change->replacements, uint64_t, i);
        autofree_message(Pb__SettleFileReply) reply = NULL;
        int error =
            survey_ask(&change->survey, &method_settle_file, question.ino, &question, &reply);
        if (error == -EAGAIN)
            return fiber_sleep(change->engine->env, BACKOFF_LAST_NS);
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

/* ---- Preparing ---- */

static void ask_to_prepare(void *argument)
{
    struct participant *participant = argument;
    const struct change *change = participant->change;
    Pb__Transaction share = *change->proposal;
    share.parts = &participant->part;
    share.n_parts = 1;
    Pb__PrepareRequest body = PB__PREPARE_REQUEST__INIT;
    body.transaction = &share;
    body.own_leases = change->call->route->own_leases;
    body.n_own_leases = change->call->route->n_own_leases;

    struct routed_request request = {
        .method = &method_prepare,
        .partition = participant->part->partition,
        .body = &body,
        .timeout_ns = PREPARE_TIMEOUT_NS,
    };
    participant->result = router_call(change->engine->router, &request, &participant->reply);
    if (!participant->result && (!prepared(participant)->part ||
                                 prepared(participant)->part->n_steps != share.parts[0]->n_steps))
        participant->result = -EPROTO;
    /* The decision must meet every fence that the participant has heard of. */
    struct engine *engine = change->engine;
    if (!participant->result &&
        router_await_map(engine->router, participant->reply.stamp.map_version,
                         env_after(engine->env, PREPARE_TIMEOUT_NS)))
        participant->result = -EAGAIN;
}

/* A refusal is the call's result only if no step went untried and nothing was guessed wrong. */
static int weigh_refusals(const struct change *change)
{
    int refusal = 0;
    for (size_t i = 0; i < change->proposal->n_parts; i++) {
        const struct participant *participant = &change->participants[i];
        if (participant->result == -ERR_MISMATCH)
            return -ERR_MISMATCH;
        if (participant->result == -EAGAIN || (participant->result && !participant->reply.answered))
            refusal = -EAGAIN;
        else if (!refusal)
            refusal = participant->result;
    }
    return refusal;
}

static int prepare_all(void *argument)
{
    struct change *change = argument;
    struct fiber_group group = {0};
    for (size_t i = 0; i < change->proposal->n_parts; i++)
        fiber_group_spawn(change->engine->env, &group, ask_to_prepare, &change->participants[i]);

    /* A redo must find what it builds on. The locks keep that from changing again. */
    int error = change->has_foundation ? term_sync(change->term) : 0;
    fiber_group_join(change->engine->env, &group);
    change->refusal = weigh_refusals(change);
    return error;
}

/* The plan's steps in one partition, in order. */
static Pb__Part *part_of_plan(const struct plan *plan, uint32_t partition)
{
    Pb__Part *part = op_alloc(plan->op, sizeof *part);
    pb__part__init(part);
    part->partition = partition;
    size_t count = 1;
    for (guint i = 0; i < plan->steps->len; i++)
        count += id_partition(step_ino(plan->steps->pdata[i])) == partition;
    part->steps = op_alloc(plan->op, count * sizeof(Pb__Step *));
    for (guint i = 0; i < plan->steps->len; i++)
        if (id_partition(step_ino(plan->steps->pdata[i])) == partition)
            part->steps[part->n_steps++] = plan->steps->pdata[i];
    return part;
}

static int propose(struct change *change, const struct plan *plan, const Pb__Part *own)
{
    struct op *op = plan->op;
    Pb__Transaction proposal = PB__TRANSACTION__INIT;
    proposal.id = env_random(op->engine->env) | 1;
    proposal.coordinator = op->partition;
    proposal.time_ns = op->time_ns;
    proposal.began_ns = change->began_ns;
    proposal.client = op->route->client;
    proposal.slot = op->route->slot;
    proposal.durable = plan->durable;
    proposal.parts = op_alloc(op, plan->steps->len * sizeof(Pb__Part *));
    for (guint i = 0; i < plan->steps->len; i++) {
        uint32_t partition = id_partition(step_ino(plan->steps->pdata[i]));
        if (partition != op->partition && !transaction_part(&proposal, partition))
            proposal.parts[proposal.n_parts++] = part_of_plan(plan, partition);
    }

    if (proposal.n_parts > 1)
        proposal.crowded_epoch = partition_epoch(op_term(op)->partition);
    change->term = op_term(op);
    change->proposal = message_copy(&proposal);
    change->has_foundation = proposal.n_parts && op_foundation(op);
    change->participants = g_new0(struct participant, proposal.n_parts + 1);
    for (size_t i = 0; i < proposal.n_parts; i++)
        change->participants[i] = (struct participant){change, change->proposal->parts[i]};
    g_hash_table_add(intents_of(op->engine)->undecided, &change->proposal->id);
    for (size_t i = 0; i < own->n_steps; i++) {
        struct inode_lock lock = {step_ino(own->steps[i]), proposal.id, proposal.began_ns};
        term_lock(change->term, &lock);
    }
    return op_wait_for(op, prepare_all, change);
}

/* ---- Committing ---- */

/* Replaces the stand-in number of an inode that a participant makes. */
static void learn_new_numbers(const struct plan *plan, const struct participant *participant)
{
    for (size_t i = 0; i < participant->part->n_steps; i++) {
        uint64_t stand_in = step_ino(participant->part->steps[i]);
        uint64_t real = step_ino(prepared(participant)->part->steps[i]);
        for (guint s = 0; real != stand_in && s < plan->steps->len; s++) {
            Pb__Step *step = plan->steps->pdata[s];
            if (step->kind_case == PB__STEP__KIND_SET_ENTRY &&
                step->set_entry->new_entry->ino == stand_in)
                step->set_entry->new_entry->ino = real;
        }
    }
}

static void list_entries(const struct plan *plan, Pb__ChangeReply *reply)
{
    struct op *op = plan->op;
    reply->entries = op_alloc(op, plan->steps->len * sizeof(Pb__Dirent *));
    for (guint i = 0; i < plan->steps->len; i++) {
        const Pb__Step *step = plan->steps->pdata[i];
        if (step->kind_case != PB__STEP__KIND_SET_ENTRY)
            continue;
        const Pb__SetEntryStep *set = step->set_entry;
        Pb__Dirent *entry = reply->entries[reply->n_entries++] = op_alloc(op, sizeof *entry);
        pb__dirent__init(entry);
        entry->name = set->name;
        entry->ino = set->new_entry->ino;
        entry->type = set->new_entry->type;
        entry->leased = id_partition(set->directory) == op->partition &&
                        op_grant(op, lease_key_name(set->directory, span_of_field(set->name)));
    }
}

static int describe(const struct change *change, const struct plan *plan, const Pb__Part *own,
                    Pb__ChangeReply *reply)
{
    struct op *op = plan->op;
    pb__change_reply__init(reply);
    if (plan->durable)
        return 0;
    list_entries(plan, reply);
    if (plan->check_only)
        return 0;

    Pb__Inode **inodes;
    size_t count;
    int error = steps_changed_inodes(op, own->steps, own->n_steps, &inodes, &count);
    reply->attrs = op_alloc(op, plan->steps->len * sizeof(Pb__Attr *));
    for (size_t i = 0; !error && i < count; i++)
        error = inode_describe(op, inodes[i], false, &reply->attrs[reply->n_attrs++]);

    for (size_t p = 0; change->proposal && p < change->proposal->n_parts; p++) {
        const Pb__PrepareReply *theirs = prepared(&change->participants[p]);
        for (size_t i = 0; i < theirs->n_inodes && reply->n_attrs < plan->steps->len; i++) {
            Pb__Attr *attr = reply->attrs[reply->n_attrs++] = op_alloc(op, sizeof *attr);
            pb__attr__init(attr);
            attr->inode = theirs->inodes[i];
        }
    }
    return error;
}

struct decision {
    struct change *change;
    Pb__Outcome outcome;
    Pb__Transaction transaction;
    Pb__RetryRecord retry;
};

static void on_decided(void *argument)
{
    struct decision *decision = argument;
    struct change *change = decision->change;
    change->decision = message_copy(&decision->outcome);
    if (!change->needs_disk)
        term_unlock(change->term, change->proposal->id);
}

static void stage_decision(struct change *change, struct op *op, Pb__Part *own,
                           const Pb__ChangeReply *reply)
{
    const Pb__Transaction *proposal = change->proposal;
    struct partition *partition = change->term->partition;
    own->epoch = partition_epoch(partition);
    own->position = partition_position(partition) + 1;

    g_autoptr(GBytes) packed = message_pack(reply);
    struct decision *decision = op_alloc(op, sizeof *decision);
    *decision = (struct decision){
        change,
        PB__OUTCOME__INIT,
        *proposal,
        retry_record(op, 0, op_copy(op, span_of_bytes(packed))),
    };
    Pb__Transaction *transaction = &decision->transaction;
    transaction->retry = &decision->retry;
    transaction->parts = op_alloc(op, (proposal->n_parts + 1) * sizeof(Pb__Part *));
    for (size_t i = 0; i < proposal->n_parts; i++)
        transaction->parts[i] = prepared(&change->participants[i])->part;
    transaction->parts[transaction->n_parts++] = own;
    for (size_t i = 0; transaction->durable && i < transaction->n_parts; i++) {
        transaction->parts[i] =
            (void *)op_copy(op, span_of(transaction->parts[i], sizeof *own)).data;
        transaction->parts[i]->n_steps = 0;
    }
    transaction->generation = op_generation(op);
    op_decides(op);
    decision->outcome.id = transaction->id;
    decision->outcome.committed = transaction;
    decision->outcome.coordinator_epoch = own->epoch;

    if (proposal->n_parts)
        intent_stage_committed(op, transaction);
    op_on_submit(op, on_decided, decision);
}

/* A participant that may have lost its prepare has dropped its locks with it. */
static bool prepares_still_hold(const struct change *change)
{
    const struct map *map = router_map(change->engine->router);
    for (size_t i = 0; i < change->proposal->n_parts; i++) {
        const Pb__Part *part = prepared(&change->participants[i])->part;
        const Pb__Partition *partition = map_partition(map, part->partition);
        if (!partition || partition->cut_epoch > part->epoch)
            return false;
    }
    return true;
}

static int carry_out(struct change *change, struct plan *plan)
{
    struct op *op = plan->op;
    if (change->proposal) {
        if (change->refusal)
            return change->refusal;
        if (!prepares_still_hold(change))
            return -EAGAIN;
        for (size_t i = 0; i < change->proposal->n_parts; i++)
            learn_new_numbers(plan, &change->participants[i]);
    }

    const struct map *map = router_map(op->engine->router);
    for (guint i = 0; i < plan->steps->len; i++)
        if (!map_partition(map, id_partition(step_ino(plan->steps->pdata[i]))))
            return -ESTALE;

    Pb__Part *own = part_of_plan(plan, op->partition);
    int error = steps_apply(op, own->steps, own->n_steps);
    if (error)
        return error;
    if (!change->proposal && (own->n_steps < plan->steps->len || plan->needs_disk))
        return propose(change, plan, own);

    Pb__ChangeReply reply;
    error = plan->verdict ? plan->verdict : describe(change, plan, own, &reply);
    if (error)
        return error;
    op_reply(op, &reply);
    change->needs_disk = plan->needs_disk;
    if (plan->needs_disk)
        op_need_disk(op);
    if (change->proposal && !plan->check_only)
        stage_decision(change, op, own, &reply);
    return 0;
}

static int run_change(struct op *op, const void *argument)
{
    struct change *change = (struct change *)argument;
    if (change->proposal) {
        op_act_for(op, change->proposal->id, change->began_ns);
        op->time_ns = change->proposal->time_ns;
    }

    g_autoptr(GPtrArray) steps = g_ptr_array_new();
    struct plan plan = {.op = op, .steps = steps};
    int error = change->planner(&plan, change->call->body, &change->survey);
    bool unsettled = !error && list_replacements(change, &plan) && !change->settled;
    if (!error)
        error = carry_out(change, &plan);

    if (error == -ERR_UNFINISHED && unsettled)
        return op_wait_for(op, settle_replacements, change);
    if (error == -EAGAIN && change->proposal)
        return op_wait_for(op, give_way, change);
    if (error == -EXDEV && plan.joining[0] && !change->joining[0]) {
        memcpy(change->joining, plan.joining, sizeof plan.joining);
        return op_wait_for(op, catch_up, change);
    }
    if (error == -ERR_MISMATCH)
        return plan.mismatch_result ? plan.mismatch_result : op_wait_for(op, survey_again, change);
    return error;
}

struct change_service {
    struct engine *engine;
    planner *planner;
};

static int serve_change(void *context, struct rpc_call *call)
{
    const struct change_service *service = context;
    struct change change = {
        .engine = service->engine,
        .call = call,
        .planner = service->planner,
        .survey = {.engine = service->engine, .request = call->body},
        .began_ns = MAX(env_wall(service->engine->env), 1),
    };
    int result = op_answer(service->engine, call, run_change, &change);

    /* A decision that was submitted but not replicated may or may not live on. */
    if (change.decision)
        conclude(&change, result ? NULL : change.decision);
    else if (change.proposal)
        give_up(&change);
    message_free(change.decision);
    g_clear_pointer(&change.replacements, g_array_unref);
    forget_survey(&change.survey);
    return result;
}

void change_serve(struct engine *engine, const struct rpc_method *method, planner *make_plan)
{
    struct change_service *service = engine_alloc(engine, sizeof *service);
    *service = (struct change_service){engine, make_plan};
    rpc_serve(engine->rpc, method, serve_change, service);
}
