/* runtime.h: what every floor of a metaserver runs on. It outlives them all. */
#pragma once
#include "base/config/config.h"
#include "rpc/router.h"

struct runtime {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct rpc *rpc;
    struct router *router; /* has the map, and calls other partitions */
};
