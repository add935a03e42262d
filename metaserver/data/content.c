#include "metaserver/data/content.h"

#include <sys/stat.h>

#include "metaserver/data/commit.h"
#include "metaserver/data/loans.h"
#include "metaserver/data/share.h"
#include "metaserver/data/upkeep/balance.h"
#include "metaserver/data/upkeep/chores.h"
#include "metaserver/data/upkeep/compact.h"
#include "metaserver/data/upkeep/garbage.h"
#include "metaserver/data/upkeep/repair.h"
#include "metaserver/data/upkeep/settle.h"
#include "metaserver/data/upkeep/survey.h"
#include "metaserver/data/writers.h"
#include "metaserver/replication/replication.h"
#include "metaserver/trees/trees.h"

static const struct {
    patrol_visitor *visit;
    uint64_t period_ns;
} duties[DUTY_COUNT] = {
    [DUTY_SETTLE] = {settle_visit, SECONDS(1)},
    [DUTY_CHORES] = {chores_visit, MILLISECONDS(200)},
    [DUTY_WRITERS] = {writers_visit, SECONDS(4)},
    [DUTY_GARBAGE] = {garbage_visit, SECONDS(2)},
    [DUTY_STRAYS] = {garbage_visit_strays}, /* by the grace */
    [DUTY_SURVEY] = {survey_visit, MILLISECONDS(200)},
};

struct summons {
    struct patrol *patrol;
    uint32_t partition;
};

static void summon(void *argument)
{
    const struct summons *summons = argument;
    patrol_call(summons->patrol, summons->partition);
}

void duty_call(struct op *op, enum duty duty)
{
    struct summons *summons = op_alloc(op, sizeof *summons);
    *summons = (struct summons){content_of(op->engine)->patrols[duty], op->partition};
    op_on_submit(op, summon, summons);
}

int file_load(struct op *op, uint64_t ino, Pb__Inode **out)
{
    int error = inode_load(op, ino, out);
    if (error || S_ISREG((*out)->mode))
        return error;
    return S_ISDIR((*out)->mode) ? -EISDIR : -EINVAL;
}

Pb__ChunkOrder order_now(struct op *op)
{
    const struct partition *partition =
        replication_partition(op->engine->replication, op->partition);
    Pb__ChunkOrder order = PB__CHUNK_ORDER__INIT;
    order.epoch = partition_epoch(partition);
    order.position = partition_position(partition);
    return order;
}

uint64_t content_term(struct content *content, uint32_t index)
{
    const struct partition *partition = replication_partition(content->engine->replication, index);
    return partition ? partition_term(partition) : 0;
}

Pb__DataHealth content_health(const struct content *content)
{
    const struct map *map = router_map(content->engine->router);
    Pb__DataHealth health = PB__DATA_HEALTH__INIT;
    health.map_version = map ? map->pb->version : 0;
    health.surveying = !map || patrol_is_busy(content->patrols[DUTY_SURVEY]) ||
                       trees_may_raise_copies(trees_of(content->engine));
    health.partitions = g_hash_table_size(content->surveyed);
    health.copies = content->engine->config->copies;
    repair_count(content->repair, &health);
    return health;
}

static int handle_data_health(void *context, struct rpc_call *call)
{
    Pb__DataHealth health = content_health(context);
    return rpc_respond(call, &health, NULL);
}

/* ---- Changes of the cluster ---- */

static void term_opened(void *context, struct partition *partition)
{
    struct content *content = context;
    for (int duty = 0; duty < DUTY_COUNT; duty++)
        patrol_call(content->patrols[duty], partition_index(partition));
}

static void term_closed(void *context, struct partition *partition)
{
    struct content *content = context;
    repair_close(content->repair, partition_index(partition));
    g_hash_table_remove(content->surveyed, GUINT_TO_POINTER(partition_index(partition)));
}

static bool same_disks(const Pb__Chunkserver *a, const Pb__Chunkserver *b)
{
    return a->n_disks == b->n_disks &&
           (!a->n_disks || memcmp(a->disks, b->disks, a->n_disks * sizeof *a->disks) == 0);
}

