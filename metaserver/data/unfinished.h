/*
 * unfinished.h: changes of a whole file, which may have more extents than one op can touch. The op
 * does a part and leaves a note; a task does the rest. Also has content.h's calls for the
 * namespace.
 */
#pragma once
#include "metaserver/data/state.h"

/* Gives -ERR_UNFINISHED if growing to `size` would show extents that a truncation has left. */
int unfinished_allow_size(struct op *op, const Pb__Inode *inode, uint64_t size);
/* Has a restored extent swept if a truncation had left it. */
int unfinished_note_extent(struct op *op, uint64_t ino, struct extent extent);
