/* Snapshots are taken of whatever the other activities are doing. Each must show the same for ever.
 */
#include <errno.h>
#include <inttypes.h>

#include "client/trees/trees.h"
#include "client/view/view.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define KEPT_MAX 4

struct still {
    char name[24];
    uint64_t tree;
    uint32_t generation;
    char *witness; /* a file that was made before it was taken, or NULL */
    bool has_digest, deleting;
    uint64_t digest;
};

static void still_free(void *still)
{
    g_free(((struct still *)still)->witness);
    g_free(still);
}

static void prepare(void *stills, struct worker *auditor)
{
    worker_ensure(auditor, "/witnesses", S_IFDIR);
}

static void look_at(struct still *still, struct worker *worker)
{
    struct client *view = snapshot_view(worker_client(worker), still->tree, still->generation);
    uint64_t digest = 0;
    int error = path_digest(view, "/", true, &digest);
    if (!error && still->witness)
        error = path_stat(view, still->witness, &(struct stat){0});
    if (!error && still->tree == ROOT_INO)
        transfers_audit_view(worker, view, still->name);
    view_release(view);
    if ((error && still->deleting) ||
        !worker_did(worker, error, "read all of snapshot %s", still->name))
        return;
    if (still->has_digest && digest != still->digest)
        run_fail(worker->run, "a snapshot has changed: %s read something else in %s", worker->name,
                 still->name);
    still->has_digest = true;
    still->digest = digest;
}

/* Of the root, or of a directory that another activity is using, which becomes a tree meanwhile. */
static int choose_tree(struct worker *worker, struct still *still)
{
    struct client *client = worker_client(worker);
    struct stat found;
    int error = rng_chance(&worker->rng, 0.3) ? path_stat(client, "/keepsakes", &found) : -ENOENT;
    if (!error)
        return client_tree_create(client, still->tree = found.st_ino);
    still->tree = ROOT_INO;
    still->witness = g_strconcat("/witnesses/", still->name, NULL);
    return error == -ENOENT ? path_make(client, still->witness, S_IFDIR | 0755) : error;
}

static void take(GPtrArray *stills, struct worker *worker)
{
    struct still *still = g_new0(struct still, 1);
    g_snprintf(still->name, sizeof still->name, "s%" PRIu64, run_tick(worker->run));
    autofree_message(Pb__Snapshot) taken = NULL;
    int error = choose_tree(worker, still)
                    ?: snapshot_take(worker_client(worker), still->tree, span_of_text(still->name),
                                     false, &taken);
    if (!worker_did(worker, error, "take snapshot %s", still->name)) {
        still_free(still);
        return;
    }
    still->generation = taken->generation;
    g_ptr_array_add(stills, still);
    look_at(still, worker);
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *stills = state;
    g_autoptr(GPtrArray) kept = g_ptr_array_new();
    for (guint i = 0; i < stills->len; i++)
        if (!((struct still *)stills->pdata[i])->deleting)
            g_ptr_array_add(kept, stills->pdata[i]);
    struct still *old = kept->len ? kept->pdata[rng_below(&worker->rng, kept->len)] : NULL;
    uint64_t roll = rng_below(&worker->rng, 10);
    if (old && (worker->only_reads || roll < 2)) {
        look_at(old, worker);
    } else if (old && (roll < 4 || kept->len >= KEPT_MAX)) {
        old->deleting = true;
        worker_did(
            worker,
            snapshot_delete(worker_client(worker), old->tree, span_of_text(old->name), false),
            "delete snapshot %s", old->name);
    } else if (!worker->only_reads && roll < 7) {
        take(stills, worker);
    }
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *stills = state;
    for (guint i = 0; i < stills->len; i++)
        if (!((struct still *)stills->pdata[i])->deleting)
            look_at(stills->pdata[i], auditor);
}

const struct activity activity_snapshots = {
    .name = "snapshots",
    .summary = "a snapshot must be of one moment, and never change",
    .free_item = still_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
