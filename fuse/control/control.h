/*
 * control.h: the one channel by which a program without a key asks its mount for what POSIX has no
 * call for.
 *
 * A call names a verb and an inode. It arrives as the ioctl of client/io/control.h or, from
 * languages that have no ioctl, as an xattr that is neither stored nor listed. Either way it finds
 * its row in the table of verbs.c, passes the one check there, and runs. All these may wait.
 */
#pragma once
#include "client/io/control.h"
#include "fuse/mount.h"

struct control *control_create(void);
void control_destroy(struct control *control);

/* *out is for message_free(). */
int control_ioctl(fuse_req_t request, uint64_t ino, void *handle, bool is_directory,
                  struct span packed_request, Pb__ControlReply **out);

/* Is reading this xattr, or setting it, a call on the channel? */
bool control_has_xattr(const char *name, bool to_set);
/* A name with no such verb gives -ENODATA to get, and -EPERM to set. */
int control_getxattr(fuse_req_t request, uint64_t ino, const char *name, GBytes **out);
int control_setxattr(fuse_req_t request, uint64_t ino, const char *name, struct span value);

/* Before a file or directory is closed: ends its tickets and its transaction. */
void control_release(struct mount *mount, const void *handle);

/* Has the caller asked that its next rename replace nothing? That holds until it is cleared. */
bool control_wants_noreplace(fuse_req_t request);
void control_clear_noreplace(fuse_req_t request);
