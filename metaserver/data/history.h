/*
 * history.h: what snapshots hold of a partition's inodes. Taking one copies nothing. Afterwards,
 * the first change of a key keeps its old value as a *preimage*, under the generation of the newest
 * snapshot that has the inode. A snapshot reads the first preimage from its generation on, or else
 * the live key. The engine calls this for every key of an inode, so no handler knows of it.
 */
#pragma once

#include "format/trees.h"
#include "metaserver/partition/term.h"

/* A snapshot, as a partition knows it. */
struct local_snapshot {
    uint32_t generation;
    uint64_t tree;
    bool backup;
    uint32_t held_through; /* if not 0 it is deleted, and only keeps preimages for a backup */
};

/* Of one term. */
struct history {
    uint32_t generation; /* the newest that it has heard of */
    GArray *locals;      /* the oldest first; NULL between terms */
    uint32_t frozen_for; /* the generation for which no inode has changed since its freeze, or 0 */
    uint64_t frozen_until_ns;
    uint64_t closed_tree, pass; /* closure.c; as in their keys */
};

static inline struct history *history_of(struct term *term)
{
    return term_state(term, FLOOR_HISTORY);
}

void history_start(struct engine *engine); /* sets the engine's hooks */
struct local_snapshot local_snapshot_of(const Pb__Snapshot *record);

/* Is there a snapshot, newer than `after` and no newer than `through`, of any of these trees? Gives
 * the generation of the newest such, or 0. */
uint32_t history_newest(struct op *op, const uint64_t *trees, size_t count, uint32_t after,
                        uint32_t through);
bool history_has_tree(struct op *op, uint64_t tree);

/* For an op whose route names a snapshot: -ESTALE unless that has the inode. */
int history_check_inode(struct op *op, const Pb__Inode *inode);
