/* Writes and truncations at random places in a few shared files, each judged by its ledger. */
#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

static const char *const paths[] = {"/overwrites/one", "/overwrites/two"};
enum { FILES = G_N_ELEMENTS(paths), WRITES_PER_OPEN_MAX = 3 };

struct overwrites {
    struct ledger *ledgers[FILES];
    GBytes *at_rest[FILES];     /* what the last round left, which no upkeep may change */
    uint64_t span_bytes[FILES]; /* within which the writes start */
};

static void *create(struct run *run)
{
    struct overwrites *files = g_new0(struct overwrites, 1);
    for (size_t i = 0; i < FILES; i++)
        files->span_bytes[i] = RNG_PICK(&run->rng, 100, 3000, 20000, 100000);
    return files;
}

static void destroy(void *state)
{
    struct overwrites *files = state;
    for (size_t i = 0; i < FILES; i++) {
        g_clear_pointer(&files->ledgers[i], ledger_destroy);
        g_bytes_unref(files->at_rest[i]);
    }
    g_free(files);
}

static void prepare(void *state, struct worker *auditor)
{
    struct overwrites *files = state;
    worker_ensure(auditor, "/overwrites", S_IFDIR);
    for (size_t i = 0; i < FILES && worker_ensure(auditor, paths[i], S_IFREG); i++) {
        g_autoptr(GBytes) content = NULL;
        worker_did(auditor, path_read(worker_client(auditor), paths[i], &content), "read %s",
                   paths[i]);
        g_autoptr(GBytes) before = g_steal_pointer(&files->at_rest[i]);
        if (before && content && !g_bytes_equal(before, content))
            run_fail(auditor->run, "%s has changed while nobody wrote to it", paths[i]);
        g_clear_pointer(&files->ledgers[i], ledger_destroy);
        files->ledgers[i] = ledger_create(span_of_bytes(content));
    }
}

static void read_back(struct overwrites *files, struct worker *worker, size_t index, bool after_cut)
{
    g_autoptr(GBytes) content = NULL;
    uint64_t began = run_tick(worker->run);
    int error = path_read(worker_client(worker), paths[index], &content);
    struct ledger_read read = {span_of_bytes(content), began, after_cut};
    if (!worker_did(worker, error, "read %" PRIu64 " of %s, %zu bytes", began, paths[index],
                    read.content.size))
        return;
    g_autofree char *why = ledger_check(files->ledgers[index], &read);
    if (why)
        run_fail(worker->run, "data does not read back: %s read %s, and %s", worker->name,
                 paths[index], why);
    if (worker->mount == worker->run->auditor) {
        g_bytes_unref(files->at_rest[index]);
        files->at_rest[index] = g_steal_pointer(&content);
    }
}

static struct ledger_entry *write_once(struct overwrites *files, struct worker *worker,
                                       size_t index, struct client_file *file)
{
    uint64_t offset = rng_below(&worker->rng, files->span_bytes[index]);
    size_t size = worker_draw_size(worker);
    size = MIN(size, 2 * files->span_bytes[index]);
    struct ledger_entry *entry =
        ledger_write(files->ledgers[index], offset, size, run_tick(worker->run));
    g_autoptr(GBytes) data = pattern_bytes(entry->serial, offset, size);
    int error = client_write(file, offset, span_of_bytes(data));
    return worker_did(worker, error, "write %" PRIu64 " to %s, %zu bytes at %" PRIu64, entry->began,
                      paths[index], size, offset)
               ? entry
               : NULL;
}

static void write_some(struct overwrites *files, struct worker *worker, size_t index)
{
    struct client_file *file;
    if (!worker_did(worker, path_open(worker_client(worker), paths[index], O_RDWR, &file),
                    "open %s", paths[index]))
        return;
    struct ledger_entry *entries[WRITES_PER_OPEN_MAX];
    size_t count = 0, wanted = rng_between(&worker->rng, 1, WRITES_PER_OPEN_MAX);
    while (count < wanted && (entries[count] = write_once(files, worker, index, file)))
        count++;

    bool good = count == wanted;
    if (good && rng_chance(&worker->rng, 0.3)) {
        uint64_t began = run_tick(worker->run);
        good = worker_did(worker, client_fsync(file), "fsync %s", paths[index]);
        if (good)
            ledger_sync(files->ledgers[index], began, run_tick(worker->run));
        worker->run->fsyncs += good;
        for (size_t i = 0; good && i < count; i++)
            entries[i]->acknowledged = entries[i]->synced = run_tick(worker->run);
    }
    good = worker_did(worker, client_close(file), "close %s", paths[index]) && good;
    uint64_t now = run_tick(worker->run);
    for (size_t i = 0; good && i < count; i++)
        entries[i]->acknowledged = MIN(entries[i]->acknowledged, now);
}

static void truncate_once(struct overwrites *files, struct worker *worker, size_t index)
{
    struct client *client = worker_client(worker);
    struct client_attr attr;
    if (!worker_did(worker, path_stat(client, paths[index], &attr.stat), "stat %s", paths[index]))
        return;
    struct client_setattr change = {.set_size = true};
    if (rng_chance(&worker->rng, 0.7))
        change.size = rng_below(&worker->rng, 2 * files->span_bytes[index]);
    struct ledger_entry *entry =
        ledger_truncate(files->ledgers[index], change.size, run_tick(worker->run));
    if (worker_did(worker, client_setattr(client, attr.stat.st_ino, &change, &attr),
                   "truncation %" PRIu64 " of %s to %" PRIu64, entry->began, paths[index],
                   change.size))
        entry->acknowledged = run_tick(worker->run);
}

static void step(void *state, struct worker *worker)
{
    size_t index = rng_below(&worker->rng, FILES);
    uint64_t roll = rng_below(&worker->rng, 10);
    if (worker->only_reads || roll < 2)
        read_back(state, worker, index, false);
    else if (roll < 3)
        truncate_once(state, worker, index);
    else
        write_some(state, worker, index);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    for (size_t i = 0; i < FILES; i++)
        read_back(state, auditor, i, after_power_cut);
}

const struct activity activity_overwrites = {
    .name = "overwrites",
    .summary = "shared files must show what was written and closed before they were opened",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
