#include "client/path/resolve.h"

#include <errno.h>
#include <unistd.h>

#include "client/path/access.h"
#include "wire/ids.h"
#include "wire/limits.h"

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

static int go_to(struct client *client, uint64_t ino, struct client_entry *at)
{
    at->valid_until_ns = 0;
    return client_getattr(client, ino, &at->attr);
}

static int step(struct client *client, const struct client_credentials *who, struct span name,
                struct client_entry *at)
{
    uint64_t directory = at->attr.stat.st_ino;
    int error = access_check(client, who, &at->attr.stat, X_OK);
    if (error || span_equal(name, span_of_text(".")))
        return error;
    if (span_equal(name, span_of_text("..")))
        return directory == ROOT_INO ? 0 : go_to(client, at->attr.parent, at);
    return name.size > NAME_BYTES_MAX ? -ENAMETOOLONG : client_lookup(client, directory, name, at);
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

static int walk(struct client *client, const struct client_credentials *who, struct span rest,
                bool follow, struct client_entry *at)
{
    g_autoptr(GBytes) storage = NULL;
    unsigned symlinks = 0;
    int error = go_to(client, ROOT_INO, at);
    while (!error && rest.size) {
        if (!S_ISDIR(at->attr.stat.st_mode))
            return -ENOTDIR;
        struct span name = path_take_name(&rest);
        if (!name.size)
            break;
        struct client_entry directory = *at;
        error = step(client, who, name, at);
        if (error || !S_ISLNK(at->attr.stat.st_mode) || (!rest.size && !follow))
            continue;

        if (++symlinks > WALK_SYMLINKS_MAX)
            return -ELOOP;
        error = splice_target(client, at->attr.stat.st_ino, &rest, &storage);
        *at = directory;
        if (!error && rest.data[0] == '/')
            error = go_to(client, ROOT_INO, at);
    }
    return error;
}

int client_resolve(struct client *client, const struct client_credentials *who, struct span path,
                   bool follow, struct client_entry *out)
{
    int error = path_check(path);
    if (error)
        return error;
    error = -ESTALE;
    for (int tries = 0; error == -ESTALE && tries < STALE_TRIES; tries++)
        error = walk(client, who, path, follow, out);
    return error;
}
