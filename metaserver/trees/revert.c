/*
 * Makes a tree equal to one of its snapshots, all or nothing. The catalog's primary carries it out
 * from a record on disk, so it depends on no client, and a new primary goes on with it:
 *
 *   wanted    Closes the tree on every partition, and makes a dry run. Any failure refuses it.
 *   decided   Changes the tree, as often as it takes, and has every partition sync.
 *   finished  Opens the tree. So nobody has seen it between the old state and the new.
 */
#include "format/room.h"
#include "metaserver/namespace/namespace.h"
#include "metaserver/trees/reconcile.h"

#define PERIOD_NS MILLISECONDS(10)
#define RETRY_NS SECONDS(1)

static struct key revert_key(uint64_t tree)
{
    return key_numbered(KEY_CATALOG, CATALOG_REVERTS, SUBKEY_RECORD, tree);
}

static int save(struct op *op, const void *revert)
{
    struct key key = revert_key(((const Pb__Revert *)revert)->tree);
    op_put_message(op, &key, revert);
    op_need_disk(op);
    return 0;
}

static int load_all(struct op *op, struct records *out)
{
    return records_load(op, revert_key(0), revert_key(UINT64_MAX), &pb__revert__descriptor,
                        SIZE_MAX, out);
}

int reverts_need(struct op *op, uint32_t generation, bool *needed)
{
    struct records all;
    int error = load_all(op, &all);
    *needed = false;
    for (size_t i = 0; i < all.count; i++) {
        const Pb__Revert *revert = all.at[i].message;
        *needed |= revert->stage == PB__REVERT__STAGE__DECIDED &&
                   (!generation || revert->generation == generation);
    }
    return error;
}

/* ---- Asking ---- */

static int begin(struct op *op, const Pb__Revert *request)
{
    Pb__Snapshot wanted = {.tree = request->tree, .name = request->name};
    struct records snapshots;
    int error = snapshots_load(op, &snapshots);
    const Pb__Snapshot *snapshot = snapshots_find(&snapshots, &wanted);
    if (error || !snapshot)
        return error ? error : -ENOENT;
    if (!request->caller || (request->keep_as.len && name_check(span_of_field(request->keep_as))))
        return -EINVAL;
    Pb__Revert revert = PB__REVERT__INIT;
    revert.tree = request->tree;
    revert.nonce = request->nonce;
    revert.keep_as = request->keep_as;
    revert.caller = request->caller;
    revert.generation = snapshot->generation;
    task_schedule_on_submit(op, trees_of(op->engine)->run_reverts);
    op_reply(op, &revert);
    return save(op, &revert);
}

/* A request with a generation has been accepted before, and must not begin again. */
static int handle_revert(struct op *op, const void *body)
{
    const Pb__Revert *request = body;
    struct key key = revert_key(request->tree);
    Pb__Revert *last = NULL;
    int error = op->partition == CATALOG_PARTITION
                    ? op_get_message(op, &key, &pb__revert__descriptor, &last)
                    : -EINVAL;
    if (error && error != -ENOENT)
        return error;
    if (last && last->nonce == request->nonce) {
        op_need_disk(op);
        op_reply(op, last);
        return 0;
    }
    if (request->generation)
        return -ESTALE;
    return last && last->stage != PB__REVERT__STAGE__OVER ? -EAGAIN : begin(op, request);
}

/* ---- Carrying out ---- */

struct attempt {
    struct trees *trees;
    Pb__Revert *revert; /* NULL if there is none to do */
    uint64_t pass;
    struct reconciler *dry_run;
};

/* One that has closed its tree has begun: it may have kept the present state, which would be stale
 * once another revert had opened that tree again. */
static int progress(struct op *op, const Pb__Revert *revert)
{
    return 2 * (int)revert->stage + (revert->tree == history_of(op_term(op))->closed_tree);
}

/* One that has begun comes first. */
static int take_next(struct op *op, const void *argument)
{
    struct attempt *attempt = (void *)argument;
    g_clear_pointer(&attempt->revert, message_free);
    struct records all;
    const Pb__Revert *next = NULL;
    int error = load_all(op, &all);
    for (size_t i = 0; i < all.count; i++) {
        const Pb__Revert *revert = all.at[i].message;
        if (revert->stage != PB__REVERT__STAGE__OVER &&
            (!next || progress(op, revert) > progress(op, next)))
            next = revert;
    }
    if (error || !next || (error = number_load(op, NUMBER_LAST_PASS, &attempt->pass)))
        return error;
    attempt->revert = message_copy(next);
    number_save(op, NUMBER_LAST_PASS, ++attempt->pass);
    op_need_disk(op);
    return 0;
}

