#include "format/replication.h"

RPC_METHOD(ask_lease, 300, peer_lease, empty, .role = ROLE_SERVER);
RPC_METHOD(grant_lease, 301, peer_lease, empty, .role = ROLE_SERVER);
RPC_METHOD(append, 302, append, empty, .role = ROLE_SERVER, .lane = LANE_BULK);
RPC_METHOD(ack, 303, ack, empty, .role = ROLE_SERVER, .lane = LANE_BULK);
RPC_METHOD(copy_step, 304, copy_step, empty, .role = ROLE_SERVER, .lane = LANE_BULK);
RPC_METHOD(refill, 305, refill_request, refill_reply, .role = ROLE_SERVER, .lane = LANE_BULK);

RPC_METHOD(digest, 350, digest_request, digest_reply, .role = ROLE_ADMIN);
RPC_METHOD(replication_status, 351, empty, replication_status, .role = ROLE_CLIENT);
RPC_METHOD(scrub_store, 352, store_scrub_request, store_scrub_reply, .role = ROLE_ADMIN);
