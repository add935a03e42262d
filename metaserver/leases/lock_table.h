/* lock_table.h: when locks conflict. Pure functions on the records of format/session.proto. */
#pragma once
#include <stdbool.h>

#include "format/session.pb-c.h"

/* Are its ranges in order, apart, and within a file's bounds? The rest needs that. NULL is not. */
bool lock_set_is_valid(const Pb__LockSet *set);

bool lock_sets_share_owner(const Pb__LockSet *a, const Pb__LockSet *b);
bool lock_sets_share_ranges(const Pb__LockSet *a, const Pb__LockSet *b);

/* The first range of `held` that `wanted` cannot be granted beside, or NULL. */
Pb__LockRange *lock_set_conflict(const Pb__LockSet *held, const Pb__LockSet *wanted);

/* The first set that conflicts with `wanted`, or NULL. */
const Pb__LockSet *lock_table_conflict(const Pb__LockTable *table, const Pb__LockSet *wanted);

/* Takes the set of this one's owner out of the table, without freeing it. Returns whether it had
 * one. */
bool lock_table_remove(Pb__LockTable *table, const Pb__LockSet *owner);

size_t lock_table_range_count(const Pb__LockTable *table);
