#include "format/bulk.h"

RPC_METHOD(lot, 170, lot_request, lot, .role = ROLE_CLIENT);
RPC_METHOD(fill, 171, fill_request, fill_reply, .role = ROLE_CLIENT, .once = true);
