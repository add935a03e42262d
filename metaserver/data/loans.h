/*
 * loans.h: slices that files of other partitions point into. A slice's record stays where it was
 * made. A partition that uses it has a *loan*: a ticket in that record, and a record of its own
 * with the same ticket and its own owners.
 *
 * The ticket is on the lender's disk before any extent relies on it, and is given back only when
 * the borrower's disk has no such extent. So a failure can leave a ticket too many, never one too
 * few; and the lender asks about each new ticket until it is known to be in use, or over.
 */
#pragma once

#include "metaserver/data/state.h"

void loans_serve(struct engine *engine);

/* Sends each loan, a Pb__Loan, to its slice's partition. Gives the first failure. Waits. */
int loans_send(struct engine *engine, const struct rpc_method *method, GArray *loans);
/* Leaves a task about a borrowed slice. */
void loans_send_later(struct op *op, enum stored_task kind, const Pb__Slice *slice);
/* slice_raise_wanted() that also tells a lender. */
void loans_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted);

/* Learns where borrowed slices are, through the runs of one op. Set `server`; the rest is zeros. */
struct locator {
    struct engine *engine;
    GHashTable *known; /* id -> its Pb__Slice, or NULL if it is gone */
    GArray *wanted;
};

/* Gives -ENOENT for a slice that is gone, and for one that is still to be asked about. */
int locator_find(struct locator *locator, uint64_t id, Pb__Slice **out);
/* Has the op wait while it asks, if there is anything to ask. */
int locator_ask(struct locator *locator, struct op *op);
void locator_clear(struct locator *locator);
