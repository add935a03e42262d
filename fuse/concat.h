/*
 * concat.h: appends one file to another by sharing, for languages without copy_file_range.
 *
 * An xattr call names one file, so it takes two. The kernel lets only a reader of the source get
 * its *ticket*, and only a writer of the target hand that in. A ticket holds for one user on one
 * mount.
 */
#pragma once
#include "fuse/mount.h"

int concat_give_ticket(fuse_req_t request, uint64_t ino, GString *ticket);

/* Gives -EACCES for a ticket that is not this user's, and -EKEYEXPIRED for an old one. */
int concat_append(fuse_req_t request, uint64_t ino, struct span ticket);
