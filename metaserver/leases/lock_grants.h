/*
 * lock_grants.h: what a partition has granted since a power cut. Pure functions.
 *
 * Locks are not synced, so a cut may lose one. Its client may come back at any time, and keeps it
 * unless another has had it meanwhile, even if that one has let go again. So after a cut a
 * partition lists what it grants, on disk, up to a bound. Beyond that any lock may have been taken.
 */
#pragma once
#include "metaserver/leases/lock_table.h"

#define LOCK_GRANTS_MAX 64

/* Returns the list after this grant, for message_free(); or NULL if it says that already. */
Pb__LockGrants *lock_grants_add(const Pb__LockGrants *grants, uint64_t cut_epoch, uint64_t ino,
                                const Pb__LockSet *set);

/* May another client have had a lock in the way of this set, since a cut after `held_epoch`? */
bool lock_grants_rule_out(const Pb__LockGrants *grants, uint64_t held_epoch, uint64_t ino,
                          const Pb__LockSet *set);
