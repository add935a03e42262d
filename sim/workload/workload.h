/* workload.h: the mounts of a run, and the workers that use them and check what they see. */
#pragma once
#include "sim/run/run.h"

struct workload;

/* The activities by bit, ended by NULL. */
const char *workload_activity_name(size_t index);
const char *workload_activity_summary(size_t index);

struct workload *workload_create(struct run *run);
void workload_destroy(struct workload *workload); /* after the cluster */

/* These run the world, and do nothing once the run has failed. */
void workload_prepare(struct workload *workload);
void workload_await_idle(struct workload *workload);
void workload_verify(struct workload *workload, bool after_power_cut);

/* Sets the idle workers of running mounts going for a few calls. */
void workload_burst(struct workload *workload);

/* Before a power cut: has one worker make changes that no other's fsync saves. Runs the world, and
 * says whether there was such work. */
bool workload_work_alone(struct workload *workload);

/* Sends a signal to a worker that is in a call which may take one. Returns its name, or NULL. */
const char *workload_interrupt(struct workload *workload);

/* Notes that unsynced changes may be gone, so that the calls under way cannot be judged. */
void workload_note_cut(struct workload *workload);

/* Notes that a mount will be out of touch for so long, and so may be taken for dead. */
void workload_note_absence(struct workload *workload, struct sim_node *mount, uint64_t time_ns);
