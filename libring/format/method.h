/* method.h: describes a kind of request. Each area's header lists its own methods. */
#pragma once
#include "base/env.h"
#include "format/envelope.pb-c.h"
#include "format/message.h"

/* Numbers by area: 1 general, 100 namespace, 200 membership, 300 replication, 400 session,
 * 500 content, 600 chunk, 700 fetch, 800 activity, 900 trees, 960 room. A number is never used for
 * something else. */
struct rpc_method {
    const char *name;
    uint32_t number;
    const ProtobufCMessageDescriptor *request, *reply;
    enum role role; /* the least that may call it */
    enum lane lane;
    bool once; /* a routed change whose reply is kept for a retry */
};

/* Defines method_NAME. */
#define RPC_METHOD(name, number, request, reply, ...)                                              \
    const struct rpc_method method_##name = {                                                      \
        #name, number, &pb__##request##__descriptor, &pb__##reply##__descriptor, __VA_ARGS__,      \
    }

/* Asks any metaserver for the cluster map. */
extern const struct rpc_method method_get_map;

/* Makes sure that the request with this route's slot and sequence is over, or never runs. */
extern const struct rpc_method method_cancel;
