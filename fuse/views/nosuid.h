/*
 * nosuid.h: makes a snapshot or a transaction act as if it were mounted nosuid and nodev. What root
 * has removed or closed in the live tree would otherwise go on conferring rights there.
 *
 * The kernel runs set-id programs and opens devices by the attributes that it keeps, without
 * asking. So it is given harmless ones to keep. Copies and backups need the true ones, which stat
 * still shows: the kernel hands the answer to a getattr on, but does not keep it if the inode has
 * been invalidated since it asked (fuse_change_attributes() and fuse_do_getattr() in Linux's
 * fs/fuse).
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

/* Makes the attributes harmless. Returns false if they were. */
bool nosuid_strip(struct stat *stat, bool in_snapshot);

/* Is this a kernel that can be shown attributes without keeping them? */
bool nosuid_can_show(void);

/* Could a request for security.capability with this much room be execve's own? That has room for
 * every form. For getxattr, the kernel asks for the size first, and then for just so much. */
bool nosuid_may_be_exec(size_t room);
