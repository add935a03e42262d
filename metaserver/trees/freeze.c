/*
 * A partition's part in taking a snapshot, in three rounds:
 *
 *   freeze   No inode changes from now on, but by transactions that are decided already.
 *   install  Notes the snapshot, and thaws. It fails if the freeze has not held. So once all are
 *            frozen there is one moment at which every partition is as the snapshot shows it.
 *   confirm  Waits for those transactions, and until all that the snapshot holds is on disk.
 *
 * A failure leaves it in some partitions, from which the catalog drops it.
 */
#include "metaserver/commit/commit.h"
#include "metaserver/trees/state.h"

#define FREEZE_NS SECONDS(2)
#define POLL_NS MILLISECONDS(20)
#define POLLS_MAX 250

static int freeze(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    struct history *history = history_of(op_term(op));
    if (snapshot->generation <= MAX(history->generation, history->frozen_for))
        return -ESTALE;
    history->frozen_for = snapshot->generation;
    history->frozen_until_ns = env_after(op->engine->env, FREEZE_NS);
    op->unawaited = true;
    return 0;
}

/* The partition's snapshots as the op leaves them. */
struct notice {
    struct term *term;
    uint32_t generation;
    struct local_snapshot *locals;
    size_t count;
};

static void take_notice(void *argument)
{
    const struct notice *notice = argument;
    struct history *history = history_of(notice->term);
    g_array_set_size(history->locals, 0);
    g_array_append_vals(history->locals, notice->locals, notice->count);
    history->generation = MAX(history->generation, notice->generation);
    if (history->frozen_for <= notice->generation)
        history->frozen_for = 0;
    waitq_wake_all(&notice->term->changed);
}

/* Starts with those that it has, and with room for `more`. */
static struct notice *stage_notice(struct op *op, uint32_t generation, size_t more)
{
    const struct history *history = history_of(op_term(op));
    struct notice *notice = op_alloc(op, sizeof *notice);
    *notice = (struct notice){op_term(op), generation};
    notice->locals =
        op_alloc(op, (history->locals->len + more + 1) * sizeof(struct local_snapshot));
    for (; notice->count < history->locals->len; notice->count++)
        notice->locals[notice->count] =
            g_array_index(history->locals, struct local_snapshot, notice->count);
    number_save(op, NUMBER_GENERATION, MAX(generation, history->generation));
    op_on_submit(op, take_notice, notice);
    return notice;
}

static void save_local(struct op *op, struct local_snapshot local, uint64_t losses)
{
    Pb__Snapshot record = PB__SNAPSHOT__INIT;
    record.generation = local.generation;
    record.tree = local.tree;
    record.backup = local.backup;
    record.held_through = local.held_through;
    record.losses = losses;
    struct key key = key_record(KEY_SNAPSHOT, local.generation);
    op_put_message(op, &key, &record);
}

void freeze_restore(struct op *op, uint32_t generation, Pb__Snapshot *const *snapshots,
                    size_t count)
{
    struct notice *notice = stage_notice(op, generation, count);
    for (size_t i = 0; i < count; i++) {
        if (notice->count &&
            notice->locals[notice->count - 1].generation >= snapshots[i]->generation)
            continue;
        notice->locals[notice->count] = local_snapshot_of(snapshots[i]);
        save_local(op, notice->locals[notice->count++], 0);
    }
}

static int install(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    if (history_of(op_term(op))->frozen_for != snapshot->generation)
        return -ESTALE;
    struct records joining = {0};
    uint64_t losses;
    int error = number_load(op, NUMBER_LOSSES, &losses);
    if (!error && snapshot->tree != ROOT_INO)
        error = tasks_load(op, STORED_JOIN, 0, &pb__empty__descriptor, 1, &joining);
    if (error || joining.count)
        return error ? error : -EBUSY;
    struct notice *notice = stage_notice(op, snapshot->generation, 1);
    notice->locals[notice->count++] = local_snapshot_of(snapshot);
    save_local(op, local_snapshot_of(snapshot), losses);
    return 0;
}

