/* A partition's side of a transaction that another one coordinates. */
#include "base/log.h"
#include "metaserver/commit/debts.h"
#include "metaserver/commit/intent.h"
#include "metaserver/namespace/step.h"
#include "metaserver/partition/inode.h"
#include "metaserver/room/room.h"

static int number_new_inodes(struct op *op, const Pb__Part *part)
{
    for (size_t i = 0; i < part->n_steps; i++) {
        Pb__Step *step = part->steps[i];
        if (step->kind_case != PB__STEP__KIND_MAKE || !step->make->inode)
            continue;
        if (replication_short_of_space(op->engine->replication))
            return -ENOSPC;
        int error = op_new_ino(op, &step->make->inode->ino);
        if (error)
            return error;
    }
    return 0;
}

/* Tries the steps, to learn whether they can be taken and which leases they need back. */
static int rehearse(struct op *op, const Pb__Transaction *transaction)
{
    Pb__PrepareReply reply = PB__PREPARE_REPLY__INIT;
    Pb__Part *part = reply.part = transaction->parts[0];
    op->time_ns = transaction->time_ns;
    int error = steps_apply(op, part->steps, part->n_steps);
    if (!error && !transaction->durable)
        error =
            steps_changed_inodes(op, part->steps, part->n_steps, &reply.inodes, &reply.n_inodes);
    op_reply(op, &reply);
    op_unstage(op);
    if (transaction->durable)
        op_need_disk(op);
    return error;
}

static int prepare(struct op *op, const void *body)
{
    const Pb__PrepareRequest *request = body;
    struct term *term = op_term(op);
    if (!request->transaction || request->transaction->n_parts != 1 ||
        request->transaction->parts[0]->partition != op->partition)
        return -EINVAL;
    uint64_t id = request->transaction->id;
    if (g_tree_lookup(term->committed, &id))
        return -ERR_SUPERSEDED;

    op_act_for(op, id, request->transaction->began_ns);
    op_spare(op, request->transaction->client, request->own_leases, request->n_own_leases);
    const struct intent *prepared = g_tree_lookup(term->prepared, &id);
    op->past_quotas |= prepared != NULL; /* It has its room. */
    if (prepared)
        return rehearse(op, prepared->transaction);

    g_autoptr(GBytes) packed = message_pack(request->transaction);
    Pb__Transaction *own = op_unpack(op, &pb__transaction__descriptor, span_of_bytes(packed));
    own->parts[0]->epoch = partition_epoch(term->partition);
    own->parts[0]->position = partition_position(term->partition) + 1;
    int error = number_new_inodes(op, own->parts[0]);
    if (!error)
        error = rehearse(op, own);
    if (error)
        return error;
    /* A redo must find what it builds on. */
    if (op_foundation(op))
        return op_wait_for(op, term_sync, term);
    intent_stage_prepared(op, own);
    charges_keep_for(op, id);
    return 0;
}

/* A late copy of a prepare can make a second record, which is not the one that was committed. */
static bool is_the_one_prepared(const Pb__Transaction *committed, const struct intent *prepared,
                                uint32_t partition)
{
    const Pb__Part *theirs = transaction_part(committed, partition);
    const Pb__Part *ours = transaction_part(prepared->transaction, partition);
    return theirs && ours && theirs->epoch == ours->epoch && theirs->position == ours->position;
}

/* What is never redone is kept only to tell the coordinator when this part is on disk. */
static const Pb__Transaction *own_share(struct op *op, const Pb__Transaction *committed)
{
    Pb__Transaction *share = op_alloc(op, sizeof *share);
    *share = *committed;
    share->parts = op_alloc(op, sizeof(Pb__Part *));
    share->parts[0] = (Pb__Part *)transaction_part(committed, op->partition);
    share->n_parts = 1;
    return share;
}

int participant_finish(struct op *op, const void *body)
{
    const Pb__Outcome *outcome = body;
    const struct intent *prepared = g_tree_lookup(op_term(op)->prepared, &outcome->id);
    if (!prepared || outcome->undecided)
        return 0;

    const Pb__Transaction *committed = outcome->committed;
    if (committed && committed->id == outcome->id &&
        is_the_one_prepared(committed, prepared, op->partition)) {
        /* The coordinator may have lost this decision since, and found no trace of it here. */
        const Pb__Partition *coordinator =
            map_partition(router_map(op->engine->router), committed->coordinator);
        if (!coordinator || coordinator->cut_epoch > outcome->coordinator_epoch)
            return -ESTALE;

        const Pb__Part *part = transaction_part(prepared->transaction, op->partition);
        op_force(op);
        op->generation = committed->generation;
        op->time_ns = committed->time_ns;
        int error = steps_apply(op, part->steps, part->n_steps);
        if (error && error != -ERR_RUN_AGAIN)
            log_error(op->engine->env, "partition %u cannot apply a committed transaction: %s",
                      op->partition, g_strerror(-error));
        if (error)
            return error;
        intent_stage_committed(op, committed->durable ? own_share(op, committed) : committed);
    }
    intent_stage_unprepared(op, outcome->id);
    return 0;
}

/* At the coordinator. What it has no record of, and is not working on, can never commit. */
static int tell_outcome(struct op *op, const void *body)
{
    const Pb__OutcomeRequest *request = body;
    struct term *term = op_term(op);
    const struct intent *committed = g_tree_lookup(term->committed, &request->id);
    Pb__Outcome outcome = PB__OUTCOME__INIT;
    outcome.id = request->id;
    outcome.undecided = g_hash_table_contains(intents_of(op->engine)->undecided, &request->id);
    /* Unless a third partition, which is away, has the decision that was lost here. */
    outcome.undecided |=
        !committed && request->crowded_epoch && debts_cover(term, request->crowded_epoch);
    outcome.committed = committed ? committed->transaction : NULL;
    if (committed && committed->transaction->durable)
        op_need_disk(op);
    outcome.coordinator_epoch = partition_epoch(term->partition);
    op_reply(op, &outcome);
    return 0;
}

static int take_notice(struct op *op, const void *outcome)
{
    op_unawaited(op);
    return participant_finish(op, outcome);
}

void participant_start(struct engine *engine)
{
    op_serve(engine, &method_prepare, prepare);
    op_serve(engine, &method_finish, take_notice);
    op_serve(engine, &method_outcome, tell_outcome);
}
