/* audit.h: the checks of a whole cluster at rest. Each does nothing once the run has failed. */
#pragma once
#include "sim/run/run.h"

/* No chunkserver but those that suffered a loss may lack a copy. Not for after a power cut. */
void audit_nothing_deleted(struct run *run);

/* fsck must come out clean, which includes that copies agree; data must be well placed; and a scrub
 * must mend all rot. Repair gets some time for it. */
void audit_cluster(struct run *run);

/* With some servers off: the others must come to have all the copies that they can. */
void audit_stand_ins(struct run *run);

/* Ends the mounts and deletes every file. Then nothing may be left of them. */
void audit_leaks(struct run *run);
