#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/state.h"

#define LINGER_NS MILLISECONDS(2) /* the longest that a batch waits for company */
#define HANDOVER_LEASES 2         /* how long a server that is stopping tries to hand over */
#define HANDOVER_POLL_NS MILLISECONDS(10)

struct partition *replication_partition(struct replication *replication, uint32_t index)
{
    return index < replication->partition_count ? &replication->partitions[index] : NULL;
}

void replication_watch(struct replication *replication, const struct partition_watcher *watcher)
{
    g_array_append_val(replication->watchers, *watcher);
}

struct partition *replication_followed(struct replication *replication, const struct peer *peer,
                                       uint32_t index, uint64_t epoch)
{
    struct partition *partition = replication_partition(replication, index);
    return partition && partition->epoch == epoch &&
                   copy_set_find(&partition->copies, peer->id) == 0
               ? partition
               : NULL;
}

static struct copy_set copy_set_of(const uint64_t *ids, size_t count)
{
    struct copy_set set = {0};
    for (size_t i = 0; i < count; i++)
        copy_set_add(&set, ids[i]);
    return set;
}

struct copy_set partition_wanted(const struct partition *partition)
{
    const uint64_t *ids;
    size_t count =
        ring_wanted(membership_ring(partition->replication->membership), partition->index, &ids);
    return copy_set_of(ids, count);
}

bool partition_has_wanted(const struct partition *partition)
{
    struct copy_set wanted = partition_wanted(partition);
    for (size_t i = 0; i < wanted.count; i++)
        if (!copy_set_has(&partition->copies, wanted.ids[i]))
            return false;
    return true;
}

/* ---- Following the map ---- */

static void end_epoch(struct partition *partition)
{
    struct replication *replication = partition->replication;
    while (partition->successor_count)
        primary_remove_last_successor(partition);
    slot_leave(&replication->proposals, &partition->in_proposals);
    partition->leading = partition->active = partition->planned = partition->had_learner = false;
    partition->yield = YIELD_NONE;
    receipts_end_epoch(partition);

    if (partition->primary)
        slot_leave(&partition->primary->acks, &partition->in_acks);
    slot_leave(&replication->held_up, &partition->in_held_up);
    partition->primary = NULL;
    partition->token = 0;
    partition->missing = partition->acks_may_wait = false;
}

/* Notes how long whoever led until now, or its clients, may go on counting on this server. */
static void note_old_leases(struct partition *partition, const struct copy_set *copies,
                            bool new_primary)
{
    struct replication *replication = partition->replication;
    if (!partition->copies.count)
        return; /* the first map of this run: see started_quiet_ns */
    int place = copy_set_find(&partition->copies, replication->id);
    uint64_t until_ns = 0;
    if (place < 0 ? copy_set_has(copies, replication->id) : new_primary && partition->term)
        until_ns = env_after(replication->env, replication->config->lease_ns);
    else if (place > 0 && new_primary)
        until_ns = peer_get(replication, partition->copies.ids[0])->granted_until_ns;
    partition->quiet_until_ns = MAX(partition->quiet_until_ns, until_ns);
}

static void lead(struct partition *partition)
{
    struct replication *replication = partition->replication;
    partition->leading = true;
    for (size_t i = 1; i < partition->copies.count; i++)
        primary_add_successor(partition, peer_get(replication, partition->copies.ids[i]), true);
    if (!partition->term)
        partition->sync_to = 0;
    if (!partition->term || partition->rebooted)
        partition_hurry(partition, partition->copy->position);
}

static void begin_epoch(struct partition *partition, const Pb__Partition *entry)
{
    struct copy_set copies = copy_set_of(entry->copies, entry->n_copies);
    bool leading = copy_set_find(&copies, partition->replication->id) == 0;
    bool new_primary = entry->primary_since != partition->primary_since;
    note_old_leases(partition, &copies, new_primary);
    end_epoch(partition);

    partition->epoch = entry->epoch;
    partition->primary_since = entry->primary_since;
    partition->copies = copies;
    partition->rebooted = entry->rebooted;
    partition->handed_over = entry->handed_over;
    partition->epoch_began_ns = env_now(partition->replication->env);
    if (partition->term && (new_primary || !leading))
        partition_close_term(partition);
    if (leading)
        lead(partition);
}

/* A restart moves the epochs of a server's copies, but not of those that it was only learning. */
static void forget_restarted_learner(struct partition *partition, const struct map *old)
{
    const struct successor *learner = partition->learner;
    if (!learner || partition->planned || !old)
        return;
    const Pb__Metaserver *before = map_metaserver(old, learner->peer->id);
    if (before && before->incarnation == learner->peer->incarnation)
        return;
    primary_remove_last_successor(partition);
    partition_advance(partition);
}

static void make_partitions(struct replication *replication, uint32_t count)
{
    replication->partitions = g_new0(struct partition, count);
    replication->partition_count = count;
    for (uint32_t i = 0; i < count; i++) {
        replication->partitions[i].replication = replication;
        replication->partitions[i].index = i;
        replication->partitions[i].copy = store_copy(replication->store, i);
    }
}

