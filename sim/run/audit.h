/* audit.h: the checks of a whole cluster at rest. */
#pragma once
#include "sim/run/run.h"

/* Fails the run unless fsck comes out clean, which includes that copies agree. */
void audit_cluster(struct run *run);
