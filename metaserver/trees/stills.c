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

#include "metaserver/content/content.h"
#include "metaserver/trees/state.h"

#define FREEZE_NS SECONDS(2)
#define POLL_NS MILLISECONDS(20)
#define POLLS_MAX 250

static int freeze(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    struct history *history = &op_term(op)->history;
    if (snapshot->generation <= MAX(history->generation, history->frozen_for))
        return -ESTALE;
    history->frozen_for = snapshot->generation;
    history->frozen_until_ns = env_after(op->server->env, FREEZE_NS);
    op_unawaited(op);
    return 0;
}

struct notice {
    struct term *term;
    struct still still;
    bool installed;
};

static void take_notice(void *argument)
{
    const struct notice *notice = argument;
    struct history *history = &notice->term->history;
    uint32_t generation = notice->still.generation;
    for (guint i = history->stills->len; i > 0; i--)
        if (g_array_index(history->stills, struct still, i - 1).generation == generation)
            g_array_remove_index(history->stills, i - 1);
    if (notice->installed)
        g_array_append_val(history->stills, notice->still);
    history->generation = MAX(history->generation, generation);
    if (history->frozen_for <= generation)
        history->frozen_for = 0;
    waitq_wake_all(&notice->term->changed);
}

static void stage_notice(struct op *op, const Pb__Snapshot *snapshot, bool installed)
{
    struct notice *notice = op_alloc(op, sizeof *notice);
    *notice = (struct notice){op_term(op), {snapshot->generation, snapshot->tree}, installed};
    number_save(op, NUMBER_GENERATION, MAX(snapshot->generation, op_term(op)->history.generation));
    op_on_submit(op, take_notice, notice);
}

static int install(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    if (op_term(op)->history.frozen_for != snapshot->generation)
        return -ESTALE;
    struct records joining = {0};
    Pb__Snapshot record = PB__SNAPSHOT__INIT;
    int error = number_load(op, NUMBER_LOSSES, &record.losses);
    if (!error && snapshot->tree != ROOT_INO)
        error = errands_load(op, ERRAND_JOIN, 0, &pb__empty__descriptor, 1, &joining);
    if (error || joining.count)
        return error ? error : -EBUSY;
    record.generation = snapshot->generation;
    record.tree = snapshot->tree;
    struct key key = key_record(KEY_SNAPSHOT, snapshot->generation);
    op_put_message(op, &key, &record);
    stage_notice(op, snapshot, true);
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
    int error = op_run(trees->server, partition, list_prepared, prepared);
    bool settled = false;
    for (int polls = 0; !error; polls++) {
        if (!settled)
            error = content_settle_all(trees->server->content, partition);
        settled = !error;
        if (settled)
            error = op_run(trees->server, partition, check_whole, &confirmation);
        if (error != -EAGAIN || polls == POLLS_MAX)
            break;
        error = fiber_sleep(trees->env, POLL_NS);
    }
    return error;
}

/* The generation rises even if it was never installed, so that a late freeze is refused. */
static int drop(struct op *op, const void *argument)
{
    const Pb__Snapshot *snapshot = argument;
    struct key key = key_record(KEY_SNAPSHOT, snapshot->generation);
    struct span unused;
    int error = op_get(op, &key, &unused);
    if (!error) {
        op_delete(op, &key);
        errand_add(op, ERRAND_PRUNE, 0, 0, NULL);
    }
    stage_notice(op, snapshot, false);
    op_need_disk(op);
    return error == -ENOENT ? 0 : error;
}

int still_step(struct trees *trees, uint32_t partition, const Pb__RoundRequest *request)
{
    const struct term *term = term_of(trees->server, partition);
    if (!term || !term->open) /* a failover is not waited for with the others frozen */
        return -EAGAIN;
    switch (request->verb) {
    case PB__ROUND_REQUEST__VERB__FREEZE:
        return op_run(trees->server, partition, freeze, request->snapshot);
    case PB__ROUND_REQUEST__VERB__INSTALL:
        return op_run(trees->server, partition, install, request->snapshot);
    case PB__ROUND_REQUEST__VERB__CONFIRM:
        return confirm(trees, partition, request->snapshot->generation);
    case PB__ROUND_REQUEST__VERB__DROP:
        return op_run(trees->server, partition, drop, request->snapshot);
    default:
        return -EINVAL;
    }
}