/* The map shows another run of this server, or none: it has been removed or replaced. */
static void withdraw(struct replication *replication)
{
    replication->map = NULL;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        note_old_leases(partition, &(struct copy_set){0}, true);
        end_epoch(partition);
        partition->epoch = 0;
        if (partition->term)
            partition_close_term(partition);
    }
    peers_follow_map(replication);
}

static void follow_map(void *context, const struct map *unused, struct map *map)
{
    struct replication *replication = context;
    g_autoptr(cluster_map) old = replication->map;
    if (!replication->partitions)
        make_partitions(replication, map->pb->n_partitions);
    waitq_wake_all(&replication->changed);
    if (!membership_registered(replication->membership) ||
        map->pb->n_partitions != replication->partition_count) {
        if (old)
            withdraw(replication);
        return;
    }

    if (!old)
        replication->registered_ns = env_now(replication->env);
    replication->map = map_ref(map);
    replication->incarnation = map_metaserver(map, replication->id)->incarnation;
    peers_follow_map(replication);
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        if (map->pb->partitions[i]->epoch != partition->epoch)
            begin_epoch(partition, map->pb->partitions[i]);
        forget_restarted_learner(partition, old);
        review_soon(partition);
    }
    eraser_follow_map(replication);
}

/* ---- The store's news ---- */

static void on_synced(void *context, struct copy *copy)
{
    struct partition *partition = replication_partition(context, copy->index);
    if (!partition)
        return;
    partition_advance(partition);
    receipts_send_soon(partition);
    successor_queue_ack(partition);
    if (!partition->active || partition->yield == YIELD_DONE)
        review_soon(partition);
}

static void on_store_changed(void *context)
{
    struct replication *replication = context;
    const struct store *store = replication->store;
    waitq_wake_all(&replication->changed);
    waitq_wake_all(&replication->maintenance.wake);
    if (replication->was_unreadable && !store->unreadable)
        review_all(replication);
    replication->was_unreadable = store->unreadable != NULL;
    if (!store_congested(store))
        successor_resume(replication);
    if (replication->in_trouble == (store->trouble != NULL))
        return;

    replication->in_trouble = store->trouble != NULL;
    membership_report_trouble(replication->membership, store->trouble);
    for (uint32_t i = 0; !store->trouble && i < replication->partition_count; i++) {
        partition_advance(&replication->partitions[i]);
        review_soon(&replication->partitions[i]);
    }
}

/* The voters drop the copies of a server in trouble, but never a partition's last. Right after a
 * start they may still take the dead for living. */
static bool is_needless(void *context)
{
    const struct replication *replication = context;
    const struct map *map = replication->map;
    if (!map || map_metaserver(map, replication->id)->up ||
        next_map_lists_copies_of(map->pb, replication->id) ||
        env_now(replication->env) - replication->registered_ns < patience_ns(replication))
        return false;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct copy_set wanted = partition_wanted(&replication->partitions[i]);
        const Pb__Metaserver *primary = map_primary(map, i);
        if (copy_set_has(&wanted, replication->id) && (!primary || !primary->up))
            return false;
    }
    return true;
}

static bool has_company(const Pb__Map *map, uint64_t id)
{
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (map->metaservers[i]->id != id && !map->metaservers[i]->witness)
            return true;
    return false;
}

/* ---- The end of each turn, and each tick ---- */

void replication_flush_soon(struct replication *replication, struct peer *peer)
{
    if (peer)
        slot_enter(&replication->unsent, &peer->in_unsent, peer);
    replication->flush_is_urgent = true;
    waitq_wake_all(&replication->flusher);
}

/* The write comes first, since a receipt speaks for the primary's journal as well as its own. */
static void flush(struct replication *replication)
{
    bool written = store_flush(replication->store);
    if (written)
        receipts_send(replication);
    for (GList *link = replication->unsent.head; link; link = link->next)
        primary_send(link->data);

    for (struct partition *partition; (partition = slot_pop(&replication->unwritten));) {
        if (written && partition->term)
            partition->written = partition->copy->position;
        partition_advance(partition);
    }
    for (struct peer *peer; (peer = slot_pop(&replication->unsent));)
        successor_send(peer);
}

static void run_flusher(void *argument)
{
    struct replication *replication = argument;
    struct env *env = replication->env;
    do {
        uint64_t due_ns = env_after(env, LINGER_NS);
        while (!replication->flush_is_urgent && waitq_wait(env, &replication->flusher, due_ns) == 0)
            ;
        flush(replication);
        replication->flush_is_urgent = false;
    } while (waitq_wait(env, &replication->flusher, NEVER) == 0);
}

/* Silence is counted in ticks and not read off the clock, so that a server which was frozen does
 * not blame the others for it. */
static void run_ticks(void *argument)
{
    struct replication *replication = argument;
    while (fiber_sleep(replication->env, tick_ns(replication)) == 0) {
        store_tick(replication->store, tick_ns(replication), peers_disk_delay_ns(replication));
        peers_tick(replication);
        primary_tick(replication);
    }
}

/* ---- Starting and stopping ---- */

