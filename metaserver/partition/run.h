/* run.h: the inside of an op, shared by op.c (what a handler calls) and run.c (what calls it). */
#pragma once
#include "metaserver/partition/op.h"
#include "metaserver/partition/term.h"

struct callback {
    void (*function)(void *argument);
    void *argument;
};

struct counter {
    uint64_t next; /* 0 until it is loaded */
    unsigned taken;
};

/* What one run of the handler has found. */
struct findings {
    bool forced, needs_disk;
    struct counter inodes, handed, slices;
    uint64_t lease_generation;
    GBytes *reply;
    int (*wait)(void *argument);
    void *wait_argument;
};

struct run {
    struct op op; /* first, so that a handler's pointer leads here */
    struct term *term;
    uint64_t term_number; /* of the first run; the op ends with that term */
    bool answered;        /* by receipts */

    struct arena memory;
    struct overlay *staged;
    GArray *lease_changes;    /* struct lease_change */
    GHashTable *lease_places; /* key -> its index plus one, once they are many; or NULL */
    GArray *marks;
    GArray *bases; /* the positions of the unsynced batches that it builds on */
    struct recipe recipe;
    GArray *sought;    /* through all its runs: see inode_missing(); or NULL */
    GArray *on_submit; /* struct callback */
    GPtrArray *values; /* the GBytes that have been read */
    struct findings found;
};

void run_init(struct run *run, struct term *term, const Pb__Route *route, GBytes *data);
void run_reset(struct run *run);
void run_destroy(struct run *run);

/* Does another client hold a lease on something that the run changes? */
bool run_meets_leases(struct run *run);

/* Stages the counters from which ids were taken. */
void run_stage_ids(struct run *run);

/* Has the term remember the marks and the recipe of the batch that has just been submitted. */
void run_keep_marks(struct run *run, uint64_t position);
