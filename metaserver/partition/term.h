/*
 * term.h: what a primary keeps in memory about one partition, for as long as its term lasts.
 */
#pragma once
#include "format/namespace.h"
#include "metaserver/partition/marks.h"
#include "metaserver/partition/op.h"

struct term {
    struct engine *engine;
    struct partition *partition;
    uint32_t index;
    uint64_t number;      /* partition_term(), or 0 between terms */
    bool open;            /* recovered, so that requests are served */
    bool in_run;          /* of a handler */
    struct waitq changed; /* woken when it opens or ends, and when a lock is dropped */

    GHashTable *locks; /* inode number -> struct inode_lock */
    struct marks marks;
    void *states[FLOOR_COUNT];
};

struct inode_lock {
    uint64_t ino, transaction;
    int64_t began_ns;
};

/* NULL if the map has no such partition. Lives as long as the server. */
struct term *term_of(struct engine *engine, uint32_t index);

/* The floor's state for this term, of the type that it has put in engine->term_states. */
void *term_state(struct term *term, enum floor floor);

void term_free(void *term);
void term_begin(struct term *term);
void term_open(struct term *term);
void term_end(struct term *term);

/* Has all that was submitted put on every copy's disk, and waits. Takes a struct term. */
int term_sync(void *term);

const struct inode_lock *term_lock_on(const struct term *term, uint64_t ino);
void term_lock(struct term *term, const struct inode_lock *lock);
void term_unlock(struct term *term, uint64_t transaction);
