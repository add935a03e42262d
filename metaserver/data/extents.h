/*
 * extents.h: a file's bytes within an op: its extents, and the inline bytes that lie beneath them.
 * These calls keep the inode's counts right. They leave the slices' records to the caller.
 */
#pragma once
#include "metaserver/data/state.h"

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

/* May the inline bytes reach so far? Not into a reserved range, which only extents use up. */
bool inline_takes(struct op *op, const Pb__Inode *inode, uint64_t end);
/* The bytes must end within INLINE_BYTES_MAX. A gap before them is filled with zeros. */
int inline_write(struct op *op, Pb__Inode *inode, uint64_t offset, struct span bytes);

/* Makes the range read as zeros. */
int inline_erase(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);

/* ---- reserve.c: the ranges that fallocate has set aside. What no extent covers of them counts
 * against quotas and the cluster's space, so a write there adds nothing. ---- */

/* Each changes the inode, which the caller saves. */
int reserve_add(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);
int reserve_remove(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);

/* ---- unfinished.c ---- */

/* Gives -ERR_UNFINISHED if growing to `size` would show extents that a truncation has left. */
int unfinished_allow_size(struct op *op, const Pb__Inode *inode, uint64_t size);
/* Has a restored extent swept if a truncation had left it. */
int unfinished_note_extent(struct op *op, uint64_t ino, struct extent extent);

/* ---- undo.c: the records that make a commit provisional. Each is kept under the data_version that
 * its commit made, and holds the slices of the extents that the commit covered. ---- */

struct key undo_key(uint64_t ino, uint64_t version);

/* For the commit that has just changed `inode`. `laid` is not empty. */
void undo_record(struct op *op, const Pb__Inode *inode, uint64_t old_size, const GArray *laid,
                 const GArray *covered);

/* Gives the file's oldest record, if it has any. Its number is its version. */
int undo_oldest(struct op *op, uint64_t ino, struct records *out);

/* The commit stands: lets go of what it covered. */
int undo_drop(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo);

/* The commit's bytes are lost: puts back what it covered, wherever they still show. Gives -EBUSY,
 * and stages nothing, while a later commit could bring them back. */
int undo_apply(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo);
/* Fails any snapshot that is being taken, which may hold bytes that did not last. */
int undo_count_loss(struct op *op);
