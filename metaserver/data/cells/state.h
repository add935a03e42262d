/* state.h: what a metaserver knows of each chunkserver. For the files of this folder. */
#pragma once
#include <errno.h>

#include "format/chunk.h"
#include "metaserver/data/cells/cell.h"

#define ROOM_BYTES (2 * CHUNK_IO_BYTES_MAX) /* with less than this, a server is full */

struct cell_server {
    uint64_t id;
    Pb__ChunkserverUsage *usage; /* from its heartbeat or another cell's summary, or NULL */
    uint64_t used_bytes, free_bytes;
    uint64_t cell; /* the metaserver that it should report to, or 0 */

    /* Only while it is in this metaserver's cell. */
    Pb__CellHeartbeat *heartbeat; /* the last, or NULL */
    uint64_t heard_ns;            /* or when the silence began to count */
};

struct cell {
    struct engine *engine;
    GTree *servers;    /* by id: those of the map, and those that have asked to join */
    GPtrArray *listed; /* the map's servers, in its order */
    struct waitq watch, reported;

    Pb__CellSpace space;
    bool space_is_current;

    size_t summaries_owed; /* metaservers that lack this cell's latest figures */
    size_t next_peer;
    uint64_t summarized_ns;
};

static inline double cell_server_fullness(const struct cell_server *server)
{
    double total = (double)server->used_bytes + (double)server->free_bytes;
    return total > 0 ? (double)server->used_bytes / total : 1;
}

static inline bool entry_writable(const Pb__Chunkserver *entry)
{
    return entry->up && !entry->out && entry->mode == PB__CHUNKSERVER_MODE__READ_WRITE &&
           entry->n_disks > 0;
}

bool cell_server_is_ours(const struct cell *cell, const struct cell_server *server);

/* Does the map show this chunkserver as up, and just as its last heartbeat describes it? */
bool cell_server_matches(const struct cell_server *server, const Pb__Chunkserver *entry);

/* A fiber_function that keeps the map true to what this cell's chunkservers say, or fail to. */
void cell_watch(void *cell);

/* Has a server that is stopping marked down. Waits. */
int cell_see_off(struct cell *cell, struct cell_server *server);
