#include "format/session.h"

RPC_METHOD(heartbeat, 400, heartbeat_request, heartbeat_reply, .role = ROLE_CLIENT);
RPC_METHOD(recall, 401, recall, empty, .role = ROLE_CLIENT);
RPC_METHOD(recalled, 402, recalled, empty, .role = ROLE_CLIENT);
RPC_METHOD(goodbye, 403, client_id, empty, .role = ROLE_CLIENT);

RPC_METHOD(vouch, 405, client_ids, client_ids, .role = ROLE_SERVER);

RPC_METHOD(set_locks, 410, set_locks_request, set_locks_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(test_locks, 411, test_locks_request, lock_set, .role = ROLE_CLIENT);
RPC_METHOD(call_ticket, 412, lock_ticket, empty, .role = ROLE_CLIENT);
RPC_METHOD(withdraw_ticket, 413, lock_ticket, empty, .role = ROLE_CLIENT);
RPC_METHOD(restate_locks, 414, lock_owner, empty, .role = ROLE_CLIENT);

RPC_METHOD(list_clients, 420, empty, client_list, .role = ROLE_ADMIN);
RPC_METHOD(evict, 421, client_id, empty, .role = ROLE_ADMIN);
