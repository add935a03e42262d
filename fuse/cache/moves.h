/*
 * moves.h: moves a directory in the kernel's tree when another mount has moved it.
 *
 * The kernel keeps one place for a directory, and no notice changes it. Only a lookup of the new
 * name does, and that gives ESTALE whenever a rename is under way on the mount. So we note where
 * the kernel has each directory, and have a thread look up the new path: after a recall, and before
 * a caller can notice. While that fails, callers that may be in its way are held back between two
 * calls, where they have no lock.
 */
#pragma once
#include <linux/fuse.h>

#include "fuse/mount.h"
#include "host/host.h"

struct moves *moves_create(struct host *host, struct mount *mount);
void moves_destroy(struct moves *moves); /* after env_stop() */

/* Waits until no thread is in the kernel. Requests must be answered meanwhile. */
void moves_close(struct moves *moves);

/* Around each request. The first may wait. */
void moves_before_request(struct moves *moves, const struct fuse_in_header *header);
void moves_after_request(struct moves *moves, const struct fuse_in_header *header);

/* The kernel is given this entry, or takes back so many. */
void moves_give(struct moves *moves, uint64_t directory, struct span name,
                const struct client_entry *entry);
void moves_forget(struct moves *moves, uint64_t ino, uint64_t lookups);

/* A lookup by this thread is answered with that inode, or 0 for none. Returns whether the kernel
 * may start the call over. */
bool moves_looked_up(struct moves *moves, pid_t thread, uint64_t directory, struct span name,
                     uint64_t ino);

/* The kernel asks for a directory's attributes, as it does before it goes to "..". Returns true if
 * this has waited for it to be moved. */
bool moves_await(struct moves *moves, pid_t thread, const struct client_attr *attr);

/* A call on this mount has removed a name, or renamed it. */
void moves_removed(struct moves *moves, uint64_t directory, struct span name);
void moves_renamed(struct moves *moves, uint64_t from_directory, struct span from_name,
                   uint64_t to_directory, struct span to_name, bool exchanged);

/* The lease on this key is recalled. */
void moves_recalled(struct moves *moves, uint64_t key);
