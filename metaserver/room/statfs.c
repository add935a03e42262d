/* What `df` and `rfs status` show: the chunkservers' space, less what is set aside. */
#include "format/chunk.h"
#include "metaserver/room/bank.h"

/* By the root's running totals. */
static uint64_t count_inodes(struct partition *root)
{
    struct key key = key_record(KEY_TOTALS, ROOT_INO);
    g_autoptr(GBytes) stored = NULL;
    partition_get(root, key_span(&key), &stored);
    autofree_message(Pb__Totals) totals =
        message_unpack(&pb__totals__descriptor, span_of_bytes(stored));
    return 1 + (totals ? MAX(totals->files + totals->directories, 0) : 0);
}

/* What only the catalog's primary knows. */
static void add_catalog(const struct room *room, Pb__CellSpace *space)
{
    struct partition *root = replication_partition(room->engine->replication, CATALOG_PARTITION);
    if (root && partition_term(root)) {
        struct store_room store = replication_room(room->engine->replication);
        space->inodes = count_inodes(root);
        space->meta_used_bytes = store.used_bytes;
        space->meta_free_bytes = store.free_bytes;
    }
    space->any_quota = g_tree_nnodes(room->counted) > 0;
    space->free_bytes -= MIN(space->free_bytes, bank_reserved_bytes(room->bank));
}

bool room_space(struct engine *engine, Pb__CellSpace *out)
{
    if (!cell_space(cell_of(engine), out))
        return false;
    add_catalog(room_of(engine), out);
    return true;
}

static int serve_space(void *context, struct rpc_call *call)
{
    struct room *room = context;
    Pb__CellSpace space;
    int error = cell_await_space(cell_of(room->engine), &space);
    if (error)
        return error;
    add_catalog(room, &space);
    return rpc_respond(call, &space, NULL);
}

static int serve_status(void *context, struct rpc_call *call)
{
    struct room *room = context;
    struct cell *cell = cell_of(room->engine);
    Pb__CellSpace space;
    int error = cell_await_space(cell, &space);
    if (error)
        return error;

    g_autoptr(GPtrArray) rows = cell_list_servers(cell);
    Pb__CellStatus status = PB__CELL_STATUS__INIT;
    status.space = &space;
    uint64_t reserved = bank_reserved_bytes(room->bank);
    space.free_bytes -= MIN(space.free_bytes, reserved);
    struct cell_room left = cell_room(cell);
    status.full = !left.too_few && left.free_bytes < reserved + MIB;
    status.chunkservers = (Pb__ChunkserverStatus **)rows->pdata;
    status.n_chunkservers = rows->len;
    return rpc_respond(call, &status, NULL);
}

void statfs_start(struct room *room)
{
    rpc_serve(room->engine->rpc, &method_cell_space, serve_space, room);
    rpc_serve(room->engine->rpc, &method_cell_status, serve_status, room);
}
