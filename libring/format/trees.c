#include "format/trees.h"

RPC_METHOD(create_tree, 900, inode_id, empty, .role = ROLE_CLIENT);
RPC_METHOD(joined, 901, empty, empty, .role = ROLE_CLIENT);
RPC_METHOD(totals, 902, inode_id, totals, .role = ROLE_CLIENT);
RPC_METHOD(expire, 903, expire_request, empty, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(set_quota, 910, set_quota_request, empty, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(usage, 911, usage_request, accounts, .role = ROLE_CLIENT);
RPC_METHOD(take_snapshot, 912, snapshot, snapshot, .role = ROLE_CLIENT);
RPC_METHOD(delete_snapshot, 913, snapshot, empty, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(snapshots, 914, inode_id, snapshot_list, .role = ROLE_CLIENT);
RPC_METHOD(set_schedule, 915, schedule, empty, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(revert, 916, revert, revert, .role = ROLE_CLIENT);
RPC_METHOD(join, 930, join_request, empty, .role = ROLE_SERVER);
RPC_METHOD(transfers, 931, transfers, receipts, .role = ROLE_SERVER);
RPC_METHOD(round, 932, round_request, accounts, .role = ROLE_SERVER);
RPC_METHOD(load, 950, backup_page, empty, .role = ROLE_ADMIN, .lane = LANE_BULK);
RPC_METHOD(rosters, 951, empty, rosters, .role = ROLE_ADMIN);
RPC_METHOD(take_inventory, 952, empty, empty, .role = ROLE_ADMIN);

gint accounts_compare(gconstpointer left, gconstpointer right, gpointer unused)
{
    const Pb__Account *a = left, *b = right;
    if (a->kind != b->kind)
        return a->kind < b->kind ? -1 : 1;
    return (a->id > b->id) - (a->id < b->id);
}
