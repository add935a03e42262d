/* replication.h: the methods that keep the copies of a partition alike, numbers 300 to 399. */
#pragma once
#include "format/method.h"
#include "format/replication.pb-c.h"

/* Between metaservers. Only the last two have a reply: the others are answered by the next. */
extern const struct rpc_method method_ask_lease, method_grant_lease;
extern const struct rpc_method method_append, method_ack;
extern const struct rpc_method method_copy_step, method_refill;

/* For commands. These are not routed: dial the metaserver that is meant. */

/* Reads the copies through, so allow for their size. If partitions are being changed, ask all the
 * servers at once, and again for those whose positions differ. A damaged store gives -EIO. */
extern const struct rpc_method method_digest;
extern const struct rpc_method method_replication_status, method_scrub_store;
