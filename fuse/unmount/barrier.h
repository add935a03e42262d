/*
 * barrier.h: holds up an unmount, or a remount, until the mount's changes are on disk.
 *
 * The kernel tells a FUSE daemon of an unmount only when it is over. But both calls need the
 * superblock's lock, and ustat(2) shares that lock while it waits for the daemon's answer, without
 * making the mount busy. So while there are fresh changes, a child, rfs-latch, is in ustat(2), and
 * we keep the answer back. Every so often a second one relieves it. If that one is stuck, it is
 * behind somebody who wants the lock: we sync, and then answer. They are not threads, since a
 * debugger that stops the daemon would wait for ever for the one in the kernel.
 */
#pragma once
#include "fuse/mount.h"

/* Once the mount has its device. */
struct barrier *barrier_create(struct mount *mount);
void barrier_destroy(struct barrier *barrier); /* after env_stop(), and once /dev/fuse is closed */

/* Call before a change. Waits, the first time in a while, until the barrier is up. */
void barrier_raise(struct barrier *barrier);

/* Returns true if this statfs is the barrier's own, which it then answers by itself. */
bool barrier_takes(struct barrier *barrier, fuse_req_t request);
