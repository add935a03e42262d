/*
 * A partition's side of a transaction that another one coordinates. It *prepares*: it proves that
 * its steps can be taken, and stores them under locks. From then on only the coordinator's word
 * *finishes* it, by taking the steps or dropping them. The record outlives any failover.
 */
#include "base/log.h"
#include "metaserver/commit/intent.h"

/* ---- Preparing ---- */

static int pick_numbers(struct op *op, Pb__Step *const *steps, size_t count)
{
    int error = 0;
    for (size_t i = 0; !error && i < count; i++) {
        const struct step_kind *kind = &commits_of(op->engine)->kinds[steps[i]->kind_case];
        if (kind->pick_numbers && kind->subject(steps[i]))
            error = kind->pick_numbers(op, steps[i]);
    }
    return error;
}

/* Learns whether the steps can be taken and which leases they need back, and makes the vote. */
static int try_steps(struct op *op, const Pb__Transaction *transaction)
{
    Pb__PrepareReply reply = PB__PREPARE_REPLY__INIT;
    Pb__Part *part = reply.part = transaction->parts[0];
    op->time_ns = transaction->time_ns;
    int error = steps_apply(op, part->steps, part->n_steps);
    if (!error && !transaction->durable)
        error = steps_changed_inodes(op, part, &reply.inodes, &reply.n_inodes)
                    ?: foundations_collect(op, &reply.foundations, &reply.n_foundations);
    op_reply(op, &reply);
    op_unstage(op);
    if (transaction->durable)
        op_need_disk(op);
    return error;
}

static int apply_escrows(struct op *op, const Pb__Part *part)
{
    int error = 0;
    for (size_t i = 0; !error && i < part->n_escrows; i++) {
        const struct step_kind *kind = step_kind_of(op->engine, part->escrows[i]);
        error = kind && kind->finish ? kind->apply(op, part->escrows[i]) : -EINVAL;
    }
    return error;
}

static int prepare(struct op *op, const void *body)
{
    const Pb__PrepareRequest *request = body;
    const Pb__Transaction *proposed = request->transaction;
    struct intents *intents = intents_of(op_term(op));
    if (!proposed || proposed->n_parts != 1 || proposed->parts[0]->partition != op->partition ||
        (proposed->parts[0]->n_escrows && !proposed->durable))
        return -EINVAL;
    const struct intent *prepared = g_tree_lookup(intents->prepared, &proposed->id);
    if (g_tree_lookup(intents->committed, &proposed->id) ||
        (prepared && prepared->transaction->shelved))
        return -ERR_SUPERSEDED;

    op->transaction = proposed->id;
    op->began_ns = proposed->began_ns;
    op->spared =
        (struct spared_leases){proposed->client, request->own_leases, request->n_own_leases};
    op->past_quotas |= prepared != NULL; /* It has its room. */
    if (prepared)
        return try_steps(op, prepared->transaction);

    g_autoptr(GBytes) packed = message_pack(proposed);
    Pb__Transaction *own = op_unpack(op, &pb__transaction__descriptor, span_of_bytes(packed));
    Pb__Part *part = own->parts[0];
    intent_place_part(op, part);
    int error = pick_numbers(op, part->steps, part->n_steps)
                    ?: pick_numbers(op, part->escrows, part->n_escrows);
    if (!error)
        error = try_steps(op, own) ?: apply_escrows(op, part);
    if (error)
        return error;
    intent_stage(op, KEY_PREPARED, own);
    commits_of(op->engine)->hooks.keep_room(op, own->id);
    return 0;
}

/* ---- Finishing ---- */

/* A late copy of a prepare can make a second record, which is not the one that was committed. */
const struct intent *participant_awaits(struct term *term, const Pb__Transaction *committed)
{
    const struct intent *prepared = g_tree_lookup(intents_of(term)->prepared, &committed->id);
    const Pb__Part *ours = prepared ? transaction_part(prepared->transaction, term->index) : NULL;
    const Pb__Part *theirs = transaction_part(committed, term->index);
    bool same =
        ours && theirs && theirs->epoch == ours->epoch && theirs->position == ours->position;
    return same ? prepared : NULL;
}

