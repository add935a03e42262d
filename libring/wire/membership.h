/* membership.h: the methods that change and describe the cluster, numbers 200 to 299. */
#pragma once
#include "wire/membership.pb-c.h"
#include "wire/rpc.h"

/* Any metaserver takes a Command to the leader, and answers when it has been applied. */
extern const struct rpc_method method_change_map;
