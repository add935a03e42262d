/* rights.h: the rights that the kernel leaves to the daemon to check. */
#pragma once
#include "client/rights.h"
#include "fuse/request.h"

/* ---- caller.c ---- */

/* Declare as g_auto(caller) it = {0}, and do not move it. */
typedef struct {
    struct client_credentials who;
    bool is_known; /* if not, it has no capability and no other group */
    Pb__Powers powers;
} caller;

void caller_identify(fuse_req_t request, caller *out);
void caller_clear(caller *it);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(caller, caller_clear)

/* The text of that file of the thread's in /proc, or NULL. For g_free(). */
char *caller_read_proc(fuse_req_t request, const char *name);

bool caller_is_capable(fuse_req_t request, int capability);

/* ---- groups.c ---- */

/* Writes the gid_map of the caller's new user namespace. Fails unless the daemon has CAP_SETGID in
 * the namespace just above. */
int groups_map(fuse_req_t request);

/* ---- privileges.c ---- */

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

/* ---- squash.c ---- */

bool squash_is_on(struct mount *mount);

/* For a request of uid 0: turns it into one of nobody, and gives the error that it has earned. */
int squash_request(struct client *client, struct fuse_in_header *header);

/* ---- submounts.c ---- */

/* Gives -EBUSY if there is one at or below the inode. Waits. */
int submounts_check_removal(fuse_req_t request, uint64_t ino);

/* Gives -EROFS if one of the inodes, as uint64_t, is at or below one. Waits. */
int submounts_check_changes(fuse_req_t request, const GArray *inos);
