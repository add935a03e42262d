/* disaster.h: a way for a run to end. */
#pragma once
#include "sim/run/run.h"

/* Backs up under load, loses every metaserver's disk, and restores. The files and the snapshots
 * must then be as they were at the backup's moment. For a cluster at rest; ends its mounts. */
void disaster_play(struct run *run);
