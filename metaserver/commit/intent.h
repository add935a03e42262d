/*
 * intent.h: the transactions that a partition has prepared or committed, and has not forgotten.
 *
 * Every partition of a committed transaction keeps the whole of it until all their parts are on
 * disk. So if a power cut leaves it anywhere, it can be redone everywhere (recovery.c).
 */
#pragma once
#include "format/namespace.h"
#include "metaserver/partition/op.h"
#include "metaserver/partition/term.h"

static inline struct intents *intents_of(const struct engine *engine)
{
    return engine->floors[FLOOR_COMMIT];
}

struct intent {
    Pb__Transaction *transaction;
    uint64_t position; /* of the batch that stored it in this state */
    uint64_t since_ns;
    bool asking;   /* prepared: its coordinator is being asked */
    bool *settled; /* committed: for each part, whether that is known to be on disk */
};

struct intents {
    GHashTable *undecided; /* ids of the transactions that this server is coordinating */
    struct waitq work;
    bool has_work;
    bool recovering;
    uint64_t
        patience_ends_ns; /* with partitions that are away after a cut; 0 while none is awaited */
    uint64_t hurry_until_ns; /* 0 unless the settler is asking early */
};

void intents_start(struct engine *engine);
void intents_destroy(struct intents *intents);
void intent_free(void *intent);

/* Reads a partition's records when its term begins, and locks what the prepared ones use. */
int intents_load(struct term *term);

const Pb__Part *transaction_part(const Pb__Transaction *transaction, uint32_t partition);

/* Each stages a record, and brings the term up to date when the op is submitted. The transaction
 * must last as long as the run. */
void intent_stage_prepared(struct op *op, const Pb__Transaction *transaction);
void intent_stage_committed(struct op *op, const Pb__Transaction *transaction);
void intent_stage_unprepared(struct op *op, uint64_t id);

/* participant.c */
void participant_start(struct engine *engine);
int participant_finish(struct op *op, const void *outcome);

/* settler.c */
void settler_start(struct engine *engine);

/* recovery.c: opens a partition whose term has begun, at once or after what has to be redone. */
void recovery_start(struct engine *engine);
void recovery_open(struct term *term);
