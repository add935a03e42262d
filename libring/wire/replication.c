#include "wire/replication.h"

RPC_METHOD(digest, 350, digest_request, digest_reply, .role = ROLE_ADMIN);
RPC_METHOD(replication_status, 351, empty, replication_status, .role = ROLE_ADMIN);
