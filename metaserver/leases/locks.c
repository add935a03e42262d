/*
 * locks.c: flock and byte-range locks, as replicated records.
 *
 * No request waits here. A refused one leaves a ticket in the queue, and its client is called when
 * its turn comes. It also asks again by itself, which builds the queue anew after a failover.
 *
 * A silent client keeps its locks until another wants one. It is then fenced, and loses that set.
 */
#include <errno.h>

#include "metaserver/leases/internal.h"
#include "metaserver/leases/lock_table.h"
#include "metaserver/partition/tasks.h"

#define TICKET_NS (3 * LOCK_RETRY_NS)
#define TIDY_GAP_NS MILLISECONDS(500)
#define GRACE_LEASES 3 /* after a power cut, for the clients to state their locks again */
#define GRANTS_ID 0    /* in place of an inode number, in the key of the list of lock_grants.c */
#define SWEPT_PER_OP 256
#define LISTED_BYTES_MAX (4 * MIB)

struct locks {
    struct sessions *sessions;
    struct engine *engine;
    struct lock_queue *queue;
    GTree *partitions;                   /* the set of those that may have locks */
    uint64_t grace_end_ns;               /* counted from the last term that opened */
    struct task *sweep, *expire_tickets; /* apart, since a sweep may wait for a partition */
};

static struct partition *served_partition(struct locks *locks, uint32_t index)
{
    struct partition *partition = replication_partition(locks->engine->replication, index);
    return partition && partition_term(partition) ? partition : NULL;
}

static uint64_t cut_epoch_of(struct locks *locks, uint32_t partition)
{
    return map_partition(router_map(locks->engine->router), partition)->cut_epoch;
}

typedef bool set_test(struct locks *locks, const Pb__LockSet *set);

/* Has its client left, or been evicted? */
static bool is_void(struct locks *locks, const Pb__LockSet *set)
{
    const Pb__Fence *fence = map_fence(router_map(locks->engine->router), set->client);
    return session_of(locks->sessions, set->client)->left ||
           (fence && set->life <= fence->evicted_life);
}

static bool is_to_be_had(struct locks *locks, const Pb__LockSet *set)
{
    return is_void(locks, set) || sessions_client_gone(locks->sessions, set->client);
}

/* Moves such sets past the table's end, and returns how many it had before. */
static size_t hide(struct locks *locks, Pb__LockTable *table, set_test *test)
{
    size_t count = table->n_sets;
    for (size_t i = count; i-- > 0;) {
        Pb__LockSet *set = table->sets[i];
        if (test(locks, set)) {
            table->sets[i] = table->sets[--table->n_sets];
            table->sets[table->n_sets] = set;
        }
    }
    return count;
}

/* ---- Within an op ---- */

/* Gives the sets that are not void, with room for one more set. */
static int load_table(struct op *op, uint64_t ino, Pb__LockTable *out)
{
    if (!ino || id_partition(ino) != op->partition)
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
    hide(sessions_of(op->engine)->locks, out, is_void);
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
    return -ERR_LOCK_LOST;
}

