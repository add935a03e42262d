/*
 * The catalog's snapshots. A record is on disk before any partition hears of its generation, and
 * goes only when all have dropped it. So whatever a failure leaves, a task cleans up.
 */
#include "metaserver/namespace/namespace.h"
#include "metaserver/trees/state.h"

#define PERIOD_NS MILLISECONDS(500)

static struct key snapshot_key(uint64_t generation)
{
    return key_numbered(KEY_CATALOG, CATALOG_SNAPSHOTS, SUBKEY_RECORD, generation);
}

static void save(struct op *op, const Pb__Snapshot *snapshot)
{
    struct key key = snapshot_key(snapshot->generation);
    op_put_message(op, &key, snapshot);
    op_need_disk(op);
}

int snapshots_load(struct op *op, struct records *out)
{
    *out = (struct records){0};
    if (op->partition != CATALOG_PARTITION)
        return -EINVAL;
    return records_load(op, snapshot_key(0), snapshot_key(UINT64_MAX), &pb__snapshot__descriptor,
                        SIZE_MAX, out);
}

Pb__Snapshot *snapshots_find(const struct records *all, const Pb__Snapshot *wanted)
{
    for (size_t i = 0; i < all->count; i++) {
        Pb__Snapshot *snapshot = all->at[i].message;
        if (snapshot->state == PB__SNAPSHOT__STATE__READY && snapshot->tree == wanted->tree &&
            span_equal(span_of_field(snapshot->name), span_of_field(wanted->name)))
            return snapshot;
    }
    return NULL;
}

void snapshots_condemn(struct op *op, Pb__Snapshot *snapshot)
{
    uint64_t last;
    op_fail(op, number_load(op, NUMBER_LAST_GENERATION, &last));
    if (snapshot->state == PB__SNAPSHOT__STATE__READY && !snapshot->backup)
        snapshot->held_through = (uint32_t)last;
    snapshot->state = PB__SNAPSHOT__STATE__DELETING;
    save(op, snapshot);
    task_schedule_on_submit(op, trees_of(op->engine)->clean_snapshots);
}

int snapshots_restore(struct op *op, Pb__Snapshot *const *snapshots, size_t count)
{
    uint64_t last;
    int error = number_load(op, NUMBER_LAST_GENERATION, &last);
    for (size_t i = 0; i < count; i++) {
        Pb__Snapshot record = *snapshots[i];
        record.state = PB__SNAPSHOT__STATE__READY;
        save(op, &record);
        last = MAX(last, record.generation);
    }
    number_save(op, NUMBER_LAST_GENERATION, last);
    return error;
}

/* ---- Taking ---- */

/* Gives -ERR_SUPERSEDED if this very request has been carried out. */
static int begin(struct op *op, const void *argument)
{
    Pb__Snapshot *snapshot = (void *)argument;
    struct records all;
    uint64_t last;
    int error = snapshots_load(op, &all) ?: number_load(op, NUMBER_LAST_GENERATION, &last);
    if (error)
        return error;
    const Pb__Snapshot *namesake = snapshots_find(&all, snapshot);
    if (namesake) {
        snapshot->generation = namesake->generation;
        snapshot->taken_ns = namesake->taken_ns;
        return namesake->nonce == snapshot->nonce ? -ERR_SUPERSEDED : -EEXIST;
    }
    bool reverting;
    error = reverts_need(op, 0, &reverting);
    if (error || reverting || content_allow_upkeep(op) != 0) /* it would show half of a restore */
        return error ? error : -EAGAIN;
    if (all.count >= SNAPSHOTS_MAX + (snapshot->backup ? BACKUPS_BEYOND_MAX : 0) ||
        last >= GENERATION_MAX)
        return -EMLINK;
    snapshot->generation = (uint32_t)last + 1;
    snapshot->taken_ns = op->time_ns;
    snapshot->state = PB__SNAPSHOT__STATE__TAKING;
    trees_of(op->engine)->being_taken = snapshot->generation;
    number_save(op, NUMBER_LAST_GENERATION, snapshot->generation);
    save(op, snapshot);
    task_schedule_on_submit(op, trees_of(op->engine)->clean_snapshots);
    return 0;
}

