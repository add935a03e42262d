/*
 * compact.h: rewrites the parts of files that keep mostly dead slices alive, or lie in many small
 * extents. The new slice is on disk before it is used, and takes the place of only those bytes that
 * have not been overwritten meanwhile.
 */
#pragma once
#include "metaserver/data/state.h"

struct compactor *compactor_create(struct content *content);
void compactor_destroy(struct compactor *compactor);

/* Each notes a part of a file to be looked at in a while, if it seems worth that. */
void compact_consider_slice(struct op *op, const Pb__Slice *slice);
void compact_consider_file(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to);
