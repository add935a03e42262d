/* Files that are written once, under new directories. Those that fsync covered must outlive a power
 * cut, with the names that lead to them; all the others must at least be readable. */
#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

#define TOP "/keepsakes"

struct keepsake {
    char *path;
    GBytes *content;
    bool synced;
    bool deleting, deleted;
};

static void keepsake_free(void *item)
{
    struct keepsake *keepsake = item;
    g_free(keepsake->path);
    g_bytes_unref(keepsake->content);
    g_free(keepsake);
}

static void prepare(void *keepsakes, struct worker *auditor)
{
    worker_ensure(auditor, TOP, S_IFDIR);
}

/* Gives the innermost of a few new directories, or NULL. */
static char *make_folders(struct worker *worker, uint32_t serial)
{
    g_autoptr(GString) path = g_string_new(TOP);
    for (uint64_t depth = rng_below(&worker->rng, 4); depth > 0; depth--) {
        g_string_append_printf(path, "/%u", serial);
        if (!worker_did(worker, path_make(worker_client(worker), path->str, S_IFDIR | 0755),
                        "mkdir %s", path->str))
            return NULL;
    }
    return g_strdup(path->str);
}

static int move_in(struct worker *worker, const char *from, const char *to)
{
    struct client *client = worker_client(worker);
    if (rng_chance(&worker->rng, 0.7))
        return path_rename(client, from, to, 0);
    int error = path_link(client, from, to);
    return error ? error : path_unlink(client, from);
}

static int sync_path(struct client *client, const char *path)
{
    struct client_file *file;
    int error = path_open(client, path, O_RDWR, &file);
    return error ? error : opened_close(file, client_fsync(file));
}

static void make(GPtrArray *keepsakes, struct worker *worker)
{
    struct client *client = worker_client(worker);
    uint32_t serial = (uint32_t)run_tick(worker->run);
    g_autofree char *folder = make_folders(worker, serial);
    if (!folder)
        return;
    g_autofree char *path = g_strdup_printf("%s/file-%u", folder, serial);
    g_autofree char *draft = g_strdup_printf(TOP "/draft-%u", serial);
    g_autoptr(GBytes) content = pattern_bytes(serial, 0, worker_draw_size(worker));
    bool moved = rng_chance(&worker->rng, 0.3), synced = rng_chance(&worker->rng, 0.6);
    const char *first = moved ? draft : path;

    if (!worker_did(worker, path_write(client, first, span_of_bytes(content), 0),
                    "write %s, %zu bytes", first, g_bytes_get_size(content)) ||
        (moved &&
         !worker_did(worker, move_in(worker, draft, path), "move %s to %s", draft, path)) ||
        (synced && !worker_did(worker, sync_path(client, path), "fsync %s", path)))
        return;
    struct keepsake keepsake = {g_steal_pointer(&path), g_steal_pointer(&content), synced};
    g_ptr_array_add(keepsakes, g_memdup2(&keepsake, sizeof keepsake));
}

static void read_back(struct keepsake *keepsake, struct worker *worker)
{
    g_autoptr(GBytes) content = NULL;
    bool was_deleted = keepsake->deleted;
    int error = path_read(worker_client(worker), keepsake->path, &content);
    if ((error == -ENOENT && keepsake->deleting) ||
        !worker_did(worker, error, "read %s", keepsake->path))
        return;
    if (was_deleted)
        run_fail(worker->run, "a deleted file is back: %s read %s", worker->name, keepsake->path);
    else if (!g_bytes_equal(content, keepsake->content))
        run_fail(worker->run,
                 "data does not read back: %s read %zu bytes from %s, and not the %zu written%s",
                 worker->name, g_bytes_get_size(content), keepsake->path,
                 g_bytes_get_size(keepsake->content), keepsake->synced ? " and synced" : "");
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *keepsakes = state;
    struct keepsake *old =
        keepsakes->len ? keepsakes->pdata[rng_below(&worker->rng, keepsakes->len)] : NULL;
    uint64_t roll = rng_below(&worker->rng, 10);
    if (old && (worker->only_reads || roll < 1)) {
        read_back(old, worker);
    } else if (old && roll < 3 && !old->deleting) {
        old->deleting = true;
        old->deleted = worker_did(worker, path_unlink(worker_client(worker), old->path),
                                  "unlink %s", old->path);
    } else if (!worker->only_reads) {
        make(keepsakes, worker);
    }
}

static void read_everything(struct worker *auditor, const char *path)
{
    struct client *client = worker_client(auditor);
    g_autoptr(GPtrArray) entries = NULL;
    g_autoptr(GBytes) content = NULL;
    struct stat found;
    int error = path_stat(client, path, &found);
    if (!error)
        error = S_ISDIR(found.st_mode) ? directory_list(client, found.st_ino, true, &entries)
                                       : path_read(client, path, &content);
    worker_did(auditor, error, "read whatever %s holds", path);
    for (guint i = 0; entries && i < entries->len; i++) {
        g_autofree char *below =
            g_build_filename(path, ((struct listed *)entries->pdata[i])->name, NULL);
        read_everything(auditor, below);
    }
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *keepsakes = state;
    for (guint i = 0; i < keepsakes->len;) {
        struct keepsake *keepsake = keepsakes->pdata[i];
        if (after_power_cut && (!keepsake->synced || keepsake->deleting)) {
            g_ptr_array_remove_index(keepsakes, i);
        } else {
            read_back(keepsake, auditor);
            i++;
        }
    }
    if (after_power_cut)
        read_everything(auditor, TOP);
}

const struct activity activity_keepsakes = {
    .name = "keepsakes",
    .summary = "what fsync covered must outlive a power cut, and every file must be readable",
    .free_item = keepsake_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
