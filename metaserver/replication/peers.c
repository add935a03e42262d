/*
 * A lease is a successor's promise to let no other primary begin for lease_ns. One covers all the
 * partitions of a pair of servers. It is granted under the granter's map, and counts only once the
 * asker has that map too: so it never covers a partition that the granter knows to have moved.
 */
#include "metaserver/replication/state.h"

#define DRIFT_MARGIN 16 /* a holder gives up a 16th of its lease, for clocks that run apart */
#define ROOM_BYTES_MAX 1e18

static void read_entry(struct peer *peer)
{
    const struct map *map = peer->replication->map;
    peer->entry = map ? map_metaserver(map, peer->id) : NULL;
    peer->control = peer->bulk = 0;
    uint64_t incarnation = peer->entry ? peer->entry->incarnation : 0;
    if (incarnation == peer->incarnation)
        return;
    peer->incarnation = incarnation;
    peer->ready_ns = env_after(peer->replication->env, peer->replication->config->lease_ns);
    peer->stopping = peer->short_of_space = peer->sends_receipts = false;
    peer->disk_delay_ns = 0;
    peer->silent_ns = peer->shunned_until_ns = 0;
    if (peer->successors)
        peer_ask_lease(peer);
}

struct peer *peer_get(struct replication *replication, uint64_t id)
{
    struct peer *peer = g_hash_table_lookup(replication->peer_by_id, &id);
    if (peer)
        return peer;
    peer = g_new0(struct peer, 1);
    peer->replication = replication;
    peer->id = id;
    read_entry(peer);
    g_ptr_array_add(replication->peers, peer);
    g_hash_table_insert(replication->peer_by_id, &peer->id, peer);
    return peer;
}

void peers_follow_map(struct replication *replication)
{
    for (guint i = 0; i < replication->peers->len; i++)
        read_entry(replication->peers->pdata[i]);
}

bool peer_is_up(const struct peer *peer)
{
    return peer->entry && peer->entry->up;
}

/* ---- Messages ---- */

Pb__PeerHeader peer_header(const struct peer *peer)
{
    const struct replication *replication = peer->replication;
    Pb__PeerHeader header = PB__PEER_HEADER__INIT;
    header.from = replication->id;
    header.from_incarnation = replication->incarnation;
    header.to_incarnation = peer->incarnation;
    header.map_version = replication->map->pb->version;
    header.stopping = replication->stopping;
    header.short_of_space = replication->store->short_of_space;
    header.disk_delay_ns = replication->store->delay_ns;
    header.sends_receipts = true;
    return header;
}

link_id peer_link(struct peer *peer, enum lane lane)
{
    link_id *link = lane == LANE_BULK ? &peer->bulk : &peer->control;
    if (!*link && peer->entry && peer->incarnation)
        *link = rpc_dial(peer->replication->runtime->rpc, peer->entry->address, lane);
    return *link;
}

struct peer *peer_admit(struct replication *replication, const Pb__PeerHeader *header)
{
    if (!header || header->from == replication->id)
        return NULL;
    struct router *router = replication->runtime->router;
    if (!replication->map || header->map_version > replication->map->pb->version) {
        router_heard_of(router, header->map_version);
        router_await_map(router, header->map_version,
                         env_after(replication->env, replication->config->lease_ns));
    }
    const struct map *map = replication->map;
    if (!map || header->map_version > map->pb->version || env_stopping(replication->env) ||
        header->to_incarnation != replication->incarnation || !map_metaserver(map, header->from))
        return NULL;

    struct peer *peer = peer_get(replication, header->from);
    if (header->from_incarnation != peer->incarnation)
        return NULL;
    if (header->stopping && !peer->stopping)
        review_all(replication);
    peer->stopping |= header->stopping;
    peer->short_of_space = header->short_of_space;
    peer->disk_delay_ns = header->disk_delay_ns;
    peer->sends_receipts = header->sends_receipts;
    return peer;
}

/* ---- Room ---- */

static Pb__StoreRoom own_room(const struct replication *replication)
{
    const struct store *store = replication->store;
    Pb__StoreRoom room = PB__STORE_ROOM__INIT;
    room.used_bytes = store->env->ops->store_bytes(store->env) +
                      (store->is_open ? journal_segment_bytes(store->journal) : 0);
    room.free_bytes = store->free_bytes - MIN(store->free_bytes, store->config->reserve_bytes);
    return room;
}

static void note_room(struct peer *peer, const Pb__StoreRoom *room)
{
    if (!room)
        return;
    peer->room = (struct store_room){room->used_bytes, room->free_bytes};
    peer->room_heard_ns = env_now(peer->replication->env);
}

