#include <sys/stat.h>

#include "metaserver/data/state.h"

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

void content_start(struct engine *engine)
{
    struct content *content = g_new0(struct content, 1);
    engine->floors[FLOOR_DATA] = content;
    content->engine = engine;
    content->env = engine->env;
    content->slices =
        slice_client_create(engine->env, engine->rpc, engine->router, engine->node->host);
    content->waiters = g_hash_table_new(NULL, NULL);

    engine->hooks.inodes.short_layout = content_short_layout;
    engine->hooks.inodes.release = content_release;
    file_calls_start(content);
    garbage_start(content);
    settle_start(content);
    unfinished_start(content);
    writers_start(content);
    share_start(engine);
    loans_start(engine);
}

void content_destroy(struct content *content)
{
    slice_client_destroy(content->slices);
    g_hash_table_unref(content->waiters);
    g_free(content);
}
