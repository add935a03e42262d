/* Brings the copies back as the last run left them: the checkpoint, then the journal on top. */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/store.h"

#define STORE_PATH "store"
#define RELOAD_NS SECONDS(10)
#define OVERRIDE_PATH "accept-loss"
#define REMEDY_ALONE                                                                               \
    "; nothing was changed. No other server has a copy: restore a backup, or make an empty file "  \
    "\"" OVERRIDE_PATH "\" in the data folder to go on with what can be read"
#define REMEDY                                                                                     \
    "; nothing was changed. It is refilled by itself once other servers have all its partitions. " \
    "If none can, restore a backup, or make an empty file \"" OVERRIDE_PATH                        \
    "\" in its data folder to go on with what can be read"

/* One try at opening. */
struct opening {
    struct store *store;
    bool lenient;       /* synced records may be missing */
    const char *damage; /* what -EIO stands for */
};

static int fail(struct opening *opening, const char *what, int error)
{
    if (error != -ECANCELED && error != -EIO)
        log_error(opening->store->env, "cannot %s: %s", what, g_strerror(-error));
    return error;
}

static int fail_on_damage(struct opening *opening, const char *damage)
{
    opening->damage = damage;
    return -EIO;
}

/* Under a new salt, nothing in the journal's files counts. */
static int begin_journal(struct store *store)
{
    store->salt = env_random(store->env);
    return journal_open(store->env, store->salt, &store->journal) ?: store_checkpoint_here(store);
}

static int format(struct opening *opening)
{
    struct store *store = opening->store;
    int error = store->events.had_copies ? -EEXIST : journal_format(store->env, true);
    if (error == -EEXIST)
        return fail_on_damage(opening, "the store is missing or empty");
    store->fresh = true;
    error = error ?: begin_journal(store);
    return error ? fail(opening, "make the store", error) : 0;
}

struct loading {
    struct store *store;
    bool damaged;
};

static bool load_copy(void *context, struct span key, struct span value)
{
    struct loading *loading = context;
    autofree_message(Pb__StoredCopy) stored = message_unpack(&pb__stored_copy__descriptor, value);
    loading->damaged = !stored || key.size != STORED_PREFIX_BYTES;
    if (loading->damaged)
        return false;
    struct copy *copy = store_copy(loading->store, get_big_endian(key.data + 1, 2));
    copy->partial = stored->partial;
    copy->epoch = stored->epoch;
    copy->position = stored->position;
    return true;
}

static int load_superblock(struct store *store, unsigned index, GBytes **checkpoint)
{
    struct env *env = store->env;
    struct superblock superblock = superblock_at(index);
    if (store->damaged_superblocks >> index & 1)
        return -EIO;
    uint8_t end = superblock.copies + 1;
    struct loading loading = {store, false};
    int error = env->ops->store_scan(env, span_of(&superblock.copies, 1), span_of(&end, 1),
                                     load_copy, &loading);
    if (error || loading.damaged)
        return error ?: -EIO;
    return env->ops->store_get(env, span_of(&superblock.checkpoint, 1), checkpoint);
}

/* Gives -ENOENT for an empty store. The second superblock counts once it has a checkpoint. */
static int load_superblocks(struct store *store, GBytes **checkpoint)
{
    int error = load_superblock(store, 0, checkpoint);
    if (error == -EIO)
        return load_superblock(store, 1, checkpoint) ? -EIO : 0;
    uint8_t key = superblock_at(1).checkpoint;
    g_autoptr(GBytes) second = NULL;
    if (!error && (store->env->ops->store_get(store->env, span_of(&key, 1), &second) != 0 ||
                   !g_bytes_equal(*checkpoint, second)))
        store_rewrite_superblocks(store);
    return error;
}

static int recall_record(void *context, struct span packed)
{
    struct store *store = context;
    g_auto(record) entry = {0};
    if (packed.size && record_unpack(&entry, packed) == 0 &&
        entry.fields->kind == PB__RECORD_KIND__RECORD_BATCH)
        tail_push(&store->tails, &store_copy(store, entry.fields->partition)->tail, &entry);
    return 0;
}

