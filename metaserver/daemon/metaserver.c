#include "metaserver/daemon/metaserver.h"

#include <errno.h>

#include "metaserver/access/access.h"
#include "metaserver/data/cells/cell.h"
#include "metaserver/data/content.h"
#include "metaserver/fetch/fetch.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/membership/membership.h"
#include "metaserver/namespace/namespace.h"
#include "metaserver/replication/replication.h"
#include "metaserver/trees/bank.h"
#include "rpc/meter.h"

static void start(void *argument)
{
    struct metaserver *server = argument;
    int error = membership_open(server);
    if (!error)
        error = replication_open(server);
    if (!error) {
        namespace_start(server);
        sessions_start(server);
        fetch_start(server);
        cell_start(server);
        content_start(server);
        rpc_set_starting(server->rpc, false);
        membership_join(server->membership);
    }
    if (error != -ECANCELED && server->started)
        server->started(server->started_context, error);
}

struct metaserver *metaserver_create(struct env *env, const struct config *config,
                                     const struct node_config *node, metaserver_started *started,
                                     void *context)
{
    struct metaserver *server = g_new(struct metaserver, 1);
    *server = (struct metaserver){
        .env = env,
        .config = config,
        .node = node,
        .rpc = rpc_create(env, node->address),
        .started = started,
        .started_context = context,
    };
    rpc_set_starting(server->rpc, true);
    server->meter = meter_create(env, server->rpc);
    server->router = router_create(env, server->rpc, config);
    server->bank = bank_create(server);
    access_start(server);
    fiber_spawn(env, start, server);
    return server;
}

void metaserver_leave(struct metaserver *server, uint64_t timeout_ns)
{
    uint64_t deadline_ns = env_after(server->env, timeout_ns);
    if (!server->content)
        return;
    fetch_leave(server->fetch);
    replication_leave(server->replication, deadline_ns);
}

void metaserver_destroy(struct metaserver *server)
{
    g_clear_pointer(&server->content, content_destroy);
    g_clear_pointer(&server->cell, cell_destroy);
    g_clear_pointer(&server->fetch, fetch_destroy);
    g_clear_pointer(&server->sessions, sessions_destroy);
    namespace_destroy(server);
    g_clear_pointer(&server->replication, replication_destroy);
    g_clear_pointer(&server->membership, membership_destroy);
    bank_destroy(server->bank);
    router_destroy(server->router);
    meter_destroy(server->meter);
    rpc_destroy(server->rpc);
    g_free(server);
}
