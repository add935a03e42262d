#include "format/membership.h"

RPC_METHOD(change_map, 200, command, propose_reply, .role = ROLE_ADMIN);
RPC_METHOD(propose, 201, command, propose_reply, .role = ROLE_SERVER);
RPC_METHOD(greet, 202, member_greeting, empty, .role = ROLE_SERVER);
RPC_METHOD(raft, 203, raft_message, empty, .role = ROLE_SERVER);

RPC_METHOD(describe_member, 210, empty, description, .role = ROLE_CLIENT);
RPC_METHOD(rebuild, 211, rebuild_request, propose_reply, .role = ROLE_ADMIN);
RPC_METHOD(counters, 212, empty, method_counters, .role = ROLE_CLIENT);
