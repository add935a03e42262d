#include "client/session/peers.h"

#include "client/session/cache.h"
#include "client/session/handles.h"
#include "format/chunk.h"
#include "format/session.h"
#include "slice/slice.h"

#define BEATS_PER_LEASE 4
#define BEAT_TRIES 8
#define GOODBYE_TRIES 4
#define SPACE_FRESH_NS MILLISECONDS(500)
#define SPACE_WANTED_NS                                                                            \
    SECONDS(600) /* after a statfs, which programs such as find call each time */
/* The part of a lease that is left unused: for clocks that drift, and the kernel's coarse timers.
 */
#define MARGIN_DIVISOR 16

struct peer {
    struct peers *peers;
    uint64_t id;
    uint64_t generation, lease_end_ns;
    uint64_t map_version,
        steady_since_ns;  /* since then, its renewals have had that and `generation` */
    uint64_t holds_round; /* of the report that it wants */
    bool tried, silent;   /* a heartbeat has ended; the last one failed */
    bool short_of_space;
    size_t hot_count;
    uint64_t hot[HOT_DIRECTORIES_MAX];
};

struct term {
    const struct peer *primary;
    uint64_t since_epoch;
};

struct peers {
    struct client *client;
    GPtrArray *all;     /* each with a fiber that takes it out when it ends */
    struct term *terms; /* by partition, after the newest map */
    size_t term_count;
    struct waitq tried;
    bool left;

    struct session_space space;
    uint64_t space_fresh_until_ns, space_wanted_until_ns;
};

uint64_t peers_lease_end(const struct peers *peers, const struct lease *lease)
{
    if (!lease->generation || lease->partition >= peers->term_count || peers->left)
        return 0;
    const struct term *term = &peers->terms[lease->partition];
    if (!term->primary || term->primary->generation != lease->generation ||
        lease->epoch < term->since_epoch)
        return 0;
    return term->primary->lease_end_ns > env_now(peers->client->env) ? term->primary->lease_end_ns
                                                                     : 0;
}

/* Every renewal that is running must have been made by this map, since one from before the server
 * had the partition may reach further than its next primary waits. */
struct lease peers_promised_lease(const struct peers *peers, uint32_t partition, uint64_t asked_ns)
{
    const struct client *client = peers->client;
    const struct map *map = router_map(client->router);
    const struct peer *primary =
        partition < peers->term_count ? peers->terms[partition].primary : NULL;
    if (!primary || primary->map_version != map->pb->version ||
        primary->steady_since_ns + client->config->lease_ns > asked_ns)
        return (struct lease){0};
    return (struct lease){primary->generation, map_partition(map, partition)->epoch, partition};
}

/* ---- Recalls ---- */

static void confirm_recall(struct client *client, link_id link, const Pb__Recall *recall)
{
    cache_drop_above(client->cache, recall->keys, recall->n_keys);
    Pb__Recalled recalled = PB__RECALLED__INIT;
    recalled.client = router_client_id(client->router);
    recalled.id = recall->id;
    const struct map *map = router_map(client->router);
    recalled.map_version = map ? map->pb->version : 0;
    rpc_notify(client->rpc, link, &(struct rpc_request){&method_recalled, &recalled});
}

static int serve_recall(void *context, struct rpc_call *call)
{
    struct client *client = context;
    const Pb__Recall *recall = call->body;
    cache_recall(client->cache, recall->keys, recall->n_keys);
    confirm_recall(client, call->link, recall);
    return 0;
}

struct repeated_recall {
    struct client *client;
    link_id link;
    Pb__Recall *recall;
};

static void confirm_repeated_recall(void *argument)
{
    g_autofree struct repeated_recall *repeated = argument;
    confirm_recall(repeated->client, repeated->link, repeated->recall);
    message_free(repeated->recall);
}

/* ---- The cluster's space ---- */

