/*
 * A lease is a successor's promise to let no other primary begin for lease_ns. One covers all the
 * partitions of a pair of servers. It is granted under the granter's map, and counts only once the
 * asker has that map too: so it never covers a partition that the granter knows to have moved.
 */
#include "metaserver/replication/state.h"

#define DRIFT_MARGIN 16 /* a holder gives up a 16th of its lease, for clocks that run apart */
#define ROOM_BYTES_MAX 1e18

static void read_entry(struct partner *partner)
{
    const struct map *map = partner->replication->map;
    partner->entry = map ? map_metaserver(map, partner->id) : NULL;
    partner->control = partner->bulk = 0;
    uint64_t incarnation = partner->entry ? partner->entry->incarnation : 0;
    if (incarnation == partner->incarnation)
        return;
    partner->incarnation = incarnation;
    partner->settled_ns =
        env_after(partner->replication->env, partner->replication->config->lease_ns);
    partner->stopping = partner->short_of_space = false;
    partner->disk_delay_ns = 0;
    partner->silent_ns = partner->shunned_until_ns = 0;
    if (partner->followers)
        partner_ask_lease(partner);
}

struct partner *partner_of(struct replication *replication, uint64_t id)
{
    struct partner *partner = g_hash_table_lookup(replication->partner_by_id, &id);
    if (partner)
        return partner;
    partner = g_new0(struct partner, 1);
    partner->replication = replication;
    partner->id = id;
    read_entry(partner);
    g_ptr_array_add(replication->partners, partner);
    g_hash_table_insert(replication->partner_by_id, &partner->id, partner);
    return partner;
}

void partners_follow_map(struct replication *replication)
{
    for (guint i = 0; i < replication->partners->len; i++)
        read_entry(replication->partners->pdata[i]);
}

bool partner_is_up(const struct partner *partner)
{
    return partner->entry && partner->entry->up;
}

/* ---- Messages ---- */

Pb__PeerHeader partner_header(const struct partner *partner)
{
    const struct replication *replication = partner->replication;
    Pb__PeerHeader header = PB__PEER_HEADER__INIT;
    header.from = replication->id;
    header.from_incarnation = replication->incarnation;
    header.to_incarnation = partner->incarnation;
    header.map_version = replication->map->pb->version;
    header.stopping = replication->stopping;
    header.short_of_space = replication->store->short_of_space;
    header.disk_delay_ns = replication->store->delay_ns;
    return header;
}

link_id partner_link(struct partner *partner, enum lane lane)
{
    link_id *link = lane == LANE_BULK ? &partner->bulk : &partner->control;
    if (!*link && partner->entry && partner->incarnation)
        *link = rpc_dial(partner->replication->runtime->rpc, partner->entry->address, lane);
    return *link;
}

void partner_notify(struct partner *partner, const struct rpc_method *method, const void *body)
{
    link_id link = partner_link(partner, method->lane);
    if (link)
        rpc_notify(partner->replication->runtime->rpc, link, &(struct rpc_request){method, body});
}

struct partner *partner_admit(struct replication *replication, const Pb__PeerHeader *header)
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

    struct partner *partner = partner_of(replication, header->from);
    if (header->from_incarnation != partner->incarnation)
        return NULL;
    if (header->stopping && !partner->stopping)
        steward_review_all(replication);
    partner->stopping |= header->stopping;
    partner->short_of_space = header->short_of_space;
    partner->disk_delay_ns = header->disk_delay_ns;
    return partner;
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

static void note_room(struct partner *partner, const Pb__StoreRoom *room)
{
    partner->is_old = !room;
    if (!room)
        return;
    partner->room = (struct store_room){room->used_bytes, room->free_bytes};
    partner->room_heard_ns = env_now(partner->replication->env);
}

bool replication_has_old_partner(const struct replication *replication)
{
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        if (partner->is_old && partner_is_up(partner))
            return true;
    }
    return false;
}

