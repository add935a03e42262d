#include "format/method.h"

#include "format/map.pb-c.h"

RPC_METHOD(get_map, 1, get_map_request, get_map_reply, .role = ROLE_CLIENT);
RPC_METHOD(cancel, 2, empty, empty, .role = ROLE_CLIENT);
