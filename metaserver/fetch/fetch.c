#include "metaserver/fetch/fetch.h"

#include <errno.h>

#include "client/file/layout.h"
#include "client/path/resolve.h"
#include "client/session/session.h"
#include "format/content.h"
#include "metaserver/fetch/heat.h"
#include "metaserver/membership/membership.h"

#define CACHE_BYTES_MAX (64 * MIB) /* of which names and inodes get half */
#define PAGE_NAMES 1024
#define WALKS_MAX 1024 /* so that those that wait for a failover leave room for other requests */
#define LAYOUT_SLOTS 256
/* Slices move and tokens expire while a file stays the same. Its readers then ask the primary. */
#define LAYOUT_KEPT_NS SECONDS(10)

struct fetch {
    struct engine *engine;
    struct heat heat;
    struct kept_layout {
        Pb__ExtentsReply *reply;
        uint64_t until_ns;
    } layouts[LAYOUT_SLOTS];
    size_t walks;
    bool left;

    /* Made at the first request, since it sends heartbeats from then on. */
    struct client *client;
    struct config config;
    struct node_config node;
};

static void pass_map_on(void *context, const struct map *old, struct map *new)
{
    router_offer_map(client_router(context), new);
}

static void start_client(struct fetch *fetch)
{
    struct engine *engine = fetch->engine;
    fetch->config = *engine->config;
    fetch->config.client_cache_bytes = MIN(engine->config->client_cache_bytes, CACHE_BYTES_MAX);
    fetch->config.call_timeout_ns = engine->config->lease_ns; /* the caller waits no longer */
    fetch->node.host = engine->node->name;
    fetch->node.rack = engine->node->rack;
    fetch->client = client_new_on(engine->rpc, engine->env, &fetch->config, &fetch->node);
    router_watch(engine->router, pass_map_on, fetch->client);
    pass_map_on(fetch->client, NULL, router_map(engine->router));
}

/* Only what is cached counts: another server would have to come here for the rest. */
static void count_request(struct fetch *fetch, const Pb__FetchRequest *request)
{
    struct engine *engine = fetch->engine;
    const struct map *map = router_map(engine->router);
    struct span path = span_of_field(request->path);
    uint64_t hash = path_directory_hash(path, request->names);
    const Pb__Metaserver *home = map_primary(map, path_home(hash, (uint32_t)map->pb->n_partitions));
    if (home && home->id == membership_id(engine->membership) &&
        path_is_cached(fetch->client, path))
        heat_note(&fetch->heat, hash, map->pb->n_metaservers, env_now(engine->env));
}

struct page {
    GPtrArray *names; /* of Pb__Dirent, each with its name behind it */
    uint64_t cookie;
    bool full;
};

static bool add_name(void *context, const struct client_dirent *found)
{
    struct page *page = context;
    /* The next page starts after a cookie, so names that share one must stay together. */
    page->full = page->names->len >= PAGE_NAMES && found->cookie != page->cookie;
    if (page->full)
        return false;
    Pb__Dirent *dirent = g_malloc(sizeof *dirent + found->name.size);
    pb__dirent__init(dirent);
    memcpy(dirent + 1, found->name.data, found->name.size);
    dirent->name = field_of_span(span_of(dirent + 1, found->name.size));
    dirent->ino = found->ino;
    dirent->type = found->type;
    g_ptr_array_add(page->names, dirent);
    page->cookie = found->cookie;
    return true;
}

static int respond_with_names(struct client *client, struct rpc_call *call, Pb__FetchReply reply)
{
    const Pb__FetchRequest *request = call->body;
    struct client_listing *listing;
    int error = client_opendir(client, reply.attr->inode->ino, &listing);
    if (error)
        return error;
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    struct page page = {names, MAX(request->after_cookie, COOKIE_DOT_DOT)};
    for (uint64_t before = 0; !error && !page.full && page.cookie != before;) {
        before = page.cookie;
        error = client_readdir(listing, before, false, add_name, &page);
    }
    client_closedir(listing);
    reply.names = (Pb__Dirent **)names->pdata;
    reply.n_names = names->len;
    reply.at_end = !page.full;
    return error ? error : rpc_respond(call, &reply, NULL);
}

/* The extents of the file in this state or a later one; NULL if it is not worth it, or they cannot
 * be had. May wait. The result is valid until the next wait. */
