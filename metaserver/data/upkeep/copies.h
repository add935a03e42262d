/* copies.h: what one slice's copies lack, and the next step towards putting that right. */
#pragma once
#include "metaserver/data/upkeep/state.h"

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

/* The share of its space that a chunkserver uses, or -1 if that is not known. */
double server_fullness(const struct upkeep *upkeep, uint64_t server);

/* The number of racks that these chunkservers are in. */
size_t count_racks(const struct map *map, const uint64_t *servers, size_t count);
