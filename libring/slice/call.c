#include "slice/call.h"

#include <errno.h>

#include "base/checksum.h"
#include "slice/places.h"

#define CHECK_NS MILLISECONDS(20)
#define REFUSED_NS MILLISECONDS(300) /* for a link to find a server that has just restarted */
#define GAP_NS MILLISECONDS(150)     /* a restart can swallow a request without a refusal */
#define AVOID_NS SECONDS(5)
/* A server that answers other calls is only busy, and gets this many times the patience. */
#define BUSY_FACTOR 4

struct slice_client *slice_client_create(struct env *env, struct rpc *rpc, struct router *router,
                                         const char *host)
{
    struct slice_client *client = g_new(struct slice_client, 1);
    *client = (struct slice_client){
        .env = env,
        .rpc = rpc,
        .router = router,
        .host = host,
        .remotes = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free),
    };
    return client;
}

void slice_client_set_rack(struct slice_client *client, const char *rack)
{
    if (!rack || !*rack)
        return;
    g_free(client->rack);
    client->rack = g_strdup(rack);
    client->rack_version = UINT64_MAX;
}

static const char *rack_of_host(const Pb__Map *map, const char *host)
{
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (*map->chunkservers[i]->rack && g_str_equal(map->chunkservers[i]->host, host))
            return map->chunkservers[i]->rack;
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (*map->metaservers[i]->rack && g_str_equal(map->metaservers[i]->host, host))
            return map->metaservers[i]->rack;
    return NULL;
}

enum distance slice_client_distance(struct slice_client *client, const char *host, const char *rack)
{
    if (client->host && g_str_equal(host, client->host))
        return SAME_MACHINE;
    const struct map *map = router_map(client->router);
    if (client->host && map && map->pb->version > client->rack_version) {
        g_free(client->rack);
        client->rack = g_strdup(rack_of_host(map->pb, client->host));
        client->rack_version = map->pb->version;
    }
    return client->rack && g_str_equal(rack, client->rack) ? SAME_RACK : FAR_AWAY;
}

void slice_client_read_locally(struct slice_client *client, uint64_t memory_bytes)
{
    client->places = places_create(client, memory_bytes);
    client->local = local_create(client->env);
}

uint64_t slice_client_take_local_bytes(struct slice_client *client)
{
    uint64_t bytes = client->local_bytes;
    client->local_bytes = 0;
    return bytes;
}

void slice_client_destroy(struct slice_client *client)
{
    g_clear_pointer(&client->local, local_destroy);
    g_clear_pointer(&client->places, places_destroy);
    g_hash_table_destroy(client->remotes);
    g_free(client->rack);
    g_free(client);
}

struct remote *remote_of(struct slice_client *client, uint64_t server)
{
    struct remote *remote = g_hash_table_lookup(client->remotes, &server);
    if (!remote) {
        remote = g_new0(struct remote, 1);
        remote->id = server;
        g_hash_table_insert(client->remotes, &remote->id, remote);
    }
    return remote;
}

bool remote_is_avoided(const struct slice_client *client, uint64_t server)
{
    const struct remote *remote = g_hash_table_lookup(client->remotes, &server);
    return remote && env_now(client->env) < remote->avoided_until_ns;
}

const Pb__Chunkserver *remote_entry(const struct slice_client *client, uint64_t server)
{
    const struct map *map = router_map(client->router);
    return map ? map_chunkserver(map, server) : NULL;
}

/* Changes when one of its disks fails or gets stuck. */
static uint64_t condition_of(const Pb__Chunkserver *entry)
{
    return checksum_seeded(entry->trouble, strlen(entry->trouble), entry->n_disks);
}

/* Sends the request if it has not yet gone to the address that the map gives now. */
static void follow_map(struct call *call)
{
    const Pb__Chunkserver *entry = remote_entry(call->client, call->remote->id);
    link_id link = entry ? rpc_dial(call->client->rpc, entry->address, call->lane) : 0;
    if (!entry || link == call->link)
        return;
    call->link = link;
    call->condition = condition_of(entry);
    call->refused_ns = NEVER;
    rpc_redirect(call->pending, link);
}

static bool stays_refused(struct call *call, const Pb__Chunkserver *entry, uint64_t now_ns)
{
    enum link_state state = rpc_link_state(call->client->rpc, call->link, NULL);
    if (state == LINK_REFUSED || state == LINK_DENIED) {
        if (entry->up && call->refused_ns == NEVER)
            router_refresh(call->client->router); /* one that stops has itself marked down first */
        call->refused_ns = MIN(call->refused_ns, now_ns);
        return !entry->up || now_ns - call->refused_ns >= REFUSED_NS;
    }
    call->refused_ns = NEVER;
    return false;
}

