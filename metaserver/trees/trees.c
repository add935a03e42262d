#include "metaserver/trees/trees.h"

#include "client/room/grants.h"
#include "metaserver/data/loans.h"
#include "metaserver/trees/bank.h"
#include "metaserver/trees/state.h"

#define OPENING_PERIOD_NS MILLISECONDS(200)
#define COUNT_PERIOD_NS MILLISECONDS(250)
#define REVERTER_PERIOD_NS MILLISECONDS(10)
#define JANITOR_PERIOD_NS MILLISECONDS(500)

static bool visit_loans(void *context, uint32_t partition)
{
    return loans_visit(((struct trees *)context)->engine, partition);
}

static bool visit_new_loans(void *context, uint32_t partition)
{
    return loans_check(((struct trees *)context)->engine, partition);
}

/* Tallies gather for a second where they arise, and then hurry up the tree. */
static const struct {
    patrol_visitor *visit;
    uint64_t period_ns;
} duties[ERRAND_COUNT] = {
    [ERRAND_TALLY] = {totals_visit, SECONDS(1)},
    [ERRAND_PARCEL] = {totals_visit, MILLISECONDS(100)},
    [ERRAND_JOIN] = {join_visit, MILLISECONDS(10)},
    [ERRAND_PRUNE] = {prune_visit, MILLISECONDS(200)},
    [ERRAND_EXPIRE] = {expiry_visit, SECONDS(1)},
    [ERRAND_CHECK_LOAN] = {visit_new_loans, SECONDS(2)},
    [ERRAND_GIVE_BACK] = {visit_loans, SECONDS(1)},
    [ERRAND_RAISE_COPIES] = {visit_loans, SECONDS(1)},
};

static bool note_errand(void *context, struct span key, struct span value)
{
    struct key_fields fields;
    key_parse(key, &fields);
    *(uint64_t *)context = fields.id >> ERRAND_SHIFT;
    return false;
}

static int find_errands(struct op *op, const void *unused)
{
    struct key end = key_kind_end(KEY_ERRAND);
    for (uint64_t errand = 0; errand < ERRAND_COUNT; errand++) {
        struct key from = key_errand(errand, 0, 0);
        errand = ERRAND_COUNT;
        int error = op_scan(op, &from, &end, note_errand, &errand);
        if (error)
            return error;
        if (errand < ERRAND_COUNT) /* a visit too many does no harm */
            patrol_call(trees_of(op->engine)->patrols[errand], op->partition);
    }
    return 0;
}

static bool visit_opened(void *context, uint32_t partition)
{
    struct trees *trees = context;
    return errand_again(op_run(trees->engine, partition, find_errands, NULL));
}

bool trees_may_raise_copies(const struct trees *trees)
{
    return patrol_is_busy(trees->opening) || patrol_is_busy(trees->patrols[ERRAND_RAISE_COPIES]);
}

static void term_opened(void *context, struct partition *partition)
{
    struct trees *trees = context;
    patrol_call(trees->opening, partition_index(partition));
    grants_keep_in_touch(trees->grants);
    if (partition_index(partition) != CATALOG_PARTITION)
        return;
    g_tree_remove_all(trees->counted);
    trees->count_is_new = false;
    bank_open(bank_of(trees->engine));
    patrol_call(trees->accountant, CATALOG_PARTITION);
    patrol_call(trees->janitor, CATALOG_PARTITION);
    patrol_call(trees->reverter, CATALOG_PARTITION);
}

static int admit_inode(struct op *op, const Pb__Inode *inode)
{
    int error = trees_admit(op, inode);
    return error || !op->route->snapshot ? error : history_check_inode(op, inode);
}

void trees_start(struct engine *engine)
{
    struct env *env = engine->env;
    struct trees *trees = engine->floors[FLOOR_TREES] = g_new(struct trees, 1);
    *trees = (struct trees){
        .engine = engine,
        .env = env,
        .opening = patrol_create(env, OPENING_PERIOD_NS, visit_opened, trees),
        .accountant = patrol_create(env, COUNT_PERIOD_NS, quotas_visit, trees),
        .janitor = patrol_create(env, JANITOR_PERIOD_NS, snapshots_visit, trees),
        .reverter = patrol_create(env, REVERTER_PERIOD_NS, reverts_visit, trees),
        .limits = accounts_create(),
        .grants = grants_create(env, engine->rpc, engine->router, NULL, NULL),
        .counted = accounts_create(),
    };
    for (int errand = 0; errand < ERRAND_COUNT; errand++)
        trees->patrols[errand] =
            patrol_create(env, duties[errand].period_ns, duties[errand].visit, trees);

    engine->term_states[FLOOR_ROOM] = term_usage_type;
    engine->hooks.inodes.admit = admit_inode;
    engine->hooks.inodes.count = trees_count;
    join_start(trees);
    totals_start(trees);
    expiry_start(trees);
    quotas_start(trees);
    snapshots_start(trees);
    schedules_start(trees);
    round_start(trees);
    load_start(trees);
    reverts_start(trees);
    replication_watch(engine->replication,
                      &(struct partition_watcher){.opened = term_opened, .context = trees});
}

void trees_destroy(struct trees *trees)
{
    for (int errand = 0; errand < ERRAND_COUNT; errand++)
        patrol_destroy(trees->patrols[errand]);
    patrol_destroy(trees->opening);
    patrol_destroy(trees->accountant);
    patrol_destroy(trees->janitor);
    patrol_destroy(trees->reverter);
    grants_destroy(trees->grants);
    g_queue_clear_full(&trees->kept_charges, g_free);
    g_tree_unref(trees->limits);
    g_tree_unref(trees->counted);
    g_free(trees);
}
