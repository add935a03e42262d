/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include <errno.h>

#include "base/log.h"
#include "format/content.h"
#include "metaserver/data/content.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/patrol.h"
#include "slice/slice.h"

enum duty {
    DUTY_SETTLE,  /* settle.h */
    DUTY_CHORES,  /* chores.h */
    DUTY_WRITERS, /* writers.h */
    DUTY_GARBAGE, /* garbage.h */
    DUTY_STRAYS,
    DUTY_SURVEY, /* survey.h */
    DUTY_COUNT,
};

struct content {
    struct engine *engine;
    struct env *env;
    struct slice_client *slices;
    struct patrol *patrols[DUTY_COUNT];
    struct repair *repair;
    struct compactor *compactor;
    GHashTable *tickets;      /* of the loans that requests under way have asked for */
    uint32_t present_servers; /* chunkservers that are not out */
    uint32_t staying_servers; /* nor draining */
    bool several_racks;       /* have such servers that take copies */

    /* A survey asks only the chunkservers that have changed since the partition's last one. */
    uint64_t changes;     /* the version of the last map that changed some chunkserver */
    GHashTable *changed;  /* the same, as of each chunkserver's last change */
    GHashTable *surveyed; /* and as of each partition's last whole survey in this term */
};

/* Has the op's partition visited for this duty, if the op takes effect. */
void duty_call(struct op *op, enum duty duty);

/* Loads a regular file; another type gives -EISDIR or -EINVAL. */
int file_load(struct op *op, uint64_t ino, Pb__Inode **out);

/* The partition's epoch and position as of now, for a chunkserver. */
Pb__ChunkOrder order_now(struct op *op);

/* This server's term as the partition's primary, or 0. */
uint64_t content_term(struct content *content, uint32_t partition);

/* May the chunkserver have lost copies, or changed otherwise, since the map of that version? */
static inline bool changed_since(const struct content *content, uint64_t server, uint64_t version)
{
    return GPOINTER_TO_SIZE(g_hash_table_lookup(content->changed, &server)) > version;
}

/* Does a file, a snapshot or another partition point into it? */
static inline bool slice_is_used(const Pb__Slice *slice)
{
    return slice->n_owners || slice->n_loans;
}

/* Does more than one file? */
static inline bool slice_is_shared(const Pb__Slice *slice)
{
    return slice->ticket || slice->n_loans || slice->n_owners > 1 ||
           (slice->n_owners && slice->owners[0]->ino == OWNER_SNAPSHOTS);
}

static inline bool ids_have(const uint64_t *ids, size_t count, uint64_t id)
{
    for (size_t i = 0; i < count; i++)
        if (ids[i] == id)
            return true;
    return false;
}

static inline gint ids_compare(gconstpointer a, gconstpointer b)
{
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

/* ids_compare() for a GTree. */
static inline gint ids_order(gconstpointer a, gconstpointer b, gpointer unused)
{
    return ids_compare(a, b);
}
