/* Writers rename new versions over one name. A reader must always get a whole version, also when
 * the one that it has open loses its name meanwhile, and after a power cut though nobody synced it.
 * Each writer also rewrites a file of its own, which a power cut must leave old or new. */
#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

#define PATH "/replace/current"

struct version {
    GBytes *content;
    uint64_t renaming, renamed; /* ticks, or NEVER */
};

static void version_free(void *item)
{
    struct version *version = item;
    g_bytes_unref(version->content);
    g_free(version);
}

/* A file has none while it is being rewritten, nor after that has failed. */
struct rewritten {
    GBytes *old, *new; /* `old` is NULL the first time */
};

struct state {
    GPtrArray *versions;
    GHashTable *rewritten; /* by path */
};

static void rewritten_free(void *item)
{
    struct rewritten *file = item;
    g_clear_pointer(&file->old, g_bytes_unref);
    g_clear_pointer(&file->new, g_bytes_unref);
    g_free(file);
}

static void *create(struct run *run)
{
    struct state state = {g_ptr_array_new_with_free_func(version_free),
                          g_hash_table_new_full(g_str_hash, g_str_equal, g_free, rewritten_free)};
    return g_memdup2(&state, sizeof state);
}

static void destroy(void *argument)
{
    struct state *state = argument;
    g_ptr_array_unref(state->versions);
    g_hash_table_unref(state->rewritten);
    g_free(state);
}

/* ---- Rewriting ---- */

static int replace_somehow(struct worker *worker, const char *path, struct span content)
{
    struct client *client = worker_client(worker);
    g_autofree char *aside = g_strconcat(path, "~", NULL);
    uint64_t way = rng_below(&worker->rng, 4);
    int error = way == 0   ? path_unlink(client, path)
                : way == 1 ? path_rename(client, path, aside, 0)
                           : 0;
    return error ? error : path_write(client, path, content, 0);
}

/* Says whether it had to make the file. */
static bool rewrite(GHashTable *files, struct worker *worker)
{
    g_autofree char *path = g_strdup_printf("/replace/own-%u", worker->number);
    const struct rewritten *before = g_hash_table_lookup(files, path);
    g_autoptr(GBytes) old = before ? g_bytes_ref(before->new) : NULL;
    g_autoptr(GBytes) new =
        pattern_bytes((uint32_t)run_tick(worker->run), 0, 16 + worker_draw_size(worker));
    g_hash_table_remove(files, path);
    int error = old ? replace_somehow(worker, path, span_of_bytes(new))
                    : path_write(worker_client(worker), path, span_of_bytes(new), O_SYNC);
    if (!worker_did(worker, error, "rewrite %s, %zu bytes", path, g_bytes_get_size(new)))
        return false;
    worker->run->fsyncs += old != NULL;
    struct rewritten file = {g_steal_pointer(&old), g_steal_pointer(&new)};
    g_hash_table_insert(files, g_steal_pointer(&path), g_memdup2(&file, sizeof file));
    return !file.old;
}

static void verify_rewritten(GHashTable *files, struct worker *auditor, bool after_power_cut)
{
    g_autoptr(GList) paths = g_list_sort(g_hash_table_get_keys(files), (GCompareFunc)strcmp);
    for (const GList *link = paths; link; link = link->next) {
        const char *path = link->data;
        const struct rewritten *file = g_hash_table_lookup(files, path);
        g_autoptr(GBytes) content = NULL;
        if (!worker_did(auditor, path_read(worker_client(auditor), path, &content), "read %s",
                        path))
            continue;
        if (!g_bytes_equal(content, file->new) &&
            !(after_power_cut && file->old && g_bytes_equal(content, file->old)))
            run_fail(auditor->run, "a rewritten file is neither old nor new: %s has %zu bytes",
                     path, g_bytes_get_size(content));
    }
    g_hash_table_remove_all(files);
}

/* ---- Renaming over ---- */

