/* map.h: one version of the cluster map. It never changes; a holder keeps a reference. */
#pragma once
#include "format/map.pb-c.h"
#include "format/message.h"

enum { VOTERS_MAX = 5, FENCES_MAX = 1024 };

/* Grows with each release whose metaservers can do something only if all the others can. */
#define METASERVER_PROTOCOL 1

typedef struct map {
    const Pb__Map *pb;
    GBytes *packed;
    uint64_t doubts; /* grows whenever a client may have lost a lock, and has no fence to tell it */
    bool upgraded;   /* every metaserver that may hold a partition speaks METASERVER_PROTOCOL */
} cluster_map;

/* Returns NULL unless the bytes are a well-formed map. Takes a reference to them. */
struct map *map_decode(GBytes *packed);

struct map *map_ref(struct map *map);
void map_unref(struct map *map);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(cluster_map, map_unref)

/* Grows whenever some partition may have lost its tail. */
uint64_t map_count_cuts(const struct map *map);

/* Each gives NULL if there is none. */
const Pb__Partition *map_partition(const struct map *map, uint32_t index);
const Pb__Metaserver *map_metaserver(const struct map *map, uint64_t id);
const Pb__Metaserver *map_primary(const struct map *map, uint32_t index);
const Pb__Chunkserver *map_chunkserver(const struct map *map, uint64_t id);
const Pb__NamedKey *map_key(const struct map *map, uint64_t id);
const Pb__Fence *map_fence(const struct map *map, uint64_t client);
const char *map_setting(const struct map *map, const char *key);

bool map_has_fenced(const struct map *map, uint64_t client, uint64_t life);

/* Was a server with this name ever removed? Another may have the name now. */
bool map_name_was_removed(const struct map *map, const char *name);