static struct session_space space_of(const Pb__CellSpace *space)
{
    return (struct session_space){
        space->total_bytes,     MIN(space->free_bytes, space->total_bytes),
        space->any_quota,       space->inodes,
        space->meta_used_bytes, space->meta_free_bytes};
}

bool peers_short_of_space(const struct peers *peers, uint32_t partition)
{
    const struct peer *primary =
        partition < peers->term_count ? peers->terms[partition].primary : NULL;
    return primary && primary->short_of_space;
}

void session_forget_space(struct client *client)
{
    client->peers->space_fresh_until_ns = 0;
    g_clear_pointer(&client->tree_space, g_free);
}

int session_space(struct client *client, struct session_space *out)
{
    struct peers *peers = client->peers;
    peers->space_wanted_until_ns = env_after(client->env, SPACE_WANTED_NS);
    if (env_now(client->env) < peers->space_fresh_until_ns) {
        *out = peers->space;
        return 0;
    }
    g_auto(rpc_reply) reply = {0};
    int error =
        session_call(client, &(struct session_request){&method_cell_space, ROOT_INO}, &reply);
    if (!error)
        *out = space_of(reply.body);
    return error;
}

/* ---- Heartbeats ---- */

static uint64_t beat_gap_ns(const struct client *client)
{
    return client->config->lease_ns / BEATS_PER_LEASE;
}

/* 0 for a server that is no longer in the map. */
static link_id link_to(const struct peer *peer)
{
    struct client *client = peer->peers->client;
    const Pb__Metaserver *server = map_metaserver(router_map(client->router), peer->id);
    return server && !server->witness ? rpc_dial(client->rpc, server->address, LANE_CONTROL) : 0;
}

struct dialled {
    struct rpc *rpc;
    link_id link;
};

static int check_link(void *context)
{
    const struct dialled *to = context;
    return rpc_link_state(to->rpc, to->link, NULL) == LINK_REFUSED ? -ETIMEDOUT : 0;
}

static int call_patiently(struct client *client, link_id link, const struct rpc_request *request,
                          unsigned tries, rpc_reply *reply)
{
    struct dialled to = {client->rpc, link};
    struct rpc_patience patience = {beat_gap_ns(client), .check = check_link, &to};
    return rpc_call_patiently(client->rpc, link, request, &patience,
                              env_after(client->env, tries * patience.gap_ns), reply);
}

static int send_heartbeat(struct peer *peer, link_id link, uint64_t life, rpc_reply *reply)
{
    struct client *client = peer->peers->client;
    Pb__HeartbeatRequest body = PB__HEARTBEAT_REQUEST__INIT;
    body.client = router_client_id(client->router);
    body.life = life;
    body.local_read_bytes = slice_client_take_local_bytes(client->slices);
    body.wants_space = peer == peer->peers->terms[id_partition(ROOT_INO)].primary &&
                       env_now(client->env) < peer->peers->space_wanted_until_ns;
    if (client->node->host)
        body.host = client->node->host;

    Pb__Holds holds = PB__HOLDS__INIT;
    g_autoptr(GArray) inos = NULL;
    if (peer->holds_round) {
        inos = handles_held_at(client->handles, peer->id);
        holds.round = peer->holds_round;
        holds.map_version = router_map(client->router)->pb->version;
        holds.inos = (uint64_t *)(void *)inos->data;
        holds.n_inos = inos->len;
        body.holds = &holds;
    }
    struct rpc_request request = {&method_heartbeat, &body};
    return call_patiently(client, link, &request, BEAT_TRIES, reply);
}

