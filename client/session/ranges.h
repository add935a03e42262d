/* ranges.h: what one owner has locked of a file: Pb__LockRange in order, apart, and merged. */
#pragma once
#include "client/client.h"
#include "format/session.pb-c.h"

GArray *ranges_create(void);

/* The range that a lock speaks of. That of a flock is the whole file. */
Pb__LockRange range_of_lock(const struct client_lock *lock);

/* Returns new ranges: these after the lock is taken, changed or dropped. */
GArray *ranges_apply(const GArray *ranges, const struct client_lock *lock);

bool ranges_equal(const GArray *a, const GArray *b);
