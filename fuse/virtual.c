#include "fuse/virtual.h"

#include <inttypes.h>

#include "client/copies/copies.h"
#include "client/sum/sum.h"
#include "client/trees/trees.h"
#include "format/limits.h"
#include "fuse/caller.h"
#include "fuse/concat.h"
#include "fuse/locations.h"
#include "rpc/router.h"

#define MARKS_MAX 4096
#define MARK_LIFE_NS                                                                               \
    SECONDS(3600) /* for threads that died; one that lives may wait out an outage */

struct mark {
    uint64_t thread; /* first, as the key of its table */
    uint64_t until_ns;
};

/* ---- Marks ---- */

/* With the user in it, a thread's id that is used again passes no mark to somebody else. */
static uint64_t thread_of(fuse_req_t request)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    return (uint64_t)context->uid << 32 | (uint32_t)context->pid;
}

GHashTable *virtual_marks_create(void)
{
    return g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
}

static gboolean has_expired(void *key, void *mark, void *env)
{
    return ((struct mark *)mark)->until_ns <= env_now(env);
}

bool virtual_is_marked(fuse_req_t request)
{
    struct mount *mount = mount_of(request);
    uint64_t thread = thread_of(request);
    struct mark *mark = g_hash_table_lookup(mount->marks, &thread);
    return mark && !has_expired(NULL, mark, mount->env);
}

void virtual_unmark(fuse_req_t request)
{
    uint64_t thread = thread_of(request);
    g_hash_table_remove(mount_of(request)->marks, &thread);
}

static int add_mark(fuse_req_t request)
{
    struct mount *mount = mount_of(request);
    if (fuse_req_ctx(request)->pid == 0)
        return -ESRCH; /* from a pid namespace that we cannot see into */
    virtual_unmark(request);
    if (g_hash_table_size(mount->marks) >= MARKS_MAX &&
        g_hash_table_foreach_remove(mount->marks, has_expired, mount->env) == 0)
        return -ENOBUFS;
    struct mark mark = {thread_of(request), env_after(mount->env, MARK_LIFE_NS)};
    g_hash_table_add(mount->marks, g_memdup2(&mark, sizeof mark));
    return 0;
}

/* ---- The attributes ---- */

static unsigned count_chunkservers(const struct map *map)
{
    unsigned count = 0;
    for (size_t i = 0; i < map->pb->n_chunkservers; i++)
        count += !map->pb->chunkservers[i]->out &&
                 map->pb->chunkservers[i]->mode != PB__CHUNKSERVER_MODE__DRAINING;
    return count;
}

/* Gives the number in force, whether or not it is the cluster's default. */
static int describe_copies(struct client *client, uint64_t ino, GString *text)
{
    g_autoptr(GBytes) value = NULL;
    int result = copies_getxattr(client, ino, COPIES_XATTR, &value);
    struct span bytes = span_of_bytes(value);
    g_string_append_len(text, (const char *)bytes.data, (gssize)bytes.size);
    g_string_replace(text, "default ", "", 1);
    return result;
}

/* `length` is NULL for the whole file. */
static int describe_sum(struct client *client, uint64_t ino, const char *length, GString *text)
{
    uint64_t bytes = SUM_WHOLE_FILE, sum = 0;
    if (length && !g_ascii_string_to_unsigned(length, 10, 0, FILE_BYTES_MAX, &bytes, NULL))
        return -EINVAL;
    int result = client_sum(client, ino, bytes, &sum);
    g_string_printf(text, "%016" PRIx64, sum);
    return result;
}

static int describe_tree(struct client *client, uint64_t ino, GString *text)
{
    autofree_message(Pb__Inode) inode = NULL;
    int result = trees_get_inode(client, ino, &inode);
    g_string_append(text, "1");
    return result == 0 && inode->tree != ino ? -ENODATA : result;
}

static int make_tree(struct client *client, const struct client_credentials *who, uint64_t ino,
                     struct span value)
{
    Pb__ControlRequest body = PB__CONTROL_REQUEST__INIT;
    body.verb = PB__CONTROL_REQUEST__VERB__CREATE_TREE;
    autofree_message(Pb__ControlReply) reply = NULL;
    return span_equal(value, span_of_text("1")) ? trees_control(client, who, ino, &body, &reply)
                                                : -EINVAL;
}

int virtual_get(fuse_req_t request, uint64_t ino, const char *name, GBytes **out)
{
    struct client *client = mount_of(request)->client;
    const struct map *map = router_map(client_router(client));
    GString *text = g_string_new(NULL);
    int result = 0;
    if (g_str_equal(name, "cluster"))
        g_string_printf(text, "%016" PRIx64, map->pb->cluster_id);
    else if (g_str_equal(name, "chunkservers"))
        g_string_printf(text, "%u", count_chunkservers(map));
    else if (g_str_equal(name, "tree"))
        result = describe_tree(client, ino, text);
    else if (mount_of(request)->is_view &&
             (g_str_equal(name, "copies") || g_str_has_prefix(name, "locations.")))
        result = -EOPNOTSUPP; /* they would be the live file's */
    else if (g_str_equal(name, "copies"))
        result = describe_copies(client, ino, text);
    else if (g_str_has_prefix(name, "locations."))
        result = locations_describe(client, ino, strchr(name, '.') + 1, text);
    else if (g_str_equal(name, "sum"))
        result = describe_sum(client, ino, NULL, text);
    else if (g_str_has_prefix(name, "sum."))
        result = describe_sum(client, ino, strchr(name, '.') + 1, text);
    else if (g_str_equal(name, "ticket"))
        result = concat_give_ticket(request, ino, text);
    else if (g_str_equal(name, "noreplace"))
        result = add_mark(request);
    else if (g_str_equal(name, "replace"))
        virtual_unmark(request);
    else
        result = -ENODATA;
    *out = g_string_free_to_bytes(text);
    return result;
}

int virtual_set(fuse_req_t request, uint64_t ino, const char *name, struct span value)
{
    if (mount_of(request)->is_view)
        return -EOPNOTSUPP;
    if (g_str_equal(name, "append"))
        return concat_append(request, ino, value);
    struct client *client = mount_of(request)->client;
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    if (g_str_equal(name, "tree"))
        return make_tree(client, &it.who, ino, value);
    if (g_str_equal(name, "copies"))
        return copies_setxattr(client, &it.who, ino, COPIES_XATTR, value);
    return -EPERM;
}
