/* content.h: the methods on file data, numbers 500 to 599, and the extents that they speak of. */
#pragma once
#include "format/content.pb-c.h"
#include "format/method.h"

#define COMMIT_RUNS_MAX 1024
#define ALLOCATE_SLICES_MAX 32
#define SEAL_SLICES_MAX 1024
#define SHORT_LAYOUT_EXTENTS 4
#define SHARE_SOURCES_MAX 1024
#define LOCATE_SLICES_MAX 4096
#define OWNER_SNAPSHOTS 0 /* in place of an inode number */

/* Gives -ENOSPC, or -EAGAIN while too few chunkservers can be written to. */
extern const struct rpc_method method_allocate;
extern const struct rpc_method method_seal;

/*
 * Their errors:
 *   -ERR_NOT_WRITER  the slice is not, or no longer, this client's: write the bytes to another
 *   -ERR_NOT_INLINE  the bytes would lie too far into the file to be inline, or cannot be parked
 *   -ERR_LOCK_LOST   the client has no lock on the file
 *   -ERR_UNFINISHED  the file cannot grow until a truncation is finished: try again
 */
extern const struct rpc_method method_commit, method_fallocate;

/* Finds out whether each unsynced commit of the file has reached a disk or is lost. Gives -EAGAIN
 * while chunkservers leave that open. */
extern const struct rpc_method method_settle_file;

extern const struct rpc_method method_extents;

/* Gives -ERR_UNFINISHED as a commit does, and -EAGAIN while a source cannot be settled. */
extern const struct rpc_method method_share;
/* To the slices' own partition. */
extern const struct rpc_method method_give_back, method_raise_copies, method_locate;
/* For loans to or from older metaservers: to the slices' partition, where one that is gone gives
 * -ENOENT; and to the borrowing one. */
extern const struct rpc_method method_borrow, method_loan_states;
/* Served by every metaserver; not routed. */
extern const struct rpc_method method_data_health;

/* ---- Extents ---- */

/* Do the file's extents travel with its inode, as inline bytes do? */
static inline bool layout_is_short(const Pb__Inode *inode)
{
    return inode->extent_count && inode->extent_count <= SHORT_LAYOUT_EXTENTS;
}

struct extent {
    uint64_t offset, size, slice, slice_offset;
};

static inline uint64_t extent_end(struct extent extent)
{
    return extent.offset + extent.size;
}

/* The part within from <= offset < to, whose size is 0 if there is none. */
struct extent extent_clip(struct extent extent, uint64_t from, uint64_t to);

/* Does `next` go on where `extent` ends, both in the file and in the slice? */
bool extent_continues(struct extent extent, struct extent next);

/* Returns false for one that is empty, or reaches beyond the largest file or slice. */
bool extent_decode(const Pb__Extent *record, struct extent *out);
Pb__Extent extent_encode(struct extent extent);

/* A list is a GArray of extents, sorted by offset, that do not overlap. */
GArray *extent_list_new(void);

/* The index of the first extent that ends after `offset`, or the length of the list. */
guint extent_list_find(const GArray *list, uint64_t offset);

/* Lays the extent over the list, and merges it with one that it continues. */
void extent_list_lay(GArray *list, struct extent extent);

static inline struct extent extent_at(const GArray *list, guint index)
{
    return g_array_index(list, struct extent, index);
}
