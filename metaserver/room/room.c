#include "metaserver/room/bank.h"

void room_create(struct engine *engine)
{
    struct room *room = engine->floors[FLOOR_ROOM] = g_new(struct room, 1);
    *room = (struct room){
        .engine = engine,
        .env = engine->env,
        .bank = bank_create(engine),
        .limits = accounts_create(),
        .grants = grants_create(engine->env, engine->rpc, engine->router, NULL, NULL),
        .counted = accounts_create(),
    };
}

static void term_opened(void *context, struct partition *partition)
{
    struct room *room = context;
    grants_keep_in_touch(room->grants);
    if (partition_index(partition) != CATALOG_PARTITION)
        return;
    g_tree_remove_all(room->counted);
    room->count_is_new = false;
    bank_open(room->bank);
}

void room_start(struct engine *engine)
{
    struct room *room = room_of(engine);
    engine->term_states[FLOOR_ROOM] = term_usage_type;
    quotas_start(room);
    statfs_start(room);
    replication_watch(engine->replication,
                      &(struct partition_watcher){.opened = term_opened, .context = room});
}

void room_destroy(struct room *room)
{
    bank_destroy(room->bank);
    grants_destroy(room->grants);
    g_queue_clear_full(&room->kept_charges, g_free);
    g_tree_unref(room->limits);
    g_tree_unref(room->counted);
    g_free(room);
}
