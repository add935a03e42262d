#include <errno.h>

#include "metaserver/replication/state.h"

uint32_t partition_index(const struct partition *partition)
{
    return partition->index;
}

uint64_t partition_term(const struct partition *partition)
{
    return partition->term;
}

uint64_t partition_epoch(const struct partition *partition)
{
    return partition->epoch;
}

uint64_t partition_position(const struct partition *partition)
{
    return partition->copy->position;
}

uint64_t partition_durable(const struct partition *partition)
{
    return partition->durable;
}

bool partition_is_yielding(const struct partition *partition)
{
    return partition->yield != YIELD_NONE;
}

/* ---- The backlog: what is submitted and not yet replicated ---- */

static bool backlog_is_full(const struct replication *replication)
{
    return replication->backlog_bytes > replication->config->journal_bytes / 2;
}

static void set_backlog(struct partition *partition, uint64_t bytes)
{
    struct replication *replication = partition->replication;
    g_assert(replication->backlog_bytes >= partition->backlog_bytes);
    bool was_full = backlog_is_full(replication);
    replication->backlog_bytes += bytes - partition->backlog_bytes;
    partition->backlog_bytes = bytes;
    if (was_full && !backlog_is_full(replication))
        waitq_wake_all(&replication->changed);
}

/* ---- Terms ---- */

void partition_open_term(struct partition *partition)
{
    struct replication *replication = partition->replication;
    g_assert(partition->leading && partition->active && !partition->term);
    g_assert(!partition->copy->partial && partition->copy->synced >= partition->copy->position);
    partition->read_failed = false;
    partition->term = ++replication->last_term;
    partition->written = partition->replicated = partition->durable = partition->copy->position;
    for (guint i = 0; i < replication->watchers->len; i++) {
        struct partition_watcher watcher =
            g_array_index(replication->watchers, struct partition_watcher, i);
        if (watcher.opened)
            watcher.opened(watcher.context, partition);
    }
    /* A watcher could not read what it needs. Nothing has been served, so it is tried again. */
    if (partition->read_failed) {
        partition->active = false;
        partition_close_term(partition);
    }
}

void partition_close_term(struct partition *partition)
{
    struct replication *replication = partition->replication;
    g_assert(partition->term);
    partition->term = 0;
    partition->written = partition->replicated = partition->durable = 0;
    partition->awaited = partition->awaited_on_disk = 0;
    set_backlog(partition, 0);
    waitq_wake_all(&partition->replication_waiters);
    waitq_wake_all(&partition->disk_waiters);
    for (guint i = 0; i < replication->watchers->len; i++) {
        struct partition_watcher watcher =
            g_array_index(replication->watchers, struct partition_watcher, i);
        if (watcher.closed)
            watcher.closed(watcher.context, partition);
    }
}

/* ---- Serving ---- */

bool partition_has_copies(const struct partition *partition)
{
    const struct map *map = partition->replication->map;
    return map && partition->copies.count >= MIN(2, map->pb->meta_copies);
}

bool partition_awaits_refill(const struct partition *partition)
{
    return (partition->replication->store->unreadable && partition->successor_count) ||
           (partition->copy->holes.length && !partition->copy->stranded);
}

bool partition_may_read(const struct partition *partition)
{
    const struct replication *replication = partition->replication;
    if (!partition->active || partition->yield == YIELD_DONE || !replication->map ||
        partition_awaits_refill(partition))
        return false;
    uint64_t now_ns = env_now(replication->env);
    for (size_t i = 0; i < partition->successor_count; i++)
        if (partition->successors[i]->required &&
            now_ns >= partition->successors[i]->peer->lease_end_ns)
            return false;
    return true;
}

static bool may_change(const struct partition *partition)
{
    const struct replication *replication = partition->replication;
    return partition_has_copies(partition) && !replication->stopped &&
           !backlog_is_full(replication) && !store_congested(replication->store);
}

int partition_await(struct partition *partition, bool to_change)
{
    struct replication *replication = partition->replication;
    while (!env_stopping(replication->env)) {
        const Pb__Metaserver *primary =
            map_primary(router_map(replication->runtime->router), partition->index);
        if (!primary || primary->id != replication->id)
            return -ERR_NOT_PRIMARY;
        if (partition_may_read(partition) && (!to_change || may_change(partition)))
            return 0;
        int error = waitq_wait(replication->env, &replication->changed, NEVER);
        if (error)
            return error;
    }
    return -ECANCELED;
}

static int read_error(struct partition *partition, int error)
{
    partition->read_failed |= error == -EIO;
    return error == -EIO && partition_awaits_refill(partition) ? -ERR_RUN_AGAIN : error;
}

int partition_get(struct partition *partition, struct span key, GBytes **out)
{
    return read_error(partition,
                      store_get(partition->replication->store, partition->copy, key, out));
}

int partition_scan(struct partition *partition, struct span from, struct span to,
                   scan_visitor *visit, void *context)
{
    return read_error(partition, store_scan(partition->replication->store, partition->copy, from,
                                            to, visit, context));
}