static bool has_changed(const Pb__Chunkserver *old, const Pb__Chunkserver *new)
{
    return !old || old->up != new->up || old->out != new->out || old->mode != new->mode ||
           old->started_ns != new->started_ns || !same_disks(old, new) ||
           !g_str_equal(old->rack, new->rack);
}

/* Returns whether there are any. */
static bool note_changes(struct content *content, const struct map *old, const struct map *new)
{
    bool any = !old || old->pb->n_chunkservers != new->pb->n_chunkservers;
    for (size_t i = 0; i < new->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *server = new->pb->chunkservers[i];
        if (has_changed(old ? map_chunkserver(old, server->id) : NULL, server)) {
            g_hash_table_insert(content->changed, g_memdup2(&server->id, sizeof server->id),
                                GSIZE_TO_POINTER(new->pb->version));
            any = true;
        }
    }
    if (any)
        content->changes = new->pb->version;
    return any;
}

static void count_servers(struct content *content, const Pb__Map *map)
{
    content->present_servers = content->staying_servers = 0;
    content->several_racks = false;
    const char *rack = NULL;
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        if (server->out)
            continue;
        content->present_servers++;
        content->staying_servers += server->mode != PB__CHUNKSERVER_MODE__DRAINING;
        if (server->mode == PB__CHUNKSERVER_MODE__READ_WRITE) {
            content->several_racks |= rack && !g_str_equal(rack, server->rack);
            rack = server->rack;
        }
    }
}

static void map_changed(void *context, const struct map *old, struct map *new)
{
    struct content *content = context;
    count_servers(content, new->pb);
    if (!note_changes(content, old, new) || !old)
        return;
    for (uint32_t partition = 0; partition < new->pb->n_partitions; partition++)
        if (content_term(content, partition)) {
            patrol_call(content->patrols[DUTY_SURVEY], partition);
            patrol_call(content->patrols[DUTY_GARBAGE], partition);
        }
    repair_retry(content->repair);
}

void content_start(struct engine *engine)
{
    struct content *content = g_new0(struct content, 1);
    engine->floors[FLOOR_DATA] = content;
    content->engine = engine;
    content->env = engine->env;
    content->slices =
        slice_client_create(engine->env, engine->rpc, engine->router, engine->node->host);
    for (int duty = 0; duty < DUTY_COUNT; duty++) {
        uint64_t period_ns = duty == DUTY_STRAYS ? CLAMP(engine->config->stray_grace_ns / 4,
                                                         SECONDS(1), SECONDS(3600))
                                                 : duties[duty].period_ns;
        content->patrols[duty] = patrol_create(engine->env, period_ns, duties[duty].visit, content);
    }
    content->changed = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    content->surveyed = g_hash_table_new(NULL, NULL);
    content->tickets = g_hash_table_new(hash_number, g_int64_equal);
    content->repair = repair_create(content);
    content->compactor = compactor_create(content);

    engine->hooks.inodes.short_layout = content_short_layout;
    engine->hooks.inodes.release = content_release;
    writers_serve(engine);
    commit_serve(engine);
    share_serve(engine);
    loans_serve(engine);
    settle_serve(content);
    survey_serve(engine);
    rpc_serve(engine->rpc, &method_data_health, handle_data_health, content);
    struct partition_watcher watcher = {
        .opened = term_opened, .closed = term_closed, .context = content};
    replication_watch(engine->replication, &watcher);
    router_watch(engine->router, map_changed, content);
    if (router_map(engine->router))
        map_changed(content, NULL, router_map(engine->router));
    fiber_spawn(engine->env, balance_run, content);
}

void content_destroy(struct content *content)
{
    compactor_destroy(content->compactor);
    repair_destroy(content->repair);
    for (int duty = 0; duty < DUTY_COUNT; duty++)
        patrol_destroy(content->patrols[duty]);
    g_hash_table_unref(content->changed);
    g_hash_table_unref(content->surveyed);
    g_hash_table_unref(content->tickets);
    slice_client_destroy(content->slices);
    g_free(content);
}
