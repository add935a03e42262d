#include "chunkserver/roster.h"

#include <errno.h>

#include "base/checksum.h"
#include "base/log.h"
#include "chunkserver/store/depot.h"
#include "format/trees.h"
#include "ring/restore.h"

#define ROSTER_FILE "keys" /* eight bytes of XXH3, and a Roster */
#define CHECKSUM_BYTES 8
#define RETRY_NS SECONDS(60)

struct roster {
    struct chunkserver *server;
    Pb__Roster **kept; /* for each disk; NULL if it has none */
    bool behind, saving;
    struct waitq changed;
};

static Pb__Roster *decode(struct span all)
{
    if (all.size < CHECKSUM_BYTES)
        return NULL;
    struct span body = span_of(all.data + CHECKSUM_BYTES, all.size - CHECKSUM_BYTES);
    return get_big_endian(all.data, CHECKSUM_BYTES) == checksum(body.data, body.size)
               ? message_unpack(&pb__roster__descriptor, body)
               : NULL;
}

static Pb__Roster *load(struct disk *disk)
{
    g_autofree char *path = disk_path(disk, ROSTER_FILE);
    g_autoptr(GBytes) content = NULL;
    if (disk->failure || env_load(disk->env, path, &content) != 0)
        return NULL;
    return decode(span_of_bytes(content));
}

static int save(struct disk *disk, const Pb__Roster *record)
{
    size_t size = pb__roster__get_packed_size(record);
    g_autofree uint8_t *bytes = g_malloc(CHECKSUM_BYTES + size);
    pb__roster__pack(record, bytes + CHECKSUM_BYTES);
    put_big_endian(bytes, checksum(bytes + CHECKSUM_BYTES, size), CHECKSUM_BYTES);
    g_autofree char *path = disk_path(disk, ROSTER_FILE);
    int error = env_save(disk->env, path, span_of(bytes, CHECKSUM_BYTES + size));
    if (error && error != -ECANCELED)
        log_warning(disk->env, "cannot write %s: %s", path, g_strerror(-error));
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
static bool update(struct roster *roster)
{
    struct chunkserver *server = roster->server;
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
    for (guint i = 0; i < server->depot->disks->len; i++) {
        struct disk *disk = server->depot->disks->pdata[i];
        if (disk->failure || !is_outdated(roster->kept[i], &now))
            continue;
        if (disk_stuck(disk) || save(disk, &now) != 0) {
            saved = false;
            continue;
        }
        message_free(roster->kept[i]);
        roster->kept[i] = message_copy(&now);
    }
    return saved;
}

static void keep(void *argument)
{
    struct roster *roster = argument;
    struct env *env = roster->server->env;
    for (guint i = 0; i < roster->server->depot->disks->len; i++)
        roster->kept[i] = load(roster->server->depot->disks->pdata[i]);
    while (!env_stopping(env)) {
        roster->behind = false;
        roster->saving = true;
        uint64_t retry_ns = update(roster) ? NEVER : env_after(env, RETRY_NS);
        roster->saving = false;
        waitq_wake_all(&roster->changed);
        if (!roster->behind)
            waitq_wait(env, &roster->changed, retry_ns);
    }
}

static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct roster *roster = context;
    roster->behind = true;
    waitq_wake_all(&roster->changed);
}

static int serve_rosters(void *context, struct rpc_call *call)
{
    struct roster *roster = context;
    while (roster->behind || roster->saving) {
        int error = waitq_wait(roster->server->env, &roster->changed, NEVER);
        if (error)
            return error;
    }
    guint disks = roster->server->depot->disks->len;
    Pb__Rosters reply = PB__ROSTERS__INIT;
    g_autofree Pb__Roster **list = reply.rosters = g_new(Pb__Roster *, disks);
    for (guint i = 0; i < disks; i++)
        if (roster->kept[i])
            list[reply.n_rosters++] = roster->kept[i];
    return rpc_respond(call, &reply, NULL);
}

struct roster *roster_start(struct chunkserver *server)
{
    struct roster *roster = g_new(struct roster, 1);
    *roster = (struct roster){server, g_new0(Pb__Roster *, server->depot->disks->len), true};
    router_watch(server->router, follow_map, roster);
    rpc_serve(server->rpc, &method_rosters, serve_rosters, roster);
    fiber_spawn(server->env, keep, roster);
    return roster;
}

void roster_destroy(struct roster *roster)
{
    for (guint i = 0; i < roster->server->depot->disks->len; i++)
        message_free(roster->kept[i]);
    g_free(roster->kept);
    g_free(roster);
}
