#include <errno.h>

#include "chunkserver/parts.h"
#include "format/membership.h"
#include "rpc/meter.h"
#include "slice/slice.h"

bool chunkserver_belongs(const struct chunkserver *server)
{
    const struct map *map = router_map(server->router);
    return map && map_admits_founding(map->pb, server->founding);
}

static int serve_description(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const struct map *map = router_map(server->router);
    const char *why = map && server->founding
                          ? chunkserver_objection(map->pb, server->id, server->founding)
                          : NULL;
    Pb__Metaserver self = PB__METASERVER__INIT;
    self.id = server->id;
    self.name = server->node->name;
    Pb__Description description = PB__DESCRIPTION__INIT;
    description.self = &self;
    description.standing = why ? PB__STANDING__STANDING_RETIRED : PB__STANDING__STANDING_READY;
    description.why = (char *)why;
    description.map_version = map ? map->pb->version : 0;
    return rpc_respond(call, &description, NULL);
}

/* A cluster that was emptied and formatted again has the same id and keys, but another founding. It
 * never learns this server's id, without which no request is taken. */
static void join(struct chunkserver *server)
{
    if (router_await_map(server->router, 1, NEVER) != 0)
        return;
    while (!server->founding) {
        if (identity_save(server, server->id, router_map(server->router)->pb->founding) == 0)
            identity_mark_disks(server);
        else if (fiber_sleep(server->env, SECONDS(1)) != 0)
            return;
    }
    heartbeat_run(server);
}

static void start(void *argument)
{
    struct chunkserver *server = argument;
    int error = identity_load(server) ?: slice_store_open(server->store, server->id);
    if (!error && server->founding)
        identity_mark_disks(server);
    if (!error) {
        server->key_list = key_list_start(server);
        server->copier = copier_start(server);
        server->reporter = reporter_start(server);
        server->scrubber = scrubber_start(server);
        service_start(server);
        rpc_serve(server->rpc, &method_describe_member, serve_description, server);
        rpc_set_starting(server->rpc, false);
    }
    if (error != -ECANCELED && server->started)
        server->started(server->started_context, error);
    if (!error)
        join(server);
}

struct chunkserver *chunkserver_create(struct env *env, const struct config *config,
                                       const struct node_config *node, chunkserver_started *started,
                                       void *context)
{
    struct chunkserver *server = g_new(struct chunkserver, 1);
    *server = (struct chunkserver){
        .env = env,
        .config = config,
        .node = node,
        .rpc = rpc_create(env, node->address),
        .store = slice_store_create(env, config, node),
        .started = started,
        .started_context = context,
    };
    rpc_set_starting(server->rpc, true);
    server->meter = meter_create(env, server->rpc);
    server->router = router_create(env, server->rpc, config);
    server->slices = slice_client_create(env, server->rpc, server->router, node->host);
    gate_start(server);
    service_start_early(server);
    fiber_spawn(env, start, server);
    return server;
}

void chunkserver_leave(struct chunkserver *server, uint64_t timeout_ns)
{
    uint64_t deadline_ns = env_after(server->env, timeout_ns);
    if (server->heartbeat)
        heartbeat_end(server->heartbeat);
    if (server->scrubber)
        slice_store_commit(server->store, deadline_ns);
}

void chunkserver_destroy(struct chunkserver *server)
{
    g_clear_pointer(&server->heartbeat, heartbeat_destroy);
    g_free(server->scrubber);
    g_clear_pointer(&server->reporter, reporter_destroy);
    g_clear_pointer(&server->copier, copier_destroy);
    g_clear_pointer(&server->key_list, key_list_destroy);
    slice_store_destroy(server->store);
    slice_client_destroy(server->slices);
    router_destroy(server->router);
    meter_destroy(server->meter);
    rpc_destroy(server->rpc);
    g_free(server);
}