/* Fills the tails with batches that the store has already, for copies elsewhere that do not. */
static int recall_tails(struct store *store, uint64_t first)
{
    int error = journal_recall(store->journal, first, recall_record, store);
    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        const struct batch *last = copy ? tail_last(&copy->tail) : NULL;
        if (last && (last->epoch != copy->epoch || last->position != copy->position))
            tail_clear(&store->tails, &copy->tail);
    }
    return error;
}

static int replay_record(void *context, struct span packed)
{
    struct store *store = context;
    if (!packed.size)
        return 0; /* a trial of the disk */
    g_auto(record) entry = {0};
    int error = record_unpack(&entry, packed);
    if (error)
        return error;
    const Pb__Record *fields = entry.fields;
    const struct copy *copy = store_copy(store, fields->partition);
    if (fields->kind == PB__RECORD_KIND__RECORD_BATCH && !copy->partial &&
        (fields->position != copy->position + 1 || fields->previous_epoch != copy->epoch))
        return -EBADMSG;
    store_apply(store, &entry);
    return 0;
}

static int begin_journal_anew(struct store *store)
{
    g_clear_pointer(&store->journal, journal_close);
    return journal_format(store->env, false) ?: begin_journal(store);
}

static int recover(struct opening *opening, struct span packed)
{
    struct store *store = opening->store;
    autofree_message(Pb__Checkpoint) checkpoint =
        message_unpack(&pb__checkpoint__descriptor, packed);
    if (!checkpoint)
        return fail_on_damage(opening, "the store is damaged: its checkpoint does not decode");
    if (checkpoint->format > FORMAT_VERSION) {
        log_error(store->env, "the store has format %u, and this program knows only up to %u",
                  checkpoint->format, FORMAT_VERSION);
        return -EPROTONOSUPPORT;
    }
    store->salt = checkpoint->salt;
    int error = journal_open(store->env, store->salt, &store->journal);
    if (!error)
        error = recall_tails(store, checkpoint->segment);
    if (!error)
        error = journal_replay(store->journal, checkpoint->segment, replay_record, store);
    if ((error == -EBADMSG || error == -ENOENT) && !opening->lenient)
        return fail_on_damage(opening, "the journal is damaged: synced records are missing");
    if (error == -EBADMSG || error == -ENOENT)
        return begin_journal_anew(store);
    if (error)
        return fail(opening, "read the journal", error);

    if (journal_segment(store->journal) == checkpoint->segment)
        return 0;
    /* If this fails the server starts in trouble, so that `rfs status` can say why. */
    return store_checkpoint_here(store) == -ECANCELED ? -ECANCELED : 0;
}

static void forget(struct store *store)
{
    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        if (!copy)
            continue;
        tail_clear(&store->tails, &copy->tail);
        copy_clear_holes(copy);
        g_clear_pointer(&copy->erased_to, g_bytes_unref);
        *copy = (struct copy){.index = i};
    }
    g_clear_pointer(&store->journal, journal_close);
    g_clear_pointer(&store->frozen, overlay_destroy);
    overlay_clear(store->active);
    g_ptr_array_set_size(store->unstored, 0);
    store->damaged_superblocks = 0;
}

static int load(struct opening *opening)
{
    struct store *store = opening->store;
    struct env *env = store->env;
    g_autoptr(GBytes) checkpoint = NULL;
    int error = env->ops->store_open(env, STORE_PATH) ?: store_load_damage(store);
    if (error)
        return fail(opening, "open the store", error);
    error = load_superblocks(store, &checkpoint);
    if (error == -ENOENT)
        return opening->lenient ? -EIO : format(opening);
    return error ? fail(opening, "read the store", error)
                 : recover(opening, span_of_bytes(checkpoint));
}

static void count_as_synced(struct store *store)
{
    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        if (copy && store->trouble) {
            store_note_unsynced(store, copy);
        } else if (copy) {
            copy->synced = copy->syncing = copy->position;
            copy->stale_on_disk = false;
        }
    }
    store->batches = 0;
}

/* ---- Giving up what is lost ---- */

bool store_may_accept_loss(struct store *store)
{
    g_autoptr(GBytes) leave = NULL;
    return env_load(store->env, OVERRIDE_PATH, &leave) == 0;
}

