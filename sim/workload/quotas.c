/* Everybody fills one tree, in several directories, up to its quotas of bytes and files. */
#include "client/trees/trees.h"
#include "format/room.h"
#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

#define TOP "/quota"
#define DIRECTORIES 4

/* A file whose fsync has returned, and whose removal has not begun. */
struct stored {
    char path[40];
    uint64_t bytes;
};

struct quotas {
    uint64_t bytes_limit, files_limit; /* the files beyond the directories */
    GArray *stored;
    uint64_t stored_bytes;
    unsigned last_name;
};

static void *create(struct run *run)
{
    struct quotas *quotas = g_new(struct quotas, 1);
    *quotas = (struct quotas){
        .bytes_limit = RNG_PICK(&run->rng, 20000, 300000, 600000, 2000000),
        .files_limit = RNG_PICK(&run->rng, 2, 5, 1000),
        .stored = g_array_new(FALSE, FALSE, sizeof(struct stored)),
    };
    return quotas;
}

static void destroy(void *state)
{
    struct quotas *quotas = state;
    g_array_unref(quotas->stored);
    g_free(quotas);
}

static int set_quota(struct quotas *quotas, struct client *client)
{
    struct stat top;
    int error = path_stat(client, TOP, &top);
    if (error || (error = client_tree_create(client, top.st_ino)))
        return error;
    Pb__Account account = PB__ACCOUNT__INIT;
    account.id = top.st_ino;
    account.bytes_limit = quotas->bytes_limit;
    account.files_limit = 1 + DIRECTORIES + quotas->files_limit;
    Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
    request.account = &account;
    request.set_bytes = request.set_files = true;
    error = trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
    return error ? error
                 : trees_call(client, &method_usage, CATALOG_PARTITION,
                              &(Pb__UsageRequest)PB__USAGE_REQUEST__INIT, NULL);
}

static int empty_directory(struct client *client, const char *path)
{
    struct stat directory;
    g_autoptr(GPtrArray) entries = NULL;
    int error = path_stat(client, path, &directory);
    if (!error)
        error = directory_list(client, directory.st_ino, false, &entries);
    for (guint i = 0; !error && i < entries->len; i++) {
        g_autofree char *name =
            g_strconcat(path, "/", ((struct listed *)entries->pdata[i])->name, NULL);
        error = path_unlink(client, name);
        if (error == -EISDIR)
            error = path_rmdir(client, name);
    }
    return error ? error : client_fsyncdir(client, directory.st_ino);
}

static void empty_tree(struct quotas *quotas, struct worker *auditor)
{
    g_array_set_size(quotas->stored, 0);
    quotas->stored_bytes = 0;
    for (int i = 0; i < DIRECTORIES; i++) {
        g_autofree char *path = g_strdup_printf(TOP "/%d", i);
        if (worker_ensure(auditor, path, S_IFDIR))
            worker_did(auditor, empty_directory(worker_client(auditor), path), "empty %s", path);
    }
}

static void prepare(void *quotas, struct worker *auditor)
{
    worker_ensure(auditor, TOP, S_IFDIR);
    empty_tree(quotas, auditor);
    worker_did(auditor, set_quota(quotas, worker_client(auditor)), "set the quotas of " TOP);
}

/* worker_did() for a call that the quota may refuse. */
static bool fits(struct worker *worker, int result, const char *what, const char *path)
{
    if (result != -EDQUOT)
        return worker_did(worker, result, "%s %s", what, path);
    run_note(worker->run, LINE_CALL, worker->name, "%s %s: EDQUOT", what, path);
    return false;
}

static bool may_have_lost_its_grants(const struct worker *worker)
{
    return worker_dying(worker) || worker_may_be_fenced(worker);
}

static void note_stored(struct quotas *quotas, struct worker *worker, struct stored file)
{
    if (may_have_lost_its_grants(worker))
        return;
    g_array_append_val(quotas->stored, file);
    quotas->stored_bytes += file.bytes;
    if (quotas->stored_bytes > quotas->bytes_limit || quotas->stored->len > quotas->files_limit)
        run_fail(worker->run,
                 "a quota is overshot: with %s, " TOP " has %" PRIu64 " bytes of %" PRIu64
                 " and %u files of %" PRIu64,
                 file.path, quotas->stored_bytes, quotas->bytes_limit, quotas->stored->len,
                 quotas->files_limit);
}

