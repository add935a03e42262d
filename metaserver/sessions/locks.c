/*
 * locks.c: flock and byte-range locks, as replicated records.
 *
 * No request waits here. A refused one leaves a ticket in the queue, and its client is called when
 * its turn comes. It also asks again by itself, which builds the queue anew after a failover.
 */
#include <errno.h>

#include "metaserver/namespace/op.h"
#include "metaserver/sessions/internal.h"
#include "metaserver/sessions/lock_queue.h"

#define TICKET_NS (3 * LOCK_RETRY_NS)
#define TIDY_GAP_NS MILLISECONDS(500)
#define SWEPT_PER_OP 256
#define LISTED_BYTES_MAX (4 * MIB)

struct locks {
    struct sessions *sessions;
    struct metaserver *server;
    struct lock_queue *queue;
    GTree *partitions; /* the set of those that may have locks */
    bool sweep_wanted, tidying;
};

static void start_tidying(struct locks *locks);

static struct partition *served_partition(struct locks *locks, uint32_t index)
{
    struct partition *partition = replication_partition(locks->server->replication, index);
    return partition && partition_term(partition) ? partition : NULL;
}

/* Moves the sets of dead clients past the table's end, and returns how many it had before. */
static size_t hide_dead(struct locks *locks, Pb__LockTable *table)
{
    size_t count = table->n_sets;
    for (size_t i = count; i-- > 0;) {
        Pb__LockSet *set = table->sets[i];
        if (session_life_is_over(locks->sessions, set->client, set->life)) {
            table->sets[i] = table->sets[--table->n_sets];
            table->sets[table->n_sets] = set;
        }
    }
    return count;
}

/* ---- Within an op ---- */

/* Gives the locks of live clients, with room for one more set. */
static int load_table(struct op *op, uint64_t ino, Pb__LockTable *out)
{
    if (id_partition(ino) != op->partition)
        return -ESTALE;
    struct key key = key_record(KEY_LOCKS, ino);
    Pb__LockTable *stored = NULL;
    int error = op_get_message(op, &key, &pb__lock_table__descriptor, &stored);
    if (error && error != -ENOENT)
        return error;

    pb__lock_table__init(out);
    size_t count = error ? 0 : stored->n_sets;
    out->sets = op_alloc(op, (count + 1) * sizeof(Pb__LockSet *));
    for (size_t i = 0; i < count; i++)
        out->sets[out->n_sets++] = stored->sets[i];
    hide_dead(op->server->sessions->locks, out);
    return 0;
}

static void save_table(struct op *op, uint64_t ino, const Pb__LockTable *table)
{
    struct key key = key_record(KEY_LOCKS, ino);
    if (table->n_sets)
        op_put_message(op, &key, table);
    else
        op_delete(op, &key);
}

int locks_check_held(struct op *op, uint64_t ino)
{
    Pb__LockTable table;
    int error = load_table(op, ino, &table);
    if (error)
        return error;
    for (size_t i = 0; i < table.n_sets; i++)
        if (table.sets[i]->client == op->route->client)
            return 0;
    return -ENOLCK;
}

static int test_locks(struct op *op, const void *body)
{
    const Pb__TestLocksRequest *request = body;
    if (!lock_set_is_valid(request->set))
        return -EINVAL;
    Pb__LockTable table;
    int error = load_table(op, request->ino, &table);
    if (error)
        return error;

    const Pb__LockSet *held = lock_table_conflict(&table, request->set);
    if (held) {
        Pb__LockRange *range = lock_set_conflict(held, request->set);
        Pb__LockSet reply = *held;
        reply.ranges = &range;
        reply.n_ranges = 1;
        op_reply(op, &reply);
    }
    return 0;
}

/* ---- Setting ---- */

static void call_ticket(void *context, const Pb__LockTicket *ticket)
{
    session_notify(context, ticket->client, &method_call_ticket, ticket);
}

static void call_next(struct locks *locks, uint64_t ino)
{
    struct partition *partition = served_partition(locks, id_partition(ino));
    if (!partition || !lock_queue_has(locks->queue, ino))
        return;
    struct key key = key_record(KEY_LOCKS, ino);
    g_autoptr(GBytes) packed = NULL;
    int error = partition_get(partition, key_span(&key), &packed);
    autofree_message(Pb__LockTable) table =
        message_unpack(&pb__lock_table__descriptor, span_of_bytes(packed));
    if (!table || (error && error != -ENOENT))
        return;
    size_t count = hide_dead(locks, table);
    lock_queue_call(locks->queue, ino, table, call_ticket, locks->sessions);
    table->n_sets = count;
}

struct grant {
    struct locks *locks;
    Pb__LockTicket ticket;
};

