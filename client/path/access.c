#include "client/path/access.h"

#include <errno.h>
#include <unistd.h>

#include "client/path/rights.h"
#include "client/session/exchange.h"
#include "client/view/table.h"

static int access_in_view(struct view *view, const struct client_credentials *who, uint64_t ino,
                          int mask)
{
    struct client_attr attr;
    autofree_message(Pb__Xattrs) xattrs = NULL;
    int error = VIEW_CALL(view, getattr, ino, &attr);
    if (!error)
        error = VIEW_CALL(view, xattrs, ino, &xattrs);
    if (error)
        return error;
    Pb__Inode inode = {.mode = attr.stat.st_mode, .uid = attr.stat.st_uid, .gid = attr.stat.st_gid};
    return rights_allow(who, &inode, xattrs, mask) ? 0 : -EACCES;
}

/* The mode and the ACL are of one moment: a mix of two could grant what neither does. */
int client_access(struct client *client, const struct client_credentials *who, uint64_t ino,
                  int mask)
{
    if (mask & ~(R_OK | W_OK | X_OK))
        return -EINVAL;
    if (client->view)
        return access_in_view(client->view, who, ino, mask);
    const struct item *item = cache_get(client->cache, subject_inode(ino));
    if (item && (item->xattrs || !item->inode->xattr_count))
        return rights_allow(who, item->inode, item->xattrs, mask) ? 0 : -EACCES;

    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_getxattrs, ino, &request);
    if (error)
        return error;
    const Pb__GetXattrsReply *reply = exchange.reply.body;
    if (!reply->attr || !reply->attr->inode)
        return -EPROTO;
    exchange_take_xattrs(&exchange, reply->attr, reply->xattrs);
    return rights_allow(who, reply->attr->inode, reply->xattrs, mask) ? 0 : -EACCES;
}

bool access_is_plain(const struct client_credentials *who, const struct stat *stat, int mask)
{
    Pb__Inode inode = {
        .mode = stat->st_mode, .uid = stat->st_uid, .gid = stat->st_gid, .xattr_count = 1};
    return rights_plainly_allow(who, &inode, mask);
}

int access_check(struct client *client, const struct client_credentials *who,
                 const struct stat *stat, int mask)
{
    if (access_is_plain(who, stat, mask))
        return 0;
    return who->uid == stat->st_uid ? -EACCES : client_access(client, who, stat->st_ino, mask);
}
