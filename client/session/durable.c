#include "client/session/session.h"

#include "format/content.h"

#define SYNCS_AT_ONCE 64

/* A partition that was changed since this client last synced it. */
struct change {
    uint64_t partition; /* first, as the key of its table */
    uint64_t ino, serial;
};

struct durable {
    GHashTable *changes;
    uint64_t last_serial;
    enum client_synchrony synchrony;
};

struct durable *durable_create(void)
{
    struct durable *durable = g_new0(struct durable, 1);
    durable->changes = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    return durable;
}

void durable_destroy(struct durable *durable)
{
    g_hash_table_destroy(durable->changes);
    g_free(durable);
}

void client_set_synchrony(struct client *client, enum client_synchrony synchrony)
{
    client->durable->synchrony = synchrony;
}

/* Syncs the inode's partition, with the data of that file or of all files there. */
static int sync_at(struct client *client, uint64_t ino, bool whole_partition)
{
    Pb__SettleFileRequest request = PB__SETTLE_FILE_REQUEST__INIT;
    request.ino = ino;
    request.fsync = true;
    request.whole_partition = whole_partition;
    uint64_t deadline_ns = session_deadline(client);
    int error;
    do {
        error = session_call(client, &(struct session_request){&method_settle_file, ino, &request},
                             NULL);
    } while (error == -EAGAIN && (error = session_pause(client, deadline_ns)) == 0);
    if (error != -ESTALE)
        return error;
    return whole_partition ? 0 : sync_at(client, ino, true); /* the inode is gone */
}

/* Commits are left out: a synchronous write asks for an fsync by itself. */
static bool must_be_synced(const struct rpc_method *method, enum client_synchrony synchrony)
{
    if (method == &method_create || method == &method_link || method == &method_remove ||
        method == &method_rename)
        return synchrony != CLIENT_SYNC_ON_REQUEST;
    return synchrony == CLIENT_SYNC_ALL && method != &method_commit;
}

int durable_after_call(struct client *client, const struct rpc_method *method, uint64_t ino,
                       int result)
{
    if (!method->once || method == &method_allocate)
        return result;
    client = client->live;
    struct durable *durable = client->durable;
    uint64_t partition = id_partition(ino);
    struct change *change = g_hash_table_lookup(durable->changes, &partition);
    if (!change) {
        change = g_memdup2(&(struct change){partition}, sizeof *change);
        g_hash_table_add(durable->changes, change);
    }
    change->ino = ino;
    change->serial = ++durable->last_serial;
    return !result && must_be_synced(method, durable->synchrony) ? sync_at(client, ino, false)
                                                                 : result;
}

struct syncing {
    struct client *client;
    GArray *left; /* of struct change */
    int error;
};

static void sync_changes(void *argument)
{
    struct syncing *syncing = argument;
    GHashTable *changes = syncing->client->durable->changes;
    while (syncing->left->len) {
        struct change change = g_array_index(syncing->left, struct change, syncing->left->len - 1);
        g_array_set_size(syncing->left, syncing->left->len - 1);
        int error = sync_at(syncing->client, change.ino, true);
        const struct change *latest = g_hash_table_lookup(changes, &change);
        if (error)
            syncing->error = error;
        else if (latest && latest->serial == change.serial)
            g_hash_table_remove(changes, &change);
    }
}

int durable_sync_all(struct client *client)
{
    g_autoptr(GArray) left = g_array_new(FALSE, FALSE, sizeof(struct change));
    GHashTableIter each;
    g_hash_table_iter_init(&each, client->durable->changes);
    for (void *change; g_hash_table_iter_next(&each, &change, NULL);)
        g_array_append_vals(left, change, 1);

    struct syncing syncing = {client, left};
    session_run_fibers(client, MIN(left->len, SYNCS_AT_ONCE), sync_changes, &syncing);
    return syncing.error;
}