static int check_pass(struct op *op, const struct attempt *attempt)
{
    uint64_t last;
    int error = number_load(op, NUMBER_LAST_PASS, &last);
    return error || last == attempt->pass ? error : -ERR_SUPERSEDED;
}

/* A revert that is refused leaves nothing behind. */
static int condemn_kept(struct op *op, const Pb__Revert *revert)
{
    struct records all;
    int error = snapshots_load(op, &all);
    Pb__Snapshot *kept =
        snapshots_find(&all, &(Pb__Snapshot){.tree = revert->tree, .name = revert->keep_as});
    if (kept && kept->nonce == revert->nonce)
        snapshots_condemn(op, kept);
    return error;
}

static int record_stage(struct op *op, const void *argument)
{
    const struct attempt *attempt = argument;
    int error = check_pass(op, attempt);
    if (!error && attempt->revert->error)
        error = condemn_kept(op, attempt->revert);
    return error ? error : save(op, attempt->revert);
}

static int reach(struct attempt *attempt, Pb__Revert__Stage stage)
{
    attempt->revert->stage = stage;
    return op_run(attempt->trees->engine, CATALOG_PARTITION, record_stage, attempt);
}

static int run_round(const struct attempt *attempt, Pb__RoundRequest__Verb verb)
{
    Pb__Snapshot snapshot = PB__SNAPSHOT__INIT;
    snapshot.tree = attempt->revert->tree;
    return round_run(attempt->trees->engine, verb, &snapshot, attempt->pass);
}

static bool exceeds(uint64_t limit, int64_t used, int64_t growth)
{
    return limit && growth > 0 && (uint64_t)MAX(used + growth, 0) > limit_amount(limit);
}

/* The revert's own calls pass all quotas, since none may stop it half way. */
static int check_room(struct reconciler *dry_run)
{
    Pb__UsageRequest all = PB__USAGE_REQUEST__INIT;
    autofree_message(Pb__Accounts) usage = NULL;
    int error = reconcile_ask(dry_run, SIDE_LIVE, &method_usage, ROOT_INO, &all, &usage);
    for (size_t i = 0; !error && i < usage->n_accounts; i++) {
        const Pb__Account *account = usage->accounts[i];
        const Pb__Account *growth = g_tree_lookup(dry_run->growth, account);
        if (growth && (exceeds(account->bytes_limit, account->bytes, growth->bytes) ||
                       exceeds(account->files_limit, account->files, growth->files)))
            error = -EDQUOT;
    }
    if (!error && dry_run->revert->copied &&
        replication_short_of_space(dry_run->engine->replication))
        error = -ENOSPC;
    return error;
}

/* Gives -ENOTEMPTY if a tree that would go has snapshots. */
static int check_snapshots(struct op *op, const void *argument)
{
    const struct attempt *attempt = argument;
    const GArray *doomed = attempt->dry_run->doomed_trees;
    struct records all;
    int error = snapshots_load(op, &all);
    bool exists = false;
    for (size_t i = 0; i < all.count; i++) {
        const Pb__Snapshot *snapshot = all.at[i].message;
        if (snapshot->state != PB__SNAPSHOT__STATE__READY)
            continue;
        exists |= snapshot->generation == attempt->revert->generation;
        for (guint t = 0; t < doomed->len; t++)
            if (g_array_index(doomed, uint64_t, t) == snapshot->tree)
                return -ENOTEMPTY;
    }
    return error || exists ? error : -EAGAIN;
}

static int record_decision(struct op *op, const void *attempt)
{
    return check_snapshots(op, attempt) ?: record_stage(op, attempt);
}

static int keep_present(struct attempt *attempt)
{
    Pb__Snapshot snapshot = PB__SNAPSHOT__INIT;
    snapshot.tree = attempt->revert->tree;
    snapshot.name = attempt->revert->keep_as;
    snapshot.nonce = attempt->revert->nonce;
    return snapshot.name.len ? snapshots_take(attempt->trees, &snapshot) : 0;
}

