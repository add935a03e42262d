/*
 * Two fibers do the store's waiting. The syncer syncs the journal. The checkpointer makes
 * checkpoints, watches the free space, and finds the way out of trouble.
 *
 * After a failed write or sync the journal cannot be trusted, but memory still has every record.
 * So the way out is a checkpoint, which needs nothing of the journal, and then a trial write.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/store.h"

#define KEEPER_PERIOD_NS SECONDS(1)
#define CHECKPOINT_SYNC_PERIODS 10 /* the age at which records are checkpointed, however few */
#define RETRY_LAST_NS SECONDS(16)
#define RELAPSE_NS SECONDS(60) /* trouble that is back this soon doubles the time out */
#define HUNG_AFTER_MIN_NS SECONDS(5)
#define FAR_WORSE 4 /* times as slow */
#define TRIAL_KEYS 3

void store_announce(struct store *store)
{
    if (store->events.changed)
        store->events.changed(store->events.context);
}

void store_begin_trouble(struct store *store, const char *why)
{
    store->failures++;
    if (store->trouble)
        return;
    store->trouble = g_strdup(why);
    log_error(store->env, "disk trouble: %s; acknowledging nothing until that is over", why);
    waitq_wake_all(&store->checkpointer);
    waitq_wake_all(&store->sync_ended);
    waitq_wake_all(&store->checkpoint_ended);
    store_announce(store);
}

void store_fail(struct store *store, const char *what, int error)
{
    if (error == -ECANCELED)
        return;
    g_autofree char *why = g_strdup_printf("cannot %s: %s", what, g_strerror(-error));
    store_begin_trouble(store, why);
}

/* How many times over the records since the last checkpoint call for the next. */
static uint64_t checkpoints_owed(const struct store *store)
{
    uint64_t bytes = MAX(2 * overlay_bytes(store->active), journal_segment_bytes(store->journal));
    return bytes / store->config->journal_bytes;
}

bool store_is_behind(const struct store *store)
{
    return checkpoints_owed(store) >= 2;
}

bool store_congested(const struct store *store)
{
    return store->trouble || store_is_behind(store);
}

bool store_flush(struct store *store)
{
    int error = store->is_open ? journal_flush(store->journal) : 0;
    if (error)
        store_fail(store, "write the journal", error);
    return !error && !store->trouble;
}

/* ---- Syncing ---- */

struct covered {
    struct copy *copy;
    uint64_t position, rewrites;
};

static void sync_by(struct store *store, uint64_t due_ns)
{
    if (due_ns < store->sync_due_ns) {
        store->sync_due_ns = due_ns;
        waitq_wake_all(&store->syncer);
    }
}

static void list_unsynced(struct store *store, struct copy *copy)
{
    if (!copy->in_unsynced)
        g_ptr_array_add(store->unsynced, copy);
    copy->in_unsynced = true;
    if (store->sync_due_ns == NEVER)
        sync_by(store, env_after(store->env, store->config->sync_period_ns));
}

void store_note_unsynced(struct store *store, struct copy *copy)
{
    list_unsynced(store, copy);
    if (!store->frozen && checkpoints_owed(store))
        waitq_wake_all(&store->checkpointer);
}

void store_hurry(struct store *store, const struct copy *copy, uint64_t position)
{
    if (copy->in_unsynced && (MIN(position, copy->position) > copy->syncing || copy->stale_on_disk))
        sync_by(store, 0);
}

static GArray *take_unsynced(struct store *store)
{
    GArray *taken = g_array_sized_new(FALSE, FALSE, sizeof(struct covered), store->unsynced->len);
    for (guint i = 0; i < store->unsynced->len; i++) {
        struct copy *copy = store->unsynced->pdata[i];
        struct covered covered = {copy, copy->position, copy->rewrites};
        g_array_append_val(taken, covered);
        copy->in_unsynced = false;
        copy->syncing = copy->position;
    }
    g_ptr_array_set_size(store->unsynced, 0);
    store->sync_due_ns = NEVER;
    return taken;
}

static void sync_once(struct store *store)
{
    g_autoptr(GArray) taken = take_unsynced(store);
    store->sync_job = (struct disk_job){.under_way = true};
    int error = store_flush(store) ? journal_sync(store->journal) : -EIO;
    store->sync_job.under_way = false;
    store->syncs++;
    if (error)
        store_fail(store, "sync the journal", error);

    for (guint i = 0; i < taken->len; i++) {
        struct covered covered = g_array_index(taken, struct covered, i);
        if (error || store->trouble) {
            list_unsynced(store, covered.copy);
        } else if (covered.rewrites == covered.copy->rewrites) {
            covered.copy->synced = covered.position;
            covered.copy->stale_on_disk = false;
            store->events.synced(store->events.context, covered.copy);
        }
    }
    waitq_wake_all(&store->sync_ended);
}

