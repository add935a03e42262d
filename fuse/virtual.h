/*
 * virtual.h: the xattrs under "user.rfs.", through which programs without a key ask the mount for
 * what POSIX has no call for. They are not stored and not listed. docs/reference/posix.md has each.
 */
#pragma once
#include "fuse/mount.h"

#define VIRTUAL_PREFIX "user.rfs."

/* `name` is what follows the prefix. An unknown one gives -ENODATA to get, and -EPERM to set. */
int virtual_get(fuse_req_t request, uint64_t ino, const char *name, GBytes **out);
int virtual_set(fuse_req_t request, uint64_t ino, const char *name, struct span value);

/* For mount->marks: the threads whose next rename must not replace anything. */
GHashTable *virtual_marks_create(void);
bool virtual_is_marked(fuse_req_t request);
void virtual_unmark(fuse_req_t request);
