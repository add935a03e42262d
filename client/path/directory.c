/*
 * directory.c: finds the directory for a change. While this client is changing a directory's
 * entries, its times are unknown, so client_resolve() and client_access() would ask the server at
 * each call. But its lease still says that no other client has changed its owner or mode.
 */
#include <errno.h>
#include <unistd.h>

#include "client/path/access.h"
#include "client/path/resolve.h"
#include "client/path/rights.h"
#include "client/session/cache.h"
#include "format/named_key.h"

static const Pb__Inode *from_cache(struct client *client, const struct client_credentials *who,
                                   struct span path)
{
    struct cache *cache = client->cache;
    for (uint64_t ino = key_root(client->config);;) {
        const struct item *item = cache_get_leased(cache, subject_inode(ino));
        if (!item || !S_ISDIR(item->inode->mode) || !rights_plainly_allow(who, item->inode, X_OK))
            return NULL;
        struct span name = path_take_name(&path);
        if (!name.size)
            return item->inode;
        item = cache_get(cache, subject_name(ino, name));
        if (!item || !item->target)
            return NULL;
        ino = item->target;
    }
}

int client_resolve_directory(struct client *client, const struct client_credentials *who,
                             struct span path, struct client_directory *out)
{
    const Pb__Inode *inode =
        client->view || path_check(path) ? NULL : from_cache(client, who, path);
    if (inode) {
        *out = (struct client_directory){inode->ino, inode->mode, inode->uid, inode->gid,
                                         rights_plainly_allow(who, inode, W_OK | X_OK)};
        return 0;
    }
    struct client_entry entry;
    const struct stat *found = &entry.attr.stat;
    int error = client_resolve(client, who, path, true, &entry);
    if (error)
        return error;
    *out = (struct client_directory){found->st_ino, found->st_mode, found->st_uid, found->st_gid};
    out->plainly_writable = access_is_plain(who, found, W_OK);
    return S_ISDIR(found->st_mode) ? access_check(client, who, found, X_OK) : -ENOTDIR;
}
