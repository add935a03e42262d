/*
 * privileges.h: takes setuid, setgid and capabilities from a file that is changed, as ext4 does.
 * The kernel says when; it removes capabilities itself, except on a write past the page cache.
 */
#pragma once
#include "fuse/mount.h"

/* Is the caller in the file's group, or has it CAP_FSETID? */
bool privileges_keep_setgid(fuse_req_t request, const struct stat *file);

/* Adds to `change` the mode that the caller's write, truncate or chown leaves, if it differs. */
void privileges_clear_setid(fuse_req_t request, const struct stat *file,
                            struct client_setattr *change);

/* Waits until the file is fit to be written through the handle. Returns 0 or the client's error. */
int privileges_before_write(fuse_req_t request, struct handle *handle, bool clear_setid);
/* The same for fallocate and copy_file_range, of whose callers the kernel says nothing. */
int privileges_before_edit(fuse_req_t request, struct handle *handle);
/* The same for a change that the kernel does not know to be one. */
int privileges_before_share(fuse_req_t request, uint64_t ino);
