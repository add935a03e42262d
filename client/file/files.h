/* files.h: file data, as the live tree uses it. docs/internals/file-data.md says how it works. */
#pragma once
#include "client/client.h"
#include "format/namespace.pb-c.h"

struct files;

/* Needs the client's session. Does not wait. */
struct files *files_create(struct client *client);
void files_destroy(struct files *files); /* after env_stop(); frees the open files too */

/* Commits all that is buffered, and gives back the slices that this client may still write. */
int files_leave(struct files *files);

/* Asks for space ahead, so that it comes while a file is being made or opened. Does not wait. */
void files_expect_write(struct files *files);

/* Waits until what has been written to the inode so far is committed: for locking and unlocking.
 * If that fails in the background, the handles that wrote are told; this gives a wait's error. */
int files_flush_inode(struct files *files, uint64_t ino);

/* Puts what is committed of a file or directory on disk, with the names that lead to it. */
int files_sync_inode(struct files *files, uint64_t ino);

/* Call these after an inode has lost or got a name (replace.c); `replaced` if that was by a rename
 * over another. The second may wait for a sync. */
void files_name_vacated(struct files *files, uint64_t directory, struct span name,
                        const Pb__Inode *inode);
int files_name_taken(struct files *files, uint64_t directory, struct span name,
                     const Pb__Inode *inode, bool replaced);

/* In place of the second, for a whole file that is about to get the name: must it be synced? */
bool files_name_is_reused(struct files *files, uint64_t directory, struct span name);

/* Returns whether this client has changes of the file that no fsync has vouched for. If it knows
 * that some are lost, it gives a version that no file has. */
bool files_written(struct files *files, uint64_t ino, Pb__Written *out);
/* For when a rename has reported their loss. */
void files_note_refusal(struct files *files, uint64_t ino);

/* Lays what this client has written over a regular file's attributes: size, stored_bytes and times.
 * Pass a shallow copy, right before it is used; no pointer in it is touched. Does not wait. */
void files_adjust(struct files *files, Pb__Inode *inode);

/* Call before sending a setattr. It may commit buffered writes first, and it takes out of `change`
 * what that commit has set, and the times that the next one will carry. If nothing is left, nothing
 * need be sent. */
int files_before_setattr(struct files *files, uint64_t ino, struct client_setattr *change);

/* Call this with the answer to a change of size. Does not wait. */
void files_after_resize(struct files *files, const Pb__Inode *inode);