void store_run_syncer(void *argument)
{
    struct store *store = argument;
    while (!env_stopping(store->env)) {
        uint64_t due_ns = store->trouble ? NEVER : store->sync_due_ns;
        if (due_ns <= env_now(store->env))
            sync_once(store);
        else
            waitq_wait(store->env, &store->syncer, due_ns);
    }
}

int store_sync(struct store *store, uint64_t deadline_ns)
{
    while (!store->trouble && (store->unsynced->len || store->sync_job.under_way)) {
        if (store->unsynced->len)
            sync_by(store, 0);
        int error = waitq_wait(store->env, &store->sync_ended, deadline_ns);
        if (error)
            return error;
    }
    return store->trouble ? -EIO : 0;
}

/* ---- Checkpoints ---- */

static void put_message(struct overlay *overlay, struct span key, const void *message)
{
    g_autoptr(GBytes) packed = message_pack(message);
    overlay_put(overlay, key, span_of_bytes(packed));
}

static void freeze(struct store *store)
{
    store->frozen = store->active;
    store->active = overlay_create();
    for (guint i = 0; i < store->unstored->len; i++) {
        struct copy *copy = store->unstored->pdata[i];
        Pb__StoredCopy stored = PB__STORED_COPY__INIT;
        stored.partial = copy->partial;
        stored.epoch = copy->epoch;
        stored.position = copy->position;
        struct stored_key room;
        for (unsigned at = 0; at < SUPERBLOCKS; at++)
            put_message(store->frozen,
                        stored_key(&room, superblock_at(at).copies, copy->index, STORE_END),
                        &stored);
        copy->in_unstored = false;
    }
    g_ptr_array_set_size(store->unstored, 0);

    Pb__Checkpoint checkpoint = PB__CHECKPOINT__INIT;
    checkpoint.format = FORMAT_VERSION;
    checkpoint.salt = store->salt;
    checkpoint.segment = journal_segment(store->journal);
    for (unsigned at = 0; at < SUPERBLOCKS; at++) {
        uint8_t key = superblock_at(at).checkpoint;
        put_message(store->frozen, span_of(&key, 1), &checkpoint);
    }
    store->checkpoint_wanted = false;
}

/* After a failure the overlay stays frozen, for another try. */
static int write_frozen(struct store *store)
{
    store->checkpoint_job = (struct disk_job){.under_way = true};
    int error = store->env->ops->store_write(store->env, store->frozen);
    store->checkpoint_job.under_way = false;
    if (error) {
        store->suspect |= error == -EIO && !store->trouble; /* a merge may have met damage */
        store_fail(store, "write the store", error);
        return error;
    }
    g_clear_pointer(&store->frozen, overlay_destroy);
    journal_release(store->journal);
    store->checkpoints++;
    waitq_wake_all(&store->checkpoint_ended);
    return 0;
}

int store_checkpoint_here(struct store *store)
{
    freeze(store);
    return write_frozen(store);
}

static int checkpoint(struct store *store)
{
    bool congested = store_congested(store);
    store_flush(store);
    journal_switch(store->journal);
    freeze(store);
    if (congested)
        store_announce(store);
    return write_frozen(store);
}

static bool checkpoint_is_due(const struct store *store)
{
    uint64_t age_ns = env_now(store->env) - store->unstored_since_ns;
    return checkpoints_owed(store) || store->checkpoint_wanted ||
           (store->unstored->len &&
            age_ns >= CHECKPOINT_SYNC_PERIODS * store->config->sync_period_ns);
}

int store_await_checkpoint(struct store *store)
{
    store->checkpoint_wanted = store->unstored->len > 0;
    uint64_t wanted = store->checkpoints + (store->frozen != NULL) + store->checkpoint_wanted;
    waitq_wake_all(&store->checkpointer);
    int error = 0;
    while (!error && !store->trouble && store->checkpoints < wanted)
        error = waitq_wait(store->env, &store->checkpoint_ended, NEVER);
    return error ?: store->trouble ? -EIO : 0;
}

/* ---- Trouble ---- */

static uint64_t hung_after_ns(const struct store *store)
{
    return MAX(2 * store->config->dead_after_ns, HUNG_AFTER_MIN_NS);
}

/* Gives the age that it has at least. */
static uint64_t age_job(struct disk_job *job, uint64_t period_ns)
{
    uint64_t age_ns = job->under_way ? job->age_ns : 0;
    job->age_ns += period_ns;
    return age_ns;
}