static void take_renewal(struct peer *peer, link_id link, const Pb__HeartbeatReply *renewal,
                         uint64_t asked_ns)
{
    struct client *client = peer->peers->client;
    for (size_t i = 0; i < renewal->n_recalls; i++) {
        const Pb__Recall *recall = renewal->recalls[i];
        cache_recall(client->cache, recall->keys, recall->n_keys);
        struct repeated_recall repeated = {client, link, message_copy(recall)};
        fiber_spawn(client->env, confirm_repeated_recall, g_memdup2(&repeated, sizeof repeated));
    }
    peer->holds_round = renewal->holds_round;
    peer->short_of_space = renewal->short_of_space;
    peer->hot_count = MIN(renewal->n_hot_directories, HOT_DIRECTORIES_MAX);
    for (size_t i = 0; i < peer->hot_count; i++)
        peer->hot[i] = renewal->hot_directories[i];
    if (renewal->space) {
        peer->peers->space = space_of(renewal->space);
        peer->peers->space_fresh_until_ns = asked_ns + SPACE_FRESH_NS;
    }

    /* A renewal speaks only of the partitions that the server's own map gives it. */
    if (router_await_map(client->router, renewal->map_version, asked_ns + beat_gap_ns(client)))
        return;
    uint64_t lease_ns = MIN(renewal->lease_ns, client->config->lease_ns);
    uint64_t end_ns = asked_ns + lease_ns - lease_ns / MARGIN_DIVISOR;
    bool same_leases = peer->generation == renewal->lease_generation;
    peer->lease_end_ns = same_leases ? MAX(peer->lease_end_ns, end_ns) : end_ns;
    if (!same_leases || peer->map_version != renewal->map_version)
        peer->steady_since_ns = env_now(client->env);
    peer->generation = renewal->lease_generation;
    peer->map_version = renewal->map_version;
}

static void beat(struct peer *peer, link_id link)
{
    struct client *client = peer->peers->client;
    uint64_t asked_ns = env_now(client->env), life = client->handles->life;
    g_auto(rpc_reply) reply = {0};
    peer->silent = send_heartbeat(peer, link, life, &reply) != 0;
    if (peer->silent) {
        router_refresh(client->router);
        return;
    }
    const Pb__HeartbeatReply *renewal = reply.body;
    if (!renewal->expired)
        take_renewal(peer, link, renewal, asked_ns);
    else if (!peer->peers->left && router_await_map(client->router, renewal->map_version,
                                                    asked_ns + beat_gap_ns(client)) == 0)
        life_end(client->handles, life);
}

static void keep_beating(void *argument)
{
    struct peer *peer = argument;
    struct peers *peers = peer->peers;
    struct client *client = peers->client;
    for (link_id link; !peers->left && (link = link_to(peer));) {
        uint64_t next_ns = env_after(client->env, beat_gap_ns(client));
        uint64_t life = client->handles->life;
        beat(peer, link);
        peer->tried = true;
        waitq_wake_all(&peers->tried);
        if (life == client->handles->life && waitq_wait(client->env, NULL, next_ns) == -ECANCELED)
            break;
    }
    for (size_t i = 0; i < peers->term_count; i++)
        if (peers->terms[i].primary == peer)
            peers->terms[i].primary = NULL;
    g_ptr_array_remove(peers->all, peer);
    g_free(peer);
}

/* ---- Requests that any metaserver can answer ---- */

static bool is_hot(const struct peer *primary, uint64_t directory_hash)
{
    for (size_t i = 0; i < primary->hot_count; i++)
        if (primary->hot[i] == directory_hash)
            return true;
    return false;
}

static bool seems_live(const struct peer *peer)
{
    struct client *client = peer->peers->client;
    if (peer->tried)
        return !peer->silent && peer->lease_end_ns > env_now(client->env);
    const Pb__Metaserver *server = map_metaserver(router_map(client->router), peer->id);
    return server && server->up;
}

bool client_is_served(struct client *client)
{
    for (guint i = 0; i < client->peers->all->len; i++)
        if (seems_live(client->peers->all->pdata[i]))
            return true;
    return false;
}

/* Each is as likely as any other. */
static const struct peer *draw_live_peer(const struct peers *peers, const struct peer *otherwise)
{
    struct env *env = peers->client->env;
    for (guint tries = 0; tries < peers->all->len; tries++) {
        const struct peer *peer = peers->all->pdata[env_random(env) % peers->all->len];
        if (seems_live(peer))
            return peer;
    }
    return otherwise;
}