int store_end_accepting_loss(struct store *store)
{
    struct env *env = store->env;
    return env->ops->remove(env, OVERRIDE_PATH) ?: env->ops->sync_folder(env, ".");
}

static int start_empty(struct store *store)
{
    struct env *env = store->env;
    forget(store);
    return env->ops->store_reset(env, STORE_PATH, STORE_EMPTY)
               ?: env->ops->store_open(env, STORE_PATH)
               ?: store_save_damage(store) ?: begin_journal_anew(store);
}

/* What is left of each copy is that copy as it once was, so most need only their last batches. */
static int salvage(struct store *store, bool needless)
{
    struct env *env = store->env;
    log_warning(env, "going on with what can be read of the store, since %s",
                needless ? "other servers have all the rest" : OVERRIDE_PATH " allows that");
    forget(store);
    int error = env->ops->store_reset(env, STORE_PATH, STORE_CUT_BACK)
                    ?: load(&(struct opening){store, .lenient = true});
    if (error == -EIO && needless)
        error = start_empty(store);
    if (!error && !needless)
        error = store_end_accepting_loss(store);
    if (error)
        forget(store);
    return error;
}

/* What looked like damage may have been a disk that failed for a while. */
static int load_again(struct store *store)
{
    struct env *env = store->env;
    store->reload_ns = env_after(env, RELOAD_NS);
    int error =
        env->ops->store_reset(env, STORE_PATH, STORE_AS_IT_IS) ?: load(&(struct opening){store});
    if (error)
        forget(store);
    return error;
}

int store_revive(struct store *store)
{
    bool needless = store->events.is_needless(store->events.context);
    bool may_salvage = needless || store_may_accept_loss(store);
    int error = may_salvage || env_now(store->env) >= store->reload_ns ? load_again(store) : -EIO;
    if (error == -EIO && may_salvage)
        error = salvage(store, needless);
    store->is_open = !error;
    if (!error)
        count_as_synced(store);
    return error;
}

static int meet_damage(struct store *store, const char *damage)
{
    store->cut_short = true;
    store->flaws++;
    forget(store);
    if (store->events.is_needless) {
        g_autofree char *why = g_strconcat(damage, REMEDY, NULL);
        g_clear_pointer(&store->trouble, g_free);
        store_begin_trouble(store, why);
        return 0;
    }
    if (store_may_accept_loss(store))
        return salvage(store, false);
    log_error(store->env, "%s" REMEDY_ALONE, damage);
    return -EIO;
}

int store_open(struct env *env, const struct config *config, const struct store_events *events,
               struct store **out)
{
    struct store *store = g_new(struct store, 1);
    *store = (struct store){
        .env = env,
        .config = config,
        .events = {.is_needless = events->is_needless, .had_copies = events->had_copies},
        .copies = g_ptr_array_new_with_free_func(g_free),
        .tails.limit_bytes = 2 * config->journal_bytes,
        .active = overlay_create(),
        .unstored = g_ptr_array_new(),
        .unsynced = g_ptr_array_new(),
        .sync_due_ns = NEVER,
    };
    struct opening opening = {store, .damage = "the store is damaged"};
    int error = load(&opening);
    if (error == -EIO && !store->fresh)
        error = meet_damage(store, opening.damage);
    else if (error == -EIO)
        log_error(env, "cannot make the store: %s", g_strerror(EIO));
    if (error) {
        store_destroy(store);
        return error;
    }
    store->is_open = store->journal != NULL;
    if (store->is_open)
        count_as_synced(store);
    store->events = *events;
    fiber_spawn(env, store_run_syncer, store);
    fiber_spawn(env, store_run_checkpointer, store);
    *out = store;
    return 0;
}

void store_destroy(struct store *store)
{
    forget(store);
    g_ptr_array_unref(store->copies);
    overlay_destroy(store->active);
    g_ptr_array_unref(store->unstored);
    g_ptr_array_unref(store->unsynced);
    g_clear_pointer(&store->unreadable, g_bytes_unref);
    g_free(store->trouble);
    g_free(store);
}
