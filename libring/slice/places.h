/*
 * places.h: where the chunkservers of this machine keep slices. A place may be out of date at any
 * time; the checksums of the blocks, which are seeded with the slice and the offset, show that.
 */
#pragma once
#include "slice/call.h"

/* Lives as long as the places. */
struct local_disk {
    struct remote *remote;
    char *folder;
    GBytes *label;            /* what its file "disk" holds, if this is the folder that is meant */
    uint64_t proven_until_ns; /* for its readers */
};

/* One run of blocks, which holds the slice's bytes from `start` up to `end`. */
struct place {
    uint64_t slice;
    uint32_t start, end;
    struct local_disk *disk;
    uint32_t segment, position;
};

/* It keeps about `bytes_max` of them. */
struct places *places_create(struct slice_client *client, uint64_t bytes_max);
void places_destroy(struct places *places);

/* Gives the place of this byte in a copy on this machine, asking its server if need be. Returns
 * -ENOENT if there is none to be had soon, or a wait's error. */
int places_find(struct places *places, const struct slice_ref *ref, uint64_t offset,
                struct place *out);

void places_forget(struct places *places, const struct place *place);

/* ---- local.c: reads blocks straight from those servers' files ---- */

struct local *local_create(struct env *env);
void local_destroy(struct local *local); /* after env_stop() */
/* Gives the blocks, unchecked, that cover a first part of the range, and the offset of the first.
 * The place must have `offset`. Returns -ENOENT if they cannot be had soon, or a wait's error. */
int local_read(struct local *local, const struct place *place, uint64_t offset, uint64_t size,
               uint64_t *start, GBytes **out);
