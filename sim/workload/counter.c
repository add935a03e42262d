/* Workers keep a file open and loop: lock, read a number, write it back plus one, unlock. Nothing
 * but the lock makes them see each other's writes. */
#include "sim/workload/number.h"

#define FAULT "a lock's holder sees wrong data"
#define PATH "/counter/value"

struct counter {
    bool is_flock;
    struct number number;
    struct worker *holder;
    GHashTable *counted; /* the numbers unlocked with success in this round */
};

static void *create(struct run *run)
{
    struct counter *counter = g_new0(struct counter, 1);
    counter->is_flock = rng_chance(&run->rng, 0.5);
    counter->number = number_draw(run);
    counter->counted = g_hash_table_new(NULL, NULL);
    return counter;
}

static void destroy(void *state)
{
    struct counter *counter = state;
    g_hash_table_destroy(counter->counted);
    g_free(counter);
}

static bool read_number(struct counter *counter, struct worker *worker, struct client_file *file,
                        uint64_t *out)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = client_read(file, counter->number.offset, sizeof *out, &bytes);
    struct span number = span_of_bytes(bytes);
    *out = get_big_endian(number.data, number.size);
    return worker_did(worker, error, "read %" PRIu64 " from " PATH, *out);
}

static bool read_afresh(struct counter *counter, struct worker *auditor, uint64_t *out)
{
    struct client_file *file;
    if (!worker_did(auditor, path_open(worker_client(auditor), PATH, O_RDONLY, &file),
                    "open " PATH))
        return false;
    bool good = read_number(counter, auditor, file, out);
    client_close(file);
    return good;
}

static void prepare(void *state, struct worker *auditor)
{
    struct counter *counter = state;
    if (worker_ensure(auditor, "/counter", S_IFDIR) && worker_ensure(auditor, PATH, S_IFREG))
        read_afresh(counter, auditor, &counter->number.sure);
    counter->number.tried = counter->number.sure;
    g_hash_table_remove_all(counter->counted);
}

static bool set_lock(struct counter *counter, struct worker *worker, int type)
{
    struct client_lock lock = {worker->number, counter->is_flock, type, 0,
                               INT64_MAX,      worker->number};
    return worker_did(worker, client_setlock(worker->kept_open, &lock, true), "%s " PATH,
                      type == F_UNLCK ? "unlock" : "lock");
}

/* Returns the number that it wrote, or 0. */
static uint64_t increment(struct counter *counter, struct worker *worker)
{
    uint64_t number, least = counter->number.sure;
    if (!read_number(counter, worker, worker->kept_open, &number))
        return 0;
    if (!worker_may_be_fenced(worker))
        number_check(&counter->number, worker, number, least, FAULT);
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 1, 1, 20, 300)));

    number++;
    counter->number.tried = MAX(counter->number.tried, number);
    int error = number_write(&counter->number, worker->kept_open, number);
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 0, 20, 300)));
    return worker_did(worker, error, "write %" PRIu64 " to " PATH, number) ? number : 0;
}

static uint64_t hold(struct counter *counter, struct worker *worker)
{
    struct worker *other = counter->holder;
    if (other && !worker_may_be_fenced(other) && !worker_may_be_fenced(worker))
        run_fail(worker->run, "a lock has two holders: %s and %s", other->name, worker->name);
    counter->holder = worker;
    uint64_t number = increment(counter, worker);
    if (counter->holder == worker)
        counter->holder = NULL;
    return number;
}

static void count_and_unlock(struct counter *counter, struct worker *worker, bool locked)
{
    uint64_t number = locked ? hold(counter, worker) : 0;
    /* An unlock need not report a write that was lost; the next flush does. */
    bool good = set_lock(counter, worker, F_UNLCK) && number &&
                worker_did(worker, client_flush(worker->kept_open), "flush " PATH);
    if (!good) {
        client_close(g_steal_pointer(&worker->kept_open));
        return;
    }
    if (!g_hash_table_add(counter->counted, GSIZE_TO_POINTER(number)))
        run_fail(worker->run, "a count under a lock was lost: %s wrote %" PRIu64 " again",
                 worker->name, number);
    counter->number.sure = MAX(counter->number.sure, number);
}

static void step(void *state, struct worker *worker)
{
    struct counter *counter = state;
    if (worker->only_reads)
        return;
    if (!worker->kept_open &&
        !worker_did(worker, path_open(worker_client(worker), PATH, O_RDWR, &worker->kept_open),
                    "open " PATH))
        return;

    worker_contend(worker);
    bool locked = set_lock(counter, worker, F_WRLCK);
    /* A signal ends only the wait for the lock. The process lives on, and cleans up. */
    worker->interruptible = false;
    bool shielded = fiber_shield(true);
    count_and_unlock(counter, worker, locked);
    fiber_shield(shielded);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct counter *counter = state;
    uint64_t number;
    if (read_afresh(counter, auditor, &number))
        number_check(&counter->number, auditor, number, after_power_cut ? 0 : counter->number.sure,
                     FAULT);
}

const struct activity activity_counter = {
    .name = "counter",
    .summary = "a lock must have one holder, who sees what the last one wrote",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
