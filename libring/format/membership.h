/* membership.h: the methods that change and describe the cluster, numbers 200 to 299. */
#pragma once
#include "format/membership.pb-c.h"
#include "rpc/rpc.h"

/* Any metaserver takes a Command to the leader, and answers when it has been applied. */
extern const struct rpc_method method_change_map;

/* Between metaservers. Only the leader takes a proposal; the others give -ERR_NOT_PRIMARY. */
extern const struct rpc_method method_propose, method_greet, method_raft;

/* A metaserver answers these by itself, with or without a majority. */
extern const struct rpc_method method_describe_member, method_rebuild;

/* A server's rpc_counters(). */
extern const struct rpc_method method_counters;
void rpc_serve_counters(struct rpc *rpc);
