/* Files whose numbers of copies are raised and lowered. They must read back throughout, and their
 * slices must come to want at least the last number; the audit of placement sees that they get it.
 */
#include "client/file/copies.h"
#include "sim/check/ledger.h"
#include "sim/check/slices.h"
#include "sim/workload/activity.h"

#define TOP "/copies"
#define FILES 4
#define FILE_BYTES 9000
#define HEEDED_WITHIN_NS SECONDS(20)

struct file {
    char path[16];
    uint64_t ino;
    uint32_t copies; /* 0 for the cluster's number */
    uint32_t usual;  /* the cluster's number, when that was asked for */
    bool busy;       /* to the end of the round, once a call has failed */
};

static void *create(struct run *run)
{
    return g_new0(struct file, FILES);
}

static GBytes *content_of(const struct file *file)
{
    return pattern_bytes((uint32_t)file->ino, 0, FILE_BYTES);
}

static int set_copies(struct worker *worker, struct file *file)
{
    struct run *run = worker->run;
    file->usual = run->sim->config.copies;
    file->copies = rng_chance(&worker->rng, 0.2)
                       ? 0
                       : (uint32_t)rng_between(&worker->rng, run->fewest_copies, run->most_copies);
    g_autofree char *text =
        file->copies ? g_strdup_printf("%u", file->copies) : g_strdup("default");
    return copies_setxattr(worker_client(worker), &(struct client_credentials){0}, file->ino,
                           COPIES_XATTR, span_of_text(text));
}

/* Each round has new files, so that no power cut has a say in their numbers. */
static void prepare(void *state, struct worker *auditor)
{
    struct file *files = state;
    struct client *client = worker_client(auditor);
    worker_ensure(auditor, TOP, S_IFDIR);
    for (struct file *file = files; file < files + FILES; file++) {
        struct stat made = {0};
        *file = (struct file){0};
        g_snprintf(file->path, sizeof file->path, TOP "/%u", (unsigned)run_tick(auditor->run));
        int error =
            path_make(client, file->path, S_IFREG | 0644) ?: path_stat(client, file->path, &made);
        file->ino = made.st_ino;
        g_autoptr(GBytes) content = content_of(file);
        if (!error)
            error = set_copies(auditor, file)
                        ?: path_write(client, file->path, span_of_bytes(content), O_SYNC);
        worker_did(auditor, error, "make %s with %u copies", file->path, file->copies);
    }
}

static void read_back(const struct file *file, struct worker *worker)
{
    g_autoptr(GBytes) content = NULL;
    g_autoptr(GBytes) written = content_of(file);
    if (worker_did(worker, path_read(worker_client(worker), file->path, &content), "read %s",
                   file->path) &&
        !g_bytes_equal(content, written))
        run_fail(worker->run, "data does not read back: %s read other bytes from %s", worker->name,
                 file->path);
}

static void step(void *state, struct worker *worker)
{
    struct file *file = (struct file *)state + rng_below(&worker->rng, FILES);
    if (worker->only_reads || file->busy || rng_chance(&worker->rng, 0.5)) {
        read_back(file, worker);
        return;
    }
    file->busy = true;
    int error = set_copies(worker, file);
    file->busy = !worker_did(worker, error, "ask for %u copies of %s", file->copies, file->path);
}

/* A snapshot keeps a number from going down, so more will do. */
static bool is_heeded(struct run *run, const struct file *file)
{
    return slices_all_want(run->sim, file->ino, file->copies ?: file->usual, file->usual);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct file *files = state;
    struct run *run = auditor->run;
    uint64_t end_ns = world_now(run->sim->world) + HEEDED_WITHIN_NS;
    for (struct file *file = files; file < files + FILES; file++) {
        read_back(file, auditor);
        while (!after_power_cut && !file->busy && !run->failure && !is_heeded(run, file) &&
               !worker_dying(auditor)) {
            if (world_now(run->sim->world) > end_ns)
                run_fail(run, "the slices of %s do not heed its %u copies", file->path,
                         file->copies);
            worker_pause(auditor, SECONDS(1));
        }
    }
}

const struct activity activity_copies = {
    .name = "copies",
    .summary = "a file's number of copies may change at any time, and must be heeded",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
