/* trees.h: a client's calls on trees, quotas, snapshots and expiry. Each waits. */
#pragma once
#include <sys/statvfs.h>

#include "client/client.h"
#include "format/trees.h"

/* Calls a partition, and again while it answers -EAGAIN. `out`, unless NULL, is the address of a
 * pointer that gets the reply's body, for message_free(). */
int trees_call(struct client *client, const struct rpc_method *method, uint32_t partition,
               const void *body, void *out);
/* The whole record, as the client's view shows it and not from the cache. */
int trees_get_inode(struct client *client, uint64_t ino, Pb__Inode **out);

int trees_is_root(struct client *client, uint64_t ino, bool *out); /* of the live tree */

/* Gives -EEXIST for a name in use, -EINVAL for what is no tree, and -EMLINK past SNAPSHOTS_MAX. */
int snapshot_take(struct client *client, uint64_t tree, struct span name, bool backup,
                  Pb__Snapshot **out);
int snapshot_delete(struct client *client, uint64_t tree, struct span name, bool backup);
/* Makes the tree equal to the snapshot, with these rights. Unless `keep_as` is empty, a snapshot of
 * that name gets what it held before. Returns 0 once there is an outcome, which may be a refusal;
 * *out is for message_free(). After an error, all or nothing has happened, or is going to. */
int snapshot_revert(struct client *client, const struct client_credentials *who, uint64_t tree,
                    struct span name, struct span keep_as, Pb__Revert **out);
int snapshots_list(struct client *client, uint64_t tree, Pb__SnapshotList **out);
int snapshot_find(struct client *client, uint64_t tree, struct span name, uint32_t *generation);

/* The cluster's space, within the quotas of the trees that the inode is in. */
int trees_statfs(struct client *client, uint64_t ino, struct statvfs *out);

/* Carries out a request about this inode, which the user has open, if the user may. Those on open
 * files and transactions give -EOPNOTSUPP, and one that needs a tree gives -ENOTBLK for anything
 * else. *out is for message_free(). */
int trees_control(struct client *client, const struct client_credentials *who, uint64_t ino,
                  const Pb__ControlRequest *request, Pb__ControlReply **out);
/* The same, for the tables of operations. */
int trees_control_live(struct client *client, const struct client_credentials *who, uint64_t ino,
                       const Pb__ControlRequest *request, Pb__ControlReply **out);
int trees_control_snapshot(struct client *client, const struct client_credentials *who,
                           uint64_t ino, const Pb__ControlRequest *request, Pb__ControlReply **out);