int peers_ask_about(struct peers *peers, uint32_t partition, uint64_t directory_hash,
                    const struct rpc_request *request, rpc_reply *reply)
{
    /* Or a crowd of new clients would all come to the primary. */
    struct env *env = peers->client->env;
    uint64_t deadline_ns = env_after(env, beat_gap_ns(peers->client));
    const struct peer *peer;
    while ((peer = peers->terms[partition].primary) && !peer->tried) {
        int error = waitq_wait(env, &peers->tried, deadline_ns);
        if (error)
            return error;
    }
    if (peer && is_hot(peer, directory_hash))
        peer = draw_live_peer(peers, peer);
    link_id link = peer && !peer->silent ? link_to(peer) : 0;
    return link ? call_patiently(peers->client, link, request, BEATS_PER_LEASE, reply)
                : -EHOSTUNREACH;
}

/* ---- The map ---- */

static struct peer *find_peer(const struct peers *peers, uint64_t id)
{
    for (guint i = 0; i < peers->all->len; i++)
        if (((struct peer *)peers->all->pdata[i])->id == id)
            return peers->all->pdata[i];
    return NULL;
}

/* Every metaserver hears from every client, since any of them may come to hold its locks. */
static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct peers *peers = context;
    for (size_t i = 0; i < new->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = new->pb->metaservers[i];
        if (server->witness || find_peer(peers, server->id))
            continue;
        struct peer *peer = g_new(struct peer, 1);
        *peer = (struct peer){.peers = peers, .id = server->id};
        g_ptr_array_add(peers->all, peer);
        fiber_spawn(peers->client->env, keep_beating, peer);
    }

    peers->term_count = new->pb->n_partitions;
    peers->terms = g_renew(struct term, peers->terms, peers->term_count);
    for (size_t i = 0; i < peers->term_count; i++) {
        const Pb__Partition *partition = new->pb->partitions[i];
        peers->terms[i] = (struct term){
            .primary = partition->n_copies ? find_peer(peers, partition->copies[0]) : NULL,
            .since_epoch = partition->primary_since,
        };
    }
}

struct goodbye {
    struct client *client;
    link_id link;
};

static void say_goodbye(void *argument)
{
    const struct goodbye *goodbye = argument;
    Pb__ClientId body = PB__CLIENT_ID__INIT;
    body.client = router_client_id(goodbye->client->router);
    struct rpc_request request = {&method_goodbye, &body};
    call_patiently(goodbye->client, goodbye->link, &request, GOODBYE_TRIES, NULL);
}

void peers_leave(struct peers *peers)
{
    struct client *client = peers->client;
    g_autoptr(GArray) goodbyes = g_array_new(FALSE, FALSE, sizeof(struct goodbye));
    for (guint i = 0; i < peers->all->len; i++) {
        struct goodbye goodbye = {client, link_to(peers->all->pdata[i])};
        if (goodbye.link)
            g_array_append_val(goodbyes, goodbye);
    }
    peers->left = true;
    cache_drop_all_above(client->cache);

    struct fiber_group group = {0};
    for (guint i = 0; i < goodbyes->len; i++)
        fiber_group_spawn(client->env, &group, say_goodbye,
                          &g_array_index(goodbyes, struct goodbye, i));
    fiber_group_join(client->env, &group);
}

struct peers *peers_create(struct client *client)
{
    struct peers *peers = g_new0(struct peers, 1);
    peers->client = client;
    peers->all = g_ptr_array_new();
    router_watch(client->router, follow_map, peers);
    rpc_serve(client->rpc, &method_recall, serve_recall, client);
    return peers;
}

void peers_destroy(struct peers *peers)
{
    g_ptr_array_unref(peers->all);
    g_free(peers->terms);
    g_free(peers);
}
