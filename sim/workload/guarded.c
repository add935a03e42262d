/* Workers count in one file under a lock on another, in place or by a rename. Now and then a mount
 * stands still with the lock and with its new number under way, until another has taken over. */
#include "sim/workload/number.h"

#define FAULT "a write got past the lock that guards it"
#define LOCK_PATH "/guard/lock"
#define PATH "/guarded/value"

struct guarded {
    bool is_flock, renames;
    struct number number;
};

static void *create(struct run *run)
{
    struct guarded *guarded = g_new0(struct guarded, 1);
    guarded->is_flock = rng_chance(&run->rng, 0.5);
    guarded->renames = rng_chance(&run->rng, 0.4);
    guarded->number = number_draw(run);
    return guarded;
}

static bool read_number(struct guarded *guarded, struct worker *worker, uint64_t *out)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = path_read(worker_client(worker), PATH, &bytes);
    struct span all = span_of_bytes(bytes);
    *out = all.size == guarded->number.offset + sizeof *out
               ? get_big_endian(all.data + guarded->number.offset, sizeof *out)
               : 0;
    return worker_did(worker, error, "read %" PRIu64 " from " PATH, *out);
}

static void prepare(void *state, struct worker *auditor)
{
    struct guarded *guarded = state;
    if (worker_ensure(auditor, "/guard", S_IFDIR) && worker_ensure(auditor, LOCK_PATH, S_IFREG) &&
        worker_ensure(auditor, "/guarded", S_IFDIR) && worker_ensure(auditor, PATH, S_IFREG))
        read_number(guarded, auditor, &guarded->number.sure);
    guarded->number.tried = guarded->number.sure;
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
    turn->guarded->number.tried = MAX(turn->guarded->number.tried, number);
    if (!worker_did(worker, path_open(client, path, O_RDWR | O_CREAT, &turn->written), "open %s",
                    path) ||
        !is_untold(turn) ||
        !worker_did(worker, number_write(&turn->guarded->number, turn->written, number),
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
    uint64_t number, least = turn->guarded->number.sure;
    if (!read_number(turn->guarded, turn->worker, &number))
        return 0;
    number_check(&turn->guarded->number, turn->worker, number, least, FAULT);
    /* So that a late write differs from the one it overtakes. */
    number = turn->guarded->number.tried + 1;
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
        guarded->number.sure = MAX(guarded->number.sure, number);
    client_close(file);
    fiber_shield(shielded);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct guarded *guarded = state;
    uint64_t number;
    if (read_number(guarded, auditor, &number))
        number_check(&guarded->number, auditor, number, after_power_cut ? 0 : guarded->number.sure,
                     FAULT);
}

const struct activity activity_guarded = {
    .name = "guarded",
    .summary = "a lock on one file must guard the writes and renames of another",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
