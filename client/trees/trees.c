#include "client/trees/trees.h"

#include "client/session/session.h"

#define PAUSE_NS MILLISECONDS(50)
#define PROBE_NS SECONDS(1)
#define ASKERS 32

int trees_call(struct client *client, const struct rpc_method *method, uint32_t partition,
               const void *body, void *out)
{
    uint64_t deadline_ns = session_deadline(client);
    for (uint64_t pause_ns = PAUSE_NS;; pause_ns = MIN(2 * pause_ns, SECONDS(2))) {
        g_auto(rpc_reply) reply = {0};
        int error =
            session_ask(client->router, client->generation, method, partition, body, &reply);
        if (!error && out)
            *(void **)out = g_steal_pointer(&reply.body);
        if (error != -EAGAIN)
            return error;
        error =
            env_now(client->env) < deadline_ns ? fiber_sleep(client->env, pause_ns) : -ETIMEDOUT;
        if (error)
            return error;
    }
}

int trees_get_inode(struct client *client, uint64_t ino, Pb__Inode **out)
{
    Pb__GetAttrRequest request = PB__GET_ATTR_REQUEST__INIT;
    request.ino = ino;
    autofree_message(Pb__Attr) attr = NULL;
    int error = trees_call(client, &method_getattr, id_partition(ino), &request, &attr);
    if (error || !attr->inode)
        return error ? error : -EPROTO;
    *out = g_steal_pointer(&attr->inode);
    return 0;
}

int trees_is_root(struct client *client, uint64_t ino, bool *out)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    *out = !error && view.inode->tree == ino;
    return error;
}

/* ---- Making a tree ---- */

struct roll_call {
    struct client *client;
    uint32_t next, count;
    int error;
};

static void ask_partitions(void *argument)
{
    struct roll_call *call = argument;
    while (call->next < call->count && !call->error) {
        int error = trees_call(call->client, &method_joined, call->next++, NULL, NULL);
        call->error = call->error ? call->error : error;
    }
}

/* A task passes from partition to partition, so it might slip past one roll call. A snapshot
 * looks for itself, at one moment. */
static int await_joined(struct client *client)
{
    for (int quiet = 0; quiet < 2;) {
        struct roll_call call = {client, .count = router_map(client->router)->pb->n_partitions};
        session_run_fibers(client, ASKERS, ask_partitions, &call);
        quiet = call.error ? 0 : quiet + 1;
        int error = call.error == -ERR_JOINING ? fiber_sleep(client->env, PAUSE_NS) : call.error;
        if (error)
            return error;
    }
    return 0;
}

int client_tree_create(struct client *client, uint64_t ino)
{
    Pb__InodeId request = PB__INODE_ID__INIT;
    request.ino = ino;
    int error = trees_call(client, &method_create_tree, id_partition(ino), &request, NULL);
    return error ? error : await_joined(client);
}

/* ---- Snapshots ---- */

static Pb__Snapshot name_snapshot(uint64_t tree, struct span name, bool backup)
{
    Pb__Snapshot snapshot = PB__SNAPSHOT__INIT;
    snapshot.tree = tree;
    snapshot.name = field_of_span(name);
    snapshot.backup = backup;
    return snapshot;
}

int snapshot_take(struct client *client, uint64_t tree, struct span name, bool backup,
                  Pb__Snapshot **out)
{
    Pb__Snapshot request = name_snapshot(tree, name, backup);
    request.nonce = env_random(client->env) | 1;
    for (;;) {
        int error = trees_call(client, &method_take_snapshot, CATALOG_PARTITION, &request, out);
        if (error != -EBUSY || (error = await_joined(client)))
            return error;
    }
}

int snapshot_delete(struct client *client, uint64_t tree, struct span name, bool backup)
{
    Pb__Snapshot request = name_snapshot(tree, name, backup);
    return trees_call(client, &method_delete_snapshot, CATALOG_PARTITION, &request, NULL);
}

static int await_revert(struct client *client, Pb__Revert *request, Pb__Revert **out)
{
    request->nonce = env_random(client->env) | 1;
    request->generation = 0;
    for (;;) {
        autofree_message(Pb__Revert) state = NULL;
        int error = trees_call(client, &method_revert, CATALOG_PARTITION, request, &state);
        if (!error && state->stage >= PB__REVERT__STAGE__FINISHED) {
            *out = g_steal_pointer(&state);
            return 0;
        }
        if (error || (error = fiber_sleep(client->env, PAUSE_NS)))
            return error;
        request->generation = state->generation;
    }
}

/* The router would wait for such a server until it is upgraded. Any other refuses a request that
 * has no route, before it does anything. */
static bool a_server_is_too_old(struct client *client, const Pb__Revert *request)
{
    if (!router_map(client->router))
        return false;
    g_autoptr(cluster_map) map = map_ref(router_map(client->router));
    struct rpc_request probe = {&method_revert, request};
    for (size_t i = 0; i < map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = map->pb->metaservers[i];
        if (!server->up || server->witness)
            continue;
        link_id link = rpc_dial(client->rpc, server->address, method_revert.lane);
        if (rpc_call(client->rpc, link, &probe, PROBE_NS, NULL) == -ERR_UNKNOWN_METHOD)
            return true;
    }
    return false;
}

int snapshot_revert(struct client *client, const struct client_credentials *who, uint64_t tree,
                    struct span name, struct span keep_as, Pb__Revert **out)
{
    Pb__Expirer caller = PB__EXPIRER__INIT;
    caller.uid = who->uid;
    caller.gid = who->gid;
    caller.groups = (uint32_t *)who->groups;
    caller.n_groups = who->group_count;
    caller.powers = (Pb__Powers *)who->powers;
    Pb__Revert request = PB__REVERT__INIT;
    request.tree = tree;
    request.name = field_of_span(name);
    request.keep_as = field_of_span(keep_as);
    request.caller = &caller;
    if (a_server_is_too_old(client, &request))
        return -EOPNOTSUPP;
    uint64_t deadline_ns = session_deadline(client);
    for (;;) {
        int error = await_revert(client, &request, out);
        if (error || (*out)->error != EAGAIN || env_now(client->env) >= deadline_ns)
            return error;
        g_clear_pointer(out, message_free);
        if ((error = fiber_sleep(client->env, SECONDS(1))))
            return error;
    }
}

int snapshots_list(struct client *client, uint64_t tree, Pb__SnapshotList **out)
{
    Pb__InodeId request = PB__INODE_ID__INIT;
    request.ino = tree;
    return trees_call(client, &method_snapshots, CATALOG_PARTITION, &request, out);
}

int snapshot_find(struct client *client, uint64_t tree, struct span name, uint32_t *generation)
{
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = snapshots_list(client, tree, &list);
    for (size_t i = 0; !error && i < list->n_snapshots; i++) {
        if (span_equal(span_of_field(list->snapshots[i]->name), name)) {
            *generation = list->snapshots[i]->generation;
            return 0;
        }
    }
    return error ? error : -ENOENT;
}