int locks_drop_of_file(struct op *op, uint64_t ino)
{
    Pb__LockTable table;
    int error = load_table(op, ino, &table);
    if (error || !table.n_sets)
        return error;
    for (size_t i = table.n_sets; i-- > 0;)
        if (!table.sets[i]->snapshot)
            table.sets[i] = table.sets[--table.n_sets];
    save_table(op, ino, &table);
    return 0;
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

    hide(sessions_of(op->engine)->locks, &table, is_to_be_had);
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
    size_t count = hide(locks, table, is_to_be_had);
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
    struct locks *locks = sessions_of(op->engine)->locks;
    Pb__LockSet set = *request->set;
    set.epoch = partition_epoch(op_term(op)->partition);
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

static const Pb__LockSet *set_of_owner(const Pb__LockTable *table, const Pb__LockSet *owner)
{
    for (size_t i = 0; i < table->n_sets; i++)
        if (lock_sets_share_owner(table->sets[i], owner))
            return table->sets[i];
    return NULL;
}

/* ---- After a power cut ---- */

static int load_grants(struct op *op, const Pb__LockGrants **out)
{
    static const Pb__LockGrants none = PB__LOCK_GRANTS__INIT;
    struct key key = key_record(KEY_LOCKS, GRANTS_ID);
    int error = op_get_message(op, &key, &pb__lock_grants__descriptor, out);
    if (error == -ENOENT)
        *out = &none;
    return error == -ENOENT ? 0 : error;
}

static int outwait_grace(void *argument)
{
    struct locks *locks = argument;
    int error = waitq_wait(locks->engine->env, NULL, locks->grace_end_ns);
    return error == -ETIMEDOUT ? 0 : error;
}

/* The first grant after a cut waits for the clients that are there to claim what the cut lost. */
static int list_grant(struct op *op, const Pb__SetLocksRequest *request)
{
    struct locks *locks = sessions_of(op->engine)->locks;
    uint64_t cut_epoch = cut_epoch_of(locks, op->partition);
    if (!cut_epoch || !request->set->n_ranges)
        return 0;
    const Pb__LockGrants *grants;
    int error = load_grants(op, &grants);
    if (error)
        return error;
    if (grants->cut_epoch != cut_epoch && env_now(op->engine->env) < locks->grace_end_ns)
        return op_wait_for(op, outwait_grace, locks);

    autofree_message(Pb__LockGrants) more =
        lock_grants_add(grants, cut_epoch, request->ino, request->set);
    if (more) {
        struct key key = key_record(KEY_LOCKS, GRANTS_ID);
        op_put_message(op, &key, more);
        op_need_disk(op);
    }
    return 0;
}

/* Gives -ENOENT if the file is gone. A snapshot's may have gone from the live tree long ago. */
static int find_file(struct op *op, uint64_t ino, const Pb__LockSet *set)
{
    struct key key = key_record(KEY_INODE, ino);
    struct span record;
    return set->snapshot ? 0 : op_get(op, &key, &record);
}

/* For a set that a cut has lost, or has put an older one in the place of. Gives -ERR_LOCK_LOST if
 * another may have had it since; or if the file is lost too, so that others lock a new one by its
 * name. */
static int reclaim(struct op *op, const Pb__SetLocksRequest *request, Pb__LockTable *table)
{
    const Pb__LockGrants *grants;
    int error = load_grants(op, &grants) ?: find_file(op, request->ino, request->set);
    if (error)
        return error == -ENOENT ? -ERR_LOCK_LOST : error;
    if (lock_grants_rule_out(grants, request->held_epoch, request->ino, request->set))
        return -ERR_LOCK_LOST;

    /* What is in the way from before the cut had been released before this was granted. */
    uint64_t cut_epoch = cut_epoch_of(sessions_of(op->engine)->locks, op->partition);
    for (const Pb__LockSet *other; (other = lock_table_conflict(table, request->set));) {
        if (other->epoch >= cut_epoch)
            return -ERR_LOCK_LOST;
        lock_table_remove(table, other);
    }
    return 0;
}

static int restate(struct op *op, const Pb__SetLocksRequest *request, Pb__LockTable *table)
{
    const Pb__LockSet *stored = set_of_owner(table, request->set);
    if (stored && lock_sets_share_ranges(stored, request->set))
        return 0;
    bool cut = request->held_epoch < cut_epoch_of(sessions_of(op->engine)->locks, op->partition);
    return cut && (stored || request->same_life) ? reclaim(op, request, table) : -ERR_LOCK_LOST;
}

/* ---- Taking from the silent ---- */

/* One request, through all the runs of its op. */
struct setting {
    struct locks *locks;
    const Pb__SetLocksRequest *request;
    GArray *fences; /* those that it needs and has asked for, or NULL */
};

static int raise_fences(void *argument)
{
    struct setting *setting = argument;
    fences_raise(setting->locks->sessions, (void *)setting->fences->data, setting->fences->len);
    return 0;
}

/* Takes the sets in the way out of the table, which are all of silent clients. So are all of theirs
 * if the table is full. Gives -EAGAIN if one of those clients could not be fenced, or not yet: of
 * more than the map has fences for, each request takes a part. */
static int take_over(struct op *op, struct setting *setting, Pb__LockTable *table)
{
    const Pb__LockSet *wanted = setting->request->set;
    const struct map *map = router_map(op->engine->router);
    bool full = lock_table_range_count(table) + wanted->n_ranges > LOCK_RANGES_MAX;
    g_autoptr(GArray) missing = g_array_new(FALSE, FALSE, sizeof(Pb__Fence));
    size_t taken = 0;
    for (size_t i = table->n_sets; wanted->n_ranges && i-- > 0;) {
        const Pb__LockSet *set = table->sets[i];
        if (!lock_set_conflict(set, wanted) && !(full && is_to_be_had(setting->locks, set)))
            continue;
        Pb__Fence fence = PB__FENCE__INIT;
        fence.client = set->client;
        fence.life = set->life;
        if (map_has_fenced(map, set->client, set->life)) {
            table->sets[i] = table->sets[--table->n_sets];
            taken++;
            op_need_disk(op); /* or a power cut could give the set back to its client */
        } else if (missing->len < FENCES_MAX) {
            g_array_append_val(missing, fence);
        }
    }
    if (!missing->len)
        return 0;
    if (taken + missing->len > FENCES_MAX) {
        save_table(op, setting->request->ino, table);
        return -EAGAIN;
    }
    if (setting->fences)
        return -EAGAIN;
    setting->fences = g_steal_pointer(&missing);
    return op_wait_for(op, raise_fences, setting);
}

/* ---- Granting ---- */

/* Gives -EAGAIN if the request has to wait. */
static int make_way(struct op *op, struct setting *setting, Pb__LockTable *table)
{
    const Pb__SetLocksRequest *request = setting->request;
    if (request->had_some && !set_of_owner(table, request->set))
        return -ERR_LOCK_LOST;
    size_t count = hide(setting->locks, table, is_to_be_had);
    bool waits = lock_table_conflict(table, request->set) ||
                 lock_queue_defers(setting->locks->queue, table, request);
    table->n_sets = count;
    int error = waits ? -EAGAIN : take_over(op, setting, table);
    return error ? error : list_grant(op, request);
}

static int set_locks(struct op *op, const void *argument)
{
    struct setting *setting = (struct setting *)argument;
    const Pb__SetLocksRequest *request = setting->request;
    if (map_has_fenced(router_map(op->engine->router), request->set->client, request->set->life))
        return -ERR_FENCED;
    op->has_sequel = lock_queue_has(setting->locks->queue, request->ino);
    Pb__LockTable table;
    int error = load_table(op, request->ino, &table);
    if (!error)
        error = request->held_epoch ? restate(op, request, &table) : make_way(op, setting, &table);
    if (error && error != -EAGAIN)
        return error;

    Pb__SetLocksReply reply = PB__SET_LOCKS_REPLY__INIT;
    reply.granted = !error;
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
        lock_queue_join(locks->queue, request, env_after(locks->engine->env, TICKET_NS));
        task_schedule(locks->expire_tickets, TASK_SERVER);
    }
    struct setting setting = {locks, request};
    int result = op_answer(locks->engine, call, set_locks, &setting);
    g_clear_pointer(&setting.fences, g_array_unref);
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

/* ---- Sweeping: void sets count for nothing already, and here their records go ---- */

struct sweep {
    struct locks *locks;
    uint64_t cut_epoch;
    bool found_any;
    GArray *stale; /* inodes with sets that can go */
};

static void ask_to_restate(struct locks *locks, uint64_t ino, const Pb__LockSet *set)
{
    Pb__LockOwner owner = PB__LOCK_OWNER__INIT;
    owner.ino = ino;
    owner.owner = set->owner;
    owner.is_flock = set->is_flock;
    owner.snapshot = set->snapshot;
    session_notify(locks->sessions, set->client, &method_restate_locks, &owner);
    locks_sweep_soon(locks);
}

static bool inspect_table(void *context, struct span key, struct span value)
{
    struct sweep *sweep = context;
    struct key_fields fields;
    autofree_message(Pb__LockTable) table = message_unpack(&pb__lock_table__descriptor, value);
    if (!table || !key_parse(key, &fields))
        return true;

    sweep->found_any = true;
    size_t count = hide(sweep->locks, table, is_void);
    if (table->n_sets < count)
        g_array_append_val(sweep->stale, fields.id);
    /* A power cut may have lost the unlock of an older set, and a client that is fenced may forget
     * one. The client knows. */
    for (size_t i = 0; i < table->n_sets; i++) {
        const Pb__LockSet *set = table->sets[i];
        const struct session *session = session_of(sweep->locks->sessions, set->client);
        if (!session->silent && (set->epoch < sweep->cut_epoch || set->life < session->life))
            ask_to_restate(sweep->locks, fields.id, set);
    }
    table->n_sets = count;
    return sweep->stale->len < SWEPT_PER_OP;
}

static int drop_void_sets(struct op *op, const void *request)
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
    struct key from = key_record(KEY_LOCKS, 1), to = key_kind_end(KEY_LOCKS);
    return partition_scan(partition, key_span(&from), key_span(&to), visit, context);
}

