/* Heartbeats from this cell's chunkservers, and summaries to and from the other cells. */
#include "base/log.h"
#include "metaserver/data/cells/state.h"
#include "metaserver/membership/membership.h"
#include "metaserver/partition/tasks.h"

#define SUMMARY_TICK_NS MILLISECONDS(500)
#define SUMMARY_REPEAT_NS SECONDS(5) /* though nothing changed, since one may have been lost */
#define SUMMARIES_PER_TICK 8

static void server_free(void *argument)
{
    struct cell_server *server = argument;
    message_free(server->usage);
    message_free(server->heartbeat);
    g_free(server);
}

static struct cell_server *server_of(struct cell *cell, uint64_t id)
{
    struct cell_server *server = g_tree_lookup(cell->servers, &id);
    if (!server) {
        server = g_new0(struct cell_server, 1);
        server->id = id;
        g_tree_insert(cell->servers, &server->id, server);
    }
    return server;
}

bool cell_server_is_ours(const struct cell *cell, const struct cell_server *server)
{
    return server->cell == membership_id(cell->engine->membership);
}

static void assign(struct cell *cell, struct cell_server *server, const char *configured)
{
    struct engine *engine = cell->engine;
    const Pb__Metaserver *owner = ring_cell(membership_ring(engine->membership),
                                            router_map(engine->router), server->id, configured);
    uint64_t id = owner ? owner->id : 0;
    if (server->cell != id) {
        server->cell = id;
        server->heard_ns = env_now(engine->env);
        g_clear_pointer(&server->heartbeat, message_free);
    }
}

static void owe_summaries(struct cell *cell)
{
    const struct map *map = router_map(cell->engine->router);
    cell->summaries_owed = map ? map->pb->n_metaservers : 0;
}

static void on_map(void *context, const struct map *old, struct map *new)
{
    struct cell *cell = context;
    for (size_t i = 0; old && i < old->pb->n_chunkservers; i++)
        if (!map_chunkserver(new, old->pb->chunkservers[i]->id))
            g_tree_remove(cell->servers, &old->pb->chunkservers[i]->id);

    cell->space_is_current = false;
    g_ptr_array_set_size(cell->listed, 0);
    for (size_t i = 0; i < new->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *entry = new->pb->chunkservers[i];
        struct cell_server *server = server_of(cell, entry->id);
        assign(cell, server, server->heartbeat ? server->heartbeat->cell : entry->cell);
        g_ptr_array_add(cell->listed, server);
    }
    owe_summaries(cell);
}

/* Returns whether the figures are news. */
static bool take_usage(struct cell *cell, struct cell_server *server,
                       const Pb__ChunkserverUsage *usage)
{
    uint64_t used_bytes = 0, free_bytes = 0;
    for (size_t i = 0; i < usage->n_disks; i++) {
        const Pb__DiskUsage *disk = usage->disks[i];
        uint64_t pool_left = disk->pool_free_bytes;
        for (size_t other = 0; other < i; other++)
            if (usage->disks[other]->pool == disk->pool)
                pool_left -= MIN(pool_left, usage->disks[other]->free_bytes);
        used_bytes += disk->used_bytes;
        free_bytes += MIN(disk->free_bytes, pool_left);
    }
    bool news = !server->usage || server->usage->stuck != usage->stuck ||
                server->used_bytes != used_bytes || server->free_bytes != free_bytes;
    message_free(server->usage);
    server->usage = message_copy(usage);
    server->used_bytes = used_bytes;
    server->free_bytes = free_bytes;
    cell->space_is_current &= !news;
    waitq_wake_all(&cell->reported);
    return news;
}

static const char *objection(const struct map *map, const Pb__CellHeartbeat *heartbeat)
{
    if (heartbeat->cluster_id != map->pb->cluster_id)
        return "its data belongs to another cluster";
    return chunkserver_objection(map->pb, heartbeat->usage->id, heartbeat->founding);
}