static int list_prepared(struct op *op, const void *argument)
{
    GArray *ids = (void *)argument;
    g_array_set_size(ids, 0);
    commits_list_prepared(op_term(op), ids);
    op->unawaited = true;
    return 0;
}

struct confirmation {
    uint32_t generation;
    const GArray *prepared;
};

static int check_whole(struct op *op, const void *argument)
{
    const struct confirmation *confirmation = argument;
    for (guint i = 0; i < confirmation->prepared->len; i++)
        if (commits_is_prepared(op_term(op), g_array_index(confirmation->prepared, uint64_t, i)))
            return -EAGAIN;
    struct key key = key_record(KEY_SNAPSHOT, confirmation->generation);
    Pb__Snapshot *record;
    uint64_t losses;
    int error = op_get_message(op, &key, &pb__snapshot__descriptor, &record);
    if (!error)
        error = number_load(op, NUMBER_LOSSES, &losses);
    op_need_disk(op);
    return error ? error : losses == record->losses ? 0 : -ENODATA;
}

static int confirm(struct engine *engine, uint32_t partition, uint32_t generation)
{
    g_autoptr(GArray) prepared = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct confirmation confirmation = {generation, prepared};
    int error = op_run(engine, partition, list_prepared, prepared)
                    ?: commits_await_handed(term_of(engine, partition));
    bool settled = false;
    for (int polls = 0; !error; polls++) {
        if (!settled)
            error = content_settle_all(content_of(engine), partition);
        settled = !error;
        if (settled)
            error = op_run(engine, partition, check_whole, &confirmation);
        if (error != -EAGAIN || polls == POLLS_MAX)
            break;
        error = fiber_sleep(engine->env, POLL_NS);
    }
    return error;
}

/* Those after the first are of later generations. */
static bool is_held(const struct local_snapshot *locals, size_t count, uint32_t dropped)
{
    for (size_t i = 1; i < count && locals[i].generation <= locals[0].held_through; i++)
        if (locals[i].backup && locals[i].generation != dropped)
            return true;
    return false;
}

/*
 * A backup brings back the snapshots that there were when it was taken, so their preimages stay
 * until it is dropped too. The generation rises even if it was never installed, so that a late
 * freeze is refused.
 */
static int drop(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    struct notice *notice = stage_notice(op, snapshot->generation, 0);
    size_t kept = 0;
    for (size_t i = 0; i < notice->count; i++) {
        struct local_snapshot *local = &notice->locals[i];
        bool is_it = local->generation == snapshot->generation;
        if (is_it)
            local->held_through = snapshot->held_through;
        if ((is_it || local->held_through) &&
            !is_held(local, notice->count - i, snapshot->generation)) {
            struct key key = key_record(KEY_SNAPSHOT, local->generation);
            op_delete(op, &key);
            task_store(op, STORED_PRUNE, 0, 0, NULL);
            continue;
        }
        if (is_it)
            save_local(op, *local, 0);
        notice->locals[kept++] = *local;
    }
    notice->count = kept;
    op_need_disk(op);
    return 0;
}

int freeze_step(struct engine *engine, uint32_t partition, const Pb__RoundRequest *request)
{
    const struct term *term = term_of(engine, partition);
    if (!term || !term->open) /* a failover is not waited for with the others frozen */
        return -EAGAIN;
    switch (request->verb) {
    case PB__ROUND_REQUEST__VERB__FREEZE:
        return op_run(engine, partition, freeze, request->snapshot);
    case PB__ROUND_REQUEST__VERB__INSTALL:
        return op_run(engine, partition, install, request->snapshot);
    case PB__ROUND_REQUEST__VERB__CONFIRM:
        return confirm(engine, partition, request->snapshot->generation);
    case PB__ROUND_REQUEST__VERB__DROP:
        return op_run(engine, partition, drop, request->snapshot);
    case PB__ROUND_REQUEST__VERB__CLOSE:
    case PB__ROUND_REQUEST__VERB__OPEN:
        return op_run(engine, partition, closure_step, request);
    default:
        return -EINVAL;
    }
}
