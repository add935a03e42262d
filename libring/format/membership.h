/* membership.h: the methods that change and describe the cluster, numbers 200 to 299. */
#pragma once
#include "format/membership.pb-c.h"
#include "format/method.h"

/* Any metaserver takes a Command to the leader, and answers when it has been applied. */
extern const struct rpc_method method_change_map;

/* Between metaservers. Only the leader takes a proposal; the others give -ERR_NOT_PRIMARY. */
extern const struct rpc_method method_propose, method_greet, method_raft;

/* A metaserver answers these by itself, with or without a majority. */
extern const struct rpc_method method_describe_member, method_rebuild;

/* What a server has sent and served, by method. rpc/meter.h answers. */
extern const struct rpc_method method_counters;
