/* Synced files, some in a directory of their own, are moved from shelf to shelf and at last
 * removed. Each must be in exactly one place: the last, or after a power cut any since the last
 * fsync. */
#include "sim/check/ledger.h"
#include "sim/run/replicas.h"
#include "sim/workload/activity.h"

#define TOP "/moves"
#define SHELVES 4
#define ITEMS_AT_ONCE 5
#define NOWHERE ""

struct item {
    GBytes *content;
    unsigned depth;     /* of the file below the directory that moves; or 0 if the file does */
    GPtrArray *places;  /* every path that it has had, or may have */
    guint sure, synced; /* the last of them that was acknowledged, and that an fsync covered */
    bool busy;          /* for good, once a call has failed */
};

static void item_free(void *argument)
{
    struct item *item = argument;
    g_bytes_unref(item->content);
    g_ptr_array_unref(item->places);
    g_free(item);
}

static void prepare(void *items, struct worker *auditor)
{
    worker_ensure_folders(auditor, TOP, SHELVES);
}

static char *draw_place(struct worker *worker)
{
    uint64_t shelf = rng_below(&worker->rng, SHELVES);
    return g_strdup_printf(TOP "/%" PRIu64 "/%" PRIu64, shelf, run_tick(worker->run));
}

static char *file_at(const struct item *item, const char *place)
{
    static const char *const below[] = {"", "/file", "/inner/file"};
    return g_strconcat(place, below[item->depth], NULL);
}

static int sync_shelf(struct worker *worker, const char *place)
{
    g_autofree char *shelf = g_path_get_dirname(place);
    struct stat found;
    int error = path_stat(worker_client(worker), shelf, &found);
    if (error)
        return error;
    uint64_t position = replicas_position(worker->run->replicas, found.st_ino);
    error = client_fsyncdir(worker_client(worker), found.st_ino);
    if (!error)
        replicas_check_synced(worker->run->replicas, found.st_ino, position);
    return error;
}

/* The file is empty, and belongs to another partition. Only its new directory is synced. */
static int move_in(struct worker *worker, const char *path)
{
    g_autofree char *first = draw_place(worker);
    return path_make(worker_client(worker), first, S_IFREG | 0644)
               ?: path_rename(worker_client(worker), first, path, 0) ?: sync_shelf(worker, path);
}

static void make(GPtrArray *items, struct worker *worker)
{
    struct client *client = worker_client(worker);
    struct item *item = g_new0(struct item, 1);
    char *place = draw_place(worker);
    size_t size = RNG_PICK(&worker->rng, 0, 100, 5000);
    item->content = pattern_bytes((uint32_t)run_tick(worker->run), 0, size);
    item->depth = RNG_PICK(&worker->rng, 0, 0, 1, 2);
    item->places = g_ptr_array_new_with_free_func(g_free);
    g_ptr_array_add(item->places, place);
    g_autofree char *path = file_at(item, place);
    g_autofree char *inner = g_path_get_dirname(path);
    int error = item->depth ? path_make(client, place, S_IFDIR | 0755) : 0;
    if (!error && item->depth > 1)
        error = path_make(client, inner, S_IFDIR | 0755);
    if (!error)
        error = size ? path_write(client, path, span_of_bytes(item->content), O_SYNC)
                     : move_in(worker, path);
    if (!worker_did(worker, error, "make and fsync %s", path)) {
        item_free(item);
        return;
    }
    worker->run->fsyncs++;
    g_ptr_array_add(items, item);
}

static int sync_file(struct client *client, const struct item *item, const char *place)
{
    g_autofree char *path = file_at(item, place);
    struct client_file *file;
    return path_open(client, path, O_RDONLY, &file) ?: opened_close(file, client_fsync(file));
}

/* The partitions that a move changes, and how far each had come before it. */
struct parties {
    uint64_t inos[3], positions[3];
};

static int find_parties(struct worker *worker, const char *from, const char *to,
                        struct parties *out)
{
    g_autofree char *old_shelf = g_path_get_dirname(from),
                    *new_shelf = g_path_get_dirname(*to ? to : from);
    const char *paths[] = {from, old_shelf, new_shelf};
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++) {
        struct stat found;
        int error = path_stat(worker_client(worker), paths[i], &found);
        if (error)
            return error;
        out->inos[i] = found.st_ino;
        out->positions[i] = replicas_position(worker->run->replicas, found.st_ino);
    }
    return 0;
}

/* One of them is enough, since a recovery finishes the move from there. */
static void check_on_disk(struct run *run, const struct parties *parties, const char *from)
{
    for (size_t i = 0; i < G_N_ELEMENTS(parties->inos); i++)
        if (replicas_have_synced(run->replicas, parties->inos[i], parties->positions[i] + 1))
            return;
    run_fail(run, "an fsync has returned, but the move of %s is on no disk", from);
}

