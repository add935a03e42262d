/*
 * store.h: all the slices of a chunkserver, over its disks. A slice lies on one disk. A disk that
 * has failed takes its slices with it, and nothing else. Errors are those of wire/chunk.h.
 */
#pragma once
#include "chunkserver/store/disk.h"

struct store {
    struct env *env;
    GPtrArray *disks;      /* of struct disk, the failed ones too */
    GHashTable *appending; /* slice id -> struct appending */
};

struct store *store_create(struct env *env, const struct config *config,
                           const struct node_config *node);
void store_destroy(struct store *store);

/* Waits. Fails, with the reasons logged, only if no disk can be used. */
int store_open(struct store *store, uint64_t server);

struct append {
    uint64_t slice, offset, length;
    struct span run;      /* checked */
    uint64_t deadline_ns; /* for the bytes before `offset` to arrive */
    bool mend;            /* see disk_append() */
};

int store_append(struct store *store, const struct append *append);

/* Waits until the first `length` bytes are on disk. */
int store_sync(struct store *store, uint64_t slice, uint64_t length);

/* Waits until every change so far, of the slice's disk or of all, would survive a power cut. */
int store_commit_slice(struct store *store, uint64_t slice, uint64_t deadline_ns);
int store_commit(struct store *store, uint64_t deadline_ns);

/* See disk_read_blocks(). */
int store_read(struct store *store, uint64_t slice, uint64_t offset, size_t size, uint64_t *start,
               GBytes **out);

/* Checks some blocks from *offset, which must be the start of one, and moves it past the good ones.
 * Returns -ENODATA at the slice's end, and -EIO at a bad block. Waits. */
int store_check(struct store *store, uint64_t slice, uint64_t *offset);

/* The rest do not wait. */

Pb__ChunkState store_state(struct store *store, uint64_t slice);

/* See disk_piece(). */
int store_piece(struct store *store, uint64_t slice, uint64_t offset, uint64_t *start,
                uint64_t *end);

void store_set_damaged(struct store *store, uint64_t slice, bool damaged);

/* Does nothing to a copy that was claimed at `order` or later. */
int store_delete(struct store *store, uint64_t slice, struct order order);

/* Makes the slice exist, empty if need be, and shields it from deletes up to `order`. Returns
 * -ESTALE if it was deleted at a later one. */
int store_claim(struct store *store, uint64_t slice, struct order order);

/* Gives the ids, as uint64_t, of up to `limit` slices from this slice_rank() on, in that order. */
GArray *store_list(struct store *store, uint64_t rank, size_t limit);
