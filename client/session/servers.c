#include "client/session/servers.h"

#include <errno.h>

#include "client/session/cache.h"
#include "client/session/recovery.h"
#include "format/chunk.h"
#include "format/content.h"
#include "format/fetch.h"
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

struct server {
    struct servers *servers;
    uint64_t id;
    uint64_t generation, lease_end_ns;
    uint64_t holds_round; /* of the report that it wants */
    bool tried, silent;   /* a heartbeat has ended; the last one failed */
    bool short_of_space;
    size_t hot_count;
    uint64_t hot[HOT_DIRECTORIES_MAX];
};

struct term {
    const struct server *primary;
    uint64_t since_epoch;
};

struct servers {
    struct client *client;
    GPtrArray *all;     /* each with a fiber that takes it out when it ends */
    struct term *terms; /* by partition, after the newest map */
    size_t term_count;
    struct waitq tried;
    bool left;

    struct session_space space;
    uint64_t space_fresh_until_ns, space_wanted_until_ns;
};

uint64_t servers_lease_end(const struct servers *servers, const struct lease *lease)
{
    if (!lease->generation || lease->partition >= servers->term_count || servers->left)
        return 0;
    const struct term *term = &servers->terms[lease->partition];
    if (!term->primary || term->primary->generation != lease->generation ||
        lease->epoch < term->since_epoch)
        return 0;
    return term->primary->lease_end_ns > env_now(servers->client->env) ? term->primary->lease_end_ns
                                                                       : 0;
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

bool servers_short_of_space(const struct servers *servers, uint32_t partition)
{
    const struct server *primary =
        partition < servers->term_count ? servers->terms[partition].primary : NULL;
    return primary && primary->short_of_space;
}

void session_forget_space(struct client *client)
{
    client->servers->space_fresh_until_ns = 0;
    g_clear_pointer(&client->tree_space, g_free);
}

int session_space(struct client *client, struct session_space *out)
{
    struct servers *servers = client->servers;
    servers->space_wanted_until_ns = env_after(client->env, SPACE_WANTED_NS);
    if (env_now(client->env) < servers->space_fresh_until_ns) {
        *out = servers->space;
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
static link_id link_to(const struct server *server)
{
    struct client *client = server->servers->client;
    const Pb__Metaserver *entry = map_metaserver(router_map(client->router), server->id);
    return entry && !entry->witness ? rpc_dial(client->rpc, entry->address, LANE_CONTROL) : 0;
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

static int send_heartbeat(struct server *server, link_id link, uint64_t life, rpc_reply *reply)
{
    struct client *client = server->servers->client;
    Pb__HeartbeatRequest body = PB__HEARTBEAT_REQUEST__INIT;
    body.client = router_client_id(client->router);
    body.life = life;
    body.local_read_bytes = slice_client_take_local_bytes(client->slices);
    body.wants_space = server == server->servers->terms[id_partition(ROOT_INO)].primary &&
                       env_now(client->env) < server->servers->space_wanted_until_ns;
    if (client->node->host)
        body.host = client->node->host;

    Pb__Holds holds = PB__HOLDS__INIT;
    g_autoptr(GArray) inos = NULL;
    if (server->holds_round) {
        inos = handles_held_at(client->handles, server->id);
        holds.round = server->holds_round;
        holds.map_version = router_map(client->router)->pb->version;
        holds.inos = (uint64_t *)(void *)inos->data;
        holds.n_inos = inos->len;
        body.holds = &holds;
    }
    struct rpc_request request = {&method_heartbeat, &body};
    return call_patiently(client, link, &request, BEAT_TRIES, reply);
}

static void take_renewal(struct server *server, link_id link, const Pb__HeartbeatReply *renewal,
                         uint64_t asked_ns)
{
    struct client *client = server->servers->client;
    for (size_t i = 0; i < renewal->n_recalls; i++) {
        const Pb__Recall *recall = renewal->recalls[i];
        cache_recall(client->cache, recall->keys, recall->n_keys);
        struct repeated_recall repeated = {client, link, message_copy(recall)};
        fiber_spawn(client->env, confirm_repeated_recall, g_memdup2(&repeated, sizeof repeated));
    }
    server->holds_round = renewal->holds_round;
    server->short_of_space = renewal->short_of_space;
    server->hot_count = MIN(renewal->n_hot_directories, HOT_DIRECTORIES_MAX);
    for (size_t i = 0; i < server->hot_count; i++)
        server->hot[i] = renewal->hot_directories[i];
    if (renewal->space) {
        server->servers->space = space_of(renewal->space);
        server->servers->space_fresh_until_ns = asked_ns + SPACE_FRESH_NS;
    }

    /* A renewal speaks only of the partitions that the server's own map gives it. */
    if (router_await_map(client->router, renewal->map_version, asked_ns + beat_gap_ns(client)))
        return;
    uint64_t lease_ns = MIN(renewal->lease_ns, client->config->lease_ns);
    uint64_t end_ns = asked_ns + lease_ns - lease_ns / MARGIN_DIVISOR;
    bool same_leases = server->generation == renewal->lease_generation;
    server->lease_end_ns = same_leases ? MAX(server->lease_end_ns, end_ns) : end_ns;
    server->generation = renewal->lease_generation;
}

static void beat(struct server *server, link_id link)
{
    struct client *client = server->servers->client;
    uint64_t asked_ns = env_now(client->env), life = client->handles->life;
    g_auto(rpc_reply) reply = {0};
    server->silent = send_heartbeat(server, link, life, &reply) != 0;
    if (server->silent) {
        router_refresh(client->router);
        return;
    }
    const Pb__HeartbeatReply *renewal = reply.body;
    if (!renewal->expired)
        take_renewal(server, link, renewal, asked_ns);
    else if (!server->servers->left && router_await_map(client->router, renewal->map_version,
                                                        asked_ns + beat_gap_ns(client)) == 0)
        recovery_end_life(client->handles, life);
}

static void keep_beating(void *argument)
{
    struct server *server = argument;
    struct servers *servers = server->servers;
    struct client *client = servers->client;
    for (link_id link; !servers->left && (link = link_to(server));) {
        uint64_t next_ns = env_after(client->env, beat_gap_ns(client));
        uint64_t life = client->handles->life;
        beat(server, link);
        server->tried = true;
        waitq_wake_all(&servers->tried);
        if (life == client->handles->life && waitq_wait(client->env, NULL, next_ns) == -ECANCELED)
            break;
    }
    for (size_t i = 0; i < servers->term_count; i++)
        if (servers->terms[i].primary == server)
            servers->terms[i].primary = NULL;
    g_ptr_array_remove(servers->all, server);
    g_free(server);
}

/* ---- Requests that any metaserver can answer ---- */

static bool is_hot(const struct server *primary, uint64_t directory_hash)
{
    for (size_t i = 0; i < primary->hot_count; i++)
        if (primary->hot[i] == directory_hash)
            return true;
    return false;
}

static bool seems_live(const struct server *server)
{
    struct client *client = server->servers->client;
    if (server->tried)
        return !server->silent && server->lease_end_ns > env_now(client->env);
    const Pb__Metaserver *entry = map_metaserver(router_map(client->router), server->id);
    return entry && entry->up;
}

bool client_is_served(struct client *client)
{
    for (guint i = 0; i < client->servers->all->len; i++)
        if (seems_live(client->servers->all->pdata[i]))
            return true;
    return false;
}

/* Each is as likely as any other. */
static const struct server *draw_live_server(const struct servers *servers,
                                             const struct server *otherwise)
{
    struct env *env = servers->client->env;
    for (guint tries = 0; tries < servers->all->len; tries++) {
        const struct server *server = servers->all->pdata[env_random(env) % servers->all->len];
        if (seems_live(server))
            return server;
    }
    return otherwise;
}

int servers_ask_about(struct servers *servers, uint32_t partition, uint64_t directory_hash,
                      const struct rpc_request *request, rpc_reply *reply)
{
    /* Or a crowd of new clients would all come to the primary. */
    struct env *env = servers->client->env;
    uint64_t deadline_ns = env_after(env, beat_gap_ns(servers->client));
    const struct server *server;
    while ((server = servers->terms[partition].primary) && !server->tried) {
        int error = waitq_wait(env, &servers->tried, deadline_ns);
        if (error)
            return error;
    }
    if (server && is_hot(server, directory_hash))
        server = draw_live_server(servers, server);
    link_id link = server && !server->silent ? link_to(server) : 0;
    return link ? call_patiently(servers->client, link, request, BEATS_PER_LEASE, reply)
                : -EHOSTUNREACH;
}

/* ---- The map ---- */

static struct server *find_server(const struct servers *servers, uint64_t id)
{
    for (guint i = 0; i < servers->all->len; i++)
        if (((struct server *)servers->all->pdata[i])->id == id)
            return servers->all->pdata[i];
    return NULL;
}

/* Every metaserver hears from every client, since any of them may come to hold its locks. */
static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct servers *servers = context;
    for (size_t i = 0; i < new->pb->n_metaservers; i++) {
        const Pb__Metaserver *entry = new->pb->metaservers[i];
        if (entry->witness || find_server(servers, entry->id))
            continue;
        struct server *server = g_new(struct server, 1);
        *server = (struct server){.servers = servers, .id = entry->id};
        g_ptr_array_add(servers->all, server);
        fiber_spawn(servers->client->env, keep_beating, server);
    }

    servers->term_count = new->pb->n_partitions;
    servers->terms = g_renew(struct term, servers->terms, servers->term_count);
    for (size_t i = 0; i < servers->term_count; i++) {
        const Pb__Partition *partition = new->pb->partitions[i];
        servers->terms[i] = (struct term){
            .primary = partition->n_copies ? find_server(servers, partition->copies[0]) : NULL,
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
    g_autofree struct goodbye *goodbye = argument;
    Pb__ClientId body = PB__CLIENT_ID__INIT;
    body.client = router_client_id(goodbye->client->router);
    struct rpc_request request = {&method_goodbye, &body};
    call_patiently(goodbye->client, goodbye->link, &request, GOODBYE_TRIES, NULL);
}

void servers_leave(struct servers *servers)
{
    struct client *client = servers->client;
    g_autoptr(GArray) links = g_array_new(FALSE, FALSE, sizeof(link_id));
    for (guint i = 0; i < servers->all->len; i++) {
        link_id link = link_to(servers->all->pdata[i]);
        if (link)
            g_array_append_val(links, link);
    }
    servers->left = true;
    cache_drop_all_above(client->cache);

    struct fiber_group group = {0};
    for (guint i = 0; i < links->len; i++) {
        struct goodbye goodbye = {client, g_array_index(links, link_id, i)};
        fiber_group_spawn(client->env, &group, say_goodbye, g_memdup2(&goodbye, sizeof goodbye));
    }
    fiber_group_join(client->env, &group);
}

struct servers *servers_create(struct client *client)
{
    struct servers *servers = g_new0(struct servers, 1);
    servers->client = client;
    servers->all = g_ptr_array_new();
    router_watch(client->router, follow_map, servers);
    rpc_serve(client->rpc, &method_recall, serve_recall, client);
    return servers;
}

void servers_destroy(struct servers *servers)
{
    g_ptr_array_unref(servers->all);
    g_free(servers->terms);
    g_free(servers);
}
