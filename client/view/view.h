/*
 * view.h: the tree as something other than it is now. A view is a struct client with a table of its
 * own, on which the calls of client.h work as usual. It gives no leases.
 *
 *   a snapshot     read-only
 *   a shelf        one directory, whose entries are a tree's snapshots
 *   a transaction  the live tree with changes that nobody else sees until they are committed
 *
 * A view lives until view_release(), and until its files and directories are closed.
 */
#pragma once

#include "client/client.h"

struct client *snapshot_view(struct client *client, uint64_t tree, uint32_t generation);
struct client *shelf_view(struct client *client, uint64_t tree);
/* With `notices_all`, every look at a file counts as transaction_notice(). */
struct client *transaction_begin(struct client *client, bool notices_all);

/* Says that the program has been shown this inode's size, times and links. Any client will do. */
void transaction_notice(struct client *client, uint64_t ino);
/*
 * Ends the transaction, after which its calls give -ESTALE. Returns 0 once all its changes are on
 * disk. After any error but -ETIMEDOUT and -EINTR, none has taken effect:
 *   -EAGAIN  something that it saw has changed, or a power cut came between
 *   -E2BIG   it is beyond a limit of format/limits.h
 */
int transaction_commit(struct client *client);
/* The inodes, as uint64_t, that a commit would change. Before its end; does not wait. */
GArray *transaction_changes(struct client *client);
/* Gives a line for each change, with paths from `root`; or -E2BIG. From then on it can only be
 * committed or aborted, and other calls give -ESTALE. docs/reference/transactions.md has the form.
 */
int transaction_review(struct client *client, uint64_t root, GBytes **out);
void transaction_abort(struct client *client); /* harmless after the end */

void view_release(struct client *client); /* may wait */
