/*
 * draft.h: the rules by which one map follows another. These are pure functions.
 *
 * A draft is the next map while it is being made. Any number of changes may go into one; it obeys
 * the map's rules again once draft_settle() has run. Free it with message_free().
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
Pb__Map *draft_found(const struct founding *founding);

/* A copy of the map, with the next version. */
Pb__Map *draft_begin(const Pb__Map *map);

/* The draft as a map, or NULL if it differs from `before` (which may be NULL) only in version. */
struct map *draft_finish(Pb__Map *draft, const struct map *before);

/* Would draft_register() take this run? If not, *why says what stands in the way, or is NULL. */
bool draft_admits(const Pb__Map *map, const Pb__Metaserver *server, const char **why);

/* Shows a new run, up. A new id joins, in the place of any server with its name. */
void draft_register(Pb__Map *draft, const Pb__Metaserver *server, uint64_t clean_incarnation);

/* These pass over an id that is not in the map. */
void draft_mark_up(Pb__Map *draft, uint64_t id);
void draft_mark_down(Pb__Map *draft, uint64_t id, const char *trouble);
void draft_mark_out(Pb__Map *draft, uint64_t id);

/* Does a partition wait for a server that is down, because all its other copies have rebooted? */
bool draft_awaits_unrebooted(const Pb__Map *map);
void draft_stop_awaiting(Pb__Map *draft);

/* Returns 0; or an error, with nothing changed, and *why, which the caller frees. */
int draft_apply(Pb__Map *draft, const Pb__Command *command, char **why);

/* Drops the copies that are down, chooses the voters, and lets go of servers that have left. The
 * number of copies follows `meta_copies` as far as there have been servers enough. */
void draft_settle(Pb__Map *draft, uint32_t meta_copies);

/* Keeps only the survivors. Errors are as for draft_apply(). */
int draft_rebuild(Pb__Map *draft, const Pb__RebuildRequest *request, char **why);

/* ---- Shared by the files that hold the rules ---- */

Pb__Metaserver *draft_metaserver(const Pb__Map *map, uint64_t id);
bool draft_is_removed(const Pb__Map *map, uint64_t id);
void draft_note_removed(Pb__Map *draft, uint64_t id, const char *name);
size_t draft_count_last_copies(const Pb__Map *map, uint64_t id);
void draft_set_text(char **field, const char *text);
size_t draft_count_holders(const Pb__Map *map); /* neither witnesses nor leaving */
void draft_choose_voters(Pb__Map *draft);

/* Returns the id's index among the copies, or -1. */
int partition_find_copy(const Pb__Partition *partition, uint64_t id);
bool partition_all_rebooted(const Pb__Partition *partition);

/* Begins a new epoch with these copies. Those that it had before keep their `rebooted` bit. */
void partition_set_copies(Pb__Partition *partition, const uint64_t *copies, size_t count);

/* Gives each partition that none of the servers kept has a copy of to one of them, empty. */
void draft_keep_only_copies_of(Pb__Map *draft, const uint64_t *kept, size_t count);

/* For the map's arrays of pointers to messages. They are sorted by `compare`, where one is given.
 */
void list_insert(void *list, size_t *count, void *item, GCompareFunc compare);
void list_delete(void *list, size_t *count, size_t index);
