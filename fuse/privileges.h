/*
 * privileges.h: takes setuid, setgid and capabilities from a file that is changed, as ext4 does.
 * The kernel says when; it removes capabilities itself, except on a write past the page cache.
 */
#pragma once
#include "fuse/mount.h"

/* Is the caller root, or a member of the group? */
bool privileges_in_group(fuse_req_t request, gid_t group);

/* Adds to `change` the mode that the caller's write, truncate or chown leaves, if it differs. */
void privileges_clear_setid(fuse_req_t request, const struct stat *file,
                            struct client_setattr *change);

/* Waits until the file is fit to be written through the handle. Returns 0 or the client's error. */
int privileges_before_write(fuse_req_t request, struct handle *handle, bool clear_setid);
/* The same for a change that the kernel does not know to be one. */
int privileges_before_share(fuse_req_t request, struct handle *handle);
