/*
 * commit.h: the one protocol that changes several partitions together, a two-phase commit.
 *
 * A *transaction* is a list of *steps*, and a partition's steps are its *part*. The floors above
 * say what a step does; this one sees to it that all are taken, or none.
 *
 *   coordinator.c  has the participants prepare, and decides. Read this first
 *   participant.c  prepares a part, and finishes it either way
 *   resolve.c      a participant that has not heard the decision asks for it
 *   handed.c       takes a part that was decided without a prepare, since it cannot be refused
 *   foundations.c  a transaction carries the unsynced changes that it builds on
 *   forget.c       drops a transaction once all its parts are on disk
 *   recovery.c     redoes the parts that a power cut took
 *   debts.c        does so later, for partitions that were away after the cut
 */
#pragma once
#include <errno.h>

#include "format/namespace.h"
#include "metaserver/partition/op.h"
#include "metaserver/partition/term.h"

/*
 * A participant tries an ordinary step when it prepares, and locks the step's inode, so that the
 * step still fits when the transaction has committed. An *escrow* locks nothing: it is applied at
 * the prepare, and taken back if the transaction aborts. Only a participant of a durable
 * transaction can have one.
 */
struct step_kind {
    Pb__Step__KindCase number;
    /* The inode, or the escrow's object, whose number names the partition; 0 if it is malformed. */
    uint64_t (*subject)(const Pb__Step *step);
    /* Stages the step, or returns why it cannot be taken. Also redoes it after a power cut. */
    int (*apply)(struct op *op, const Pb__Step *step);
    /* Optional: fills in the numbers that a participant picks, once for each prepared record. */
    int (*pick_numbers)(struct op *op, Pb__Step *step);
    /* Makes it an escrow. */
    int (*finish)(struct op *op, const Pb__Step *step, bool committed);
    bool locks_place; /* takes lock_of_place(), not the inode's lock; the reply leaves it out */
};

/* For op_check_lock(). Only those who move the inode, or rely on where it is, wait for it. */
static inline uint64_t lock_of_place(uint64_t ino)
{
    return ino | UINT64_C(1) << 63;
}

/* What else it needs of the floors above. */
struct commit_hooks {
    /* The op has tried a part and prepared it: the room that it needs must stay taken. */
    void (*keep_room)(struct op *op, uint64_t transaction);
    /* Stages the first batch of the root's partition. */
    void (*make_root)(struct op *op);
    /* Takes those steps of the op's partition that still fit, and adds a Pb__Amend of the op's for
     * each name that this leaves wrong. See debts.c. */
    int (*redo_late)(struct op *op, const Pb__Transaction *transaction, GPtrArray *amends);
};

void commits_start(struct engine *engine, const struct commit_hooks *hooks);
void commits_destroy(struct engine *engine); /* after env_stop() */

/* ---- Steps ---- */

/* Call before any partition opens. */
void step_kind_add(struct engine *engine, const struct step_kind *kind);

uint64_t step_subject(const struct engine *engine, const Pb__Step *step);

/* Stages ordinary steps in order, or returns why one cannot be taken. */
int steps_apply(struct op *op, Pb__Step *const *steps, size_t count);

/* After steps_apply(): the inodes that a reply reports, each once, in an array of the op's. */
int steps_changed_inodes(struct op *op, const Pb__Part *part, Pb__Inode ***out, size_t *out_count);

/* NULL if the transaction has none there. */
const Pb__Part *transaction_part(const Pb__Transaction *transaction, uint32_t partition);

/* ---- What a partition is in the middle of ---- */

/* Appends the ids of the transactions whose ordinary steps it has prepared. */
void commits_list_prepared(struct term *term, GArray *ids);
bool commits_is_prepared(struct term *term, uint64_t id);
/* Did an earlier primary prepare any ordinary steps that are left? */
bool commits_any_inherited(struct term *term);
/* Waits until all that it has handed to other partitions so far is on their disks. */
int commits_await_handed(struct term *term);
/* Is this server coordinating a transaction for it? */
bool commits_any_undecided(struct term *term);
