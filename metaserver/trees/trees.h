/* trees.h: trees, totals, quotas, snapshots and expiry, as the rest of the metaserver sees them. */
#pragma once

#include "metaserver/partition/op.h"

static inline struct trees *trees_of(const struct engine *engine)
{
    return engine->floors[FLOOR_TREES];
}

void trees_start(struct engine *engine);
void trees_destroy(struct trees *trees);

bool trees_any_quota(const struct trees *trees); /* at the catalog's primary */
bool trees_may_have_quotas(const struct trees *trees);

/* May other partitions be yet to hear that slices which they have lent want more copies? */
bool trees_may_raise_copies(const struct trees *trees);

/* Says that space is on its way back, which a write should wait for rather than fail: from slices
 * that are to be deleted, or from a part of one, which takes a compaction. */
void trees_note_freeing(struct trees *trees, bool by_compaction);

/* Keeps usage and totals in step with an inode that changes. `old` is NULL for a new one, and `new`
 * for one that goes. Gives -EDQUOT or -ENOSPC if a client's op has no room for that. */
int trees_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new);
/* The same for a directory that gains or loses subdirectories. */
int totals_count_directories(struct op *op, uint64_t directory, int64_t change);

/* Is the inode in a tree that is being reverted to a snapshot? */
bool trees_is_closed(struct op *op, const Pb__Inode *inode);
/* Returns 0 if the op may use the inode now, or else has it wait for the end of that. */
int trees_admit(struct op *op, const Pb__Inode *inode);

/* Adds the inode, which the caller then saves, to these trees. All below it follows by itself. */
void trees_join(struct op *op, Pb__Inode *inode, const uint64_t *trees, size_t count);
/* Has the inode and those above it join their trees now, if they are still to do so. Waits. */
int trees_catch_up(struct engine *engine, uint64_t ino);