static void sweep_partition(struct locks *locks, uint32_t index)
{
    struct partition *partition = served_partition(locks, index);
    g_autoptr(GArray) stale = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct sweep sweep = {.locks = locks, .stale = stale};
    if (partition) {
        sweep.cut_epoch = cut_epoch_of(locks, index);
        if (scan_tables(partition, inspect_table, &sweep) != 0)
            return;
    }
    if (!sweep.found_any)
        g_tree_remove(locks->partitions, GUINT_TO_POINTER(index));
    if (stale->len) {
        op_run(locks->engine, index, drop_void_sets, stale);
        locks_sweep_soon(locks);
    }
}

static int sweep_all(void *context, uint32_t unused)
{
    struct locks *locks = context;
    GTreeNode *node = g_tree_node_first(locks->partitions);
    while (node && !env_stopping(locks->engine->env)) {
        void *index = g_tree_node_key(node);
        sweep_partition(locks, GPOINTER_TO_UINT(index));
        node = g_tree_upper_bound(locks->partitions, index);
    }
    return 0;
}

static int expire_tickets(void *context, uint32_t unused)
{
    struct locks *locks = context;
    return lock_queue_expire(locks->queue, env_now(locks->engine->env)) ? TASK_AGAIN : 0;
}

void locks_sweep_soon(struct locks *locks)
{
    task_schedule(locks->sweep, TASK_SERVER);
}

