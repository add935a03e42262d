/* sync.c: puts the mount's changes on disk when its options or its end ask for that. */
#include <mntent.h>
#include <poll.h>

#include "base/log.h"
#include "fuse/unmount/unmount.h"

#define LOOK_GAP_NS MILLISECONDS(100)
#define OUTAGE_NS SECONDS(4)     /* longer than a failover */
#define PATIENCE_NS SECONDS(120) /* for a server that stays away while others serve */

static enum client_synchrony synchrony_of(const struct mntent *entry)
{
    if (hasmntopt(entry, "sync"))
        return CLIENT_SYNC_ALL;
    return hasmntopt(entry, "dirsync") ? CLIENT_SYNC_NAMES : CLIENT_SYNC_ON_REQUEST;
}

void sync_follow_options(struct mount *mount, bool afresh)
{
    if (!mount->table)
        return;
    struct pollfd change = {fileno(mount->table), POLLPRI};
    if ((poll(&change, 1, 0) <= 0 && !afresh) || fseek(mount->table, 0, SEEK_SET) != 0)
        return;
    for (const struct mntent *entry; (entry = getmntent(mount->table));)
        if (g_str_equal(entry->mnt_dir, mount->path) && g_str_equal(entry->mnt_type, "fuse.rfs"))
            client_set_synchrony(mount->client, synchrony_of(entry));
}

struct syncing {
    struct client *client;
    int result;
};

static void sync_client(void *argument)
{
    struct syncing *syncing = argument;
    syncing->result = client_sync(syncing->client);
}

int sync_all(struct mount *mount)
{
    struct syncing syncing = {mount->client};
    struct fiber_group group = {0};
    fiber_group_spawn(mount->env, &group, sync_client, &syncing);
    uint64_t served_ns = env_now(mount->env), end_ns = served_ns + PATIENCE_NS;
    while (group.members.length && env_now(mount->env) < MIN(end_ns, served_ns + OUTAGE_NS) &&
           waitq_wait(mount->env, &group.done, env_after(mount->env, LOOK_GAP_NS)) == -ETIMEDOUT) {
        if (client_is_served(mount->client))
            served_ns = env_now(mount->env);
    }
    fiber_group_interrupt(&group);
    fiber_group_join(mount->env, &group);
    if (syncing.result < 0)
        log_warning(
            mount->env, "the servers did not confirm that the changes on %s are on disk: %s",
            mount->path, error_text(syncing.result == -EINTR ? -ETIMEDOUT : syncing.result));
    return syncing.result;
}