/* What is never redone is kept only to tell the coordinator when this part is on disk. */
static const Pb__Transaction *with_own_part_only(struct op *op, const Pb__Transaction *committed)
{
    Pb__Transaction *kept = op_alloc(op, sizeof *kept);
    *kept = *committed;
    kept->parts = op_alloc(op, sizeof(Pb__Part *));
    kept->parts[0] = (Pb__Part *)transaction_part(committed, op->partition);
    kept->n_parts = 1;
    return kept;
}

int participant_take_steps(struct op *op, const Pb__Outcome *outcome, const Pb__Part *part)
{
    const Pb__Transaction *committed = outcome->committed;
    /* The coordinator may have lost this decision since, and found no trace of it here. */
    const Pb__Partition *coordinator =
        map_partition(router_map(op->engine->router), committed->coordinator);
    if (!coordinator || coordinator->cut_epoch > outcome->coordinator_epoch)
        return -ESTALE;

    op_force(op);
    op->generation = committed->generation;
    op->time_ns = committed->time_ns;
    int error = steps_apply(op, part->steps, part->n_steps);
    if (error && error != -ERR_RUN_AGAIN)
        log_error(op->engine->env, "partition %u cannot apply a committed transaction: %s",
                  op->partition, error_text(error));
    intent_stage(op, KEY_COMMITTED,
                 committed->durable ? with_own_part_only(op, committed) : committed);
    foundations_offer(op, committed);
    return error;
}

/* The locks go, since the partition that knows may stay away for long. If the transaction turns out
 * to have committed, this part is as good as lost, and is redone late like the coordinator's. A
 * primary of the last release would take the locks again, and expect the steps to fit. */
static int shelve(struct op *op, const Pb__Transaction *prepared)
{
    if (prepared->shelved || !router_map(op->engine->router)->upgraded)
        return 0;
    Pb__Transaction *shelved = op_alloc(op, sizeof *shelved);
    *shelved = *prepared;
    shelved->shelved = true;
    intent_stage(op, KEY_PREPARED, shelved);
    foundations_bar(op);
    return 0;
}

int participant_finish(struct op *op, const void *body)
{
    const Pb__Outcome *outcome = body;
    const struct intent *prepared = g_tree_lookup(intents_of(op_term(op))->prepared, &outcome->id);
    if (!prepared || outcome->undecided)
        return 0;
    if (outcome->doubtful)
        return shelve(op, prepared->transaction);

    const Pb__Part *part = transaction_part(prepared->transaction, op->partition);
    bool committed = outcome->committed && outcome->committed->id == outcome->id &&
                     participant_awaits(op_term(op), outcome->committed);
    if (committed && prepared->transaction->shelved)
        return debts_redo(op, outcome->committed);
    int error = committed ? participant_take_steps(op, outcome, part) : 0;
    for (size_t i = 0; !error && part && i < part->n_escrows; i++) {
        /* A server that knows no escrows stores them unchecked. */
        const struct step_kind *kind = step_kind_of(op->engine, part->escrows[i]);
        if (kind && kind->finish)
            error = kind->finish(op, part->escrows[i], committed);
    }
    intent_stage_unprepared(op, outcome->id);
    return error;
}

static int take_notice(struct op *op, const void *body)
{
    const Pb__Outcome *outcome = body;
    op->unawaited = true;
    bool handed = outcome->committed && outcome->committed->handed;
    return (handed ? handed_take_notice : participant_finish)(op, outcome);
}

void participant_start(struct engine *engine)
{
    op_serve(engine, &method_prepare, prepare);
    op_serve(engine, &method_finish, take_notice);
}
