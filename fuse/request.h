/* request.h: what a kernel request says, where libfuse does not tell or has yet to decode it. */
#pragma once
#include <linux/fuse.h>

#include "fuse/mount.h"

#define OPENED_TO_RUN 0x20 /* among an open's flags: the kernel's __FMODE_EXEC */

/* Such a call holds its directories' locks in the kernel. */
bool request_changes_names(const struct fuse_in_header *header);
bool request_may_change(const struct fuse_in_header *header);

/* The open file through which it makes its change, or NULL. */
struct handle *request_handle(const struct fuse_in_header *header);
/* Does it bring pages that were stored into through a mapping? */
bool request_writes_back(const struct fuse_in_header *header);

/* Does the kernel ask that the file's setuid and setgid bits be cleared? A handler can ask only
 * until it first waits. */
bool request_clears_setid(fuse_req_t request);
