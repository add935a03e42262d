/*
 * coordinator.h: a transaction, at the partition that got the request.
 *
 * The request's handler is run twice at least, and stages its own partition's changes each time:
 *
 *     if (commit->stage == COMMIT_PLANNING)
 *         return commit_prepare(commit, op, &proposal);    which has it run again
 *     return commit_check_votes(commit) ?: commit_decide(commit, op, own, &reply);
 *
 * A handler that ends without deciding has aborted.
 */
#pragma once
#include "metaserver/commit/commit.h"

enum commit_stage {
    COMMIT_PLANNING,  /* nothing is locked, and no other partition is involved */
    COMMIT_PREPARING, /* locked here, and the participants are being asked */
    COMMIT_VOTED,     /* each has prepared, has refused, or has not answered in time */
    COMMIT_DECIDED,   /* the batch that commits it has been submitted */
    COMMIT_FINISHED,
};

struct proposal {
    GPtrArray *steps; /* Pb__Step, of all partitions. Only the others' may be escrows */
    bool durable;     /* each prepare waits for the disk, so nothing is ever redone */
    bool needs_disk;  /* nobody may see the change before the decision is on disk */
};

struct participant {
    struct commit *commit;
    Pb__Part *part;
    int result;
    rpc_reply reply;
};

/* One request, through all its tries. Others only read it. */
struct commit {
    struct engine *engine;
    const struct rpc_call *call;
    enum commit_stage stage;
    int64_t began_ns;
    uint64_t backoff_ns, decide_by_ns;

    /* Of the present try; NULL while it is planning. */
    struct term *term;
    Pb__Transaction *transaction;     /* with the participants' parts, as proposed */
    struct participant *participants; /* one for each of those */
    bool needs_disk, must_sync;
    Pb__Outcome *decision;
};

/* Like op_answer(), for a handler that may use `commit`, which this sets up and ends. */
int commit_answer(struct commit *commit, struct engine *engine, struct rpc_call *call,
                  op_handler *handler, const void *request);

/* The steps in one partition, in order. The part is the op's. */
Pb__Part *proposal_part(const struct proposal *proposal, struct op *op, uint32_t partition);

/* Call first in each run. Lets the op through the transaction's own locks, and has it give -EAGAIN
 * where waiting could deadlock. Then abort. */
void commit_resume(const struct commit *commit, struct op *op);

/* Call with the op's own steps staged. Gives -ERR_RUN_AGAIN. */
int commit_prepare(struct commit *commit, struct op *op, const struct proposal *proposal);

/* Gives 0 if it may commit, -EAGAIN if it should be tried again, or a participant's refusal. */
int commit_check_votes(const struct commit *commit);

/* What a participant that has prepared said: its part, with the numbers that it picked. */
static inline Pb__PrepareReply *commit_vote(const struct commit *commit, size_t index)
{
    return commit->participants[index].reply.body;
}

/* Makes the op's batch the decision. A redo takes the steps of `own` and brings back `reply`; a
 * durable transaction needs neither. */
int commit_decide(struct commit *commit, struct op *op, Pb__Part *own, const void *reply);

/* In place of all that, for steps that are in this partition alone: a transaction that builds on
 * them can then have them redone. */
void commit_alone(const struct commit *commit, struct op *op, Pb__Part *own, const void *reply);

/* Likewise, if the only other step makes an inode that has a number from op_new_handed_ino(). The
 * op's client is promised leases on that and its listing, if it wants any. */
bool commit_may_hand_over(const struct commit *commit, struct op *op, uint32_t partition);
int commit_hand_over(struct commit *commit, struct op *op, Pb__Part *own, Pb__Part *theirs,
                     const void *reply);

/* May this server still decide the transaction, or is it replicating the decision? */
bool commit_is_undecided(struct engine *engine, uint64_t id);

/* Call between runs. Each goes back to planning, unless it is there; the second then waits a while,
 * longer each time. */
void commit_abort(struct commit *commit);
int commit_back_off(void *commit);