static int serve_heartbeat(void *context, struct rpc_call *call)
{
    struct cell *cell = context;
    const Pb__CellHeartbeat *heartbeat = call->body;
    const struct map *map = router_map(cell->engine->router);
    if (!heartbeat->usage || !heartbeat->usage->id || !*heartbeat->address)
        return rpc_refuse(call, -EINVAL, "the heartbeat lacks an id or an address");
    if (!map)
        return rpc_refuse(call, -EAGAIN, "the metaserver has no map yet");
    const char *why = objection(map, heartbeat);
    if (why) {
        log_warning(cell->engine->env, "refused chunkserver %s at %s: %s", heartbeat->name,
                    heartbeat->address, why);
        return rpc_refuse(call, -EPERM, "this chunkserver is refused: %s", why);
    }

    struct cell_server *server = server_of(cell, heartbeat->usage->id);
    assign(cell, server, heartbeat->cell);
    if (take_usage(cell, server, heartbeat->usage))
        owe_summaries(cell);
    if (heartbeat->stopping)
        return cell_see_off(cell, server);
    if (cell_server_is_ours(cell, server)) {
        message_free(server->heartbeat);
        server->heartbeat = message_copy(heartbeat);
        server->heard_ns = env_now(cell->engine->env);
        if (!cell_server_matches(server, map_chunkserver(map, server->id)))
            waitq_wake_all(&cell->watch);
    }
    Pb__CellHeartbeatReply reply = PB__CELL_HEARTBEAT_REPLY__INIT;
    reply.map_version = map->pb->version;
    return rpc_respond(call, &reply, NULL);
}

static int serve_summary(void *context, struct rpc_call *call)
{
    struct cell *cell = context;
    const Pb__CellSummary *summary = call->body;
    for (size_t i = 0; i < summary->n_members; i++) {
        struct cell_server *server = g_tree_lookup(cell->servers, &summary->members[i]->id);
        if (server && !server->heartbeat)
            take_usage(cell, server, summary->members[i]);
    }
    return 0;
}

/* A few peers at a time, so that the cost per server does not grow with the cluster. */
static void send_summaries(struct cell *cell)
{
    struct engine *engine = cell->engine;
    g_autoptr(GPtrArray) figures = g_ptr_array_new();
    for (guint i = 0; i < cell->listed->len; i++) {
        const struct cell_server *server = cell->listed->pdata[i];
        if (server->heartbeat)
            g_ptr_array_add(figures, server->usage);
    }
    Pb__CellSummary summary = PB__CELL_SUMMARY__INIT;
    summary.members = (Pb__ChunkserverUsage **)figures->pdata;
    summary.n_members = figures->len;

    const Pb__Map *map = router_map(engine->router)->pb;
    for (size_t sent = 0; sent < SUMMARIES_PER_TICK && cell->summaries_owed; sent++) {
        const Pb__Metaserver *peer = map->metaservers[cell->next_peer++ % map->n_metaservers];
        cell->summaries_owed--;
        if (figures->len && peer->up && peer->id != membership_id(engine->membership))
            rpc_notify(engine->rpc, rpc_dial(engine->rpc, peer->address, LANE_CONTROL),
                       &(struct rpc_request){&method_cell_summary, &summary});
    }
}

static int summarize(void *context, uint32_t unused)
{
    struct cell *cell = context;
    uint64_t now_ns = env_now(cell->engine->env);
    if (now_ns - cell->summarized_ns >= SUMMARY_REPEAT_NS)
        owe_summaries(cell);
    if (cell->summaries_owed) {
        send_summaries(cell);
        cell->summarized_ns = now_ns;
    }
    return TASK_AGAIN;
}

void cell_start(struct engine *engine)
{
    struct cell *cell = engine->floors[FLOOR_CELLS] = g_new0(struct cell, 1);
    cell->engine = engine;
    cell->servers = g_tree_new_full(compare_numbers, NULL, NULL, server_free);
    cell->listed = g_ptr_array_new();
    if (router_map(engine->router))
        on_map(cell, NULL, router_map(engine->router));
    router_watch(engine->router, on_map, cell);

    rpc_serve(engine->rpc, &method_cell_heartbeat, serve_heartbeat, cell);
    rpc_serve(engine->rpc, &method_cell_summary, serve_summary, cell);
    fiber_spawn(engine->env, cell_watch, cell);
    task_schedule(task_create(engine, &(struct task_spec){summarize, cell, SUMMARY_TICK_NS}),
                  TASK_SERVER);
}

void cell_destroy(struct cell *cell)
{
    g_ptr_array_unref(cell->listed);
    g_tree_destroy(cell->servers);
    g_free(cell);
}
