/* sync.h: puts the mount's changes on disk when its options or its end ask for that. */
#pragma once
#include "fuse/mount.h"

struct sync *sync_create(struct mount *mount);
void sync_destroy(struct sync *sync);

/* Tells the client whether the mount is now `sync` or `dirsync`, which the kernel leaves to each
 * filesystem, and changes without a word. Unless `afresh`, it looks only if the table has changed.
 */
void sync_follow_options(struct sync *sync, bool afresh);

/* client_sync(), which gives up when no metaserver has served for some seconds. Logs a failure. */
int sync_all(struct sync *sync);