void store_tick(struct store *store, uint64_t period_ns, uint64_t others_delay_ns)
{
    uint64_t sync_ns = age_job(&store->sync_job, period_ns);
    /* A slow checkpoint is no matter until it holds writers up. */
    uint64_t checkpoint_ns =
        store_congested(store) ? age_job(&store->checkpoint_job, period_ns) : 0;
    store->delay_ns -= MIN(store->delay_ns, period_ns / FAR_WORSE);
    store->delay_ns = MAX(store->delay_ns, MAX(sync_ns, checkpoint_ns));

    /* A scrub may find the damage and cut it out before anybody has to take over. */
    store->unreadable_ns = store->unreadable ? store->unreadable_ns + period_ns : 0;
    if (store->unreadable_ns >= store->config->lease_ns && !store->trouble)
        store_fail(store, "read the store", -EIO);

    uint64_t limit_ns = MAX(hung_after_ns(store), FAR_WORSE * others_delay_ns);
    if (sync_ns > limit_ns)
        store_begin_trouble(store, "the disk hangs: a sync of the journal does not end");
    if (checkpoint_ns > limit_ns)
        store_begin_trouble(store, "the disk hangs: a write to the store does not end");
}

static bool count_key(void *context, struct span key, struct span value)
{
    size_t *keys = context;
    return ++*keys < TRIAL_KEYS;
}

int store_try_reading(struct store *store)
{
    if (!store->unreadable)
        return 0;
    static const uint8_t end = STORED_KEY + 1;
    struct env *env = store->env;
    struct span key = span_of_bytes(store->unreadable);
    g_autoptr(GBytes) value = NULL;
    size_t keys = 0;
    int error = env->ops->store_get(env, key, &value);
    if (!error || error == -ENOENT)
        error = env->ops->store_scan(env, key, span_of(&end, 1), count_key, &keys);
    if (!error)
        g_clear_pointer(&store->unreadable, g_bytes_unref);
    return error;
}

/* An empty record changes nothing. A disk that takes long over it is not well yet. */
static int try_writing(struct store *store)
{
    uint64_t deadline_ns = env_after(store->env, hung_after_ns(store) / FAR_WORSE);
    journal_append(store->journal, span_of("", 0));
    int error = journal_flush(store->journal) ?: journal_sync(store->journal);
    return !error && env_now(store->env) > deadline_ns ? -ETIMEDOUT : error;
}

static void try_recovery(struct store *store)
{
    if (!store->is_open && store_revive(store) != 0)
        return;
    store_announce(store); /* for the maintenance */
    uint64_t failures = store->failures;
    if (store->sync_job.under_way || store_try_reading(store) != 0 ||
        (store->frozen && write_frozen(store) != 0) || checkpoint(store) != 0 ||
        try_writing(store) != 0 || store_confirm_files(store) != 0 || store->failures != failures)
        return;

    log_info(store->env, "the disk works again");
    g_clear_pointer(&store->trouble, g_free);
    store->sync_due_ns = NEVER;
    sync_by(store, 0);
    store_announce(store);
}

static void check_space(struct store *store)
{
    struct env_space space;
    if (store->env->ops->space(store->env, ".", &space) != 0)
        return;
    store->free_bytes = space.free_bytes;
    bool is_short = space.free_bytes < store->config->reserve_bytes;
    if (is_short == store->short_of_space)
        return;
    store->short_of_space = is_short;
    if (is_short)
        log_warning(store->env, "the disk is nearly full: only changes that free space are taken");
    else
        log_info(store->env, "the disk has room again");
    store_announce(store);
}

static void keep_house(struct store *store)
{
    check_space(store);
    uint64_t segment = journal_segment(store->journal);
    if (store->short_of_space && store_has_half_its_reserve(store) && !store->frozen &&
        store->trimmed_segment != segment && journal_trim(store->journal) == 0)
        store->trimmed_segment = segment;
    int error = journal_sync_mark(store->journal);
    if (error)
        store_fail(store, "sync the journal", error);
}

void store_run_checkpointer(void *argument)
{
    struct store *store = argument;
    struct env *env = store->env;
    uint64_t housekeeping_ns = 0, relapse_ns = 0, retry_ns = 0;
    while (!env_stopping(env)) {
        if (store->trouble) {
            retry_ns = env_now(env) < relapse_ns ? MIN(2 * retry_ns, RETRY_LAST_NS) : SECONDS(1);
            for (uint64_t delay_ns = retry_ns; store->trouble && fiber_sleep(env, delay_ns) == 0;
                 delay_ns = KEEPER_PERIOD_NS)
                try_recovery(store);
            relapse_ns = env_after(env, RELAPSE_NS);
        } else if (env_now(env) >= housekeeping_ns) {
            keep_house(store);
            housekeeping_ns = env_after(env, KEEPER_PERIOD_NS);
        } else if (checkpoint_is_due(store)) {
            checkpoint(store);
        } else {
            waitq_wait(env, &store->checkpointer, housekeeping_ns);
        }
    }
}
