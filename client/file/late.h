/*
 * late.h: writes that had returned, and were dropped. The file's inode keeps the error, so that
 * every fsync gives it, on any mount, until the file is emptied. Until the primary has it, the node
 * does.
 */
#pragma once
#include "client/file/node.h"

/* Does not wait. */
void late_note(struct node *node, int error);

/* For writes that went with a lock. The file is in order for its next holder, so only this client
 * keeps the error, until it writes to the file again. */
void late_note_here(struct node *node);
void late_note_write(struct node *node);

/* Waits until the primary has been told, or the deadline. Gives 0 or a wait's error. */
int late_await(struct node *node, uint64_t deadline_ns);

/* For an fsync that has just heard from the primary. */
int late_error(const struct node *node);

/* The file is about to be emptied. Gives a wait's error. */
int late_forget(struct node *node);
