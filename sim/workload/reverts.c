/* A tree is restored to and fro between two snapshots. It must always be wholly the one or the
 * other. */
#include "client/trees/trees.h"
#include "client/view/view.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define TOP "/reverts"
#define FILES 6

static const char *const names[] = {"small", "large"};
static const size_t sizes[] = {10, 5000}; /* of the files that both have */

struct reverts {
    uint64_t tree; /* 0 until it has both snapshots */
    uint64_t digests[2];
    uint64_t begun, ended; /* one that was given up never ends: it may take effect at any time */
};

static void *create(struct run *run)
{
    return g_new0(struct reverts, 1);
}

static char *file_path(int number)
{
    return g_strdup_printf(TOP "/%d/file", number);
}

static int digest_snapshot(struct client *client, uint64_t tree, const char *name, uint64_t *digest)
{
    autofree_message(Pb__Snapshot) taken = NULL;
    int error = snapshot_take(client, tree, span_of_text(name), false, &taken);
    if (error)
        return error;
    struct client *view = snapshot_view(client, tree, taken->generation);
    *digest = 0;
    error = path_digest(view, "/", false, digest);
    view_release(view);
    return error;
}

static int furnish(struct client *client, int which)
{
    g_autofree char *bytes = g_strnfill(sizes[which], names[which][0]);
    int error = 0;
    for (int number = 0; number < FILES && !error; number++) {
        g_autofree char *path = file_path(number), *folder = g_path_get_dirname(path);
        error = which ? 0 : path_make(client, folder, S_IFDIR | 0755);
        error = error ?: path_write(client, path, span_of_text(bytes), 0);
    }
    if (error)
        return error;
    if (!which)
        return path_make(client, TOP "/other", S_IFDIR | 0700)
                   ?: path_link(client, TOP "/0/file", TOP "/other/link");
    return path_unlink(client, TOP "/other/link")
               ?: path_rmdir(client, TOP "/other")
                      ?: path_link(client, TOP "/1/file", TOP "/other");
}

static void prepare(void *state, struct worker *auditor)
{
    struct reverts *reverts = state;
    struct client *client = worker_client(auditor);
    struct stat top;
    if (reverts->tree || !worker_ensure(auditor, TOP, S_IFDIR))
        return;
    int error = path_stat(client, TOP, &top) ?: client_tree_create(client, top.st_ino);
    for (int which = 0; which < 2 && !error; which++)
        error = furnish(client, which)
                    ?: digest_snapshot(client, top.st_ino, names[which], &reverts->digests[which]);
    if (worker_did(auditor, error, "make the snapshots of " TOP))
        reverts->tree = top.st_ino;
}

/* Gives which of the two a new snapshot shows, or -1. */
static int look(struct reverts *reverts, struct worker *worker)
{
    g_autofree char *name = g_strdup_printf("look-%" PRIu64, run_tick(worker->run));
    uint64_t digest;
    int error =
        digest_snapshot(worker_client(worker), reverts->tree, name, &digest)
            ?: snapshot_delete(worker_client(worker), reverts->tree, span_of_text(name), false);
    if (!worker_did(worker, error, "look at all of " TOP))
        return -1;
    if (digest != reverts->digests[0] && digest != reverts->digests[1])
        run_fail(worker->run, "a restore is half done: %s finds " TOP " equal to neither snapshot",
                 worker->name);
    return digest == reverts->digests[1];
}

static void revert(struct reverts *reverts, struct worker *worker)
{
    int which = rng_chance(&worker->rng, 0.5);
    bool alone = reverts->begun == reverts->ended;
    uint64_t number = ++reverts->begun;
    autofree_message(Pb__Revert) outcome = NULL;
    int error =
        snapshot_revert(worker_client(worker), &(struct client_credentials){0}, reverts->tree,
                        span_of_text(names[which]), span_of(NULL, 0), &outcome);
    reverts->ended += !error;
    if (error == -ESTALE) /* the next restore has taken the place of its outcome */
        return;
    if (!error)
        error = outcome->failed ? -EIO : -(int)outcome->error;
    if (!worker_did(worker, error, "restore %s", names[which]))
        return;
    if (look(reverts, worker) == !which && alone && reverts->begun == number)
        run_fail(worker->run, "a restore is undone: %s finds " TOP " as it was before",
                 worker->name);
}

/* Each restore can change what it sees only once, and takes no file away. */
static void watch(struct reverts *reverts, struct worker *worker)
{
    uint64_t ended = reverts->ended, changes = 0;
    off_t last = 0;
    for (int i = 0; i < 3 * FILES; i++) {
        g_autofree char *path = file_path(i % FILES);
        struct stat found;
        if (!worker_did(worker, path_stat(worker_client(worker), path, &found), "stat %s", path))
            return;
        changes += i && found.st_size != last;
        last = found.st_size;
        worker_pause(worker, MILLISECONDS(5));
    }
    if (changes > reverts->begun - ended && !worker_dying(worker))
        run_fail(worker->run,
                 "a restore is seen half done: " TOP " changed %" PRIu64 " times under %s", changes,
                 worker->name);
}

static void step(void *state, struct worker *worker)
{
    struct reverts *reverts = state;
    if (!reverts->tree)
        return;
    if (worker->only_reads || reverts->begun - reverts->ended > 2 || rng_chance(&worker->rng, 0.6))
        watch(reverts, worker);
    else
        revert(reverts, worker);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct reverts *reverts = state;
    if (reverts->tree)
        look(reverts, auditor);
}

const struct activity activity_reverts = {
    .name = "reverts",
    .summary = "the restore of a snapshot must be all or nothing",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
