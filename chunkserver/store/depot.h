/*
 * depot.h: all the slices of a chunkserver, over its disks. A slice lies on one disk. A disk that
 * has failed takes its slices with it, and nothing else. Errors are those of format/chunk.h.
 */
#pragma once
#include "chunkserver/store/disk.h"

struct depot {
    struct env *env;
    GPtrArray *disks;      /* of struct disk, the failed ones too */
    GHashTable *appending; /* slice id -> struct appending */
};

struct depot *depot_create(struct env *env, const struct config *config,
                           const struct node_config *node);
void depot_destroy(struct depot *depot);

/* Waits. Fails, with the reasons logged, only if no disk can be used. */
int depot_open(struct depot *depot, uint64_t server);

/* Reads the index through, and waits. depot_open() rebuilds one that is damaged. */
bool depot_index_is_damaged(struct depot *depot);

struct append {
    uint64_t slice, offset, length;
    struct span run;      /* checked */
    uint64_t deadline_ns; /* for the bytes before `offset` to arrive */
    bool mend;            /* see disk_append() */
};

int depot_append(struct depot *depot, const struct append *append);

/* Waits until the first `length` bytes are on disk. */
int depot_sync(struct depot *depot, uint64_t slice, uint64_t length);

/* Waits until every change so far, of the slice's disk or of all, would survive a power cut. */
int depot_commit_slice(struct depot *depot, uint64_t slice, uint64_t deadline_ns);
int depot_commit(struct depot *depot, uint64_t deadline_ns);

/* See disk_read_blocks(). */
int depot_read(struct depot *depot, uint64_t slice, uint64_t offset, size_t size, uint64_t *start,
               GBytes **out);

/* Checks some blocks from *offset, which must be the start of one, and moves it past the good ones.
 * Returns -ENODATA at the slice's end, and -EIO at a bad block. Waits. */
int depot_check(struct depot *depot, uint64_t slice, uint64_t *offset);

/* Has each disk looked over (disk_inspect), and waits. Gives -EBUSY at the deadline. */
int depot_inspect(struct depot *depot, uint64_t deadline_ns);

/* The rest do not wait. */

uint64_t depot_upsets(const struct depot *depot);       /* of all its disks */
uint64_t depot_disks_digest(const struct depot *depot); /* of those that work */

Pb__ChunkState depot_state(struct depot *depot, uint64_t slice);

/* The disk that has this byte of the slice, or NULL. */
struct disk *depot_holder(struct depot *depot, uint64_t slice, uint64_t offset);

/* See disk_piece(). */
int depot_piece(struct depot *depot, uint64_t slice, uint64_t offset, uint64_t *start,
                uint64_t *end);

void depot_set_damaged(struct depot *depot, uint64_t slice);

/* Says that the copy is good as far as its primary needs it. What follows was never committed, and
 * the other copies may lack it, so damage there is spare: it is neither reported nor mended. */
void depot_set_sound(struct depot *depot, uint64_t slice, uint64_t length);
bool depot_is_spare(struct depot *depot, uint64_t slice, uint64_t offset);

/* Does nothing to a copy that was claimed at `order` or later. */
int depot_delete(struct depot *depot, uint64_t slice, struct order order);

/* Makes the slice exist, empty if need be, and shields it from deletes up to `order`. Returns
 * -ESTALE if it was deleted at a later one. */
int depot_claim(struct depot *depot, uint64_t slice, struct order order);

/* Gives the ids, as uint64_t, of up to `limit` slices from this slice_rank() on, in that order. */
GArray *depot_list(struct depot *depot, uint64_t rank, size_t limit);
