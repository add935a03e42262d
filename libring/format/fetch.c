#include "format/fetch.h"

RPC_METHOD(fetch, 700, fetch_request, fetch_reply, .role = ROLE_CLIENT);
