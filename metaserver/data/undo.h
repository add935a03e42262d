/*
 * undo.h: the records that make a commit provisional. Each is kept under the data_version that its
 * commit made, and holds the slices of the extents that the commit covered.
 */
#pragma once
#include "metaserver/data/state.h"

struct key undo_key(uint64_t ino, uint64_t version);

/* For the commit that has just changed `inode`. `laid` is not empty. */
void undo_record(struct op *op, const Pb__Inode *inode, uint64_t old_size, const GArray *laid,
                 const GArray *covered);

/* Gives the file's oldest record, and its version; or -ENOENT. */
int undo_oldest(struct op *op, uint64_t ino, uint64_t *version, Pb__Undo **out);

/* The commit stands: lets go of what it covered. */
int undo_drop(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo);

/* The commit's bytes are lost: puts back what it covered, wherever they still show. Gives -EBUSY,
 * and stages nothing, while a later commit could bring them back. */
int undo_apply(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo);
/* Fails any snapshot that is being taken, which may hold bytes that did not last. */
int undo_count_loss(struct op *op);
