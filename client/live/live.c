#include "client/live/live.h"

#include "client/file/files.h"
#include "client/file/sum.h"
#include "client/path/resolve.h"
#include "client/session/cache.h"
#include "client/session/lock_sets.h"
#include "client/session/prefetch.h"
#include "client/trees/trees.h"
#include "slice/slice.h"

#define PLACES_SHARE 32 /* of the client's memory, for where local copies lie */

static void live_destroy(struct client *client)
{
    while (client->views.head)
        client_destroy(client->views.head->data);
    g_free(client->tree_space);
    files_destroy(client->files);
    slice_client_destroy(client->slices);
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

static size_t live_cache_bytes(const struct client *client)
{
    return cache_bytes(client->cache);
}

static const struct client_ops live_ops = {
    .lookup = live_lookup,
    .mkdir = live_mkdir,
    .create = live_create,
    .link = live_link,
    .unlink = live_unlink,
    .rmdir = live_rmdir,
    .rename = live_rename,
    .readdir = live_readdir,
    .getattr = live_getattr,
    .readlink = live_readlink,
    .setattr = live_setattr,
    .read_xattrs = live_read_xattrs,
    .setxattr = live_setxattr,
    .open = live_open,
    .read = live_read,
    .write = live_write,
    .write_back = live_write_back,
    .fallocate = live_fallocate,
    .seek = live_seek,
    .commit = live_commit,
    .flush = live_flush,
    .fsync = live_fsync,
    .fsyncdir = live_fsyncdir,
    .share = live_share,
    .yank = live_yank,
    .offer = live_offer,
    .opendir = live_opendir,
    .closedir = live_closedir,
    .close = live_close,
    .setlock = live_setlock,
    .getlock = live_getlock,
    .sum = sum_live,
    .control = trees_control_live,
    .destroy = live_destroy,
    .fetch = path_ask_server,
    .glance = live_glance,
    .knowledge = live_knowledge,
    .look_ahead = path_look_ahead,
    .name_valid_until = live_name_valid_until,
    .predates_loss = live_predates_loss,
    .resume = live_resume,
    .note_dropped = live_note_dropped,
    .cache_bytes = live_cache_bytes,
};

struct client *client_new_on(struct rpc *rpc, struct env *env, const struct config *config,
                             const struct node_config *node)
{
    struct client *client = g_new(struct client, 1);
    *client =
        (struct client){&live_ops, client, .env = env, .config = config, .node = node, .rpc = rpc};
    client->router = router_create(env, client->rpc, config);
    client->cache = cache_create(client);
    client->prefetch = prefetch_create();
    client->durable = durable_create();
    client->peers = peers_create(client);
    client->handles = handles_create(client);
    locks_start(client);
    locks_serve_tickets(client);
    client->slices = slice_client_create(env, rpc, client->router, node->host);
    slice_client_set_rack(client->slices,
                          node->rack && *node->rack ? node->rack : config->client_rack);
    if (config->local_reads && node->host)
        slice_client_read_locally(client->slices, config->client_cache_bytes / PLACES_SHARE);
    client->files = files_create(client);
    return client;
}

struct client *client_new(struct env *env, const struct config *config,
                          const struct node_config *node, const struct client_cache_above *above)
{
    struct client *client = client_new_on(rpc_create(env, NULL), env, config, node);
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
