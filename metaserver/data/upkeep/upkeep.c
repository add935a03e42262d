#include "metaserver/data/upkeep/state.h"

Pb__DataHealth upkeep_health(const struct upkeep *upkeep)
{
    const struct map *map = router_map(upkeep->engine->router);
    Pb__DataHealth health = repair_health(upkeep->repair);
    health.map_version = map ? map->pb->version : 0;
    health.surveying |= !map || task_is_busy(upkeep->inventory) ||
                        tasks_may_be_stored(upkeep->engine, STORED_RAISE_COPIES);
    health.partitions = g_hash_table_size(upkeep->inventoried);
    health.copies = upkeep->engine->config->copies;

    GHashTableIter partitions;
    g_hash_table_iter_init(&partitions, upkeep->unmovable);
    for (void *count; g_hash_table_iter_next(&partitions, NULL, &count);) {
        health.lost_slices += GPOINTER_TO_UINT(count);
        health.short_slices += GPOINTER_TO_UINT(count);
    }
    return health;
}

static int handle_data_health(void *context, struct rpc_call *call)
{
    Pb__DataHealth health = upkeep_health(context);
    return rpc_respond(call, &health, NULL);
}

/* ---- Changes of the cluster ---- */

static void term_closed(void *context, struct partition *partition)
{
    struct upkeep *upkeep = context;
    repair_close(upkeep->repair, partition_index(partition));
    g_hash_table_remove(upkeep->inventoried, GUINT_TO_POINTER(partition_index(partition)));
    g_hash_table_remove(upkeep->unmovable, GUINT_TO_POINTER(partition_index(partition)));
}

static bool has_changed(const Pb__Chunkserver *old, const Pb__Chunkserver *new)
{
    return !old || old->up != new->up || old->out != new->out || old->mode != new->mode ||
           old->started_ns != new->started_ns ||
           !span_equal(span_of(old->disks, 8 * old->n_disks),
                       span_of(new->disks, 8 * new->n_disks)) ||
           !g_str_equal(old->rack, new->rack);
}

/* Returns whether there are any. */
static bool note_changes(struct upkeep *upkeep, const struct map *old, const struct map *new)
{
    bool any = !old || old->pb->n_chunkservers != new->pb->n_chunkservers;
    for (size_t i = 0; i < new->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *server = new->pb->chunkservers[i];
        if (has_changed(old ? map_chunkserver(old, server->id) : NULL, server)) {
            g_hash_table_insert(upkeep->changed, g_memdup2(&server->id, sizeof server->id),
                                GSIZE_TO_POINTER(new->pb->version));
            any = true;
        }
    }
    if (any)
        upkeep->changes = new->pb->version;
    return any;
}

static void count_servers(struct upkeep *upkeep, const Pb__Map *map)
{
    upkeep->present_servers = upkeep->staying_servers = 0;
    upkeep->several_racks = false;
    const char *rack = NULL;
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        if (server->out)
            continue;
        upkeep->present_servers++;
        upkeep->staying_servers += server->mode != PB__CHUNKSERVER_MODE__DRAINING;
        if (server->mode == PB__CHUNKSERVER_MODE__READ_WRITE) {
            upkeep->several_racks |= rack && !g_str_equal(rack, server->rack);
            rack = server->rack;
        }
    }
}

static void map_changed(void *context, const struct map *old, struct map *new)
{
    struct upkeep *upkeep = context;
    count_servers(upkeep, new->pb);
    if (!note_changes(upkeep, old, new) || !old)
        return;
    for (uint32_t partition = 0; partition < new->pb->n_partitions; partition++)
        if (content_term(upkeep->content, partition)) {
            task_schedule(upkeep->inventory, partition);
            task_schedule(upkeep->content->garbage, partition);
        }
    repair_retry(upkeep->repair);
}

/* ---- Changes of slices ---- */

static void slice_saved(struct op *op, const Pb__Slice *slice)
{
    compact_consider_slice(op, slice);
    repair_consider_later(op, slice);
}

static void slice_restored(struct op *op)
{
    struct upkeep *upkeep = upkeep_of(op->engine);
    g_hash_table_remove(upkeep->inventoried, GUINT_TO_POINTER(op->partition));
    task_schedule_on_submit(op, upkeep->inventory);
}

void upkeep_start(struct engine *engine)
{
    struct upkeep *upkeep = engine->floors[FLOOR_UPKEEP] = g_new(struct upkeep, 1);
    *upkeep = (struct upkeep){
        .engine = engine,
        .env = engine->env,
        .content = content_of(engine),
        .changed = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL),
        .inventoried = g_hash_table_new(NULL, NULL),
        .unmovable = g_hash_table_new(NULL, NULL),
    };
    upkeep->repair = repair_create(upkeep);
    upkeep->compactor = compactor_create(upkeep);
    inventory_start(upkeep);
    balance_start(upkeep);
    unpark_start(upkeep);

    upkeep->content->hooks =
        (struct content_hooks){slice_saved, slice_restored, compact_consider_file};
    rpc_serve(engine->rpc, &method_data_health, handle_data_health, upkeep);
    replication_watch(engine->replication,
                      &(struct partition_watcher){.closed = term_closed, .context = upkeep});
    router_watch(engine->router, map_changed, upkeep);
    if (router_map(engine->router))
        map_changed(upkeep, NULL, router_map(engine->router));
}

void upkeep_destroy(struct upkeep *upkeep)
{
    compactor_destroy(upkeep->compactor);
    repair_destroy(upkeep->repair);
    g_hash_table_unref(upkeep->changed);
    g_hash_table_unref(upkeep->inventoried);
    g_hash_table_unref(upkeep->unmovable);
    g_free(upkeep);
}
