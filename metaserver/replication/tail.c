#include "metaserver/replication/tail.h"

#define ALLOCATOR_BYTES 96 /* what GBytes and malloc add to each batch */

static uint64_t batch_bytes(const struct batch *batch)
{
    return ALLOCATOR_BYTES + sizeof *batch + g_bytes_get_size(batch->record);
}

static void drop(struct tail_pool *pool, struct batch *batch)
{
    g_queue_unlink(&batch->tail->batches, &batch->in_tail);
    g_queue_unlink(&pool->batches, &batch->in_pool);
    pool->bytes -= batch_bytes(batch);
    g_bytes_unref(batch->record);
    g_free(batch);
}

void tail_clear(struct tail_pool *pool, struct tail *tail)
{
    while (tail->batches.head)
        drop(pool, tail->batches.head->data);
}

void tail_push(struct tail_pool *pool, struct tail *tail, const record *entry)
{
    const Pb__Record *batch = entry->fields;
    const struct batch *last = tail_last(tail);
    if (last && (last->position + 1 != batch->position || last->epoch != batch->previous_epoch))
        tail_clear(pool, tail);

    /* Room is made first, so that even a batch above the limit stays long enough to be sent. */
    while (pool->bytes > pool->limit_bytes)
        drop(pool, pool->batches.head->data);

    struct batch *kept = g_new(struct batch, 1);
    *kept = (struct batch){
        .epoch = batch->epoch,
        .position = batch->position,
        .previous_epoch = batch->previous_epoch,
        .record = g_bytes_ref(entry->packed),
        .tail = tail,
        .in_tail.data = kept,
        .in_pool.data = kept,
    };
    g_queue_push_tail_link(&tail->batches, &kept->in_tail);
    g_queue_push_tail_link(&pool->batches, &kept->in_pool);
    pool->bytes += batch_bytes(kept);
}

const struct batch *tail_last(const struct tail *tail)
{
    return tail->batches.tail ? tail->batches.tail->data : NULL;
}

const struct batch *tail_find(const struct tail *tail, uint64_t position)
{
    const struct batch *last = tail_last(tail);
    if (!last || position > last->position || last->position - position >= tail->batches.length)
        return NULL;
    guint index = tail->batches.length - 1 - (guint)(last->position - position);
    return g_queue_peek_nth((GQueue *)&tail->batches, index); /* walks from the nearer end */
}

const struct batch *tail_next(const struct batch *batch)
{
    return batch->in_tail.next ? batch->in_tail.next->data : NULL;
}
