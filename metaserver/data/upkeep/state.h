/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include "metaserver/data/slices.h"
#include "metaserver/data/upkeep/upkeep.h"
#include "metaserver/room/room.h"

struct upkeep {
    struct engine *engine;
    struct env *env;
    struct content *content;
    struct repair *repair;
    struct compactor *compactor;
    struct task *inventory;

    uint32_t present_servers; /* chunkservers that are not out */
    uint32_t staying_servers; /* nor draining */
    bool several_racks;       /* have such servers that take copies */

    /* An inventory asks only the chunkservers that have changed since the partition's last one. */
    uint64_t changes;        /* the version of the last map that changed some chunkserver */
    GHashTable *changed;     /* the same, as of each chunkserver's last change */
    GHashTable *inventoried; /* and as of each partition's last whole inventory in this term */

    GHashTable *unmovable; /* how many parked slices of each partition have lost bytes */
};

/* May the chunkserver have lost copies, or changed otherwise, since the map of that version? */
static inline bool changed_since(const struct upkeep *upkeep, uint64_t server, uint64_t version)
{
    return GPOINTER_TO_SIZE(g_hash_table_lookup(upkeep->changed, &server)) > version;
}

static inline bool takes_copies(const Pb__Chunkserver *server)
{
    return server && server->up && server->mode == PB__CHUNKSERVER_MODE__READ_WRITE;
}

void balance_start(struct upkeep *upkeep);
void inventory_start(struct upkeep *upkeep);
void unpark_start(struct upkeep *upkeep);

struct compactor *compactor_create(struct upkeep *upkeep);
void compactor_destroy(struct compactor *compactor);
/* Each notes a part of a file to be looked at in a while, if it seems worth that. */
void compact_consider_slice(struct op *op, const Pb__Slice *slice);
void compact_consider_file(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to);

/* ---- copies.c ---- */

struct slice_health {
    uint32_t whole;   /* copies, on servers that are not out */
    bool is_short;    /* fewer than are wanted are whole, and on servers that are up */
    bool is_lost;     /* none is whole */
    bool is_away;     /* it is short only while some server is down */
    bool is_cramped;  /* or only for want of servers */
    bool is_draining; /* some copy is on a server that is */
    bool needs_work;
    bool is_open; /* it has a writer and all the copies that it began with, so there is no hurry */
};

struct slice_health slice_health(const struct upkeep *upkeep, const Pb__Slice *slice);

struct copies_job {
    uint64_t slice;
    uint64_t move_from, move_to; /* for a move, or 0 */
    uint64_t failed_target;      /* where the last copy failed, or 0; kept up to date */

    bool examined; /* `health` is as the step found it */
    struct slice_health health;
};

/* Makes one copy, or drops those that are too many. Waits. Returns 0 if it did, or there is nothing
 * to do; -EAGAIN if nothing can be done just now; or the failure. */
int copies_step(struct upkeep *upkeep, struct copies_job *job);

/* The number of racks that these chunkservers are in. */
size_t count_racks(const struct map *map, const uint64_t *servers, size_t count);

/* ---- repair.c ---- */

struct repair *repair_create(struct upkeep *upkeep);
void repair_destroy(struct repair *repair);

/* Queues the slice if it needs work, or else forgets it: now, or if the op takes effect. */
void repair_consider(struct repair *repair, const Pb__Slice *slice);
void repair_consider_later(struct op *op, const Pb__Slice *slice);

/* Forgets the partition's slices. */
void repair_close(struct repair *repair, uint32_t partition);

/* Tries again at once what could not be done. */
void repair_retry(struct repair *repair);

bool repair_is_busy(const struct repair *repair);
Pb__DataHealth repair_health(const struct repair *repair); /* with the counts of slices */

/* Moves one copy of a slice that needs nothing else. Waits. */
int repair_move(struct repair *repair, uint64_t slice, uint64_t from, uint64_t to);
