/* Writers rename new versions over one name. A reader must always get a whole version, also when
 * the one that it has open loses its name meanwhile. */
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

static void *create(struct run *run)
{
    return g_ptr_array_new_with_free_func(version_free);
}

static void destroy(void *versions)
{
    g_ptr_array_unref(versions);
}

static void publish(GPtrArray *versions, struct worker *worker)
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
    if (!worker_did(worker, path_write(client, draft, content, O_SYNC),
                    "write and fsync %s, %zu bytes", draft, content.size))
        return;
    version->renaming = run_tick(worker->run);
    if (worker_did(worker, path_rename(client, draft, PATH, 0), "rename %s to " PATH, draft))
        version->renamed = run_tick(worker->run);
}

static void prepare(void *versions, struct worker *auditor)
{
    g_ptr_array_set_size(versions, 0);
    worker_ensure(auditor, "/replace", S_IFDIR);
    worker_ensure(auditor, "/replace/drafts", S_IFDIR);
    publish(versions, auditor);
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

static void read_back(void *versions, struct worker *worker, bool after_power_cut)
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

static void step(void *versions, struct worker *worker)
{
    if (worker->only_reads || rng_chance(&worker->rng, 0.2))
        read_back(versions, worker, false);
    else
        publish(versions, worker);
}

const struct activity activity_replace = {
    "replace", "a name that is renamed over must always give a whole, recent version",
    create,    destroy,
    prepare,   step,
    read_back,
};
