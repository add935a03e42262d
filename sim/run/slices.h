/*
 * slices.h: compares the primaries' records of slices with what the chunkservers hold. It looks
 * into the servers, all at one moment, so the cluster must be whole. Each call returns NULL, or the
 * first thing that is wrong, to be freed.
 */
#pragma once
#include "sim/cluster/cluster.h"

/* Has every copy that is recorded as whole been kept? Those on `excused`, if any, need not. */
char *slices_why_missing(struct sim *sim, const struct sim_node *excused);

/* Is each sealed slice on as many servers as it should be, none of them draining, and in two racks
 * if there are two? */
char *slices_why_misplaced(struct sim *sim);

/* Is there no record and no copy of any slice? */
char *slices_why_left(struct sim *sim);
