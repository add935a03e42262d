/* content.h: what files hold: inline bytes, extents, and the records of their slices. */
#pragma once
#include "format/content.h"
#include "metaserver/partition/op.h"

static inline struct content *content_of(const struct engine *engine)
{
    return engine->floors[FLOOR_DATA];
}

void content_start(struct engine *engine);
void content_destroy(struct content *content);

/* An Attr's `layout`: empty unless the file has a few extents, and they can be read now. */
struct span content_short_layout(struct op *op, const Pb__Inode *inode);

/* These serve the namespace's handlers. They update `inode`, which the caller then saves. */

/* Gives a regular file this size. Sets no time. Gives -ERR_UNFINISHED if the file cannot grow until
 * an earlier truncation is finished. */
int content_truncate(struct op *op, Pb__Inode *inode, uint64_t size);

/* Frees a bounded part of what an orphan holds, and says whether that was the last. */
int content_release(struct op *op, Pb__Inode *inode, bool *done);

/* Gives -ERR_UNFINISHED while a power cut of the chunkservers could take some of its bytes. */
int content_check_settled(struct op *op, uint64_t ino);

/* Has the op's answer wait until the inode, and the names that lead to it, are on disk. */
int content_fsync(struct op *op, const Pb__Inode *inode);

/* The file's `copies` or `lazy` has changed. */
int content_copies_changed(struct op *op, Pb__Inode *inode);
/* A transaction's change of a file. Loads and saves the inodes itself. */
int content_edit(struct op *op, const Pb__EditStep *step);

/* fill.c: gives new files their bytes. Each file's are inline, or else the next of one new slice,
 * which is on disk. `slice` may be 0. With no `inode`, the bytes are passed over. */
struct content_fill {
    Pb__Slice *slice;
    uint64_t offset;
};

int content_begin_fill(struct op *op, uint64_t slice, struct content_fill *out);
int content_fill(struct op *op, struct content_fill *fill, Pb__Inode *inode, uint64_t size,
                 struct span inline_bytes);
void content_end_fill(struct op *op, struct content_fill *fill);

/* These serve snapshots. The first takes an extent's record, which a preimage begins or ceases to
 * keep. */
int content_count_preimage(struct op *op, struct span record, bool is_kept);
/* Settles what the partition has committed so far, or gives -EAGAIN. Waits. */
int content_settle_all(struct content *content, uint32_t partition);

/* These serve a restore. `slices` are the backup's records, by id. The first notes that another
 * partition has the loan of them, and the second that a file has this extent. */
int content_load_lent(struct op *op, uint32_t borrower, Pb__Slice *const *slices, size_t count);
int content_load_extent(struct op *op, uint64_t ino, struct span extent, Pb__Slice *const *slices,
                        size_t count);
/* Gives -EBUSY during a restore, when no slice may be let go: files yet to come may share it. */
int content_allow_upkeep(struct op *op);

/* Gives a key that may not read every file tokens for just the parts that the extents name. For a
 * reply whose grants are filled in, by id. A token has room for one part, so the reply may be made
 * to end before an extent that needs a second. */
void parts_confine(struct op *op, Pb__ExtentsReply *reply);
