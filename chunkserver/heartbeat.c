#include "chunkserver/heartbeat.h"

#include <errno.h>

#include "base/checksum.h"
#include "base/log.h"
#include "chunkserver/reporter.h"
#include "chunkserver/store/depot.h"
#include "ring/ring.h"

#define PERIOD_NS MILLISECONDS(500)
#define COMPLAIN_AFTER 6 /* heartbeats without an answer */

struct heart {
    struct chunkserver *server;
    int64_t started_ns;
    struct ring *ring;
    uint64_t cell; /* the metaserver that last answered */
    unsigned missed;
    bool ended;
};

/* A heartbeat's account of the disks. */
struct survey {
    GArray *ids;
    GPtrArray *figures;
    GString *trouble;
    Pb__ChunkserverUsage usage;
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
    return segments_crawl(disk->segments) ? "very slow" : NULL;
}

static void survey_disk(struct survey *survey, struct disk *disk)
{
    if (segments_delay_ns(disk->segments) >= MAX(disk->config->replace_after_ns, SECONDS(30)))
        disk_must(disk, -ETIMEDOUT, "get an answer");
    const char *trouble = trouble_of(disk);
    if (trouble)
        g_string_append_printf(survey->trouble, "%s%s is %s%s", survey->trouble->len ? "; " : "",
                               g_str_equal(disk->folder, ".") ? "its disk" : disk->folder, trouble,
                               disk->failure ? disk->failure : "");
    if (disk->failure)
        return;
    g_array_append_val(survey->ids, disk->id);
    g_ptr_array_add(survey->figures, usage_of(disk));
    survey->usage.slices += disk->slices;
    survey->usage.stuck &= trouble != NULL;
}

int64_t heartbeat_run_id(const struct chunkserver *server)
{
    uint64_t news = depot_upsets(server->depot) + reporter_failures(server->reporter);
    return server->heart ? server->heart->started_ns + (int64_t)news : 0;
}

static int send_heartbeat(const struct heart *heart, link_id link, rpc_reply *reply)
{
    struct chunkserver *server = heart->server;
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GPtrArray) figures = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GString) trouble = g_string_new(NULL);
    struct survey survey = {ids, figures, trouble, PB__CHUNKSERVER_USAGE__INIT};
    survey.usage.id = server->id;
    survey.usage.stuck = true;
    for (guint i = 0; i < server->depot->disks->len; i++)
        survey_disk(&survey, server->depot->disks->pdata[i]);
    survey.usage.disks = (Pb__DiskUsage **)figures->pdata;
    survey.usage.n_disks = figures->len;

    const struct node_config *node = server->node;
    Pb__CellHeartbeat body = PB__CELL_HEARTBEAT__INIT;
    body.cluster_id = server->config->cluster_id;
    body.founding = server->founding;
    body.started_ns = heartbeat_run_id(server);
    body.knows_ranges = true;
    body.stopping = heart->ended;
    body.name = node->name;
    body.address = node->address;
    body.host = node->host;
    body.rack = node->rack;
    body.cell = node->cell;
    body.disks = (uint64_t *)(void *)ids->data;
    body.n_disks = ids->len;
    body.trouble = trouble->str;
    body.usage = &survey.usage;
    return rpc_call(server->rpc, link, &(struct rpc_request){&method_cell_heartbeat, &body},
                    PERIOD_NS, reply);
}

static void beat(struct heart *heart)
{
    struct chunkserver *server = heart->server;
    g_autoptr(cluster_map) map = map_ref(router_map(server->router));
    ring_update(&heart->ring, map->pb);
    const Pb__Metaserver *cell = ring_cell(heart->ring, map, server->id, server->node->cell);
    if (!cell) {
        router_refresh(server->router);
        return;
    }

    g_auto(rpc_reply) reply = {0};
    int error = send_heartbeat(heart, rpc_dial(server->rpc, cell->address, LANE_CONTROL), &reply);
    if (!error) {
        router_heard_of(server->router, ((Pb__CellHeartbeatReply *)reply.body)->map_version);
        if (heart->cell != cell->id || heart->missed >= COMPLAIN_AFTER)
            log_info(server->env, "reporting to %s", cell->name);
        heart->cell = cell->id;
        heart->missed = 0;
    } else if (error != -ECANCELED) {
        router_refresh(server->router);
        if (++heart->missed == COMPLAIN_AFTER)
            log_warning(server->env, "cannot report to %s at %s: %s", cell->name, cell->address,
                        reply.why ? reply.why : g_strerror(-error));
    }
}

void heartbeat_run(struct chunkserver *server)
{
    struct heart *heart = server->heart = g_new(struct heart, 1);
    *heart = (struct heart){server, .started_ns = env_wall(server->env)};
    for (int error = 0; !heart->ended && (!error || error == -ETIMEDOUT);) {
        /* Faster until the map shows this server, since a new cluster waits for that. */
        const struct map *map = router_map(server->router);
        bool joining = !heart->cell || !map_chunkserver(map, server->id);
        uint64_t next_ns = env_after(server->env, joining ? PERIOD_NS / 2 : PERIOD_NS);
        beat(heart);
        error = waitq_wait(server->env, NULL, next_ns);
    }
}

void heartbeat_end(struct heart *heart)
{
    heart->ended = true;
    beat(heart);
}

void heartbeat_destroy(struct heart *heart)
{
    g_clear_pointer(&heart->ring, ring_destroy);
    g_free(heart);
}
