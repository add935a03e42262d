/* charges.h: an op pays for what it adds out of this server's grants, and waits for more if need
 * be. */
#pragma once
#include "format/trees.pb-c.h"
#include "metaserver/partition/op.h"

struct trees;

/* Notes that an inode counts for `after` instead of `before`. Gives -EDQUOT, -ENOSPC or
 * -ERR_RUN_AGAIN.
 */
int charges_add(struct op *op, const Pb__Usage *before, const Pb__Usage *after);

/* For a transaction's part that was tried and unstaged: its room stays taken while it is prepared.
 */
void charges_keep_for(struct op *op, uint64_t transaction);

/* Adds that room to the accounts that a count has found. Gives -EAGAIN while the partition has a
 * prepared transaction from an earlier primary, whose room is not known. */
int charges_count_kept(struct trees *trees, const struct term *term, GTree *accounts);
