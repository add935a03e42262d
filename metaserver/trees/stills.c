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
#include <errno.h>

#include "metaserver/data/content.h"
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
    op_unawaited(op);
    return 0;
}

/* The partition's snapshots as the op leaves them. */
struct notice {
    struct term *term;
    uint32_t generation;
    struct still *stills;
    size_t count;
};

static void take_notice(void *argument)
{
    const struct notice *notice = argument;
    struct history *history = history_of(notice->term);
    g_array_set_size(history->stills, 0);
    g_array_append_vals(history->stills, notice->stills, notice->count);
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
    notice->stills = op_alloc(op, (history->stills->len + more + 1) * sizeof(struct still));
    for (; notice->count < history->stills->len; notice->count++)
        notice->stills[notice->count] = g_array_index(history->stills, struct still, notice->count);
    number_save(op, NUMBER_GENERATION, MAX(generation, history->generation));
    op_on_submit(op, take_notice, notice);
    return notice;
}

static void save_still(struct op *op, struct still still, uint64_t losses)
{
    Pb__Snapshot record = PB__SNAPSHOT__INIT;
    record.generation = still.generation;
    record.tree = still.tree;
    record.backup = still.backup;
    record.held_through = still.held_through;
    record.losses = losses;
    struct key key = key_record(KEY_SNAPSHOT, still.generation);
    op_put_message(op, &key, &record);
}

void stills_restore(struct op *op, uint32_t generation, Pb__Snapshot *const *snapshots,
                    size_t count)
{
    struct notice *notice = stage_notice(op, generation, count);
    for (size_t i = 0; i < count; i++) {
        if (notice->count &&
            notice->stills[notice->count - 1].generation >= snapshots[i]->generation)
            continue;
        notice->stills[notice->count] = still_of(snapshots[i]);
        save_still(op, notice->stills[notice->count++], 0);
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
        error = errands_load(op, ERRAND_JOIN, 0, &pb__empty__descriptor, 1, &joining);
    if (error || joining.count)
        return error ? error : -EBUSY;
    struct notice *notice = stage_notice(op, snapshot->generation, 1);
    notice->stills[notice->count++] = still_of(snapshot);
    save_still(op, still_of(snapshot), losses);
    return 0;
}

static int list_prepared(struct op *op, const void *argument)
{
    GArray *ids = (void *)argument;
    g_array_set_size(ids, 0);
    for (GTreeNode *at = g_tree_node_first(op_term(op)->prepared); at; at = g_tree_node_next(at))
        g_array_append_vals(ids, g_tree_node_key(at), 1);
    op_unawaited(op);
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
        if (g_tree_lookup(op_term(op)->prepared,
                          &g_array_index(confirmation->prepared, uint64_t, i)))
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

static int confirm(struct trees *trees, uint32_t partition, uint32_t generation)
{
    g_autoptr(GArray) prepared = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct confirmation confirmation = {generation, prepared};
    int error = op_run(trees->engine, partition, list_prepared, prepared);
    bool settled = false;
    for (int polls = 0; !error; polls++) {
        if (!settled)
            error = content_settle_all(content_of(trees->engine), partition);
        settled = !error;
        if (settled)
            error = op_run(trees->engine, partition, check_whole, &confirmation);
        if (error != -EAGAIN || polls == POLLS_MAX)
            break;
        error = fiber_sleep(trees->env, POLL_NS);
    }
    return error;
}

/* The stills after the first are those of later generations. */
static bool is_held(const struct still *stills, size_t count, uint32_t dropped)
{
    for (size_t i = 1; i < count && stills[i].generation <= stills[0].held_through; i++)
        if (stills[i].backup && stills[i].generation != dropped)
            return true;
    return false;
}

/*
 * A backup brings back the snapshots that there were when it was taken, so their pasts stay until
 * it is dropped too. The generation rises even if it was never installed, so that a late freeze is
 * refused.
 */
static int drop(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    struct notice *notice = stage_notice(op, snapshot->generation, 0);
    size_t kept = 0;
    for (size_t i = 0; i < notice->count; i++) {
        struct still *still = &notice->stills[i];
        bool is_it = still->generation == snapshot->generation;
        if (is_it)
            still->held_through = snapshot->held_through;
        if ((is_it || still->held_through) &&
            !is_held(still, notice->count - i, snapshot->generation)) {
            struct key key = key_record(KEY_SNAPSHOT, still->generation);
            op_delete(op, &key);
            errand_add(op, ERRAND_PRUNE, 0, 0, NULL);
            continue;
        }
        if (is_it)
            save_still(op, *still, 0);
        notice->stills[kept++] = *still;
    }
    notice->count = kept;
    op_need_disk(op);
    return 0;
}

int still_step(struct trees *trees, uint32_t partition, const Pb__RoundRequest *request)
{
    const struct term *term = term_of(trees->engine, partition);
    if (!term || !term->open) /* a failover is not waited for with the others frozen */
        return -EAGAIN;
    switch (request->verb) {
    case PB__ROUND_REQUEST__VERB__FREEZE:
        return op_run(trees->engine, partition, freeze, request->snapshot);
    case PB__ROUND_REQUEST__VERB__INSTALL:
        return op_run(trees->engine, partition, install, request->snapshot);
    case PB__ROUND_REQUEST__VERB__CONFIRM:
        return confirm(trees, partition, request->snapshot->generation);
    case PB__ROUND_REQUEST__VERB__DROP:
        return op_run(trees->engine, partition, drop, request->snapshot);
    case PB__ROUND_REQUEST__VERB__CLOSE:
    case PB__ROUND_REQUEST__VERB__OPEN:
        return op_run(trees->engine, partition, closure_step, request);
    default:
        return -EINVAL;
    }
}