/* Another primary's cleaning may have come between. */
static int finish(struct op *op, const void *argument)
{
    struct key key = snapshot_key(((const Pb__Snapshot *)argument)->generation);
    struct records all;
    Pb__Snapshot *record;
    int error = snapshots_load(op, &all);
    if (!error)
        error = op_get_message(op, &key, &pb__snapshot__descriptor, &record);
    if (error || record->state != PB__SNAPSHOT__STATE__TAKING || snapshots_find(&all, record))
        return error && error != -ENOENT ? error : -EAGAIN;
    record->state = PB__SNAPSHOT__STATE__READY;
    save(op, record);
    return 0;
}

static int take_in_turn(struct trees *trees, Pb__Snapshot *snapshot)
{
    int error = op_run(trees->engine, CATALOG_PARTITION, begin, snapshot);
    if (error)
        return error == -ERR_SUPERSEDED ? 0 : error;
    for (int verb = PB__ROUND_REQUEST__VERB__FREEZE;
         verb <= PB__ROUND_REQUEST__VERB__CONFIRM && !error; verb++)
        error = round_run(trees->engine, verb, snapshot, 0);
    if (!error)
        return op_run(trees->engine, CATALOG_PARTITION, finish, snapshot);
    round_run(trees->engine, PB__ROUND_REQUEST__VERB__DROP, snapshot, 0); /* thaws at once */
    return error;
}

static int check_tree(struct trees *trees, uint64_t tree)
{
    autofree_message(Pb__Inode) root = NULL;
    int error = remote_get_inode(trees->engine, tree, &root);
    if (error)
        return error == -ESTALE ? -ENOENT : -EAGAIN;
    return !root->nlink ? -ENOENT : root->tree == tree ? 0 : -EINVAL;
}

int snapshots_take(struct trees *trees, Pb__Snapshot *snapshot)
{
    int error = name_check(span_of_field(snapshot->name)) ?: check_tree(trees, snapshot->tree);
    if (!error)
        error = turn_take(trees->env, &trees->taking);
    if (error)
        return error;
    error = take_in_turn(trees, snapshot);
    trees->being_taken = 0;
    turn_end(&trees->taking);
    return error == -ERR_NOT_PRIMARY ? -EAGAIN : error;
}

struct taking {
    struct trees *trees;
    Pb__Snapshot snapshot;
    bool tried;
    int result;
};

static int try_taking(void *argument)
{
    struct taking *taking = argument;
    taking->tried = true;
    taking->result = snapshots_take(taking->trees, &taking->snapshot);
    return taking->result == -EINTR || taking->result == -ECANCELED ? taking->result : 0;
}

static int answer_taking(struct op *op, const void *argument)
{
    struct taking *taking = (void *)argument;
    if (op->partition != CATALOG_PARTITION)
        return -EINVAL;
    if (!taking->tried)
        return op_wait_for(op, try_taking, taking);
    op_need_disk(op);
    op_reply(op, &taking->snapshot);
    return taking->result;
}

static int serve_take(void *context, struct rpc_call *call)
{
    const Pb__Snapshot *request = call->body;
    if (request->backup && call->role < ROLE_ADMIN)
        return rpc_refuse(call, -EACCES, "a backup needs the admin key");
    struct taking taking = {context, PB__SNAPSHOT__INIT};
    taking.snapshot.tree = request->tree;
    taking.snapshot.name = request->name;
    taking.snapshot.nonce = request->nonce;
    taking.snapshot.backup = request->backup;
    return op_answer(taking.trees->engine, call, answer_taking, &taking);
}

/* ---- Listing and deleting ---- */

