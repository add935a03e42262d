#include "ring/map.h"

#include <stddef.h>

#include "format/limits.h"

/* Searches a list of messages that is sorted by the id at `id_offset` in each. */
static const void *find(const void *list, size_t count, size_t id_offset, uint64_t id)
{
    for (size_t low = 0, high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        const void *item = ((void *const *)list)[middle];
        uint64_t found = G_STRUCT_MEMBER(uint64_t, item, id_offset);
        if (found == id)
            return item;
        if (found < id)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

const Pb__Metaserver *map_metaserver(const struct map *map, uint64_t id)
{
    return find(map->pb->metaservers, map->pb->n_metaservers, offsetof(Pb__Metaserver, id), id);
}

const Pb__Chunkserver *map_chunkserver(const struct map *map, uint64_t id)
{
    return find(map->pb->chunkservers, map->pb->n_chunkservers, offsetof(Pb__Chunkserver, id), id);
}

const Pb__NamedKey *map_key(const struct map *map, uint64_t id)
{
    return find(map->pb->keys, map->pb->n_keys, offsetof(Pb__NamedKey, id), id);
}

const Pb__Fence *map_fence(const struct map *map, uint64_t client)
{
    return find(map->pb->fences, map->pb->n_fences, offsetof(Pb__Fence, client), client);
}

bool map_has_fenced(const struct map *map, uint64_t client, uint64_t life)
{
    const Pb__Fence *fence = map_fence(map, client);
    return fence && life <= fence->life;
}

uint64_t map_count_cuts(const struct map *map)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < map->pb->n_partitions; i++)
        sum += map->pb->partitions[i]->cut_epoch;
    return sum;
}

const Pb__Partition *map_partition(const struct map *map, uint32_t index)
{
    return index < map->pb->n_partitions ? map->pb->partitions[index] : NULL;
}

const Pb__Metaserver *map_primary(const struct map *map, uint32_t index)
{
    const Pb__Partition *partition = map_partition(map, index);
    return partition && partition->n_copies ? map_metaserver(map, partition->copies[0]) : NULL;
}

const char *map_setting(const struct map *map, const char *key)
{
    for (size_t i = 0; i < map->pb->n_settings; i++)
        if (strcmp(map->pb->settings[i]->key, key) == 0)
            return map->pb->settings[i]->value;
    return NULL;
}

bool map_name_was_removed(const struct map *map, const char *name)
{
    for (size_t i = 0; i < map->pb->n_removed_names; i++)
        if (strcmp(map->pb->removed_names[i], name) == 0)
            return true;
    return false;
}

static bool partition_well_formed(const struct map *map, const Pb__Partition *partition)
{
    for (size_t i = 0; i < partition->n_copies; i++)
        if (!map_metaserver(map, partition->copies[i]))
            return false;
    return partition->n_copies <= COPIES_MAX;
}

static bool well_formed(const struct map *map)
{
    const Pb__Map *pb = map->pb;
    if (!pb || pb->n_partitions < PARTITIONS_MIN || pb->n_partitions > PARTITIONS_MAX)
        return false;
    for (size_t i = 1; i < pb->n_metaservers; i++)
        if (pb->metaservers[i - 1]->id >= pb->metaservers[i]->id)
            return false;
    for (size_t i = 1; i < pb->n_chunkservers; i++)
        if (pb->chunkservers[i - 1]->id >= pb->chunkservers[i]->id)
            return false;
    size_t voters = 0;
    for (size_t i = 0; i < pb->n_metaservers; i++)
        voters += pb->metaservers[i]->voter;
    if (voters > VOTERS_MAX || (pb->n_metaservers && !pb->metaservers[0]->id))
        return false;
    for (size_t i = 0; i < pb->n_partitions; i++)
        if (!partition_well_formed(map, pb->partitions[i]))
            return false;
    return true;
}

struct map *map_decode(GBytes *packed)
{
    g_autoptr(cluster_map) map = g_rc_box_new(struct map);
    map->pb = message_unpack(&pb__map__descriptor, span_of_bytes(packed));
    map->packed = g_bytes_ref(packed);
    if (!well_formed(map))
        return NULL;
    map->doubts = map_count_cuts(map) + map->pb->fences_cleared;
    map->upgraded = true;
    for (size_t i = 0; i < map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = map->pb->metaservers[i];
        map->upgraded &=
            server->protocol >= METASERVER_PROTOCOL || server->witness || server->replaced;
    }
    return g_steal_pointer(&map);
}

struct map *map_ref(struct map *map)
{
    return g_rc_box_acquire(map);
}

static void map_clear(void *argument)
{
    struct map *map = argument;
    message_free((void *)map->pb);
    g_bytes_unref(map->packed);
}

void map_unref(struct map *map)
{
    if (map)
        g_rc_box_release_full(map, map_clear);
}
