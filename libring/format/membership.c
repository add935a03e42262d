#include "format/membership.h"

RPC_METHOD(change_map, 200, command, propose_reply, .role = ROLE_ADMIN);
RPC_METHOD(propose, 201, command, propose_reply, .role = ROLE_SERVER);
RPC_METHOD(greet, 202, member_greeting, empty, .role = ROLE_SERVER);
RPC_METHOD(raft, 203, raft_message, empty, .role = ROLE_SERVER);

RPC_METHOD(describe_member, 210, empty, description, .role = ROLE_CLIENT);
RPC_METHOD(rebuild, 211, rebuild_request, propose_reply, .role = ROLE_ADMIN);
RPC_METHOD(counters, 212, empty, method_counters, .role = ROLE_CLIENT);

static int serve_counters(void *rpc, struct rpc_call *call)
{
    g_autoptr(GArray) counters = rpc_counters(rpc);
    g_autofree Pb__MethodCounter *items = g_new(Pb__MethodCounter, counters->len);
    g_autofree Pb__MethodCounter **list = g_new(Pb__MethodCounter *, counters->len);
    for (guint i = 0; i < counters->len; i++) {
        const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
        pb__method_counter__init(&items[i]);
        items[i].method = (char *)counter->method->name;
        items[i].sent = counter->sent;
        items[i].served = counter->served;
        items[i].served_ns = counter->served_ns;
        list[i] = &items[i];
    }
    Pb__MethodCounters reply = PB__METHOD_COUNTERS__INIT;
    reply.counters = list;
    reply.n_counters = counters->len;
    return rpc_respond(call, &reply, NULL);
}

void rpc_serve_counters(struct rpc *rpc)
{
    rpc_serve(rpc, &method_counters, serve_counters, rpc);
}
