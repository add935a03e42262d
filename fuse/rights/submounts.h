/*
 * submounts.h: the parts of the filesystem on which the caller has something else mounted, such as
 * a read-only bind mount of a subdirectory. No plain call of the caller's can change them. An
 * expiry, a restore or a transaction does not go by the kernel's paths, and so has to be kept out
 * of them.
 */
#pragma once
#include "fuse/mount.h"

/* Gives -EBUSY if there is one at or below the inode. Waits. */
int submounts_check_removal(fuse_req_t request, uint64_t ino);

/* Gives -EROFS if one of the inodes, as uint64_t, is at or below one. Waits. */
int submounts_check_changes(fuse_req_t request, const GArray *inos);
