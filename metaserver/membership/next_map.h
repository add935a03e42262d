/*
 * next_map.h: the rules by which one map follows another. These are pure functions.
 *
 * Any number of changes may go into the next map while it is being made. It obeys the map's rules
 * again once next_map_normalize() has run. Free it with message_free().
 */
#pragma once
#include "format/membership.pb-c.h"
#include "ring/map.h"

/* How far a rebuild moves versions and epochs on, to pass any that the lost servers had reached. */
#define REBUILD_LEAP ((uint64_t)1 << 20)

struct founding {
    uint64_t cluster_id, founding;
    uint32_t partitions, meta_copies;
    const Pb__Metaserver *const *founders;
    size_t founder_count;
};

/* The first map. It shows no run of any founder yet, so nothing is served by it. */
Pb__Map *next_map_found(const struct founding *founding);

/* A copy of the map, with the next version. */
Pb__Map *next_map_begin(const Pb__Map *map);

/* The finished map, or NULL if it differs from `before` (which may be NULL) only in version. */
struct map *next_map_finish(Pb__Map *next_map, const struct map *before);

/* Would next_map_register() take this run? If not, *why says what stands in the way, or is NULL. */
bool next_map_admits(const Pb__Map *map, const Pb__Metaserver *server, const char **why);

/* Shows a new run, up. A new id joins, in the place of any server with its name. */
void next_map_register(Pb__Map *next_map, const Pb__Metaserver *server, uint64_t clean_incarnation);

/* These pass over an id that is not in the map. */
void next_map_mark_up(Pb__Map *next_map, uint64_t id);
void next_map_mark_down(Pb__Map *next_map, uint64_t id, const char *trouble);
void next_map_mark_out(Pb__Map *next_map, uint64_t id);

/* Does a partition wait for a server that is down, because all its other copies have rebooted? */
bool next_map_awaits_unrebooted(const Pb__Map *map);
void next_map_stop_awaiting(Pb__Map *next_map);

/* Returns 0; or an error, with nothing changed, and *why, which the caller frees. */
int next_map_apply(Pb__Map *next_map, const Pb__Command *command, char **why);

/* Drops the copies that are down, chooses the voters, and lets go of servers that have left. The
 * number of copies follows `meta_copies` as far as there have been servers enough. */
void next_map_normalize(Pb__Map *next_map, uint32_t meta_copies);

/* Keeps only the survivors. Errors are as for next_map_apply(). */
int next_map_rebuild(Pb__Map *next_map, const Pb__RebuildRequest *request, char **why);

/* ---- Shared by the files that hold the rules ---- */

Pb__Metaserver *next_map_metaserver(const Pb__Map *map, uint64_t id);
bool next_map_is_removed(const Pb__Map *map, uint64_t id);
void next_map_note_removed(Pb__Map *next_map, uint64_t id, const char *name);
bool next_map_lists_copies_of(const Pb__Map *map, uint64_t id);
size_t next_map_count_last_copies(const Pb__Map *map, uint64_t id);
size_t next_map_count_holders(const Pb__Map *map); /* neither witnesses nor leaving */
void next_map_choose_voters(Pb__Map *next_map);

/* Each returns the id's index, or -1. */
int ids_find(const uint64_t *ids, size_t count, uint64_t id);
int partition_find_copy(const Pb__Partition *partition, uint64_t id);
bool partition_all_rebooted(const Pb__Partition *partition);

/* Begins a new epoch with these copies. Those that it had before keep their `rebooted` bit. */
void partition_set_copies(Pb__Partition *partition, const uint64_t *copies, size_t count);

/* Gives each partition that none of the servers kept has a copy of to one of them, empty. */
void next_map_keep_only_copies_of(Pb__Map *next_map, const uint64_t *kept, size_t count);

/* For the map's arrays of pointers to messages, which are sorted by `compare` if it is given. */
void list_insert(void *list, size_t *count, void *item, GCompareFunc compare);
void list_delete(void *list, size_t *count, size_t index);

/* For messages whose first field is an id of 64 bits. */
int list_compare_ids(const void *left, const void *right);
void list_delete_id(void *list, size_t *count, uint64_t id);