uint64_t partition_submit(struct partition *partition, const struct overlay *changes)
{
    struct replication *replication = partition->replication;
    g_assert(partition->term && partition->active && !partition->copy->partial);
    Pb__Record head = record_head(partition->index, PB__RECORD_KIND__RECORD_BATCH, partition->epoch,
                                  partition->copy->position + 1);
    head.previous_epoch = partition->copy->epoch;
    g_auto(record) batch = {0};
    record_make(&batch, &head, changes);
    store_write(replication->store, &batch);
    g_assert(partition->copy->position == head.position);

    set_backlog(partition, partition->backlog_bytes + g_bytes_get_size(batch.packed));
    slot_enter(&replication->unwritten, &partition->in_unwritten, partition);
    replication_flush_soon(replication, NULL);
    for (size_t i = 0; i < partition->successor_count; i++)
        if (partition->successors[i]->required)
            primary_queue(partition->successors[i]);
    return head.position;
}

uint64_t partition_submit_unhurried(struct partition *partition, const struct overlay *changes)
{
    bool was_urgent = partition->replication->flush_is_urgent;
    uint64_t position = partition_submit(partition, changes);
    partition->replication->flush_is_urgent = was_urgent;
    return position;
}

/* ---- Waiting for the copies ---- */

void partition_advance(struct partition *partition)
{
    if (!partition->term || partition->replication->store->trouble)
        return;
    uint64_t durable = partition->copy->synced;
    uint64_t replicated = MAX(partition->written, durable);
    for (size_t i = 0; i < partition->successor_count; i++) {
        const struct successor *successor = partition->successors[i];
        if (successor->required) {
            replicated = MIN(replicated, successor->acked);
            durable = MIN(durable, successor->synced);
        }
    }

    g_assert(durable <= replicated && replicated <= partition->copy->position);
    if (replicated > partition->replicated) {
        uint64_t position = partition->copy->position;
        uint64_t batch_bytes = partition->backlog_bytes / (position - partition->replicated);
        set_backlog(partition, batch_bytes * (position - replicated));
        partition->replicated = replicated;
        waitq_wake_all(&partition->replication_waiters);
    }
    if (durable > partition->durable) {
        partition->durable = durable;
        waitq_wake_all(&partition->disk_waiters);
    }
}

void partition_hurry(struct partition *partition, uint64_t position)
{
    if (position <= partition->sync_to)
        return;
    partition->sync_to = position;
    for (size_t i = 0; i < partition->successor_count; i++) {
        struct successor *successor = partition->successors[i];
        if (successor->required && successor->synced < position)
            primary_queue(successor);
    }
    store_hurry(partition->replication->store, partition->copy, position);
}

bool partition_needs_acks(const struct partition *partition)
{
    const struct replication *replication = partition->replication;
    return partition->replicated < partition->awaited ||
           partition->durable < partition->awaited_on_disk ||
           replication->backlog_bytes > replication->config->journal_bytes / 4; /* half full */
}

void partition_want_acks(struct partition *partition, uint64_t position, bool on_disk)
{
    uint64_t *awaited = on_disk ? &partition->awaited_on_disk : &partition->awaited;
    if (position <= (on_disk ? partition->durable : partition->replicated))
        return;
    *awaited = MAX(*awaited, position);
    for (size_t i = 0; i < partition->successor_count; i++)
        if (partition->successors[i]->acks_may_wait)
            primary_queue(partition->successors[i]);
}

static int await_position(struct partition *partition, uint64_t term, const uint64_t *reached,
                          uint64_t position, struct waitq *queue)
{
    while (term && partition->term == term) {
        if (*reached >= position)
            return 0;
        if (partition->in_unwritten.data)
            replication_flush_soon(partition->replication, NULL);
        int error = waitq_wait(partition->replication->env, queue, NEVER);
        if (error)
            return error;
    }
    return -ERR_NOT_PRIMARY;
}

int partition_await_replicated(struct partition *partition, uint64_t term, uint64_t position)
{
    if (term && partition->term == term)
        partition_want_acks(partition, position, false);
    return await_position(partition, term, &partition->replicated, position,
                          &partition->replication_waiters);
}

int partition_await_durable(struct partition *partition, uint64_t term, uint64_t position,
                            bool hurry)
{
    if (hurry && term && partition->term == term && position > partition->durable) {
        partition_hurry(partition, position);
        partition_want_acks(partition, position, true);
    }
    return await_position(partition, term, &partition->durable, position, &partition->disk_waiters);
}

int partition_await_copies(struct partition *partition, uint64_t term)
{
    struct replication *replication = partition->replication;
    while (term && partition->term == term) {
        if (partition_has_copies(partition))
            return 0;
        int error = waitq_wait(replication->env, &replication->changed, NEVER);
        if (error)
            return error;
    }
    return -ERR_NOT_PRIMARY;
}
