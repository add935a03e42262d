#include "format/namespace.h"

RPC_METHOD(lookup, 100, lookup_request, lookup_reply, .role = ROLE_CLIENT);
RPC_METHOD(getattr, 101, get_attr_request, attr, .role = ROLE_CLIENT);
RPC_METHOD(list, 102, list_request, listing, .role = ROLE_CLIENT);
RPC_METHOD(getxattrs, 103, get_xattrs_request, get_xattrs_reply, .role = ROLE_CLIENT);

RPC_METHOD(create, 110, create_request, change_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(link, 111, link_request, change_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(remove, 112, remove_request, change_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(rename, 113, rename_request, change_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(setattr, 114, set_attr_request, change_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(setxattr, 115, set_xattr_request, change_reply, .role = ROLE_CLIENT, .once = true);

RPC_METHOD(transact, 116, transact_request, empty, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(prepare, 130, prepare_request, prepare_reply, .role = ROLE_SERVER);
RPC_METHOD(finish, 131, outcome, empty, .role = ROLE_SERVER);
RPC_METHOD(outcome, 132, outcome_request, outcome, .role = ROLE_SERVER);
RPC_METHOD(parts_on_disk, 133, parts_on_disk_request, parts_on_disk_reply, .role = ROLE_SERVER);
RPC_METHOD(intents, 134, intents_request, intents_reply, .role = ROLE_SERVER);
RPC_METHOD(amend, 139, amend, change_reply, .role = ROLE_SERVER);

RPC_METHOD(dump, 150, dump_request, dump_reply, .role = ROLE_ADMIN, .lane = LANE_BULK);
