/*
 * locks.h: ends locks when POSIX says that they end. The kernel leaves that to us: it names an
 * owner at each close(), and says nothing of an open file description's locks at its release.
 */
#pragma once
#include "fuse/mount.h"

struct locks *locks_create(void);
void locks_destroy(struct locks *locks);

/* client_getlock() and client_setlock(), for the request's caller. */
int locks_get(struct mount *mount, struct handle *handle, struct client_lock *lock);
int locks_set_for_kernel(fuse_req_t request, struct handle *handle, const struct client_lock *lock,
                         bool wait);

/* May anybody on this mount hold a lock on the file? */
bool locks_in_use(struct locks *locks, uint64_t ino);

/* Call at each open for reading. May the kernel close its descriptors without a word? That saves a
 * request but would let locks outlive a close(), so it is only for files that are read in bulk. */
bool locks_spare_close(struct mount *mount, uint64_t ino);

/* Drops the owner's byte ranges, whichever handle they were taken through. Waits. */
int locks_on_close(struct mount *mount, struct handle *handle, uint64_t owner);

/* Drops all that is still held through the handle. Waits. */
void locks_on_release(struct mount *mount, struct handle *handle);
