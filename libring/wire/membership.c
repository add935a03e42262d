#include "wire/membership.h"

RPC_METHOD(change_map, 200, command, propose_reply, .role = ROLE_ADMIN);
