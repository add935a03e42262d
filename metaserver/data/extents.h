/*
 * extents.h: a file's bytes within an op: its extents, and the inline bytes that lie beneath them.
 * These calls keep the inode's counts right. They leave the slices' records to the caller.
 */
#pragma once
#include "format/content.h"
#include "metaserver/partition/op.h"

/* The most extents that one op takes out of a file. */
#define EXTENTS_PER_OP 2048

/* Appends to `out` the first extents, up to `limit`, that overlap the range. They are whole. */
int extents_find(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to, size_t limit,
                 GArray *out);

/* Takes the range out of the extents, and appends what was there to `removed`. It stops when that
 * has grown to `limit`, and then lowers *to to how far it came. */
int extents_remove(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t *to, size_t limit,
                   GArray *removed);

/* Fills a range that has no extent. */
int extents_add(struct op *op, Pb__Inode *inode, struct extent extent);

/* Takes out those parts of the file that still are as `extent` says, and appends them to `out`. */
int extents_withdraw(struct op *op, Pb__Inode *inode, struct extent extent, GArray *out);

/* The bytes must end within INLINE_BYTES_MAX. A gap before them is filled with zeros. */
/* May the inline bytes reach so far? Not into a reserved range, which only extents use up. */
bool inline_takes(struct op *op, const Pb__Inode *inode, uint64_t end);
int inline_write(struct op *op, Pb__Inode *inode, uint64_t offset, struct span bytes);

/* Makes the range read as zeros. */
int inline_erase(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);
