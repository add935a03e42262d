/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include <errno.h>

#include "base/log.h"
#include "format/content.h"
#include "metaserver/data/cells/cell.h"
#include "metaserver/data/content.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/tasks.h"
#include "slice/slice.h"

/* How upkeep/, the floor above, hears of changes. They are called within the op. */
struct content_hooks {
    void (*slice_saved)(struct op *op, const Pb__Slice *slice); /* or deleted */
    void (*slice_restored)(struct op *op);
    void (*file_written)(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to);
};

struct content {
    struct engine *engine;
    struct env *env;
    struct slice_client *slices;
    struct content_hooks hooks;
    struct task *settle, *unfinished, *writers, *garbage, *strays;

    /* parked.c */
    GHashTable *waiters; /* how many ops of each partition wait for `unparked` */
    struct waitq unparked;
};

/* Each serves its methods and creates its tasks. */
void file_calls_start(struct content *content);
void garbage_start(struct content *content);
void loans_start(struct engine *engine);
void share_start(struct engine *engine);
void settle_start(struct content *content);
void unfinished_start(struct content *content);
void writers_start(struct content *content);

/* settle.c: settles what it can of the partition without hurrying any chunkserver. */
task_function settle_run;

/* Loads a regular file; another type gives -EISDIR or -EINVAL. */
int file_load(struct op *op, uint64_t ino, Pb__Inode **out);

/* The partition's epoch and position as of now, for a chunkserver. */
Pb__ChunkOrder order_now(struct op *op);

/* This server's term as the partition's primary, or 0. */
uint64_t content_term(struct content *content, uint32_t partition);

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
