/*
 * bank.h: gives out the cluster's space and its quotas, at the catalog's primary. A new one goes
 * on from the books that the last has left.
 */
#pragma once
#include "format/trees.pb-c.h"
#include "metaserver/partition/engine.h"

static inline struct bank *bank_of(const struct engine *engine)
{
    return engine->floors[FLOOR_ROOM];
}

/* Serves at once, so that a server that is starting is not taken for one without a bank. */
struct bank *bank_create(struct engine *engine);
void bank_destroy(struct bank *bank); /* after env_stop() */

/* A term of the catalog's partition begins. */
void bank_open(struct bank *bank);

/* Around each round of counting. `quotas` and `found` hold Pb__Account; `found` is NULL if the
 * round failed. Beginning gives the term that ending takes. Both may wait. */
int bank_begin_count(struct bank *bank, GTree *quotas, uint64_t *term);
void bank_end_count(struct bank *bank, uint64_t term, GTree *found, const Pb__Accounts *sums);

/* Waits, for a few seconds at most, until every holder goes by the present quotas. */
int bank_await_holders(struct bank *bank);

/* What fallocate has set aside, as last counted. */
uint64_t bank_reserved_bytes(struct bank *bank);