static void move(struct item *item, struct worker *worker)
{
    struct client *client = worker_client(worker);
    bool removes = !item->depth && rng_chance(&worker->rng, 0.2);
    const char *from = item->places->pdata[item->sure];
    char *to = removes ? g_strdup(NOWHERE) : draw_place(worker);
    g_ptr_array_add(item->places, to);
    item->busy = true;
    struct parties parties = {0};
    if (!worker_did(worker,
                    find_parties(worker, from, to, &parties)
                        ?: removes ? path_unlink(client, from)
                                   : path_rename(client, from, to, 0),
                    "move %s to %s", from, removes ? "nowhere" : to))
        return;
    item->sure++;
    if (rng_chance(&worker->rng, 0.5)) {
        bool shelf = removes || (!item->depth && rng_chance(&worker->rng, 0.5));
        const char *place = removes || (shelf && rng_chance(&worker->rng, 0.3)) ? from : to;
        if (!worker_did(worker, shelf ? sync_shelf(worker, place) : sync_file(client, item, place),
                        "fsync %s%s", shelf ? "the shelf of " : "", place))
            return;
        check_on_disk(worker->run, &parties, from);
        item->synced = item->sure;
        worker->run->fsyncs++;
    }
    item->busy = removes;
}

/* Nothing is synced, so a power cut may take what the move builds on. fsck is the judge. */
static void move_at_once(struct worker *worker)
{
    struct client *client = worker_client(worker);
    g_autofree char *from = draw_place(worker), *folder = draw_place(worker);
    bool into_new = rng_chance(&worker->rng, 0.5);
    g_autofree char *to = g_strconcat(folder, into_new ? "/file" : "", NULL);
    worker_did(worker, path_make(client, from, S_IFREG | 0644) ?: (into_new ? path_make(client, folder, S_IFDIR | 0755) : 0) ?: path_rename(client, from, to, 0),
               "make %s, and move it to %s", from, to);
}

/* As `mkdir -p` and `rm -r` would, and with a sync on one side of the last change. */
static void make_and_remove(struct worker *worker)
{
    struct client *client = worker_client(worker);
    g_autofree char *top = draw_place(worker), *inner = g_strconcat(top, "/inner", NULL);
    g_autofree char *file = g_strconcat(inner, "/file", NULL);
    int error = path_make(client, top, S_IFDIR | 0755) ?: path_make(client, inner, S_IFDIR | 0755);
    if (!error)
        error = path_write(client, file, span_of_text("x"), RNG_PICK(&worker->rng, 0, O_SYNC));
    if (!error)
        error = path_unlink(client, file) ?: path_rmdir(client, inner) ?: path_rmdir(client, top);
    if (!error && rng_chance(&worker->rng, 0.5))
        error = sync_shelf(worker, top);
    worker_did(worker, error, "make and remove %s", file);
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *items = state;
    if (worker->only_reads)
        return;
    if (rng_chance(&worker->rng, 0.3)) {
        (rng_chance(&worker->rng, 0.6) ? move_at_once : make_and_remove)(worker);
        return;
    }
    g_autoptr(GPtrArray) idle = g_ptr_array_new();
    for (guint i = 0; i < items->len; i++)
        if (!((struct item *)items->pdata[i])->busy)
            g_ptr_array_add(idle, items->pdata[i]);
    uint64_t drawn = rng_below(&worker->rng, ITEMS_AT_ONCE);
    if (drawn < idle->len)
        move(idle->pdata[drawn], worker);
    else
        make(items, worker);
}

static bool is_at(const struct item *item, struct worker *auditor, const char *place)
{
    g_autofree char *path = file_at(item, place);
    g_autoptr(GBytes) content = NULL;
    int error = path_read(worker_client(auditor), path, &content);
    if (error == -ENOENT || !worker_did(auditor, error, "read %s", path))
        return false;
    if (!g_bytes_equal(content, item->content))
        run_fail(auditor->run, "a move has changed the content of %s", path);
    return true;
}

static void find(const struct item *item, struct worker *auditor, guint earliest)
{
    char **places = (char **)item->places->pdata;
    const char *found = NULL;
    for (guint i = 0; i < item->places->len && *places[i]; i++) {
        if (!is_at(item, auditor, places[i]))
            continue;
        if (found)
            run_fail(auditor->run, "a move is half done: %s is also at %s", found, places[i]);
        if (i < earliest)
            run_fail(auditor->run, "a move is undone: %s is back", places[i]);
        found = places[i];
    }
    if (!found && *places[item->places->len - 1])
        run_fail(auditor->run, "a move has lost a synced file, last seen at %s",
                 places[item->sure]);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *items = state;
    for (guint i = 0; i < items->len; i++) {
        const struct item *item = items->pdata[i];
        find(item, auditor, after_power_cut ? item->synced : item->sure);
    }
    g_ptr_array_set_size(items, 0);
}

const struct activity activity_moves = {
    .name = "moves",
    .summary = "what is moved must be in exactly one place, and stay there once that is synced",
    .free_item = item_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