static void note_grant(void *argument)
{
    const struct grant *grant = argument;
    lock_queue_leave(grant->locks->queue, &grant->ticket);
    g_tree_insert(grant->locks->partitions, GUINT_TO_POINTER(id_partition(grant->ticket.ino)),
                  NULL);
}

static int store_set(struct op *op, const Pb__SetLocksRequest *request, Pb__LockTable *table)
{
    struct locks *locks = op->server->sessions->locks;
    Pb__LockSet set = *request->set;
    set.epoch = partition_epoch(replication_partition(op->server->replication, op->partition));
    size_t ranges_before = lock_table_range_count(table);
    lock_table_remove(table, &set);
    if (set.n_ranges)
        table->sets[table->n_sets++] = &set;
    if (lock_table_range_count(table) > MAX(ranges_before, LOCK_RANGES_MAX))
        return -ENOSPC;
    save_table(op, request->ino, table);

    struct grant *grant = op_alloc(op, sizeof *grant);
    *grant = (struct grant){locks,
                            {.client = set.client, .ino = request->ino, .ticket = request->ticket}};
    op_on_submit(op, note_grant, grant);
    return 0;
}

static bool has_set_of(const Pb__LockTable *table, const Pb__LockSet *owner)
{
    for (size_t i = 0; i < table->n_sets; i++)
        if (lock_sets_share_owner(table->sets[i], owner))
            return true;
    return false;
}

static int set_locks(struct op *op, const void *body)
{
    const Pb__SetLocksRequest *request = body;
    struct sessions *sessions = op->server->sessions;
    if (session_life_is_over(sessions, request->set->client, request->set->life))
        return -EKEYEXPIRED;
    Pb__LockTable table;
    int error = load_table(op, request->ino, &table);
    if (error)
        return error;
    if (request->had_some && !has_set_of(&table, request->set))
        return -ENOLCK;

    Pb__SetLocksReply reply = PB__SET_LOCKS_REPLY__INIT;
    reply.granted = !lock_table_conflict(&table, request->set) &&
                    !lock_queue_defers(sessions->locks->queue, &table, request);
    op_reply(op, &reply);
    return reply.granted ? store_set(op, request, &table) : 0;
}

static int serve_set_locks(void *context, struct rpc_call *call)
{
    struct locks *locks = context;
    const Pb__SetLocksRequest *request = call->body;
    if (!call->route || !lock_set_is_valid(request->set) || !request->set->life ||
        request->set->client != call->route->client || (request->ticket && !request->awaited))
        return rpc_refuse(call, -EINVAL, "the locks are malformed");

    if (session_hear(locks->sessions, request->set->client, request->set->life) &&
        request->ticket) {
        lock_queue_join(locks->queue, request, env_after(locks->server->env, TICKET_NS));
        start_tidying(locks);
    }
    int result = op_answer(locks->server, call, set_locks, request);
    call_next(locks, request->ino);
    return result;
}

static int serve_withdraw_ticket(void *context, struct rpc_call *call)
{
    struct locks *locks = context;
    const Pb__LockTicket *ticket = call->body;
    lock_queue_leave(locks->queue, ticket);
    call_next(locks, ticket->ino);
    return 0;
}

/* ---- Sweeping: dead clients' locks count for nothing already, and here their records go ---- */

struct sweep {
    struct locks *locks;
    uint64_t cut_epoch;
    bool found_any;
    GArray *stale; /* inodes with locks of the dead */
};

static bool inspect_table(void *context, struct span key, struct span value)
{
    struct sweep *sweep = context;
    struct key_fields fields;
    autofree_message(Pb__LockTable) table = message_unpack(&pb__lock_table__descriptor, value);
    if (!table || !key_parse(key, &fields))
        return true;

    sweep->found_any = true;
    size_t count = hide_dead(sweep->locks, table);
    if (table->n_sets < count)
        g_array_append_val(sweep->stale, fields.id);
    /* A power cut may have lost the unlock of an older set. Its client knows. */
    for (size_t i = 0; i < table->n_sets; i++) {
        const Pb__LockSet *set = table->sets[i];
        if (set->epoch >= sweep->cut_epoch)
            continue;
        Pb__LockOwner owner = PB__LOCK_OWNER__INIT;
        owner.ino = fields.id;
        owner.owner = set->owner;
        owner.is_flock = set->is_flock;
        session_notify(sweep->locks->sessions, set->client, &method_restate_locks, &owner);
        sweep->locks->sweep_wanted = true;
    }
    table->n_sets = count;
    return sweep->stale->len < SWEPT_PER_OP;
}

static int drop_dead_sets(struct op *op, const void *request)
{
    const GArray *inos = request;
    for (guint i = 0; i < inos->len; i++) {
        Pb__LockTable table;
        int error = load_table(op, g_array_index(inos, uint64_t, i), &table);
        if (error)
            return error;
        save_table(op, g_array_index(inos, uint64_t, i), &table);
    }
    return 0;
}

