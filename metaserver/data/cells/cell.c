/* Heartbeats from this cell's chunkservers, and summaries to and from the other cells. */
#include <errno.h>

#include "base/log.h"
#include "metaserver/data/cells/members.h"
#include "metaserver/membership/membership.h"

#define SUMMARY_TICK_NS MILLISECONDS(500)
#define SUMMARY_REPEAT_NS SECONDS(5) /* though nothing changed, since one may have been lost */
#define SUMMARIES_PER_TICK 8

static int compare_ids(const void *left, const void *right, void *unused)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static void member_free(void *argument)
{
    struct member *member = argument;
    message_free(member->usage);
    message_free(member->heartbeat);
    g_free(member);
}

static struct member *member_of(struct cell *cell, uint64_t id)
{
    struct member *member = g_tree_lookup(cell->members, &id);
    if (!member) {
        member = g_new0(struct member, 1);
        member->id = id;
        g_tree_insert(cell->members, &member->id, member);
    }
    return member;
}

bool member_is_ours(const struct cell *cell, const struct member *member)
{
    return member->cell == membership_id(cell->engine->membership);
}

static void assign(struct cell *cell, struct member *member, const char *configured)
{
    struct engine *engine = cell->engine;
    const Pb__Metaserver *owner = ring_cell(membership_ring(engine->membership),
                                            router_map(engine->router), member->id, configured);
    uint64_t id = owner ? owner->id : 0;
    if (member->cell != id) {
        member->cell = id;
        member->heard_ns = env_now(engine->env);
        g_clear_pointer(&member->heartbeat, message_free);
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
            g_tree_remove(cell->members, &old->pb->chunkservers[i]->id);

    cell->space_is_current = false;
    g_ptr_array_set_size(cell->listed, 0);
    for (size_t i = 0; i < new->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *entry = new->pb->chunkservers[i];
        struct member *member = member_of(cell, entry->id);
        assign(cell, member, member->heartbeat ? member->heartbeat->cell : entry->cell);
        g_ptr_array_add(cell->listed, member);
    }
    owe_summaries(cell);
}

/* Returns whether the figures are news. */
static bool take_usage(struct cell *cell, struct member *member, const Pb__ChunkserverUsage *usage)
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
    bool news = !member->usage || member->usage->stuck != usage->stuck ||
                member->used_bytes != used_bytes || member->free_bytes != free_bytes;
    message_free(member->usage);
    member->usage = message_copy(usage);
    member->used_bytes = used_bytes;
    member->free_bytes = free_bytes;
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

    struct member *member = member_of(cell, heartbeat->usage->id);
    assign(cell, member, heartbeat->cell);
    if (take_usage(cell, member, heartbeat->usage))
        owe_summaries(cell);
    if (heartbeat->stopping)
        return cell_see_off(cell, member);
    if (member_is_ours(cell, member)) {
        message_free(member->heartbeat);
        member->heartbeat = message_copy(heartbeat);
        member->heard_ns = env_now(cell->engine->env);
        if (!member_matches(member, map_chunkserver(map, member->id)))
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
        struct member *member = g_tree_lookup(cell->members, &summary->members[i]->id);
        if (member && !member->heartbeat)
            take_usage(cell, member, summary->members[i]);
    }
    return 0;
}

/* A few peers at a time, so that the cost per server does not grow with the cluster. */
static void send_summaries(struct cell *cell)
{
    struct engine *engine = cell->engine;
    g_autoptr(GPtrArray) figures = g_ptr_array_new();
    for (guint i = 0; i < cell->listed->len; i++) {
        const struct member *member = cell->listed->pdata[i];
        if (member->heartbeat)
            g_ptr_array_add(figures, member->usage);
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

static void summarize(void *argument)
{
    struct cell *cell = argument;
    struct env *env = cell->engine->env;
    for (uint64_t sent_ns = 0; fiber_sleep(env, SUMMARY_TICK_NS) == 0;) {
        if (env_now(env) - sent_ns >= SUMMARY_REPEAT_NS)
            owe_summaries(cell);
        if (cell->summaries_owed) {
            send_summaries(cell);
            sent_ns = env_now(env);
        }
    }
}

void cell_start(struct engine *engine)
{
    struct cell *cell = engine->floors[FLOOR_CELLS] = g_new0(struct cell, 1);
    cell->engine = engine;
    cell->members = g_tree_new_full(compare_ids, NULL, NULL, member_free);
    cell->listed = g_ptr_array_new();
    if (router_map(engine->router))
        on_map(cell, NULL, router_map(engine->router));
    router_watch(engine->router, on_map, cell);

    rpc_serve(engine->rpc, &method_cell_heartbeat, serve_heartbeat, cell);
    rpc_serve(engine->rpc, &method_cell_summary, serve_summary, cell);
    cell_serve_space(cell);
    fiber_spawn(engine->env, cell_watch, cell);
    fiber_spawn(engine->env, summarize, cell);
}

void cell_destroy(struct cell *cell)
{
    g_ptr_array_unref(cell->listed);
    g_tree_destroy(cell->members);
    g_free(cell);
}
