/* trees.h: the methods on trees, totals, quotas, snapshots, expiry and backups, numbers 900 to 999.
 */
#pragma once

#include "format/ids.h"
#include "format/method.h"
#include "format/trees.pb-c.h"

/* The partition that keeps the *catalog*: quotas, snapshots and their schedules. */
#define CATALOG_PARTITION id_partition(ROOT_INO)

#define EXPIRER_IDS_MAX 1024 /* in each of its lists */

/* On a mount, a tree's snapshots are in this directory of its root, which is not listed. */
#define SHELF_NAME ".snapshots"

/* To the inode's partition. */
extern const struct rpc_method method_create_tree, method_totals, method_expire;
/* To any partition: gives -ERR_JOINING while it has directories whose entries are joining a tree.
 */
extern const struct rpc_method method_joined;

/* To the catalog. Each may give -EAGAIN while servers fail over. A Snapshot that is sent has a
 * tree, a name and a nonce. The snapshots of tree 0 are those of every tree. */
extern const struct rpc_method method_set_quota, method_usage;
extern const struct rpc_method method_take_snapshot, method_delete_snapshot;
extern const struct rpc_method method_snapshots, method_set_schedule;
/* Begins the revert, unless its nonce is known, and says how far it is. */
extern const struct rpc_method method_revert;

/* Between metaservers. */
extern const struct rpc_method method_join, method_transfers, method_round;

/* Puts a page of a backup into its partition. Loading it again changes nothing. */
extern const struct rpc_method method_load;
/* To a chunkserver. It answers once its disks have the keys of its present map. */
extern const struct rpc_method method_rosters;
/* Likewise. It answers once it has reported all that it holds. */
extern const struct rpc_method method_take_inventory;

/* Orders a GTree of accounts by kind, and then by id. */
gint accounts_compare(gconstpointer left, gconstpointer right, gpointer unused);
