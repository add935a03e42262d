/*
 * store.h: all the slices of a chunkserver, over its disks. A slice lies on one disk. A disk that
 * has failed takes its slices with it, and nothing else. Errors are those of format/chunk.h.
 */
#pragma once
#include "chunkserver/store/disk.h"

struct slice_store {
    struct env *env;
    GPtrArray *disks;      /* of struct disk, the failed ones too */
    GHashTable *appending; /* slice id -> struct appending */
};

struct slice_store *slice_store_create(struct env *env, const struct config *config,
                                       const struct node_config *node);
void slice_store_destroy(struct slice_store *store);

/* Waits. Fails, with the reasons logged, only if no disk can be used. */
int slice_store_open(struct slice_store *store, uint64_t server);

/* Reads the index through, and waits. slice_store_open() rebuilds one that is damaged. */
bool slice_store_index_is_damaged(struct slice_store *store);

struct append {
    uint64_t slice, offset, length;
    struct span run;      /* checked */
    uint64_t deadline_ns; /* for the bytes before `offset` to arrive */
    bool repair;          /* see disk_append() */
};

int slice_store_append(struct slice_store *store, const struct append *append);

/* Waits until the first `length` bytes are on disk. */
int slice_store_sync(struct slice_store *store, uint64_t slice, uint64_t length);

/* Waits until every change so far, of the slice's disk or of all, would survive a power cut. */
int slice_store_commit_slice(struct slice_store *store, uint64_t slice, uint64_t deadline_ns);
int slice_store_commit(struct slice_store *store, uint64_t deadline_ns);

/* See disk_read_blocks(). */
int slice_store_read(struct slice_store *store, uint64_t slice, uint64_t offset, size_t size,
                     uint64_t *start, GBytes **out);

/* Checks some blocks from *offset, which must be the start of one, and moves it past the good ones.
 * Returns -ERR_NO_COPY at the slice's end, and -EIO at a bad block. Waits. */
int slice_store_check(struct slice_store *store, uint64_t slice, uint64_t *offset);

/* Has each disk looked over (disk_inspect), and waits. Gives -ERR_DISK_STUCK at the deadline. */
int slice_store_inspect(struct slice_store *store, uint64_t deadline_ns);

/* The rest do not wait. */

uint64_t slice_store_file_changes(const struct slice_store *store); /* of all its disks */
uint64_t slice_store_disks_digest(const struct slice_store *store); /* of those that work */

Pb__ChunkState slice_store_state(struct slice_store *store, uint64_t slice);

GPtrArray *slice_store_states(struct slice_store *store, const uint64_t *slices, size_t count);
/* The disk that has this byte of the slice, or NULL. */
struct disk *slice_store_holder(struct slice_store *store, uint64_t slice, uint64_t offset);

void slice_store_set_damaged(struct slice_store *store, uint64_t slice);

/* Says that the copy is good as far as its primary needs it. What follows was never committed, and
 * the other copies may lack it, so damage there is spare: it is neither reported nor repaired. */
void slice_store_set_sound(struct slice_store *store, uint64_t slice, uint64_t length);
bool slice_store_is_spare(struct slice_store *store, uint64_t slice, uint64_t offset);

/* Does nothing to a copy that was claimed at `order` or later. */
int slice_store_delete(struct slice_store *store, uint64_t slice, struct order order);

/* Makes the slice exist, empty if need be, and shields it from deletes up to `order`. Returns
 * -ESTALE if it was deleted at a later one. */
int slice_store_claim(struct slice_store *store, uint64_t slice, struct order order);

/* Gives the ids, as uint64_t, of up to `limit` slices from this slice_rank() on, in that order. */
GArray *slice_store_list(struct slice_store *store, uint64_t rank, size_t limit);