/* Returns whether all went well. A write that is refused only ends the file. */
static bool fill(struct worker *worker, struct client_file *file, struct stored *stored)
{
    uint64_t reserved = rng_chance(&worker->rng, 0.2) ? 4 * worker_draw_size(worker) : 0;
    int error = reserved ? client_fallocate(file, 0, 0, reserved) : 0;
    if (reserved && !fits(worker, error, "fallocate", stored->path))
        return error == -EDQUOT;
    bool appends = !reserved && rng_chance(&worker->rng, 0.3);
    uint64_t end = 0;
    for (uint64_t left = rng_between(&worker->rng, 1, 8); left > 0 && !error; left--) {
        size_t size = worker_draw_size(worker);
        g_autoptr(GBytes) bytes = pattern_bytes(worker->number, end, size);
        error = client_write(file, appends ? CLIENT_APPEND : end, span_of_bytes(bytes));
        if (error == -EDQUOT && end + size <= reserved && !may_have_lost_its_grants(worker))
            run_fail(worker->run,
                     "reserved room is refused: %s got EDQUOT within what fallocate gave %s",
                     worker->name, stored->path);
        end += fits(worker, error, "write to", stored->path) ? size : 0;
        worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 1, 1, 30)));
    }
    stored->bytes = MAX(end, reserved);
    return !error || error == -EDQUOT;
}

static void add_file(struct quotas *quotas, struct worker *worker, struct stored stored)
{
    struct client_file *file;
    int error = path_open(worker_client(worker), stored.path, O_RDWR | O_CREAT, &file);
    if (!fits(worker, error, "create", stored.path))
        return;
    bool filled = fill(worker, file, &stored);
    error = opened_close(file, client_fsync(file));
    if (error == -EDQUOT && !may_have_lost_its_grants(worker) && !worker->interrupted)
        run_fail(worker->run, "an accepted write is lost: %s got EDQUOT from fsync of %s",
                 worker->name, stored.path);
    if (fits(worker, error, "fsync", stored.path) && filled)
        note_stored(quotas, worker, stored);
}

static void add_directory(struct quotas *quotas, struct worker *worker, struct stored stored)
{
    struct client *client = worker_client(worker);
    struct stat made;
    if (!fits(worker, path_make(client, stored.path, S_IFDIR | 0755), "mkdir", stored.path))
        return;
    int error = path_stat(client, stored.path, &made);
    if (worker_did(worker, error ? error : client_fsyncdir(client, made.st_ino), "fsync %s",
                   stored.path))
        note_stored(quotas, worker, stored);
}

static void remove_one(struct quotas *quotas, struct worker *worker)
{
    guint index = rng_below(&worker->rng, quotas->stored->len);
    struct stored file = g_array_index(quotas->stored, struct stored, index);
    g_array_remove_index_fast(quotas->stored, index);
    quotas->stored_bytes -= file.bytes;
    int error = path_unlink(worker_client(worker), file.path);
    worker_did(worker, error == -EISDIR ? path_rmdir(worker_client(worker), file.path) : error,
               "remove %s", file.path);
}

static void step(void *state, struct worker *worker)
{
    struct quotas *quotas = state;
    if (worker->only_reads)
        return;
    struct stored stored = {0};
    g_snprintf(stored.path, sizeof stored.path, TOP "/%d/%u",
               (int)rng_below(&worker->rng, DIRECTORIES), ++quotas->last_name);
    if (quotas->stored->len && rng_chance(&worker->rng, 0.25))
        remove_one(quotas, worker);
    else if (rng_chance(&worker->rng, 0.15))
        add_directory(quotas, worker, stored);
    else
        add_file(quotas, worker, stored);
}

/* Whoever held grants, and whatever became of them, the whole quota is to be had, and no more. */
static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct quotas *quotas = state;
    struct client *client = worker_client(auditor);
    empty_tree(quotas, auditor);
    g_autoptr(GBytes) all = pattern_bytes(0, 0, quotas->bytes_limit);
    if (!worker_did(auditor, path_write(client, TOP "/0/all", span_of_bytes(all), 0),
                    "write the whole quota to " TOP "/0/all"))
        return;
    int error = path_write(client, TOP "/1/more", span_of_text("x"), 0);
    if (fits(auditor, error, "write one byte more to", TOP "/1/more"))
        run_fail(auditor->run, "a quota is overshot: " TOP " took a byte beyond its limit");
}

const struct activity activity_quotas = {
    .name = "quotas",
    .summary = "a tree must never hold more than its quotas, nor lose a write that it took, nor "
               "strand room",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
