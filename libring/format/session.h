/* session.h: the methods on clients' sessions, leases and locks, numbers 400 to 499. */
#pragma once
#include "format/method.h"
#include "format/session.pb-c.h"

#define LOCK_RANGES_MAX 16384 /* of one inode, over all owners */

/* A waiting client asks again this often, or loses its place in the queue. */
#define LOCK_RETRY_NS MILLISECONDS(500)

/* From a client to each metaserver. method_recalled wants no reply. */
extern const struct rpc_method method_heartbeat, method_recalled, method_goodbye;

/* Between metaservers: which of these clients has the other heard lately? */
extern const struct rpc_method method_vouch;

/* Routed. method_set_locks gives -ERR_LOCK_LOST for locks that were lost, and -ENOSPC beyond
 * LOCK_RANGES_MAX. Like any change it gives -ERR_FENCED if Route's life or doubts are old. */
extern const struct rpc_method method_set_locks, method_test_locks;

/* From a client to the primary, with no reply. */
extern const struct rpc_method method_withdraw_ticket;

/* From a metaserver to a client, with no reply. */
extern const struct rpc_method method_recall, method_call_ticket, method_restate_locks;

/* From a command to each metaserver. Evicting an unknown client gives -ENOENT. */
extern const struct rpc_method method_list_clients, method_evict;
