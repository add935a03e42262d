/* fill.h: a way for a run to end. */
#pragma once
#include "sim/run/run.h"

/* Leaves the chunkservers a few megabytes, and has some mounts fill them, often while the bank
 * moves. No write that returned may be lost, nor one be refused for which fallocate has set room
 * aside. For a cluster at rest. */
void fill_play(struct run *run);
