/*
 * lock_sets.h: what each owner on this client has locked. The client works out what an owner will
 * hold, and asks the primary to store that whole set, one request at a time for each owner, so the
 * two sides never disagree. live/locks.c has the programs' calls.
 */
#pragma once
#include "client/client.h"
#include "client/session/handles.h"
#include "format/session.pb-c.h"

struct lock_owner {
    struct hold *hold;
    uint64_t id;
    bool is_flock;
    uint32_t snapshot;
    uint32_t pid;
    uint64_t serial; /* of the handle through which it last locked */
    GArray *ranges;
    uint64_t life, epoch; /* in which the primary last stored them */
    bool lost;            /* its program still believes in ranges that are gone */
    size_t changes;       /* under way or waiting */
    struct mutex attempting, sending;
    bool letting_go; /* of its last range */
};

struct lock_owner *lock_owner_find(const struct handle *handle, const struct client_lock *lock);

/* Keeps its owner, which is made if need be, from begin to end. */
struct lock_change {
    struct handle handle;
    struct lock_owner *owner;
    struct client_lock lock;
};

void lock_change_begin(struct lock_change *change, const struct handle *handle,
                       const struct client_lock *lock);
void lock_change_end(struct lock_change *change);

/* Makes these the owner's ranges, on both sides. The caller holds the owner's `sending`. Gives
 * -EAGAIN for a conflict, and -ERR_FENCED if the client must first look to its locks. */
int lock_change_store(const struct lock_change *change, const GArray *ranges, uint64_t ticket);

int handle_getlock(const struct handle *handle, struct client_lock *lock); /* as client_getlock() */

void locks_start(struct client *client);
void locks_free(struct handles *handles); /* after env_stop() */

/* Is any held from before the last fence, or the last power cut of its partition? */
bool locks_are_in_doubt(struct handles *handles);
/* States those again, and waits. Gives -ECANCELED or 0. */
int locks_restate(struct handles *handles);
void locks_lose_all(struct handles *handles);

/* ranges.c: what one owner has locked of a file: Pb__LockRange in order, apart, and merged. */

GArray *ranges_create(void);

/* The range that a lock speaks of. That of a flock is the whole file. */
Pb__LockRange range_of_lock(const struct client_lock *lock);

/* Returns new ranges: these after the lock is taken, changed or dropped. */
GArray *ranges_apply(const GArray *ranges, const struct client_lock *lock);

bool ranges_equal(const GArray *a, const GArray *b);
