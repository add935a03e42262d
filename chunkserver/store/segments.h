/*
 * segments.h: the files of one disk's log, by address. It keeps a few of them open, and watches how
 * long the disk takes. All calls that return an error code wait.
 */
#pragma once
#include "base/env.h"

struct segments;

/* `folder` holds nothing but segments. */
struct segments *segments_create(struct env *env, const char *folder);
void segments_destroy(struct segments *segments);

/* Gives the numbers, as uint64_t, in order. */
int segments_list(struct segments *segments, GArray **out);

/* Reads all from `address` to the end of its segment. */
int segments_load(struct segments *segments, uint64_t address, GBytes **out);

/* Returns the bytes read: fewer than asked if the segment is shorter, or missing. */
int64_t segments_read(struct segments *segments, uint64_t address, void *to, size_t size);

/* As its name leads to it now, whatever is open; 0 if it is missing. */
int64_t segments_size(struct segments *segments, uint64_t segment);

/* Lets go of the files that are open, which may have lost their names. */
void segments_reopen(struct segments *segments);

/* A write at its start makes the segment. With `now`, writes on this thread. */
int segments_write(struct segments *segments, uint64_t address, const struct span *parts,
                   size_t count, bool now);

/* Puts the addresses from `from` up to `to` on disk, with their segments' names. */
int segments_sync(struct segments *segments, uint64_t from, uint64_t to);

/* Gives back the space of a range within one segment, or of a whole one. */
int segments_punch(struct segments *segments, uint64_t from, uint64_t to);
int segments_remove(struct segments *segments, uint64_t segment);

int segments_space(struct segments *segments, struct env_space *out);

/* How long the oldest call under way, or the oldest read, has been waiting for the disk. */
uint64_t segments_delay_ns(const struct segments *segments);
uint64_t segments_read_delay_ns(const struct segments *segments);

/* Have reads and writes lately been far slower than any sound disk's? */
bool segments_are_slow(const struct segments *segments);
