/* cell.h: the chunkservers that report to this metaserver, and where new slices go. */
#pragma once
#include "format/chunk.pb-c.h"
#include "format/limits.h"
#include "metaserver/partition/engine.h"

static inline struct cell *cell_of(const struct engine *engine)
{
    return engine->floors[FLOOR_CELLS];
}

void cell_start(struct engine *engine);
void cell_destroy(struct cell *cell);

struct placement {
    uint32_t copies;         /* wanted in all, `held` included */
    const char *writer_host; /* or NULL */
    bool spread;             /* of a large file or directory: use the whole cluster */

    const uint64_t *avoid; /* servers that the writer could not use */
    size_t avoid_count;
    const uint64_t *held; /* for a repair or a move: the copies that stay, whose racks count */
    size_t held_count;

    bool promised; /* for writes that have returned: a full server's last room will do */
};

/*
 * Chooses servers for the copies that are not yet held, in the order of their chain. Does not wait,
 * and changes nothing. Returns how many: fewer than wanted if no more can be had, but enough for
 * min(2, copies) in all, and at least one. Otherwise:
 *   -ENOSPC  too few have room
 *   -EAGAIN  too few are up, writable and not avoided just now
 */
int cell_place(struct cell *cell, const struct placement *placement, uint64_t chosen[COPIES_MAX]);

/* The last figures from any cell's chunkserver. Returns false if there are none. */
bool cell_usage(const struct cell *cell, uint64_t id, uint64_t *used_bytes, uint64_t *free_bytes);

/* In bytes of files with the default number of copies. */
struct cell_room {
    uint64_t free_bytes; /* that can be promised: a server that is briefly away counts */
    uint64_t total_bytes;
    bool too_few; /* servers are known for any write */
};

struct cell_room cell_room(const struct cell *cell);

struct new_copies {
    const uint64_t *servers;
    size_t count;
    uint64_t bytes; /* on each */
};

/* By how much they lower the room that can be promised. On the one server that has room, they cost
 * nothing, so a full cluster can still spread onto it. */
uint64_t cell_cost(const struct cell *cell, struct new_copies added);

/* What users can store. Returns false while reports are missing. Does not wait. */
bool cell_space(struct cell *cell, Pb__CellSpace *out);

/* The same from the reports that come within a short wait. */
int cell_await_space(struct cell *cell, Pb__CellSpace *out);

GPtrArray *cell_list_servers(const struct cell *cell); /* of Pb__ChunkserverStatus */

static inline bool ids_have(const uint64_t *ids, size_t count, uint64_t id)
{
    for (size_t i = 0; i < count; i++)
        if (ids[i] == id)
            return true;
    return false;
}
