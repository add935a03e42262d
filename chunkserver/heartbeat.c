#include <errno.h>

#include "base/checksum.h"
#include "base/log.h"
#include "chunkserver/parts.h"
#include "ring/ring.h"

#define PERIOD_NS MILLISECONDS(500)
#define COMPLAIN_AFTER 6 /* heartbeats without an answer */

struct heartbeat {
    struct chunkserver *server;
    int64_t started_ns;
    struct ring *ring;
    uint64_t cell; /* the metaserver that last answered */
    unsigned missed;
    bool ended;
};

static Pb__DiskUsage *usage_of(const struct disk *disk)
{
    Pb__DiskUsage *usage = g_new(Pb__DiskUsage, 1);
    pb__disk_usage__init(usage);
    uint8_t device[8];
    put_big_endian(device, disk->space.device, 8);
    usage->pool = checksum_seeded(device, sizeof device, disk->env->ops->boot_id(disk->env));
    usage->pool_free_bytes = disk_pool_free_bytes(disk);
    usage->used_bytes = disk->used_bytes;
    usage->free_bytes = disk_free_bytes(disk);
    return usage;
}

static const char *trouble_of(const struct disk *disk)
{
    if (disk->failure)
        return "out of use: ";
    if (disk_stuck(disk))
        return "stuck";
    return segments_are_slow(disk->segments) ? "very slow" : NULL;
}

/* Adds the disk's trouble, if it has any, to `text`. Returns whether it has. */
static bool note_trouble(struct disk *disk, GString *text)
{
    if (segments_delay_ns(disk->segments) >= MAX(disk->config->replace_after_ns, SECONDS(30)))
        disk_must(disk, -ETIMEDOUT, "get an answer");
    const char *trouble = trouble_of(disk);
    if (trouble)
        g_string_append_printf(text, "%s%s is %s%s", text->len ? "; " : "",
                               g_str_equal(disk->folder, ".") ? "its disk" : disk->folder, trouble,
                               disk->failure ? disk->failure : "");
    return trouble != NULL;
}

int64_t heartbeat_run_id(const struct chunkserver *server)
{
    uint64_t news = slice_store_file_changes(server->store) + reporter_failures(server->reporter);
    return server->heartbeat ? server->heartbeat->started_ns + (int64_t)news : 0;
}

static int send_heartbeat(const struct heartbeat *heartbeat, link_id link, rpc_reply *reply)
{
    struct chunkserver *server = heartbeat->server;
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GPtrArray) figures = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GString) trouble = g_string_new(NULL);
    Pb__ChunkserverUsage usage = PB__CHUNKSERVER_USAGE__INIT;
    usage.id = server->id;
    usage.stuck = true;
    for (guint i = 0; i < server->store->disks->len; i++) {
        struct disk *disk = server->store->disks->pdata[i];
        usage.stuck &= note_trouble(disk, trouble);
        if (disk->failure)
            continue;
        g_array_append_val(ids, disk->id);
        g_ptr_array_add(figures, usage_of(disk));
        usage.slices += disk->slices;
    }
    usage.disks = (Pb__DiskUsage **)figures->pdata;
    usage.n_disks = figures->len;

    const struct node_config *node = server->node;
    Pb__CellHeartbeat body = PB__CELL_HEARTBEAT__INIT;
    body.cluster_id = server->config->cluster_id;
    body.founding = server->founding;
    body.started_ns = heartbeat_run_id(server);
    body.knows_ranges = true;
    body.stopping = heartbeat->ended;
    body.name = node->name;
    body.address = node->address;
    body.host = node->host;
    body.rack = node->rack;
    body.cell = node->cell;
    body.disks = (uint64_t *)(void *)ids->data;
    body.n_disks = ids->len;
    body.trouble = trouble->str;
    body.usage = &usage;
    return rpc_call(server->rpc, link, &(struct rpc_request){&method_cell_heartbeat, &body},
                    PERIOD_NS, reply);
}

static void beat(struct heartbeat *heartbeat)
{
    struct chunkserver *server = heartbeat->server;
    g_autoptr(cluster_map) map = map_ref(router_map(server->router));
    ring_update(&heartbeat->ring, map->pb);
    const Pb__Metaserver *cell = ring_cell(heartbeat->ring, map, server->id, server->node->cell);
    if (!cell) {
        router_refresh(server->router);
        return;
    }

    g_auto(rpc_reply) reply = {0};
    int error =
        send_heartbeat(heartbeat, rpc_dial(server->rpc, cell->address, LANE_CONTROL), &reply);
    if (!error) {
        router_heard_of(server->router, ((Pb__CellHeartbeatReply *)reply.body)->map_version);
        if (heartbeat->cell != cell->id || heartbeat->missed >= COMPLAIN_AFTER)
            log_info(server->env, "reporting to %s", cell->name);
        heartbeat->cell = cell->id;
        heartbeat->missed = 0;
    } else if (error != -ECANCELED) {
        router_refresh(server->router);
        if (++heartbeat->missed == COMPLAIN_AFTER)
            log_warning(server->env, "cannot report to %s at %s: %s", cell->name, cell->address,
                        reply.why ? reply.why : error_text(error));
    }
}

void heartbeat_run(struct chunkserver *server)
{
    struct heartbeat *heartbeat = server->heartbeat = g_new(struct heartbeat, 1);
    *heartbeat = (struct heartbeat){server, .started_ns = env_wall(server->env)};
    for (int error = 0; !heartbeat->ended && (!error || error == -ETIMEDOUT);) {
        /* Faster until the map shows this server, since a new cluster waits for that. */
        const struct map *map = router_map(server->router);
        bool joining = !heartbeat->cell || !map_chunkserver(map, server->id);
        uint64_t next_ns = env_after(server->env, joining ? PERIOD_NS / 2 : PERIOD_NS);
        beat(heartbeat);
        error = waitq_wait(server->env, NULL, next_ns);
    }
}

void heartbeat_end(struct heartbeat *heartbeat)
{
    heartbeat->ended = true;
    beat(heartbeat);
}

void heartbeat_destroy(struct heartbeat *heartbeat)
{
    g_clear_pointer(&heartbeat->ring, ring_destroy);
    g_free(heartbeat);
}