static int scan_tables(struct partition *partition, scan_visitor *visit, void *context)
{
    struct key from = key_kind_start(KEY_LOCKS), to = key_kind_end(KEY_LOCKS);
    return partition_scan(partition, key_span(&from), key_span(&to), visit, context);
}

static void sweep_partition(struct locks *locks, uint32_t index)
{
    struct partition *partition = served_partition(locks, index);
    g_autoptr(GArray) stale = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct sweep sweep = {.locks = locks, .stale = stale};
    if (partition) {
        sweep.cut_epoch = map_partition(router_map(locks->server->router), index)->cut_epoch;
        if (scan_tables(partition, inspect_table, &sweep) != 0)
            return;
    }
    if (!sweep.found_any)
        g_tree_remove(locks->partitions, GUINT_TO_POINTER(index));
    if (stale->len) {
        op_run(locks->server, index, drop_dead_sets, stale);
        locks->sweep_wanted = true;
    }
}

static void sweep_all(void *argument)
{
    struct locks *locks = argument;
    GTreeNode *node = g_tree_node_first(locks->partitions);
    while (node && !env_stopping(locks->server->env)) {
        void *index = g_tree_node_key(node);
        sweep_partition(locks, GPOINTER_TO_UINT(index));
        node = g_tree_upper_bound(locks->partitions, index);
    }
}

/* A sweep may wait for a partition, and tickets must run out meanwhile. */
static void tidy(void *argument)
{
    struct locks *locks = argument;
    struct env *env = locks->server->env;
    struct fiber_group sweeper = {0};
    for (bool busy = true; busy && fiber_sleep(env, TIDY_GAP_NS) == 0;) {
        if (locks->sweep_wanted && !sweeper.members.head) {
            locks->sweep_wanted = false;
            fiber_group_spawn(env, &sweeper, sweep_all, locks);
        }
        busy = lock_queue_expire(locks->queue, env_now(env)) || sweeper.members.head;
    }
    fiber_group_join(env, &sweeper);
    locks->tidying = false;
}

static void start_tidying(struct locks *locks)
{
    if (!locks->tidying) {
        locks->tidying = true;
        fiber_spawn(locks->server->env, tidy, locks);
    }
}

void locks_client_died(struct locks *locks)
{
    locks->sweep_wanted = true;
    start_tidying(locks);
}

void locks_look_in(struct locks *locks, uint32_t partition)
{
    g_tree_insert(locks->partitions, GUINT_TO_POINTER(partition), NULL);
    locks->sweep_wanted = true;
    start_tidying(locks);
}

/* ---- Listing ---- */

struct listing {
    struct locks *locks;
    GPtrArray *out;
    size_t bytes;
};

static bool list_table(void *context, struct span key, struct span value)
{
    struct listing *listing = context;
    struct key_fields fields;
    autofree_message(Pb__LockTable) table = message_unpack(&pb__lock_table__descriptor, value);
    if (!table || !key_parse(key, &fields))
        return true;

    size_t count = hide_dead(listing->locks, table);
    Pb__InodeLocks listed = PB__INODE_LOCKS__INIT;
    listed.ino = fields.id;
    listed.table = table;
    g_ptr_array_add(listing->out, message_copy(&listed));
    table->n_sets = count;
    listing->bytes += key.size + value.size;
    return listing->bytes < LISTED_BYTES_MAX;
}

bool locks_list(struct locks *locks, GPtrArray *out)
{
    struct listing listing = {locks, out};
    for (GTreeNode *node = g_tree_node_first(locks->partitions); node;
         node = g_tree_node_next(node)) {
        struct partition *partition =
            served_partition(locks, GPOINTER_TO_UINT(g_tree_node_key(node)));
        if (partition && (scan_tables(partition, list_table, &listing) != 0 ||
                          listing.bytes >= LISTED_BYTES_MAX))
            return false;
    }
    return true;
}

static int compare_indexes(const void *a, const void *b)
{
    return (int)GPOINTER_TO_UINT(a) - (int)GPOINTER_TO_UINT(b);
}

struct locks *locks_create(struct sessions *sessions)
{
    struct metaserver *server = sessions->server;
    struct locks *locks = g_new0(struct locks, 1);
    locks->sessions = sessions;
    locks->server = server;
    locks->queue = lock_queue_create();
    locks->partitions = g_tree_new(compare_indexes);
    op_serve(server, &method_test_locks, test_locks);
    rpc_serve(server->rpc, &method_set_locks, serve_set_locks, locks);
    rpc_serve(server->rpc, &method_withdraw_ticket, serve_withdraw_ticket, locks);
    return locks;
}

void locks_destroy(struct locks *locks)
{
    lock_queue_destroy(locks->queue);
    g_tree_destroy(locks->partitions);
    g_free(locks);
}