int replication_open(const struct runtime *runtime, struct membership *membership,
                     struct replication **out)
{
    struct replication *replication = g_new0(struct replication, 1);
    const struct map *saved = membership_saved_map(membership);
    uint64_t id = membership_id(membership);
    struct store_events events = {
        .synced = on_synced,
        .changed = on_store_changed,
        .is_needless = saved && !has_company(saved->pb, id) ? NULL : is_needless,
        .context = replication,
        .had_copies = saved && next_map_lists_copies_of(saved->pb, id),
    };
    uint64_t began_ns = env_now(runtime->env);
    int error = store_open(runtime->env, runtime->config, &events, &replication->store);
    if (error) {
        g_free(replication);
        return error;
    }
    replication->runtime = runtime;
    replication->membership = membership;
    replication->env = runtime->env;
    replication->config = runtime->config;
    replication->id = id;
    replication->later_ns = replication->erase_ns = NEVER;
    replication->watchers = g_array_new(FALSE, FALSE, sizeof(struct partition_watcher));
    replication->peers = g_ptr_array_new_with_free_func(g_free);
    replication->peer_by_id = g_hash_table_new(hash_number, g_int64_equal);
    if (!replication->store->fresh) /* the last run may have just granted a lease */
        replication->started_quiet_ns = began_ns + runtime->config->lease_ns;
    if (replication->store->cut_short)
        membership_note_lost_tail(membership);
    *out = replication;

    struct rpc *rpc = runtime->rpc;
    rpc_serve(rpc, &method_ask_lease, peers_serve_ask, replication);
    rpc_serve(rpc, &method_grant_lease, peers_serve_grant, replication);
    rpc_serve(rpc, &method_ack, primary_serve_ack, replication);
    rpc_serve(rpc, &method_append, successor_serve_append, replication);
    rpc_serve(rpc, &method_copy_step, successor_serve_copy_step, replication);
    rpc_serve(rpc, &method_refill, refill_serve, replication);
    rpc_serve(rpc, &method_digest, inspect_serve_digest, replication);
    rpc_serve(rpc, &method_replication_status, inspect_serve_status, replication);
    fiber_spawn(runtime->env, review_run, replication);
    fiber_spawn(runtime->env, proposer_run, replication);
    fiber_spawn(runtime->env, eraser_run, replication);
    maintenance_start(replication);
    fiber_spawn(runtime->env, run_flusher, replication);
    fiber_spawn(runtime->env, successor_run_acker, replication);
    fiber_spawn(runtime->env, run_ticks, replication);
    router_watch(runtime->router, follow_map, replication);
    if (router_map(runtime->router))
        follow_map(replication, NULL, router_map(runtime->router));
    on_store_changed(replication);
    return 0;
}

static bool is_needed(const struct replication *replication)
{
    if (!replication->map || replication->store->trouble)
        return false;
    for (uint32_t i = 0; i < replication->partition_count; i++)
        if (partition_needs_us(&replication->partitions[i]))
            return true;
    return false;
}

static void tell_of_stopping(struct replication *replication)
{
    replication->stopping = true;
    for (size_t i = 0; replication->map && i < replication->map->pb->n_metaservers; i++) {
        uint64_t id = replication->map->pb->metaservers[i]->id;
        if (id != replication->id)
            peer_ask_lease(peer_get(replication, id)); /* its header tells them */
    }
}

/* Stays a little longer than it is needed, until heartbeats have told clients of the new map. */
static void await_release(struct replication *replication, uint64_t deadline_ns)
{
    struct env *env = replication->env;
    uint64_t free_ns = 0;
    do {
        if (is_needed(replication))
            free_ns = env_after(env, replication->config->lease_ns / 3);
    } while (env_now(env) < MIN(free_ns, deadline_ns) && fiber_sleep(env, HANDOVER_POLL_NS) == 0);
}

void replication_leave(struct replication *replication, uint64_t deadline_ns)
{
    struct env *env = replication->env;
    uint64_t now_ns = env_now(env), left_ns = deadline_ns > now_ns ? deadline_ns - now_ns : 0;
    tell_of_stopping(replication);
    /* When the whole cluster is stopping, hear of that before moving anything. */
    fiber_sleep(env, MIN(left_ns / 2, tick_ns(replication) / 4));
    review_all(replication);
    await_release(replication,
                  now_ns + MIN(left_ns / 2, HANDOVER_LEASES * replication->config->lease_ns));

    replication->stopped = true;
    int error = store_sync(replication->store, deadline_ns);
    if (!error)
        error = membership_mark_clean_stop(replication->membership);
    if (error && error != -ECANCELED)
        log_warning(env, "stopping without a last sync: %s", g_strerror(-error));
}

void replication_destroy(struct replication *replication)
{
    for (uint32_t i = 0; i < replication->partition_count; i++)
        end_epoch(&replication->partitions[i]);
    g_free(replication->partitions);
    g_hash_table_destroy(replication->peer_by_id);
    g_ptr_array_unref(replication->peers);
    g_array_unref(replication->watchers);
    map_unref(replication->map);
    store_destroy(replication->store);
    g_free(replication);
}
