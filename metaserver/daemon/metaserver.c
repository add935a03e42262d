#include "metaserver/daemon/metaserver.h"

#include <errno.h>

#include "metaserver/access/access.h"
#include "metaserver/commit/commit.h"
#include "metaserver/data/cells/cell.h"
#include "metaserver/data/content.h"
#include "metaserver/data/history.h"
#include "metaserver/data/upkeep/upkeep.h"
#include "metaserver/fetch/fetch.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/membership/membership.h"
#include "metaserver/namespace/namespace.h"
#include "metaserver/replication/replication.h"
#include "metaserver/room/room.h"
#include "metaserver/trees/trees.h"
#include "rpc/meter.h"

static const struct commit_hooks commit_hooks = {
    .keep_room = charges_keep_for,
    .make_root = namespace_make_root,
    .redo_late = namespace_redo_late,
};

static const struct namespace_hooks namespace_hooks = {
    .join = trees_join,
    .catch_up = trees_catch_up,
    .count_directories = totals_count_directories,
    .has_ample_room = room_is_ample,
};

static void start(void *argument)
{
    struct metaserver *server = argument;
    struct engine *engine = server->engine;
    int error = membership_open(&server->runtime, &server->membership);
    if (!error)
        error = replication_open(&server->runtime, server->membership, &server->replication);
    if (!error) {
        engine_start(engine, server->membership, server->replication);
        commits_start(engine, &commit_hooks);
        namespace_start(engine, &namespace_hooks);
        room_start(engine);
        history_start(engine);
        trees_start(engine);
        sessions_start(engine, (struct heartbeat_news){room_space, fetch_hot_directories});
        fetch_start(engine);
        cell_start(engine);
        content_start(engine);
        upkeep_start(engine);
        rpc_set_starting(server->runtime.rpc, false);
        server->running = true;
        membership_join(server->membership);
    }
    if (error != -ECANCELED && server->started)
        server->started(server->started_context, error);
}

struct metaserver *metaserver_create(struct env *env, const struct config *config,
                                     const struct node_config *node, metaserver_started *started,
                                     void *context)
{
    struct rpc *rpc = rpc_create(env, node->address);
    struct metaserver *server = g_new(struct metaserver, 1);
    *server = (struct metaserver){
        .runtime = {env, config, node, rpc},
        .started = started,
        .started_context = context,
    };
    rpc_set_starting(server->runtime.rpc, true);
    server->meter = meter_create(env, rpc);
    server->runtime.router = router_create(env, rpc, config);
    server->engine = engine_create(&server->runtime);
    room_create(server->engine);
    access_start(server->engine);
    fiber_spawn(env, start, server);
    return server;
}

void metaserver_leave(struct metaserver *server, uint64_t timeout_ns)
{
    uint64_t deadline_ns = env_after(server->runtime.env, timeout_ns);
    if (!server->running)
        return;
    fetch_leave(server->engine);
    replication_leave(server->replication, deadline_ns);
}

void metaserver_destroy(struct metaserver *server)
{
    struct engine *engine = server->engine;
    if (server->running) {
        upkeep_destroy(upkeep_of(engine));
        content_destroy(content_of(engine));
        cell_destroy(cell_of(engine));
        fetch_destroy(engine);
        sessions_destroy(sessions_of(engine));
        commits_destroy(engine);
    }
    room_destroy(room_of(engine));
    engine_destroy(engine);
    g_clear_pointer(&server->replication, replication_destroy);
    g_clear_pointer(&server->membership, membership_destroy);
    router_destroy(server->runtime.router);
    meter_destroy(server->meter);
    rpc_destroy(server->runtime.rpc);
    g_free(server);
}
