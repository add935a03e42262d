/*
 * loans.h: slices that files of other partitions point into. A slice's record stays where it was
 * made. A partition that uses it has a *loan*: a ticket in that record, and a record of its own
 * with the same ticket and its own owners.
 *
 * A loan is an escrow (commit/commit.h) of the transaction that lays the borrower's extents. So the
 * ticket is on the lender's disk before any extent relies on it, and goes if none ever does. It is
 * given back only when the borrower's disk has no such extent left.
 */
#pragma once

#include "metaserver/commit/coordinator.h"
#include "metaserver/data/state.h"

/* The step by which the op's partition borrows a slice. It is the op's. */
Pb__Step *loans_step(struct op *op, uint64_t slice, uint32_t copies);
/* Once all lenders have prepared: maps each slice's id to its Pb__LendStep, which has the ticket
 * and lasts as long as the try. May wait. */
int loans_collect(const struct commit *commit, GHashTable *out);
/* Call with the extents laid. Has the op commit if it needs any of those tickets. */
int loans_decide(struct op *op, struct commit *commit, GHashTable *lent);

/* Leaves a task about a borrowed slice. */
void loans_send_later(struct op *op, enum stored_task kind, const Pb__Slice *slice);
/* slice_raise_wanted() that also tells a lender. */
void loans_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted);

/* Learns where borrowed slices are, through the runs of one op. Set `engine`; the rest is zeros. */
struct locator {
    struct engine *engine;
    GHashTable *known; /* id -> its Pb__Slice, or NULL if it is gone */
    GArray *wanted;    /* Pb__Loan, with only the slice */
};

/* Gives -ENOENT for a slice that is gone, and for one that is still to be asked about. */
int locator_find(struct locator *locator, uint64_t id, Pb__Slice **out);
/* Has the op wait while it asks, if there is anything to ask. */
int locator_ask(struct locator *locator, struct op *op);
void locator_clear(struct locator *locator);
