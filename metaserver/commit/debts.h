/*
 * debts.h: what a partition still owes after a power cut, if it opened while others were away.
 *
 * One of those may hold a transaction whose part was lost here. That part is redone when it is
 * back, on names that may have changed meanwhile. A step that no longer fits is left out, and what
 * the other steps then leave wrong is amended once they have all been taken.
 */
#pragma once
#include "metaserver/commit/intent.h"

void debts_start(struct engine *engine);
int debts_load(struct term *term); /* sets term->debts, if there are any */

/* In the first batch after a cut. `heard` says, by partition, whose intents have been redone. */
int debts_incur(struct op *op, uint64_t cut_epoch, const bool *heard);

/* Was the part made before a cut that may have left transactions which are still to be found? */
bool debts_cover(const struct term *term, uint64_t epoch);

/* Has the partition lost this part of a transaction, and not redone it? */
bool debts_include(const struct term *term, uint64_t id, const Pb__Part *part);

/* Each takes an open partition, and waits. */
int debts_redo(struct term *term, const Pb__Transaction *transaction);
int debts_note_heard(struct term *term, const bool *heard);
void debts_amend(struct term *term);
