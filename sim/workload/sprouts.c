/* New directories. Their maker must see what another mount puts there, though it has never asked
 * for their listing. And just before a power cut, changes are piled on each other and only one
 * directory is synced, so that recovery has to redo all that this one's changes built on. */
#include "sim/workload/activity.h"

#define TOP "/sprouts"
#define PILED 3 /* files of each kind */

struct sprout {
    char *path;
    struct sim_node *maker; /* NULL if it is only to be looked for after a cut */
    enum { BARE, BUDDING, BUDDED, SEEN, SYNCED, SYNCED_AWAY } state;
};

static void sprout_free(void *item)
{
    g_free(((struct sprout *)item)->path);
    g_free(item);
}

static void prepare(void *sprouts, struct worker *auditor)
{
    worker_ensure(auditor, TOP, S_IFDIR);
}

static void add(GPtrArray *sprouts, struct sprout sprout)
{
    sprout.path = g_strdup(sprout.path);
    g_ptr_array_add(sprouts, g_memdup2(&sprout, sizeof sprout));
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *sprouts = state;
    struct client *client = worker_client(worker);
    for (guint i = 0; i < sprouts->len; i++) {
        struct sprout *sprout = sprouts->pdata[i];
        g_autofree char *bud = g_strconcat(sprout->path, "/bud", NULL);
        if (sprout->state == BUDDED && sprout->maker == worker->mount) {
            sprout->state = SEEN;
            worker_did(worker, path_stat(client, bud, &(struct stat){0}), "stat %s", bud);
            return;
        }
        if (sprout->state == BARE && sprout->maker != worker->mount && !worker->only_reads) {
            sprout->state = BUDDING;
            if (worker_did(worker, path_make(client, bud, S_IFREG | 0644), "make %s", bud))
                sprout->state = BUDDED;
            return;
        }
    }
    g_autofree char *path = g_strdup_printf(TOP "/%" PRIu64, run_tick(worker->run));
    if (!worker->only_reads &&
        worker_did(worker, path_make(client, path, S_IFDIR | 0755), "mkdir %s", path))
        add(sprouts, (struct sprout){path, worker->mount, BARE});
}

/* ---- Before a cut ---- */

static int sync_directory(struct client *client, const char *path)
{
    struct stat found;
    return path_stat(client, path, &found) ?: client_fsyncdir(client, found.st_ino);
}

/* The directories of a pile, in the order in which they are made. */
enum { BASE, OLD, FROM, TO, DEEP, DEEPER, PLACES };

static int lay_the_ground(struct client *client, char *const *places)
{
    int error = 0;
    for (int i = BASE; i < DEEP && !error; i++)
        error = path_make(client, places[i], S_IFDIR | 0755);
    for (int i = 0; i < PILED && !error; i++) {
        g_autofree char *old = g_strdup_printf("%s/%d", places[OLD], i);
        error = path_make(client, old, S_IFREG | 0644);
    }
    for (int i = BASE; i < DEEP && !error; i++)
        error = sync_directory(client, places[i]);
    return error;
}

static int pile_up(struct client *client, char *const *places)
{
    int error = 0;
    for (int i = 0; i < PILED && !error; i++) {
        g_autofree char *old = g_strdup_printf("%s/%d", places[OLD], i);
        g_autofree char *from = g_strdup_printf("%s/%d", places[FROM], i);
        g_autofree char *to = g_strdup_printf("%s/%d", places[TO], i);
        error = path_unlink(client, old) ?: path_make(client, from, S_IFREG | 0644);
        if (!error)
            error = path_rename(client, from, to, 0);
    }
    for (int i = DEEP; i < PLACES && !error; i++)
        error = path_make(client, places[i], S_IFDIR | 0755);
    return error ?: path_rmdir(client, places[OLD]);
}

static void before_cut(void *sprouts, struct worker *worker)
{
    static const char *const below[] = {"", "/old", "/from", "/to", "/from/a", "/from/a/b"};
    struct client *client = worker_client(worker);
    uint64_t number = run_tick(worker->run);
    g_auto(GStrv) places = g_new0(char *, PLACES + 1);
    for (int i = 0; i < PLACES; i++)
        places[i] = g_strdup_printf(TOP "/%" PRIu64 "%s", number, below[i]);
    int synced = RNG_PICK(&worker->rng, BASE, BASE, TO, DEEPER);
    int error = lay_the_ground(client, places) ?: pile_up(client, places);
    if (!worker_did(worker, error ?: sync_directory(client, places[synced]),
                    "pile changes up in %s, and fsync %s", places[BASE], places[synced]))
        return;
    g_autofree char *moved = g_strconcat(places[TO], "/0", NULL);
    add(sprouts, synced == BASE
                     ? (struct sprout){places[OLD], .state = SYNCED_AWAY}
                     : (struct sprout){synced == TO ? moved : places[DEEPER], .state = SYNCED});
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *sprouts = state;
    for (guint i = 0; i < sprouts->len; i++) {
        const struct sprout *sprout = sprouts->pdata[i];
        if (sprout->maker && after_power_cut)
            continue;
        int error = path_stat(worker_client(auditor), sprout->path, &(struct stat){0});
        if (sprout->state == SYNCED_AWAY)
            error = error == -ENOENT ? 0 : error ?: -EEXIST;
        worker_did(auditor, error, "find %s as it was left", sprout->path);
    }
    g_ptr_array_set_size(sprouts, 0);
}

const struct activity activity_sprouts = {
    .name = "sprouts",
    .summary = "a new directory is as fresh as any, and an fsync saves what a change built on",
    .free_item = sprout_free,
    .prepare = prepare,
    .step = step,
    .before_cut = before_cut,
    .verify = verify,
};
