/* Workers count in one file under a lock on another, in place or by a rename. Now and then a mount
 * stands still with the lock and with its new number under way, until another has taken over. */
#include "sim/workload/activity.h"

#define LOCK_PATH "/guard/lock"
#define PATH "/guarded/value"

struct guarded {
    bool is_flock, renames;
    uint64_t offset;      /* of the number: within the inline limit, or beyond it */
    uint64_t sure, tried; /* the highest that was stored with success, and that was written */
};

static void *create(struct run *run)
{
    struct guarded *guarded = g_new0(struct guarded, 1);
    guarded->is_flock = rng_chance(&run->rng, 0.5);
    guarded->renames = rng_chance(&run->rng, 0.4);
    guarded->offset = RNG_PICK(&run->rng, 0, 10000);
    return guarded;
}

static bool read_number(struct guarded *guarded, struct worker *worker, uint64_t *out)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = path_read(worker_client(worker), PATH, &bytes);
    struct span all = span_of_bytes(bytes);
    *out = all.size == guarded->offset + sizeof *out
               ? get_big_endian(all.data + guarded->offset, sizeof *out)
               : 0;
    return worker_did(worker, error, "read %" PRIu64 " from " PATH, *out);
}

static void check_number(struct guarded *guarded, struct worker *worker, uint64_t number,
                         uint64_t least)
{
    if (number < least || number > guarded->tried)
        run_fail(worker->run,
                 "a write got past the lock that guards it: %s read %" PRIu64 ", and not %" PRIu64
                 " to %" PRIu64,
                 worker->name, number, least, guarded->tried);
}

static void prepare(void *state, struct worker *auditor)
{
    struct guarded *guarded = state;
    if (worker_ensure(auditor, "/guard", S_IFDIR) && worker_ensure(auditor, LOCK_PATH, S_IFREG) &&
        worker_ensure(auditor, "/guarded", S_IFDIR) && worker_ensure(auditor, PATH, S_IFREG))
        read_number(guarded, auditor, &guarded->sure);
    guarded->tried = guarded->sure;
}

/* One worker's time with the lock. */
struct turn {
    struct guarded *guarded;
    struct worker *worker;
    uint64_t losses; /* of its mount, when it asked for the lock */
    struct client_file *written;
};

/* A mount would fail the next change of a program that has lost its lock. */
static bool is_untold(const struct turn *turn)
{
    return client_losses(worker_client(turn->worker)) == turn->losses;
}

/* The lookups come first, since news of a lost lock may come with them. */
static bool rename_draft(struct turn *turn)
{
    struct worker *worker = turn->worker;
    struct client *client = worker_client(worker);
    struct stat from, to;
    int error = path_stat(client, "/guard", &from) ?: path_stat(client, "/guarded", &to);
    return is_untold(turn) &&
           worker_did(worker,
                      error
                          ?: client_rename(client, from.st_ino, span_of_text(worker->name),
                                           to.st_ino, span_of_text("value"), 0),
                      "rename /guard/%s to " PATH, worker->name);
}

static bool store(struct turn *turn, uint64_t number)
{
    struct worker *worker = turn->worker;
    struct client *client = worker_client(worker);
    g_autofree char *path =
        turn->guarded->renames ? g_strdup_printf("/guard/%s", worker->name) : g_strdup(PATH);
    uint8_t bytes[sizeof number];
    put_big_endian(bytes, number, sizeof bytes);
    turn->guarded->tried = MAX(turn->guarded->tried, number);
    if (!worker_did(worker, path_open(client, path, O_RDWR | O_CREAT, &turn->written), "open %s",
                    path) ||
        !is_untold(turn) ||
        !worker_did(
            worker,
            client_write(turn->written, turn->guarded->offset, span_of(bytes, sizeof bytes)),
            "write %" PRIu64 " to %s", number, path))
        return false;
    if (turn->guarded->renames &&
        !worker_did(worker, client_fsync(turn->written), "fsync %s", path))
        return false;
    if (rng_chance(&worker->rng, 0.3))
        worker_stand_still(worker);
    return !turn->guarded->renames || rename_draft(turn);
}

/* Returns the number that it wrote, or 0. */
static uint64_t increment(struct turn *turn)
{
    uint64_t number, least = turn->guarded->sure;
    if (!read_number(turn->guarded, turn->worker, &number))
        return 0;
    check_number(turn->guarded, turn->worker, number, least);
    number = turn->guarded->tried + 1; /* so that a late write differs from the one it overtakes */
    return store(turn, number) ? number : 0;
}

static void step(void *state, struct worker *worker)
{
    struct guarded *guarded = state;
    struct client_file *file;
    if (worker->only_reads ||
        !worker_did(worker, path_open(worker_client(worker), LOCK_PATH, O_RDWR, &file),
                    "open " LOCK_PATH))
        return;

    struct turn turn = {guarded, worker, client_losses(worker_client(worker))};
    struct client_lock lock = {worker->number, guarded->is_flock, F_WRLCK, 0, INT64_MAX};
    worker_contend(worker);
    bool locked = worker_did(worker, client_setlock(file, &lock, true), "lock " LOCK_PATH);
    worker->interruptible = false;
    bool shielded = fiber_shield(true);
    uint64_t number = locked ? increment(&turn) : 0;
    lock.type = F_UNLCK;
    worker_did(worker, client_setlock(file, &lock, false), "unlock " LOCK_PATH);
    /* Whatever became of the lock, a write that is said to be stored must not be overtaken. */
    if (turn.written && worker_did(worker, client_close(turn.written), "close " PATH))
        guarded->sure = MAX(guarded->sure, number);
    client_close(file);
    fiber_shield(shielded);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct guarded *guarded = state;
    uint64_t number;
    if (read_number(guarded, auditor, &number))
        check_number(guarded, auditor, number, after_power_cut ? 0 : guarded->sure);
}

const struct activity activity_guarded = {
    "guarded", "a lock on one file must guard the writes and renames of another",
    create,    g_free,
    prepare,   step,
    verify,
};
