/*
 * fetch.c: reading a whole file by its path. One metaserver is asked to walk the path.
 * If it does not answer, the client walks by itself.
 */

#include "client/file/layout.h"
#include "client/path/resolve.h"
#include "client/rights.h"
#include "client/session/cache.h"
#include "client/session/handles.h"

#define STALE_TRIES 8
#define READ_BYTES MIB

/* A server lets user 0 read everything, and knows no other capabilities. */
static bool server_can_judge(const struct client_credentials *who)
{
    bool reads_all =
        rights_capable(who, CAP_DAC_OVERRIDE) || rights_capable(who, CAP_DAC_READ_SEARCH);
    return reads_all == (who->uid == 0);
}

int path_ask_server(struct client *client, const struct client_credentials *who,
                    const Pb__FetchRequest *request, rpc_reply *reply)
{
    struct span path = span_of_field(request->path);
    int error = path_check(path) ?: router_await_map(client->router, 1, session_deadline(client));
    if (error)
        return error;
    if (client->config->key.tree || client->config->key.squash_root || !server_can_judge(who) ||
        path_is_cached(client, path))
        return -EAGAIN;

    uint64_t hash = path_directory_hash(path, request->names);
    uint32_t home = path_home(hash, (uint32_t)router_map(client->router)->pb->n_partitions);
    error = peers_ask_about(client->peers, home, hash,
                            &(struct rpc_request){&method_fetch, request}, reply);
    if (error)
        return !reply->answered && (error == -EINTR || error == -ECANCELED) ? error : -EAGAIN;
    const Pb__FetchReply *answer = reply->body;
    if (answer->refusal)
        return answer->refusal <= EHWPOISON ? -(int)answer->refusal : -EPROTO;
    return answer->attr && answer->attr->inode ? 0 : -EPROTO;
}

static int read_opened(struct client_file *file, size_t limit, GBytes **out)
{
    g_autoptr(GByteArray) all = g_byte_array_new();
    for (size_t got = READ_BYTES; got == READ_BYTES;) {
        g_autoptr(GBytes) part = NULL;
        int error = client_read(file, all->len, READ_BYTES, &part);
        if (error < 0)
            return error;
        got = g_bytes_get_size(part);
        if (got > limit - all->len)
            return -EFBIG;
        g_byte_array_append(all, g_bytes_get_data(part, NULL), (guint)got);
    }
    *out = g_byte_array_free_to_bytes(g_steal_pointer(&all));
    return 0;
}

static int read_inode(struct client *client, uint64_t ino, size_t limit, GBytes **out)
{
    struct client_file *file;
    struct client_attr attr;
    int error = client_open(client, ino, O_RDONLY, &file, NULL);
    if (error)
        return error;
    error = client_getattr(client, ino, &attr);
    if (!error)
        error = (uint64_t)attr.stat.st_size > limit ? -EFBIG : read_opened(file, limit, out);
    client_close(file);
    return error;
}

/* Slices never change, so this needs no handle: it gives the right bytes, or fails. */
static int read_layout(struct client *client, const Pb__ExtentsReply *layout, size_t limit,
                       GBytes **out)
{
    const Pb__Inode *inode = layout && layout->attr ? layout->attr->inode : NULL;
    if (!inode || inode->size > MIN(limit, FETCH_BYTES_MAX) || layout->from ||
        layout->to < inode->size)
        return -ENODATA;
    g_autofree uint8_t *bytes = g_malloc(inode->size + 1);
    int error = layout_read_page(client->files, layout, 0, inode->size, bytes);
    if (!error)
        *out = g_bytes_new_take(g_steal_pointer(&bytes), inode->size);
    return error;
}

static int read_through_server(struct client *client, const struct client_credentials *who,
                               struct span path, size_t limit, GBytes **out)
{
    Pb__FetchRequest request = PB__FETCH_REQUEST__INIT;
    request.path = field_of_span(path);
    request.uid = who->uid;
    request.gid = who->gid;
    request.groups = (uint32_t *)who->groups;
    request.n_groups = who->group_count;
    uint64_t began = cache_moment(client->cache);
    g_auto(rpc_reply) reply = {0};
    int error = client->ops->fetch ? client->ops->fetch(client, who, &request, &reply) : -EAGAIN;
    if (error)
        return error;

    /* The server knows nothing of what this client had written and not yet committed. */
    const Pb__FetchReply *answer = reply.body;
    const Pb__Attr *attr = answer->attr;
    const Pb__Inode *inode = attr->inode;
    if (hold_find(client->handles, inode->ino) ||
        !cache_undisturbed_since(client->cache, lease_key_inode(inode->ino), began))
        return read_inode(client, inode->ino, limit, out);
    if (inode->size > limit)
        return -EFBIG;
    if (!inode->extent_count && inode->size == attr->content.len) {
        *out = g_bytes_new(attr->content.data, attr->content.len);
        return 0;
    }
    error = read_layout(client, answer->layout, limit, out);
    return error ? read_inode(client, inode->ino, limit, out) : 0;
}

int client_fetch(struct client *client, const struct client_credentials *who, struct span path,
                 size_t limit, GBytes **out)
{
    limit = MIN(limit, G_MAXINT);
    int error = read_through_server(client, who, path, limit, out);
    for (int tries = 0; (error == -EAGAIN || error == -ESTALE) && tries < STALE_TRIES; tries++) {
        uint64_t ino;
        error = path_find_readable(client, who, path, false, &ino);
        if (!error)
            error = read_inode(client, ino, limit, out);
    }
    return error;
}