/* In turn with snapshots, so that none is under way when the tree begins to change. */
static int decide(struct attempt *attempt)
{
    struct trees *trees = attempt->trees;
    int error = op_run(trees->engine, CATALOG_PARTITION, check_snapshots, attempt);
    if (error || (error = keep_present(attempt)) || (error = turn_take(trees->env, &trees->taking)))
        return error;
    attempt->revert->stage = PB__REVERT__STAGE__DECIDED;
    error = op_run(trees->engine, CATALOG_PARTITION, record_decision, attempt);
    turn_end(&trees->taking);
    return error;
}

static int run_dry(struct attempt *attempt)
{
    Pb__Revert *revert = attempt->revert;
    struct reconciler dry_run;
    reconcile_init(&dry_run, attempt->trees->engine, revert, attempt->pass, true);
    attempt->dry_run = &dry_run;
    int error = run_round(attempt, PB__ROUND_REQUEST__VERB__CLOSE) ?: reconcile_run(&dry_run);
    if (!error)
        error = check_room(&dry_run);
    if (!error)
        error = decide(attempt);
    /* If this server is no longer the primary, the decision may stand all the same. */
    if (error && error != -ERR_NOT_PRIMARY && error != -ECANCELED) {
        bool passes = reconcile_error_passes(error) && error != -EDQUOT && error != -ENOSPC;
        revert->error = passes ? EAGAIN : (uint32_t)-error;
        revert->obstacle.data =
            dry_run.obstacle
                ? g_bytes_unref_to_data(g_steal_pointer(&dry_run.obstacle), &revert->obstacle.len)
                : NULL;
        error = reach(attempt, PB__REVERT__STAGE__FINISHED);
    }
    attempt->dry_run = NULL;
    reconcile_clear(&dry_run);
    return error;
}

/* Closing again is what syncs. A power cut before that may have taken changes back. */
static int change_tree(struct attempt *attempt)
{
    struct engine *engine = attempt->trees->engine;
    struct reconciler reconciler;
    log_info(engine->env, "restoring a snapshot of the tree with inode %" G_GUINT64_FORMAT,
             attempt->revert->tree);
    reconcile_init(&reconciler, engine, attempt->revert, attempt->pass, false);
    int error = run_round(attempt, PB__ROUND_REQUEST__VERB__CLOSE);
    uint64_t cuts = map_count_cuts(router_map(engine->router));
    if (!error)
        error = reconcile_run(&reconciler);
    reconcile_clear(&reconciler);
    if (!error)
        error = run_round(attempt, PB__ROUND_REQUEST__VERB__CLOSE);
    if (!error && map_count_cuts(router_map(engine->router)) != cuts)
        error = -EAGAIN;
    if (error == -ENOSPC)
        log_warning(engine->env, "a tree stays closed until the metaservers have room to restore "
                                 "its snapshot");
    return error ? error : reach(attempt, PB__REVERT__STAGE__FINISHED);
}

static int carry_out(struct attempt *attempt)
{
    int error = attempt->revert->stage == PB__REVERT__STAGE__WANTED ? run_dry(attempt) : 0;
    if (!error && attempt->revert->stage == PB__REVERT__STAGE__DECIDED)
        error = change_tree(attempt);
    if (!error)
        error = run_round(attempt, PB__ROUND_REQUEST__VERB__OPEN);
    return error ? error : reach(attempt, PB__REVERT__STAGE__OVER);
}

static int carry_out_all(void *context, uint32_t partition)
{
    for (;;) {
        struct attempt attempt = {context};
        int error = op_run(attempt.trees->engine, partition, take_next, &attempt);
        bool found = attempt.revert != NULL;
        if (!error && found)
            error = carry_out(&attempt);
        message_free(attempt.revert);
        if (error && error != -ECANCELED && error != -ERR_NOT_PRIMARY)
            task_schedule_in(attempt.trees->run_reverts, partition, RETRY_NS);
        if (error || !found)
            return 0;
    }
}

void reverts_start(struct trees *trees)
{
    trees->run_reverts = task_create(
        trees->engine, &(struct task_spec){carry_out_all, trees, PERIOD_NS, .catalog_term = true});
    op_serve(trees->engine, &method_revert, handle_revert);
}
