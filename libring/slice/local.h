/* local.h: reads blocks straight from the files of a chunkserver on this machine. */
#pragma once
#include "slice/places.h"

struct local *local_create(struct env *env);
void local_destroy(struct local *local); /* after env_stop() */

/*
 * Gives the blocks, unchecked, that cover a first part of the range, and the offset of the first.
 * The place must have `offset`. Returns -ENOENT if they cannot be had soon, or a wait's error.
 */
int local_read(struct local *local, const struct place *place, uint64_t offset, uint64_t size,
               uint64_t *start, GBytes **out);
