/*
 * repair.h: brings each slice to its number of whole copies, those with the fewest first. A copy is
 * recorded before it is made, and none is dropped until enough others are seen to be on disk.
 */
#pragma once
#include "metaserver/data/upkeep/state.h"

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
void repair_count(const struct repair *repair, Pb__DataHealth *health);

/* Moves one copy of a slice that needs nothing else. Waits. */
int repair_move(struct repair *repair, uint64_t slice, uint64_t from, uint64_t to);