void locks_look_in(struct locks *locks, uint32_t partition)
{
    g_tree_insert(locks->partitions, GUINT_TO_POINTER(partition), NULL);
    locks->grace_end_ns =
        env_after(locks->engine->env, GRACE_LEASES * locks->engine->config->lease_ns);
    locks_sweep_soon(locks);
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

    size_t count = hide(listing->locks, table, is_to_be_had);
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
    struct engine *engine = sessions->engine;
    struct locks *locks = g_new0(struct locks, 1);
    locks->sessions = sessions;
    locks->engine = engine;
    locks->queue = lock_queue_create();
    locks->partitions = g_tree_new(compare_indexes);
    locks->sweep = task_create(engine, &(struct task_spec){sweep_all, locks, TIDY_GAP_NS});
    locks->expire_tickets =
        task_create(engine, &(struct task_spec){expire_tickets, locks, TIDY_GAP_NS});
    op_serve(engine, &method_test_locks, test_locks);
    rpc_serve(engine->rpc, &method_set_locks, serve_set_locks, locks);
    rpc_serve(engine->rpc, &method_withdraw_ticket, serve_withdraw_ticket, locks);
    return locks;
}

void locks_destroy(struct locks *locks)
{
    lock_queue_destroy(locks->queue);
    g_tree_destroy(locks->partitions);
    g_free(locks);
}
