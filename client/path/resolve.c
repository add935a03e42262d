#include "client/path/resolve.h"

#include <unistd.h>

#include "client/rights.h"
#include "client/session/cache.h"
#include "format/limits.h"
#include "format/named_key.h"

#define STALE_TRIES 8

struct span path_take_name(struct span *path)
{
    size_t start = 0;
    while (start < path->size && path->data[start] == '/')
        start++;
    size_t end = start;
    while (end < path->size && path->data[end] != '/')
        end++;
    struct span name = span_of(path->data + start, end - start);
    *path = span_of(path->data + end, path->size - end);
    return name;
}

int path_check(struct span path)
{
    if (!path.size)
        return -ENOENT;
    if (path.size > WALK_BYTES_MAX)
        return -ENAMETOOLONG;
    return memchr(path.data, 0, path.size) ? -EINVAL : 0;
}

static bool is_dot(struct span name)
{
    return span_equal(name, span_of_text("."));
}

uint64_t path_directory_hash(struct span path, bool is_directory)
{
    uint64_t hash = 0, parent_hash = 0;
    for (struct span name; path.size && (name = path_take_name(&path)).size;) {
        parent_hash = hash;
        hash = is_dot(name) ? hash : path_hash_extend(hash, name);
    }
    return is_directory ? hash : parent_hash;
}

uint32_t path_home(uint64_t directory_hash, uint32_t partitions)
{
    return directory_hash ? path_hash_partition(directory_hash, partitions)
                          : id_partition(ROOT_INO);
}

bool path_is_cached(struct client *client, struct span path)
{
    uint64_t ino = key_root(client->config);
    for (struct span name; path.size && (name = path_take_name(&path)).size;) {
        if (is_dot(name))
            continue;
        const struct item *item = cache_get(client->cache, subject_name(ino, name));
        if (!item || !item->target || S_ISLNK(item->type))
            return item != NULL;
        ino = item->target;
    }
    return cache_get(client->cache, subject_inode(ino)) != NULL;
}

/* Is it allowed, whatever ACL the inode may have? */
static bool access_is_plain(const struct client_credentials *who, const struct stat *stat, int mask)
{
    Pb__Inode inode = {
        .mode = stat->st_mode, .uid = stat->st_uid, .gid = stat->st_gid, .xattr_count = 1};
    return rights_plainly_allow(who, &inode, mask);
}

/* client_access() for an inode whose attributes are at hand. */
static int access_check(struct client *client, const struct client_credentials *who,
                        const struct stat *stat, int mask)
{
    if (access_is_plain(who, stat, mask))
        return 0;
    return who->uid == stat->st_uid ? -EACCES : client_access(client, who, stat->st_ino, mask);
}

/* Where a walk has got to. */
struct position {
    struct client_entry entry;
    bool glanced; /* see client_glance() */
};

static int go_to(struct client *client, uint64_t ino, struct position *at)
{
    at->entry.valid_until_ns = 0;
    at->glanced = client_glance(client, ino, span_of(NULL, 0), &at->entry);
    return at->glanced ? 0 : client_getattr(client, ino, &at->entry.attr);
}

/* `rest` is what follows the name in its path. */
static int step(struct client *client, const struct client_credentials *who, struct span name,
                struct span rest, struct position *at)
{
    uint64_t directory = at->entry.attr.stat.st_ino;
    int error = access_check(client, who, &at->entry.attr.stat, X_OK);
    if (error || is_dot(name))
        return error;
    if (span_equal(name, span_of_text("..")))
        return directory == client_root(client) ? 0 : go_to(client, at->entry.attr.parent, at);
    if (name.size > NAME_BYTES_MAX)
        return -ENAMETOOLONG;
    if (rest.size && client_knowledge(client, directory, name) == NAME_MAY_BRANCH)
        client_look_ahead(client, directory, span_of(name.data, name.size + rest.size));
    at->glanced = client_glance(client, directory, name, &at->entry);
    return at->glanced ? 0 : client_lookup(client, directory, name, &at->entry);
}

