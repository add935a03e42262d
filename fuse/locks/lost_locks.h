/*
 * lost_locks.h: which programs a lost lock concerns.
 *
 * A lock may guard any file or name, and its holder learns of the loss only by an error. A process
 * is *concerned* while it, or an ancestor, has the locked file open. It can change nothing through
 * a descriptor from before the loss, and its next change of any kind fails unless it has had an EIO
 * already. All other programs go on.
 *
 * Stores through a mapping cannot be told apart by process. All mappings of a file share its pages,
 * and the kernel writes those back from any thread, through whichever handle was mapped last
 * (fuse_link_write_file() and __fuse_write_file_get() in Linux's fs/fuse/file.c). So they are
 * judged by file: at the loss, a file's handles are *fenced* if a holder could have mapped any of
 * them.
 */
#pragma once
#include "fuse/request.h"

struct lost_locks *lost_locks_create(struct mount *mount);
void lost_locks_destroy(struct lost_locks *lost);

/* For struct client_cache_above: the client has just lost a lock. Does not wait. */
void lost_locks_note_loss(void *mount);

/* For a request that may change something: -EIO if it must not, or 0. Does not wait. */
int lost_locks_screen(struct lost_locks *lost, const struct mount *mount,
                      const struct fuse_in_header *header);

/* The thread is being answered with EIO; or has been granted a lock on the file. */
void lost_locks_note_error(struct lost_locks *lost, pid_t thread);
void lost_locks_note_grant(struct lost_locks *lost, pid_t thread, uint64_t ino);

/* Has its process had an EIO since the last loss? */
bool lost_locks_has_told(struct lost_locks *lost, pid_t thread);
