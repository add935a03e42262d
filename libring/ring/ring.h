/*
 * ring.h: where each partition should be, and whose cell a chunkserver joins.
 *
 * The ring holds the metaservers that are not witnesses, out or leaving, whether up or not. It is
 * a pure function of their ids and racks, so every process computes the same one.
 */
#pragma once
#include "ring/map.h"

struct ring;

/* Makes *ring, which may be NULL, that of the map. Returns whether it changed; it is cheap if not.
 */
bool ring_update(struct ring **ring, const Pb__Map *map);
void ring_destroy(struct ring *ring);

bool ring_holds(const Pb__Metaserver *server);

/* Points *ids at the partition's wanted copies, the primary first, and returns their number:
 * meta_copies, or all the ring's servers if it has fewer. Valid until the ring changes. */
size_t ring_wanted(struct ring *ring, uint32_t partition, const uint64_t **ids);

/*
 * The metaserver that a chunkserver reports to: the one named `cell` (NULL or "" for none), else
 * the one that follows its id; if that one is down, the next that is up. NULL if none is up.
 */
const Pb__Metaserver *ring_cell(const struct ring *ring, const struct map *map,
                                uint64_t chunkserver, const char *cell);