/* Looks at the chunkservers, since few power cuts come at just the moment that would show it. */
static int rename_over(struct worker *worker, const char *draft)
{
    struct run *run = worker->run;
    struct stat found;
    int error = path_stat(worker_client(worker), draft, &found)
                    ?: path_rename(worker_client(worker), draft, PATH, 0);
    g_autofree char *why = error ? NULL : worker_why_unsafe(worker, found.st_ino, true);
    if (why)
        run_fail(run, "%s has replaced " PATH ", but %s", draft, why);
    return error;
}

static void publish(GPtrArray *versions, struct worker *worker, int flags)
{
    uint32_t serial = (uint32_t)run_tick(worker->run);
    struct version *version = g_new(struct version, 1);
    *version =
        (struct version){pattern_bytes(serial, 0, 16 + worker_draw_size(worker)), NEVER, NEVER};
    g_ptr_array_add(versions, version);

    struct client *client = worker_client(worker);
    struct span content = span_of_bytes(version->content);
    const char *folder = rng_chance(&worker->rng, 0.5) ? "/replace" : "/replace/drafts";
    g_autofree char *draft = g_strdup_printf("%s/%u", folder, serial);
    if (!worker_did(worker, path_write(client, draft, content, flags), "write%s %s, %zu bytes",
                    flags ? " and fsync" : "", draft, content.size))
        return;
    version->renaming = run_tick(worker->run);
    if (worker_did(worker, rename_over(worker, draft), "rename %s to " PATH, draft))
        version->renamed = run_tick(worker->run);
    worker->run->fsyncs += !flags;
}

static void prepare(void *state, struct worker *auditor)
{
    GPtrArray *versions = ((struct state *)state)->versions;
    g_ptr_array_set_size(versions, 0);
    worker_ensure(auditor, "/replace", S_IFDIR);
    worker_ensure(auditor, "/replace/drafts", S_IFDIR);
    publish(versions, auditor, O_SYNC);
    worker_ensure(auditor, PATH, S_IFREG);
}

static const char *why_wrong(const GPtrArray *versions, GBytes *content, uint64_t began)
{
    const struct version *found = NULL;
    uint64_t last_renaming = 0;
    for (guint i = 0; i < versions->len; i++) {
        const struct version *version = versions->pdata[i];
        if (g_bytes_equal(version->content, content))
            found = version;
        if (version->renamed < began)
            last_renaming = MAX(last_renaming, version->renaming);
    }
    if (!found || found->renaming == NEVER)
        return "no whole version";
    return found->renamed < last_renaming ? "a version that had been replaced" : NULL;
}

static void read_back(const GPtrArray *versions, struct worker *worker, bool after_power_cut)
{
    struct client_file *file;
    g_autoptr(GBytes) content = NULL;
    uint64_t began = run_tick(worker->run);
    if (!worker_did(worker, path_open(worker_client(worker), PATH, O_RDONLY, &file), "open " PATH))
        return;
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 0, 0, 10, 10, 4000)));
    if (!worker_did(worker, opened_close(file, opened_read_all(file, &content)), "read " PATH))
        return;
    const char *why = why_wrong(versions, content, after_power_cut ? 0 : began);
    if (why)
        run_fail(worker->run,
                 "a rename did not replace at once: %s read %zu bytes from " PATH ", which are %s",
                 worker->name, g_bytes_get_size(content), why);
}

static void step(void *argument, struct worker *worker)
{
    struct state *state = argument;
    if (worker->only_reads || rng_chance(&worker->rng, 0.2))
        read_back(state->versions, worker, false);
    else if (rng_chance(&worker->rng, 0.6))
        publish(state->versions, worker, RNG_PICK(&worker->rng, 0, 0, O_SYNC));
    else if (rewrite(state->rewritten, worker))
        rewrite(state->rewritten, worker);
}

static void verify(void *argument, struct worker *auditor, bool after_power_cut)
{
    struct state *state = argument;
    read_back(state->versions, auditor, after_power_cut);
    verify_rewritten(state->rewritten, auditor, after_power_cut);
}

const struct activity activity_replace = {
    .name = "replace",
    .summary = "a file that is renamed over or rewritten must always give a whole, recent version",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
