#include <errno.h>

#include "base/log.h"
#include "chunkserver/parts.h"
#include "format/trees.h"
#include "ring/restore.h"

#define KEY_LIST_FILE "keys" /* a sealed Roster */
#define RETRY_NS SECONDS(60)

struct key_list {
    struct chunkserver *server;
    Pb__Roster **kept; /* for each disk; NULL if it has none */
    bool behind, saving;
    struct waitq changed;
};

static Pb__Roster *load(struct disk *disk)
{
    g_autofree char *path = disk_path(disk, KEY_LIST_FILE);
    g_autoptr(GBytes) content = NULL;
    struct span packed;
    if (disk->failure || env_load(disk->env, path, &content) != 0 ||
        !message_unseal(span_of_bytes(content), &packed))
        return NULL;
    return message_unpack(&pb__roster__descriptor, packed);
}

static int save(struct disk *disk, const Pb__Roster *record)
{
    g_autoptr(GBytes) sealed = message_seal(record);
    g_autofree char *path = disk_path(disk, KEY_LIST_FILE);
    int error = env_save(disk->env, path, span_of_bytes(sealed));
    if (error && error != -ECANCELED)
        log_warning(disk->env, "cannot write %s: %s", path, error_text(error));
    return error;
}

static bool is_outdated(const Pb__Roster *kept, const Pb__Roster *now)
{
    if (!kept || kept->founding != now->founding)
        return true;
    return kept->map_version < now->map_version &&
           (kept->n_keys != now->n_keys ||
            (now->n_keys && memcmp(kept->keys, now->keys, now->n_keys * sizeof *now->keys) != 0));
}

/* A map into which a backup is being loaded does not have its keys yet. Says whether all is saved.
 */
static bool update(struct key_list *key_list)
{
    struct chunkserver *server = key_list->server;
    const struct map *map = router_map(server->router);
    if (!chunkserver_belongs(server) || map_is_loading(map))
        return true;
    Pb__Roster now = PB__ROSTER__INIT;
    now.founding = map->pb->founding;
    now.map_version = map->pb->version;
    g_autofree uint64_t *keys = now.keys = g_new(uint64_t, map->pb->n_keys + 1);
    for (; now.n_keys < map->pb->n_keys; now.n_keys++)
        keys[now.n_keys] = map->pb->keys[now.n_keys]->id;

    bool saved = true;
    for (guint i = 0; i < server->store->disks->len; i++) {
        struct disk *disk = server->store->disks->pdata[i];
        if (disk->failure || !is_outdated(key_list->kept[i], &now))
            continue;
        if (disk_stuck(disk) || save(disk, &now) != 0) {
            saved = false;
            continue;
        }
        message_free(key_list->kept[i]);
        key_list->kept[i] = message_copy(&now);
    }
    return saved;
}

static void keep(void *argument)
{
    struct key_list *key_list = argument;
    struct env *env = key_list->server->env;
    for (guint i = 0; i < key_list->server->store->disks->len; i++)
        key_list->kept[i] = load(key_list->server->store->disks->pdata[i]);
    while (!env_stopping(env)) {
        key_list->behind = false;
        key_list->saving = true;
        uint64_t retry_ns = update(key_list) ? NEVER : env_after(env, RETRY_NS);
        key_list->saving = false;
        waitq_wake_all(&key_list->changed);
        if (!key_list->behind)
            waitq_wait(env, &key_list->changed, retry_ns);
    }
}

static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct key_list *key_list = context;
    key_list->behind = true;
    waitq_wake_all(&key_list->changed);
}

static int serve_key_lists(void *context, struct rpc_call *call)
{
    struct key_list *key_list = context;
    while (key_list->behind || key_list->saving) {
        int error = waitq_wait(key_list->server->env, &key_list->changed, NEVER);
        if (error)
            return error;
    }
    guint disks = key_list->server->store->disks->len;
    Pb__Rosters reply = PB__ROSTERS__INIT;
    g_autofree Pb__Roster **list = reply.rosters = g_new(Pb__Roster *, disks);
    for (guint i = 0; i < disks; i++)
        if (key_list->kept[i])
            list[reply.n_rosters++] = key_list->kept[i];
    return rpc_respond(call, &reply, NULL);
}

struct key_list *key_list_start(struct chunkserver *server)
{
    struct key_list *key_list = g_new(struct key_list, 1);
    *key_list = (struct key_list){server, g_new0(Pb__Roster *, server->store->disks->len), true};
    router_watch(server->router, follow_map, key_list);
    rpc_serve(server->rpc, &method_rosters, serve_key_lists, key_list);
    fiber_spawn(server->env, keep, key_list);
    return key_list;
}

void key_list_destroy(struct key_list *key_list)
{
    for (guint i = 0; i < key_list->server->store->disks->len; i++)
        message_free(key_list->kept[i]);
    g_free(key_list->kept);
    g_free(key_list);
}
