/* A worker locks a file that nobody else waits for, writes to it, and its mount may then stand
 * still for long. It must find its descriptor, its bytes and its lock as it left them. */
#include "rpc/router.h"
#include "sim/workload/activity.h"

static void *create(struct run *run)
{
    return g_new0(char, 1);
}

static void prepare(void *state, struct worker *auditor)
{
    worker_ensure(auditor, "/absences", S_IFDIR);
}

/* Another owner on the same mount is refused by the server like any other. */
static void check_lock(struct worker *worker, struct client_file *file, const char *path)
{
    struct client_lock rival = {worker->number + 1000, false, F_WRLCK, 0, INT64_MAX};
    int error = client_setlock(file, &rival, false);
    if (!error && !worker_dying(worker))
        run_fail(worker->run, "a lock that nobody wanted is gone: %s had %s", worker->name, path);
    worker_did(worker, error == -EAGAIN ? 0 : error, "find %s locked", path);
}

static void write_and_return(struct worker *worker, struct client_file *file, const char *path)
{
    g_autofree char *text = g_strdup_printf("%0*" PRIx64, RNG_PICK(&worker->rng, 0, 1) ? 16 : 6000,
                                            rng_below(&worker->rng, UINT64_MAX));
    if (!worker_did(worker, client_write(file, 0, span_of_text(text)), "write to %s", path))
        return;
    if (rng_chance(&worker->rng, 0.1))
        worker_stand_still(worker);
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 1, 20, 700)));

    g_autoptr(GBytes) found = NULL;
    if (worker_did(worker, client_fsync(file), "fsync %s", path) &&
        worker_did(worker, client_read(file, 0, strlen(text), &found), "read %s", path) &&
        !span_equal(span_of_bytes(found), span_of_text(text)))
        run_fail(worker->run, "buffered bytes were lost in silence: %s wrote %s", worker->name,
                 path);
    check_lock(worker, file, path);
}

/* A write that an earlier round's full disks cost fails each fsync, until the file is emptied. */
static int sync_first(struct worker *worker, struct client_file *file, const char *path)
{
    int error = client_fsync(file);
    if (error == -ENOSPC && worker->run->space_ran_out_earlier && !worker->run->space_ran_out)
        return path_write(worker_client(worker), path, span_of(NULL, 0), O_SYNC);
    return error;
}

static void step(void *state, struct worker *worker)
{
    /* A mount that was killed has left its locks, on files of other names. */
    struct client *client = worker_client(worker);
    g_autofree char *path = g_strdup_printf("/absences/%s-%" PRIx64, worker->name,
                                            router_client_id(client_router(client)));
    struct client_file *file;
    worker->interruptible = false;
    if (worker->only_reads ||
        !worker_did(worker, path_open(client, path, O_RDWR | O_CREAT, &file), "open %s", path))
        return;
    struct client_lock lock = {worker->number, false, F_WRLCK, 0, INT64_MAX};
    if (worker_did(worker, sync_first(worker, file, path), "fsync %s", path) &&
        worker_did(worker, client_setlock(file, &lock, true), "lock %s", path))
        write_and_return(worker, file, path);
    worker_did(worker, client_close(file), "close %s", path);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
}

const struct activity activity_absences = {
    .name = "absences",
    .summary = "a mount that was away must go on with all that nobody took",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