static Pb__ExtentsReply *layout_of(struct fetch *fetch, const Pb__Inode *inode)
{
    struct client *client = fetch->client;
    if (!inode->extent_count || inode->extent_count > FETCH_EXTENTS_MAX ||
        inode->size > FETCH_BYTES_MAX)
        return NULL;
    struct kept_layout *kept = &fetch->layouts[lease_key_inode(inode->ino) % LAYOUT_SLOTS];
    if (kept->until_ns > env_now(client->env) && kept->reply->attr->inode->ino == inode->ino &&
        layout_edition(kept->reply->attr->inode) == layout_edition(inode))
        return kept->reply;

    Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
    request.ino = inode->ino;
    request.to = UINT64_MAX;
    request.takes_parked = true;
    g_auto(rpc_reply) reply = {0};
    if (session_call(client, &(struct session_request){&method_extents, inode->ino, &request},
                     &reply) != 0)
        return NULL;
    const Pb__ExtentsReply *found = reply.body;
    if (!found->attr || !found->attr->inode || found->n_extents > FETCH_EXTENTS_MAX)
        return NULL;
    message_free(kept->reply);
    *kept =
        (struct kept_layout){g_steal_pointer(&reply.body), env_after(client->env, LAYOUT_KEPT_NS)};
    return kept->reply;
}

static bool is_refusal(int error)
{
    return error == -ENOENT || error == -ENOTDIR || error == -EISDIR || error == -EACCES ||
           error == -ELOOP || error == -ENAMETOOLONG || error == -EINVAL;
}

static int walk_and_respond(struct fetch *fetch, struct rpc_call *call)
{
    const Pb__FetchRequest *request = call->body;
    struct client_credentials who = {request->uid, request->gid, request->groups,
                                     request->n_groups};
    Pb__FetchReply reply = PB__FETCH_REPLY__INIT;
    uint64_t ino;
    int error =
        path_find_readable(fetch->client, &who, span_of_field(request->path), request->names, &ino);
    if (is_refusal(error)) {
        reply.refusal = (uint32_t)-error;
        return rpc_respond(call, &reply, NULL);
    }
    g_auto(inode_view) ref = {0};
    if (!error)
        error = session_inode(fetch->client, ino, !request->names, &ref);
    if (error)
        return error;

    Pb__Attr attr = PB__ATTR__INIT;
    attr.inode = (Pb__Inode *)ref.inode;
    reply.attr = &attr;
    if (request->names)
        return respond_with_names(fetch->client, call, reply);
    attr.has_content = true;
    attr.content = field_of_span(span_of_bytes(ref.content));
    reply.layout = layout_of(fetch, ref.inode);
    return rpc_respond(call, &reply, NULL);
}

static int serve_fetch(void *context, struct rpc_call *call)
{
    struct fetch *fetch = context;
    if (fetch->left || fetch->walks == WALKS_MAX || !router_map(fetch->engine->router))
        return -EAGAIN;
    if (!fetch->client)
        start_client(fetch);
    count_request(fetch, call->body);
    fetch->walks++;
    int error = walk_and_respond(fetch, call);
    fetch->walks--;
    return error;
}

size_t fetch_hot_directories(struct engine *engine, uint64_t hashes[HOT_DIRECTORIES_MAX])
{
    struct fetch *fetch = engine->floors[FLOOR_FETCH];
    return heat_list(&fetch->heat, env_now(engine->env), hashes);
}

void fetch_start(struct engine *engine)
{
    struct fetch *fetch = engine->floors[FLOOR_FETCH] = g_new0(struct fetch, 1);
    fetch->engine = engine;
    rpc_serve(engine->rpc, &method_fetch, serve_fetch, fetch);
}

void fetch_leave(struct engine *engine)
{
    struct fetch *fetch = engine->floors[FLOOR_FETCH];
    fetch->left = true;
    if (fetch->client)
        client_leave(fetch->client);
}

void fetch_destroy(struct engine *engine)
{
    struct fetch *fetch = engine->floors[FLOOR_FETCH];
    g_clear_pointer(&fetch->client, client_destroy);
    for (size_t i = 0; i < LAYOUT_SLOTS; i++)
        message_free(fetch->layouts[i].reply);
    g_free(fetch);
}
