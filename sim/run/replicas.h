/*
 * replicas.h: looks into the metaservers whenever one of them sends a message, so that a mistake in
 * replication or failover fails the run at once, and not only if a fault happens to expose it.
 *
 *   - At most one server may answer for a partition, and a copy follows only the one in its map.
 *   - What it takes for replicated is on every in-sync copy, and what it takes for durable is
 * synced.
 *   - A receipt is true, and what has all its receipts counts as replicated, or as durable.
 *   - It takes no changes with a single copy, unless that was asked for.
 *   - It has all that any primary before it took for durable; and for replicated too, unless the
 *     round's faults were such that the promises allow a loss.
 *   - It has a slice deleted only for a durable reason, and only if enough copies are left.
 */
#pragma once
#include "sim/run/run.h"

struct replicas *replicas_create(struct run *run);
void replicas_destroy(struct replicas *replicas);

void replicas_check(struct replicas *replicas, struct machine *sender, GBytes *head);

/* How far the partition of this inode is replicated. After an fsync of it, that much must be
 * synced, unless the round has lost what was not. */
uint64_t replicas_position(const struct replicas *replicas, uint64_t ino);
bool replicas_have_synced(const struct replicas *replicas, uint64_t ino, uint64_t position);
void replicas_check_synced(const struct replicas *replicas, uint64_t ino, uint64_t position);

/* After unsynced changes were lost, and the cluster is whole again. */
void replicas_forget_unsynced(struct replicas *replicas);
