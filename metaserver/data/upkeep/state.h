/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include "metaserver/data/state.h"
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
};

/* May the chunkserver have lost copies, or changed otherwise, since the map of that version? */
static inline bool changed_since(const struct upkeep *upkeep, uint64_t server, uint64_t version)
{
    return GPOINTER_TO_SIZE(g_hash_table_lookup(upkeep->changed, &server)) > version;
}

void balance_start(struct upkeep *upkeep);
void inventory_start(struct upkeep *upkeep);

struct compactor *compactor_create(struct upkeep *upkeep);
void compactor_destroy(struct compactor *compactor);
/* Each notes a part of a file to be looked at in a while, if it seems worth that. */
void compact_consider_slice(struct op *op, const Pb__Slice *slice);
void compact_consider_file(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to);
