/*
 * intent.h: what the files of this folder share.
 *
 * An *intent* is a transaction as a partition stores it: prepared, or committed. Every partition of
 * a committed transaction keeps the whole of it until all their parts are on disk. So if a power
 * cut leaves it anywhere, it can be redone everywhere.
 */
#pragma once
#include "metaserver/commit/commit.h"
#include "metaserver/partition/tasks.h"

#define STEP_KINDS_MAX 16

struct intent {
    Pb__Transaction *transaction;
    uint64_t position; /* of the batch that stored it in this state */
    uint64_t since_ns;
    bool asking;   /* prepared: its coordinator is being asked */
    bool *on_disk; /* committed: for each part, whether that is known to be on every copy's disk */
};

/* A partition's state for one term. */
struct intents {
    GTree *prepared, *committed; /* transaction id -> struct intent */
    uint64_t recovered_epoch;    /* all cuts up to this one have been made good */
    Pb__Debts *debts;            /* or NULL */
    uint64_t forgettings;        /* batches in which it has forgotten some */
};

/* The server's. */
struct commits {
    struct commit_hooks hooks;
    struct step_kind kinds[STEP_KINDS_MAX];
    GHashTable *undecided; /* id -> each struct commit that this server is coordinating */

    GTree *wanted; /* a set of handed inode numbers, to be sought in the background */

    struct task *resolve, *hurry, *poll, *forget, *recover, *seek;
    uint64_t hurry_until_ns;   /* participants ask early until then */
    uint64_t patience_ends_ns; /* with partitions that are away after a cut; or 0 */
};

static inline struct intents *intents_of(struct term *term)
{
    return term_state(term, FLOOR_COMMIT);
}

static inline struct commits *commits_of(const struct engine *engine)
{
    return engine->floors[FLOOR_COMMIT];
}

/* NULL if the step is malformed, or of a kind that this server does not know. */
const struct step_kind *step_kind_of(const struct engine *engine, const Pb__Step *step);

/* ---- intent.c ---- */

extern const struct term_state_type intents_type;

/* Reads a partition's records when its term begins, and locks what the prepared ones use. */
int intents_load(struct term *term);

/* Each stages a record, and brings `struct intents` up to date when the op is submitted. The
 * transaction must last as long as the run. */
void intent_stage(struct op *op, enum key_kind kind, const Pb__Transaction *transaction);
void intent_stage_unprepared(struct op *op, uint64_t id);

/* Gives the part the epoch and position of the op's batch. */
void intent_place_part(struct op *op, Pb__Part *part);

/* Locks the inodes of the part's steps. */
void intents_lock(struct term *term, const Pb__Transaction *transaction, const Pb__Part *part);

/* ---- foundations.c ---- */

/* Nothing later may be redone without the op's batch, so transactions wait until that is on disk.
 */
void foundations_bar(struct op *op);

/* Can all that the op builds on be carried? If not, the partition has to sync. */
bool foundations_fit(struct op *op);

/* Adds it to a list of the op's, or has the op wait for that sync. */
int foundations_collect(struct op *op, Pb__Foundation ***list, size_t *count);
/* Adds those of `more` that are new. */
void foundations_join(struct op *op, Pb__Foundation ***list, size_t *count,
                      Pb__Foundation *const *more, size_t more_count);

/* Lets later transactions build on this one, whose part the op has staged. */
void foundations_offer(struct op *op, const Pb__Transaction *committed);

/* Adds a Pb__Transaction, for message_free(), for each that this one carries at any depth. */
void foundations_unfold(const Pb__Transaction *transaction, GPtrArray *out);

/* ---- handed.c ---- */

void handed_start(struct engine *engine);
op_handler handed_take_notice; /* of a Pb__Outcome */
/* Has the inode made soon. */
void handed_want(struct engine *engine, uint64_t ino);
/* Call before the transaction's record is deleted. */
int handed_forget(struct op *op, const Pb__Transaction *transaction);

/* ---- participant.c, resolve.c, forget.c ---- */

void participant_start(struct engine *engine);
int participant_finish(struct op *op, const void *outcome);
/* Stages a committed part, and the transaction's record. */
int participant_take_steps(struct op *op, const Pb__Outcome *outcome, const Pb__Part *part);
/* What the partition has prepared for this very decision, and not finished; or NULL. */
const struct intent *participant_awaits(struct term *term, const Pb__Transaction *committed);
void resolve_start(struct engine *engine);
void forget_start(struct engine *engine);

/* ---- recovery.c ---- */

void recovery_start(struct engine *engine);
/* Stores a transaction whose part the op has redone, with the reply for its client's retry. */
int recovery_stage_redone(struct op *op, const Pb__Transaction *transaction);

/* ---- debts.c ---- */

int debts_load(struct term *term);

/* In the first batch after a cut. `heard` says, by partition, whose intents have been redone. */
void debts_incur(struct op *op, uint64_t cut_epoch, const bool *heard);

/* Was the part made before a cut that may have left transactions which are still to be found? */
bool debts_cover(struct term *term, uint64_t epoch);

/* Has the partition lost this part of a transaction, and not redone it? */
bool debts_include(struct term *term, uint64_t id, const Pb__Part *part);
/* The same, or has it lost the finish of its part? */
bool debts_owe(struct term *term, const Pb__Transaction *committed);

/* These are for an open partition. The handlers take a Pb__Transaction, and `heard`. */
op_handler debts_redo, debts_note_heard;
void debts_amend(struct term *term); /* waits */
