#include "client/path/access.h"

#include <endian.h>
#include <errno.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <unistd.h>

#include "client/session/exchange.h"
#include "client/view/table.h"

#define ACL_NAME "system.posix_acl_access"

enum { OWNER_SHIFT = 6, GROUP_SHIFT = 3 };

static bool grants(unsigned rights, int mask)
{
    return !((unsigned)mask & ~rights);
}

static bool is_member(const struct client_credentials *who, uint32_t gid)
{
    for (size_t i = 0; i < who->group_count; i++)
        if (who->groups[i] == gid)
            return true;
    return who->gid == gid;
}

/* For root and the owner, to whom an ACL adds nothing. */
static bool mode_allows(const struct client_credentials *who, uint32_t mode, int mask)
{
    if (who->uid)
        return grants(mode >> OWNER_SHIFT, mask);
    return !(mask & X_OK) || S_ISDIR(mode) || mode & (S_IXUSR | S_IXGRP | S_IXOTH);
}

/* The server keeps the entries in order, and the mask and the others' rights in the mode. */
static bool acl_allows(const struct client_credentials *who, const Pb__Inode *inode,
                       struct span acl, int mask)
{
    struct posix_acl_xattr_entry entry;
    bool in_a_group = false;
    for (size_t at = sizeof(struct posix_acl_xattr_header); at + sizeof entry <= acl.size;
         at += sizeof entry) {
        memcpy(&entry, acl.data + at, sizeof entry);
        unsigned tag = le16toh(entry.e_tag);
        uint32_t id = tag == ACL_GROUP_OBJ ? inode->gid : le32toh(entry.e_id);
        bool granted = grants(le16toh(entry.e_perm) & inode->mode >> GROUP_SHIFT, mask);
        if (tag == ACL_USER && id == who->uid)
            return granted;
        if ((tag == ACL_GROUP_OBJ || tag == ACL_GROUP) && is_member(who, id)) {
            if (granted)
                return true;
            in_a_group = true;
        }
    }
    return !in_a_group && grants(inode->mode, mask);
}

static bool allows(const struct client_credentials *who, const Pb__Inode *inode,
                   const Pb__Xattrs *xattrs, int mask)
{
    if (!who->uid || who->uid == inode->uid)
        return mode_allows(who, inode->mode, mask);
    /* Linux ignores an ACL whose mask is empty. */
    for (size_t i = 0; xattrs && inode->mode & S_IRWXG && i < xattrs->n_items; i++)
        if (span_equal(span_of_field(xattrs->items[i]->name), span_of_text(ACL_NAME)))
            return acl_allows(who, inode, span_of_field(xattrs->items[i]->value), mask);
    return grants(is_member(who, inode->gid) ? inode->mode >> GROUP_SHIFT : inode->mode, mask);
}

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
    return allows(who, &inode, xattrs, mask) ? 0 : -EACCES;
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
        return allows(who, item->inode, item->xattrs, mask) ? 0 : -EACCES;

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
    return allows(who, reply->attr->inode, reply->xattrs, mask) ? 0 : -EACCES;
}

int access_check(struct client *client, const struct client_credentials *who,
                 const struct stat *stat, int mask)
{
    if (who->uid && who->uid != stat->st_uid)
        return client_access(client, who, stat->st_ino, mask);
    return mode_allows(who, stat->st_mode, mask) ? 0 : -EACCES;
}
