/* synchrony.h: puts the mount's changes on disk when its options or its end ask for that. */
#pragma once
#include "fuse/mount.h"

struct synchrony *synchrony_create(struct mount *mount);
void synchrony_destroy(struct synchrony *synchrony);

/* Tells the client whether the mount is now `sync` or `dirsync`, which the kernel leaves to each
 * filesystem, and changes without a word. Unless `afresh`, it looks only if the table has changed.
 */
void synchrony_follow_options(struct synchrony *synchrony, bool afresh);

/* client_sync(), which gives up when no metaserver has served for some seconds. Logs a failure. */
int synchrony_sync_all(struct synchrony *synchrony);