static bool hopeless(struct call *call, uint64_t now_ns)
{
    uint64_t waited_ns = now_ns - call->began_ns;
    const Pb__Chunkserver *entry = remote_entry(call->client, call->remote->id);
    if (!entry)
        return waited_ns >= MIN(call->patience_ns, SECONDS(1));
    if (stays_refused(call, entry, now_ns))
        return true;
    if (call->patience_ns == NEVER)
        return !entry->up || condition_of(entry) != call->condition;
    return waited_ns >= call->patience_ns &&
           (now_ns - call->remote->heard_ns >= call->patience_ns ||
            waited_ns >= BUSY_FACTOR * call->patience_ns);
}

static int check_call(void *context)
{
    struct call *call = context;
    follow_map(call);
    uint64_t now_ns = env_now(call->client->env);
    if (hopeless(call, now_ns)) {
        call->remote->avoided_until_ns = now_ns + AVOID_NS;
        return -EHOSTUNREACH;
    }
    if (call->repeats < rpc_repeats(call->pending))
        router_refresh(call->client->router); /* it may have a new address */
    call->repeats = rpc_repeats(call->pending);

    uint64_t factor = now_ns - call->remote->heard_ns < GAP_NS ? BUSY_FACTOR : 1;
    call->resending.gap_ns = factor * GAP_NS;
    call->resending.gap_max_ns = call->backs_off ? factor * RPC_GAP_MAX_NS : 0;
    return 0;
}

void call_start(struct call *call, struct slice_client *client, uint64_t server,
                const struct rpc_request *request, uint64_t patience_ns)
{
    *call = (struct call){
        .client = client,
        .remote = remote_of(client, server),
        .lane = request->method->lane,
        .patience_ns = patience_ns,
        .backs_off = patience_ns == NEVER || request->data,
        .resending = {GAP_NS, .check_ns = CHECK_NS, check_call, call},
        .pending = rpc_start(client->rpc, 0, request),
        .began_ns = env_now(client->env),
        .refused_ns = NEVER,
    };
    call->remote->calls++;
    follow_map(call);
    if (!call->link)
        router_refresh(client->router);
}

int call_await(struct call *call, uint64_t deadline_ns)
{
    return rpc_await(call->pending, &call->resending, deadline_ns);
}

int call_end(struct call *call, rpc_reply *reply)
{
    int result = rpc_end(call->pending, reply);
    struct remote *remote = call->remote;
    remote->calls--;
    switch (result) {
    case -ERR_NO_REPLY:
        return -EHOSTUNREACH;
    case -ERR_WRONG_SERVER:
        router_refresh(call->client->router);
        G_GNUC_FALLTHROUGH;
    case -ERR_STARTING:
    case -ERR_UNKNOWN_METHOD:
    case -ERR_OVERLOADED:
    case -ECANCELED: /* the server's own waits are not the caller's */
    case -EINTR:
        remote->avoided_until_ns = env_after(call->client->env, AVOID_NS);
        return -EHOSTUNREACH;
    default:
        remote->heard_ns = env_now(call->client->env);
        remote->avoided_until_ns = result == -ERR_DISK_STUCK ? remote->heard_ns + AVOID_NS : 0;
        return result;
    }
}

int slice_call(struct slice_client *client, uint64_t server, const struct rpc_request *request,
               uint64_t patience_ns, rpc_reply *reply)
{
    if (reply)
        rpc_reply_clear(reply);
    struct call call;
    call_start(&call, client, server, request, patience_ns);
    int error = call_await(&call, NEVER);
    int result = call_end(&call, reply);
    return error ? error : result;
}

int chain_end(struct call *call, uint64_t *failed)
{
    g_auto(rpc_reply) reply = {0};
    *failed = call->remote->id;
    int error = call_await(call, NEVER);
    int result = call_end(call, &reply);
    if (error || result)
        return error ? error : result;

    const Pb__ChunkWriteReply *answer = reply.body;
    if (!answer->error)
        return 0;
    *failed = answer->failed;
    if (answer->error == EHOSTUNREACH || answer->error == ERR_DISK_STUCK)
        remote_of(call->client, *failed)->avoided_until_ns = env_after(call->client->env, AVOID_NS);
    return answer->error > EHWPOISON ? -EPROTO : -(int)answer->error;
}