struct store_room replication_room(const struct replication *replication)
{
    Pb__StoreRoom own = own_room(replication);
    double used_bytes = (double)own.used_bytes, known = 1, holders = 0;
    uint64_t free_bytes = own.free_bytes;
    for (guint i = 0; i < replication->peers->len; i++) {
        const struct peer *peer = replication->peers->pdata[i];
        if (!peer->room_heard_ns || !peer_is_up(peer) ||
            env_now(replication->env) - peer->room_heard_ns > patience_ns(replication))
            continue;
        used_bytes += (double)peer->room.used_bytes;
        free_bytes = MIN(free_bytes, peer->room.free_bytes);
        known++;
    }
    const Pb__Map *map = replication->map ? replication->map->pb : NULL;
    for (size_t i = 0; map && i < map->n_metaservers; i++)
        holders += ring_holds(map->metaservers[i]);
    double shares = map ? MAX(holders / MAX(map->meta_copies, 1), 1) : 1;
    return (struct store_room){(uint64_t)MIN(used_bytes / known * shares, ROOM_BYTES_MAX),
                               (uint64_t)MIN((double)free_bytes * shares, ROOM_BYTES_MAX)};
}

/* ---- Leases ---- */

bool peer_has_leased(const struct peer *peer)
{
    return env_now(peer->replication->env) < peer->lease_end_ns;
}

static void send_lease(struct peer *peer, link_id link, const struct rpc_method *method,
                       uint64_t asked_ns, uint64_t asked_back_ns)
{
    Pb__PeerHeader header = peer_header(peer);
    Pb__StoreRoom room = own_room(peer->replication);
    Pb__PeerLease lease = PB__PEER_LEASE__INIT;
    lease.header = &header;
    lease.room = &room;
    lease.asked_ns = asked_ns;
    lease.asked_back_ns = asked_back_ns;
    if (link)
        rpc_notify(peer->replication->runtime->rpc, link, &(struct rpc_request){method, &lease});
}

void peer_ask_lease(struct peer *peer)
{
    send_lease(peer, peer_link(peer, method_ask_lease.lane), &method_ask_lease,
               env_now(peer->replication->env), 0);
}

/* Asking back saves one message of the four that two servers would exchange. */
static void grant_lease(struct peer *peer, link_id link, uint64_t asked_ns, bool ask_back)
{
    struct replication *replication = peer->replication;
    peer->granted_until_ns = env_after(replication->env, replication->config->lease_ns);
    send_lease(peer, link, &method_grant_lease, asked_ns, ask_back ? env_now(replication->env) : 0);
}

int peers_serve_ask(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__PeerLease *request = call->body;
    struct peer *peer = peer_admit(replication, request->header);
    if (!peer)
        return 0;
    note_room(peer, request->room);
    grant_lease(peer, call->link, request->asked_ns, peer->successors > 0);
    return 0;
}

static uint64_t held_lease_ns(const struct replication *replication)
{
    return replication->config->lease_ns - replication->config->lease_ns / DRIFT_MARGIN;
}

int peers_serve_grant(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__PeerLease *grant = call->body;
    struct peer *peer = peer_admit(replication, grant->header);
    if (!peer || grant->asked_ns > env_now(replication->env))
        return 0;

    note_room(peer, grant->room);
    bool had_lapsed = !peer_has_leased(peer);
    peer->lease_end_ns = MAX(peer->lease_end_ns, grant->asked_ns + held_lease_ns(replication));
    if (peer_has_leased(peer))
        peer->silent_ns = 0;
    if (had_lapsed)
        waitq_wake_all(&replication->changed);
    if (grant->asked_back_ns)
        grant_lease(peer, call->link, grant->asked_back_ns, false);
    return 0;
}

uint64_t replication_lease_end_ns(struct replication *replication)
{
    if (!replication->map)
        return 0;
    uint64_t end_ns = env_after(replication->env, held_lease_ns(replication));
    for (guint i = 0; i < replication->peers->len; i++) {
        const struct peer *peer = replication->peers->pdata[i];
        if (peer->required)
            end_ns = MIN(end_ns, peer->lease_end_ns);
    }
    return end_ns;
}

bool replication_short_of_space(const struct replication *replication)
{
    for (guint i = 0; i < replication->peers->len; i++) {
        const struct peer *peer = replication->peers->pdata[i];
        if (peer->required && peer->short_of_space)
            return true;
    }
    return replication->store->short_of_space;
}

uint64_t peers_disk_delay_ns(const struct replication *replication)
{
    uint64_t best_ns = NEVER, second_ns = NEVER;
    for (guint i = 0; i < replication->peers->len; i++) {
        const struct peer *peer = replication->peers->pdata[i];
        bool in_touch = peer->required || env_now(replication->env) < peer->granted_until_ns;
        if (!in_touch || !peer_is_up(peer))
            continue;
        second_ns = MIN(second_ns, MAX(best_ns, peer->disk_delay_ns));
        best_ns = MIN(best_ns, peer->disk_delay_ns);
    }
    return second_ns != NEVER ? second_ns : best_ns != NEVER ? best_ns : 0;
}

/* Since the last tick, by asking back. */
static bool was_just_renewed(const struct peer *peer)
{
    const struct replication *replication = peer->replication;
    return peer->lease_end_ns >
           env_after(replication->env, held_lease_ns(replication) - tick_ns(replication) * 7 / 8);
}

void peers_tick(struct replication *replication)
{
    for (guint i = 0; i < replication->peers->len; i++) {
        struct peer *peer = replication->peers->pdata[i];
        peer->silent_ns = peer->successors ? peer->silent_ns + tick_ns(replication) : 0;
        if (peer->successors && !was_just_renewed(peer))
            peer_ask_lease(peer);
    }
}
