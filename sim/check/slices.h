/*
 * slices.h: compares the primaries' records of slices with what the chunkservers hold. It looks
 * into the servers, all at one moment, and passes over partitions whose primary is away. A call
 * that asks why returns NULL, or the first thing that is wrong, to be freed. The second of a pair
 * of servers may be NULL, or both.
 */
#pragma once
#include "sim/cluster/cluster.h"

/* Has every copy that is recorded as whole been kept? Those on the excused servers need not. */
char *slices_why_missing(struct sim *sim, struct sim_node *const excused[2]);

/* Is each slice in use really held by as many servers as it should be, whatever its record lists?
 * It need not be on more than `servers`.
 */
char *slices_why_short(struct sim *sim, uint32_t servers);

/* Is all that was written to this file on every copy that is recorded as whole, and given to at
 * least two unless one was asked for? `raised` says that the setting was 1 while it was written. */
char *slices_why_unsafe(struct sim *sim, uint64_t ino, struct sim_node *const excused[2],
                        bool on_disk, bool raised);

/* Is the slice unused, or on `fewest` servers besides this one? */
char *slices_why_needed(struct sim *sim, uint64_t slice, uint64_t server, uint32_t fewest);

/* Does a running server other than these have all that they have; or on disk, all that they have on
 * disk? */
bool slices_are_elsewhere(struct sim *sim, struct sim_node *const these[2], bool on_disk);

/* Do the slices that only this file uses ask for at least so many copies? Those that name no number
 * count as `usual`. */
bool slices_all_want(struct sim *sim, uint64_t ino, uint32_t copies, uint32_t usual);

/* Is each sealed slice on as many servers as it should be, none of them draining, and in two racks
 * if there are two? */
char *slices_why_misplaced(struct sim *sim);

/* Is there no record and no copy of any slice? */
char *slices_why_left(struct sim *sim);