static int handle_snapshots(struct op *op, const void *body)
{
    uint64_t tree = ((const Pb__InodeId *)body)->ino;
    struct records snapshots, schedules;
    int error = snapshots_load(op, &snapshots) ?: schedules_load(op, &schedules);
    if (error)
        return error;
    Pb__SnapshotList list = PB__SNAPSHOT_LIST__INIT;
    list.snapshots = op_alloc(op, (snapshots.count + 1) * sizeof(void *));
    list.schedules = op_alloc(op, (schedules.count + 1) * sizeof(void *));
    for (size_t i = 0; i < snapshots.count; i++) {
        Pb__Snapshot *snapshot = snapshots.at[i].message;
        if (snapshot->state == PB__SNAPSHOT__STATE__READY && (!tree || snapshot->tree == tree))
            list.snapshots[list.n_snapshots++] = snapshot;
    }
    for (size_t i = 0; i < schedules.count; i++) {
        Pb__Schedule *schedule = schedules.at[i].message;
        if (!tree || schedule->tree == tree)
            list.schedules[list.n_schedules++] = schedule;
    }
    op_need_disk(op); /* so that a snapshot that was seen stays */
    op_reply(op, &list);
    return 0;
}

static int handle_delete(struct op *op, const void *body)
{
    const Pb__Snapshot *request = body;
    struct records all;
    int error = snapshots_load(op, &all);
    Pb__Snapshot *snapshot = snapshots_find(&all, request);
    if (error || !snapshot)
        return error ? error : -ENOENT;
    if (snapshot->backup != request->backup || (snapshot->backup && op->call->role < ROLE_ADMIN))
        return -EPERM;
    snapshots_condemn(op, snapshot);
    room_note_freeing(room_of(op->engine), false);
    return 0;
}

/* ---- Cleaning up ---- */

struct sweep {
    uint32_t after;
    Pb__Snapshot found; /* of generation 0 if there is none */
    bool any_in_use;
};

static int find_unwanted(struct op *op, const void *argument)
{
    struct sweep *sweep = (void *)argument;
    sweep->found = (Pb__Snapshot)PB__SNAPSHOT__INIT;
    struct records all;
    int error = snapshots_load(op, &all);
    for (size_t i = 0; i < all.count && !sweep->found.generation; i++) {
        Pb__Snapshot *snapshot = all.at[i].message;
        if (snapshot->state == PB__SNAPSHOT__STATE__READY || snapshot->generation <= sweep->after)
            continue;
        bool needed;
        if ((error = reverts_need(op, snapshot->generation, &needed)))
            break;
        if (needed || snapshot->generation == trees_of(op->engine)->being_taken) {
            sweep->any_in_use = true;
            continue;
        }
        if (snapshot->state == PB__SNAPSHOT__STATE__TAKING)
            snapshots_condemn(op, snapshot);
        op_need_disk(op);
        sweep->found.generation = snapshot->generation;
        sweep->found.held_through = snapshot->held_through;
    }
    return error;
}

static int forget(struct op *op, const void *argument)
{
    struct key key = snapshot_key(((const Pb__Snapshot *)argument)->generation);
    op_delete(op, &key);
    return 0;
}

static int drop_unwanted(void *context, uint32_t partition)
{
    struct trees *trees = context;
    for (struct sweep sweep = {0};; sweep.after = sweep.found.generation) {
        int error = op_run(trees->engine, partition, find_unwanted, &sweep);
        if (!error && !sweep.found.generation)
            return sweep.any_in_use ? TASK_AGAIN : 0;
        if (!error)
            error = round_run(trees->engine, PB__ROUND_REQUEST__VERB__DROP, &sweep.found, 0);
        if (!error)
            error = op_run(trees->engine, partition, forget, &sweep.found);
        if (error)
            return error;
    }
}

void snapshots_start(struct trees *trees)
{
    trees->clean_snapshots = task_create(
        trees->engine, &(struct task_spec){drop_unwanted, trees, PERIOD_NS, .catalog_term = true});
    rpc_serve(trees->engine->rpc, &method_take_snapshot, serve_take, trees);
    op_serve(trees->engine, &method_snapshots, handle_snapshots);
    op_serve(trees->engine, &method_delete_snapshot, handle_delete);
}
