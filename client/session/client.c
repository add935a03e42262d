/* client.c: puts a client together. */
#include "client/file/file.h"
#include "client/session/cache.h"
#include "client/session/durable.h"
#include "client/session/handles.h"
#include "client/session/prefetch.h"
#include "client/view/table.h"

struct client *client_create_on(struct rpc *rpc, struct env *env, const struct config *config,
                                const struct node_config *node)
{
    struct client *client = g_new(struct client, 1);
    *client = (struct client){.env = env, .config = config, .node = node, .rpc = rpc};
    client->router = router_create(env, client->rpc, config);
    client->cache = cache_create(client);
    client->prefetch = prefetch_create();
    client->durable = durable_create();
    client->peers = peers_create(client);
    client->handles = handles_create(client);
    locks_start(client);
    client->files = files_create(client);
    return client;
}

struct client *client_create(struct env *env, const struct config *config,
                             const struct node_config *node, const struct client_cache_above *above)
{
    struct client *client = client_create_on(rpc_create(env, NULL), env, config, node);
    client->owns_rpc = true;
    if (above)
        client->above = *above;
    return client;
}

int client_leave(struct client *client)
{
    int error = files_leave(client->files);
    peers_leave(client->peers);
    return error;
}

void client_destroy(struct client *client)
{
    view_destroy_all(client);
    g_free(client->tree_space);
    files_destroy(client->files);
    while (client->listings.head)
        client_closedir(client->listings.head->data);
    handles_destroy(client->handles);
    peers_destroy(client->peers);
    g_free(client->prefetch);
    durable_destroy(client->durable);
    cache_destroy(client->cache);
    router_destroy(client->router);
    if (client->owns_rpc)
        rpc_destroy(client->rpc);
    g_free(client);
}

struct rpc *client_rpc(struct client *client)
{
    return client->rpc;
}

struct router *client_router(struct client *client)
{
    return client->router;
}
