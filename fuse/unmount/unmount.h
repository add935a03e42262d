/* unmount.h: how a mount ends, in good order or by the death of its daemon. */
#pragma once
#include <sys/types.h>

#include "fuse/mount.h"

/* ---- sync.c ---- */

/* Tells the client whether the mount is now `sync` or `dirsync`, which the kernel leaves to each
 * filesystem, and changes without a word. Unless `afresh`, it looks only if the table has changed.
 */
void sync_follow_options(struct mount *mount, bool afresh);

/* client_sync(), which gives up when no metaserver has served for some seconds. Logs a failure. */
int sync_all(struct mount *mount);

/* ---- barrier.c ---- */

/* Once the mount has its device. */
struct barrier *barrier_create(struct mount *mount);
void barrier_destroy(struct barrier *barrier); /* after env_stop(), and once /dev/fuse is closed */

/* Call before a change. Waits, the first time in a while, until the barrier is up. */
void barrier_raise(struct barrier *barrier);

/* Returns true if this statfs is the barrier's own, which it then answers by itself. */
bool barrier_takes(struct barrier *barrier, fuse_req_t request);

/* ---- watchdog.c ---- */

/* Call on the main thread. Returns the watchdog's pid, for process_stop(), or a negative errno. */
pid_t watchdog_start(dev_t device);