/* Puts the symlink's target before the rest of the path, which then lives in *storage. */
static int splice_target(struct client *client, uint64_t symlink, struct span *rest,
                         GBytes **storage)
{
    GBytes *target;
    int error = client_readlink(client, symlink, &target);
    if (error)
        return error;
    GByteArray *joined = g_bytes_unref_to_array(target);
    g_byte_array_append(joined, rest->data, (guint)rest->size);
    g_bytes_unref(*storage);
    *storage = g_byte_array_free_to_bytes(joined);
    *rest = span_of_bytes(*storage);
    return rest->size ? 0 : -ENOENT;
}

static int walk_once(struct client *client, const struct client_credentials *who, struct span rest,
                     bool follow, struct position *at)
{
    g_autoptr(GBytes) storage = NULL;
    const struct stat *found = &at->entry.attr.stat;
    unsigned symlinks = 0;
    int error = go_to(client, client_root(client), at);
    while (!error && rest.size) {
        if (!S_ISDIR(found->st_mode))
            return -ENOTDIR;
        struct span name = path_take_name(&rest);
        if (!name.size)
            break;
        struct position directory = *at;
        error = step(client, who, name, rest, at);
        if (error || !S_ISLNK(found->st_mode) || (!rest.size && !follow))
            continue;

        if (++symlinks > WALK_SYMLINKS_MAX)
            return -ELOOP;
        error = splice_target(client, found->st_ino, &rest, &storage);
        *at = directory;
        if (!error && rest.data[0] == '/')
            error = go_to(client, client_root(client), at);
    }
    return error;
}

enum { WALK_FOLLOW = 1, WALK_WITH_TIMES = 2 };

static int walk(struct client *client, const struct client_credentials *who, struct span path,
                int flags, struct client_entry *out)
{
    int error = path_check(path);
    if (error)
        return error;
    struct position at = {0};
    error = -ESTALE;
    for (int tries = 0; error == -ESTALE && tries < STALE_TRIES; tries++) {
        error = walk_once(client, who, path, flags & WALK_FOLLOW, &at);
        if (!error && at.glanced && flags & WALK_WITH_TIMES)
            error = client_getattr(client, at.entry.attr.stat.st_ino, &at.entry.attr);
    }
    *out = at.entry;
    return error;
}

int client_resolve(struct client *client, const struct client_credentials *who, struct span path,
                   bool follow, struct client_entry *out)
{
    return walk(client, who, path, WALK_WITH_TIMES | (follow ? WALK_FOLLOW : 0), out);
}

int path_find_readable(struct client *client, const struct client_credentials *who,
                       struct span path, bool is_directory, uint64_t *ino)
{
    struct client_entry entry;
    const struct stat *stat = &entry.attr.stat;
    int error = walk(client, who, path, WALK_FOLLOW, &entry);
    if (error)
        return error;
    if (is_directory && !S_ISDIR(stat->st_mode))
        return -ENOTDIR;
    *ino = stat->st_ino;
    error = access_check(client, who, stat, R_OK);
    if (error || is_directory || S_ISREG(stat->st_mode))
        return error;
    return S_ISDIR(stat->st_mode) ? -EISDIR : -EINVAL;
}

int client_resolve_directory(struct client *client, const struct client_credentials *who,
                             struct span path, struct client_directory *out)
{
    struct client_entry entry;
    const struct stat *found = &entry.attr.stat;
    int error = walk(client, who, path, WALK_FOLLOW, &entry);
    if (error)
        return error;
    *out = (struct client_directory){found->st_ino, found->st_mode, found->st_uid, found->st_gid};
    out->plainly_writable = access_is_plain(who, found, W_OK);
    return S_ISDIR(found->st_mode) ? access_check(client, who, found, X_OK) : -ENOTDIR;
}