struct store_room replication_room(const struct replication *replication)
{
    Pb__StoreRoom own = own_room(replication);
    double used_bytes = (double)own.used_bytes, known = 1, holders = 0;
    uint64_t free_bytes = own.free_bytes;
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        if (!partner->room_heard_ns || !partner_is_up(partner) ||
            env_now(replication->env) - partner->room_heard_ns > patience_ns(replication))
            continue;
        used_bytes += (double)partner->room.used_bytes;
        free_bytes = MIN(free_bytes, partner->room.free_bytes);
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

bool partner_has_leased(const struct partner *partner)
{
    return env_now(partner->replication->env) < partner->lease_end_ns;
}

void partner_ask_lease(struct partner *partner)
{
    Pb__PeerHeader header = partner_header(partner);
    Pb__PeerLease lease = PB__PEER_LEASE__INIT;
    lease.header = &header;
    Pb__StoreRoom room = own_room(partner->replication);
    lease.room = &room;
    lease.asked_ns = env_now(partner->replication->env);
    partner_notify(partner, &method_ask_lease, &lease);
}

/* Asking back saves one message of the four that two servers would exchange. */
static void grant_lease(struct partner *partner, link_id link, uint64_t asked_ns, bool ask_back)
{
    struct replication *replication = partner->replication;
    partner->granted_until_ns = env_after(replication->env, replication->config->lease_ns);
    Pb__PeerHeader header = partner_header(partner);
    Pb__PeerLease lease = PB__PEER_LEASE__INIT;
    lease.header = &header;
    Pb__StoreRoom room = own_room(replication);
    lease.room = &room;
    lease.asked_ns = asked_ns;
    lease.asked_back_ns = ask_back ? env_now(replication->env) : 0;
    rpc_notify(replication->runtime->rpc, link, &(struct rpc_request){&method_grant_lease, &lease});
}

static int handle_ask(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__PeerLease *request = call->body;
    struct partner *partner = partner_admit(replication, request->header);
    if (!partner)
        return 0;
    note_room(partner, request->room);
    grant_lease(partner, call->link, request->asked_ns, partner->followers > 0);
    return 0;
}

static uint64_t held_lease_ns(const struct replication *replication)
{
    return replication->config->lease_ns - replication->config->lease_ns / DRIFT_MARGIN;
}

static int handle_grant(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__PeerLease *grant = call->body;
    struct partner *partner = partner_admit(replication, grant->header);
    if (!partner || grant->asked_ns > env_now(replication->env))
        return 0;

    note_room(partner, grant->room);
    bool had_lapsed = !partner_has_leased(partner);
    partner->lease_end_ns =
        MAX(partner->lease_end_ns, grant->asked_ns + held_lease_ns(replication));
    if (partner_has_leased(partner))
        partner->silent_ns = 0;
    if (had_lapsed)
        waitq_wake_all(&replication->changed);
    if (grant->asked_back_ns)
        grant_lease(partner, call->link, grant->asked_back_ns, false);
    return 0;
}

uint64_t replication_lease_end_ns(struct replication *replication)
{
    if (!replication->map)
        return 0;
    uint64_t end_ns = env_after(replication->env, held_lease_ns(replication));
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        if (partner->required)
            end_ns = MIN(end_ns, partner->lease_end_ns);
    }
    return end_ns;
}

bool replication_short_of_space(const struct replication *replication)
{
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        if (partner->required && partner->short_of_space)
            return true;
    }
    return replication->store->short_of_space;
}

uint64_t partners_disk_delay_ns(const struct replication *replication)
{
    uint64_t best_ns = NEVER, second_ns = NEVER;
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        bool in_touch = partner->required || env_now(replication->env) < partner->granted_until_ns;
        if (!in_touch || !partner_is_up(partner))
            continue;
        second_ns = MIN(second_ns, MAX(best_ns, partner->disk_delay_ns));
        best_ns = MIN(best_ns, partner->disk_delay_ns);
    }
    return second_ns != NEVER ? second_ns : best_ns != NEVER ? best_ns : 0;
}

/* Since the last tick, by asking back. */
static bool was_just_renewed(const struct partner *partner)
{
    const struct replication *replication = partner->replication;
    return partner->lease_end_ns >
           env_after(replication->env, held_lease_ns(replication) - tick_ns(replication) * 7 / 8);
}

void partners_tick(struct replication *replication)
{
    for (guint i = 0; i < replication->partners->len; i++) {
        struct partner *partner = replication->partners->pdata[i];
        partner->silent_ns = partner->followers ? partner->silent_ns + tick_ns(replication) : 0;
        if (partner->followers && !was_just_renewed(partner))
            partner_ask_lease(partner);
    }
}

void partners_start(struct replication *replication)
{
    rpc_serve(replication->runtime->rpc, &method_ask_lease, handle_ask, replication);
    rpc_serve(replication->runtime->rpc, &method_grant_lease, handle_grant, replication);
}
