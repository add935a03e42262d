/*
 * lost_locks.h: which programs a lost lock concerns.
 *
 * A lock may guard any file or name, and its holder learns of the loss only by an error. A process
 * is *concerned* while it, or an ancestor, has the locked file open. It can change nothing through
 * a descriptor from before the loss, and its next change of any kind fails unless it has had an EIO
 * already. All other programs go on.
 */
#pragma once
#include "fuse/request.h"

struct lost_locks *lost_locks_create(struct client *client);
void lost_locks_destroy(struct lost_locks *lost);

/* For a request that may change something: -EIO if it must not, or 0. Does not wait. */
int lost_locks_screen(struct lost_locks *lost, const struct mount *mount,
                      const struct fuse_in_header *header);

/* The thread is being answered with EIO; or has been granted a lock on the file. */
void lost_locks_note_error(struct lost_locks *lost, pid_t thread);
void lost_locks_note_grant(struct lost_locks *lost, pid_t thread, uint64_t ino);

/* Has its process had an EIO since the last loss? */
bool lost_locks_has_told(struct lost_locks *lost, pid_t thread);
