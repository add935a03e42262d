/* trees.h: trees, totals, snapshots and expiry, as the rest of the metaserver sees them. */
#pragma once

#include "metaserver/partition/op.h"

static inline struct trees *trees_of(const struct engine *engine)
{
    return engine->floors[FLOOR_TREES];
}

void trees_start(struct engine *engine);

/* Keeps totals in step with a directory that gains or loses subdirectories. */
int totals_count_directories(struct op *op, uint64_t directory, int64_t change);

/* Adds the inode, which the caller then saves, to these trees. All below it follows by itself. */
void trees_join(struct op *op, Pb__Inode *inode, const uint64_t *trees, size_t count);
/* Has the inode and those above it join their trees now, if they are still to do so. Waits. */
int trees_catch_up(struct engine *engine, uint64_t ino);
