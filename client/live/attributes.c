/* attributes.c: the live tree's attributes and xattrs. */
#include "client/session/attributes.h"
#include "client/file/files.h"
#include "client/live/live.h"
#include "client/session/exchange.h"
#include "client/session/handles.h"

#define SWEEP_POLL_NS MILLISECONDS(20)

void live_hand_up(struct client *client, const Pb__Inode *inode, struct client_attr *out)
{
    struct item *item = cache_get(client->cache, subject_inode(inode->ino));
    if (item)
        inode = item->inode; /* which is no older */
    Pb__Inode adjusted = *inode;
    if (S_ISREG(inode->mode))
        files_adjust(client->files, &adjusted);
    *out = (struct client_attr){
        .stat = attributes_stat(&adjusted), .parent = inode->parent, .copies = inode->copies};
    if (item && !handles_pages_are_stale(client->handles, inode))
        out->valid_until_ns = cache_hand_up(client->cache, item);
}

int live_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    if (error)
        return error;
    handles_freshen_pages(client->handles, view.inode);
    live_hand_up(client, view.inode, out);
    return 0;
}

/* The kernel can keep nothing of a glance, so the whole lease is worth asking for now and then. */
#define ASK_AGAIN_AFTER_NS MILLISECONDS(300)

bool live_glance(struct client *client, uint64_t ino, struct span name, struct client_entry *out)
{
    struct cache *cache = client->cache;
    struct item *named = name.size ? cache_get(cache, subject_name(ino, name)) : NULL;
    if (name.size && !(named && S_ISDIR(named->type)))
        return false;
    ino = named ? named->target : ino;
    const struct item *item =
        cache_get(cache, subject_inode(ino)) ? NULL : cache_get_rights(cache, ino);
    if (item && item->subject.kind == ITEM_RIGHTS && client->above.drop_name &&
        env_now(client->env) > item->refused_ns + ASK_AGAIN_AFTER_NS)
        return false;
    if (item)
        *out = (struct client_entry){{attributes_stat(item->inode), item->inode->parent},
                                     named ? cache_hand_up(cache, named) : 0};
    return item != NULL;
}

int client_name_of(struct client *client, uint64_t directory, uint64_t *parent, char **name)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, directory, false, &view);
    if (error)
        return error;
    if (!view.inode->nlink || !view.inode->name.len)
        return -ESTALE;
    *parent = view.inode->parent;
    *name = g_strndup((const char *)view.inode->name.data, view.inode->name.len);
    return 0;
}

int live_readlink(struct client *client, uint64_t ino, GBytes **out)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    if (error)
        return error;
    if (!S_ISLNK(view.inode->mode))
        return -EINVAL;
    *out = g_bytes_new(view.inode->target.data, view.inode->target.len);
    return 0;
}

static int send_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                        inode_view *out)
{
    struct setattr_request request;
    attributes_request(ino, change, &request);
    /* The mode is part of an access ACL. */
    g_auto(scoped_exchange) exchange = {.client = client, .changes_xattrs = change->set_mode};
    exchange_touch(&exchange, subject_inode(ino));
    int error = exchange_send(&exchange, &method_setattr, ino, &request.body);
    if (error)
        return error;
    exchange_take_changed_attrs(&exchange);
    return exchange_view_changed(&exchange, ino, out);
}

static bool sets_anything(const struct client_setattr *change)
{
    return change->set_mode || change->set_uid || change->set_gid || change->set_size ||
           change->set_atime || change->set_mtime;
}

int live_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                 struct client_attr *out)
{
    struct client_setattr rest = *change;
    uint64_t losses = client_losses(client);
    int error = files_before_setattr(client->files, ino, &rest);
    if (error || losses != client_losses(client))
        return error ? error : -EIO;

    g_auto(inode_view) view = {0};
    if (sets_anything(change) && !sets_anything(&rest)) {
        error = session_inode(client, ino, false, &view);
    } else {
        /* An earlier truncation of a huge file may still be under way. */
        while ((error = send_setattr(client, ino, &rest, &view)) == -ERR_UNFINISHED &&
               (error = fiber_sleep(client->env, SWEEP_POLL_NS)) == 0)
            if (losses != client_losses(client))
                return -EIO;
    }
    if (!error && change->set_size)
        files_after_resize(client->files, view.inode);
    if (!error && out)
        live_hand_up(client, view.inode, out);
    return error;
}

/* ---- Xattrs. An inode's are fetched and cached as a whole. ---- */

int live_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, void *context)
{
    const struct item *item =
        cache_get(client->cache, subject_inode(ino)) ?: cache_get_rights(client->cache, ino);
    if (item && (item->xattrs || !item->inode->xattr_count))
        return read(context, item->inode, item->xattrs);

    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_getxattrs, ino, &request);
    if (error)
        return error;
    const Pb__GetXattrsReply *reply = exchange.reply.body;
    if (!attr_inode(reply->attr))
        return -EPROTO;
    exchange_take_xattrs(&exchange, reply->attr, reply->xattrs);
    return read(context, reply->attr->inode, reply->xattrs);
}

int live_setxattr(struct client *client, const Pb__SetXattrRequest *request)
{
    if (span_equal(span_of_field(request->name), span_of_text(CLIENT_COUNTERS_XATTR)))
        return -EPERM;
    g_auto(scoped_exchange) exchange = {.client = client, .changes_xattrs = true};
    exchange_touch(&exchange, subject_inode(request->ino));
    int error = exchange_send(&exchange, &method_setxattr, request->ino, request);
    if (!error)
        exchange_take_changed_attrs(&exchange);
    return error;
}
