/* Brings the copies back as the last run left them: the checkpoint, then the journal on top. */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/store.h"

#define STORE_PATH "store"
#define OVERRIDE_PATH "accept-loss"
#define REMEDY                                                                                     \
    "; nothing was changed. Empty this server's data folder, and it is filled from the other "     \
    "copies"

static int refuse(struct store *store, const char *what, int error)
{
    if (error != -ECANCELED)
        log_error(store->env, "cannot %s: %s%s", what, g_strerror(-error),
                  error == -EIO ? REMEDY : "");
    return error;
}

static int refuse_damage(struct store *store, const char *what)
{
    log_error(store->env, "%s" REMEDY, what);
    return -EIO;
}

static int format(struct store *store)
{
    int error = journal_format(store->env);
    if (error == -EEXIST)
        return refuse_damage(store, "the store is missing or empty, but its journal is not");
    store->fresh = true;
    store->salt = env_random(store->env);
    if (!error)
        error = journal_open(store->env, store->salt, &store->journal);
    if (!error)
        error = store_checkpoint_here(store);
    return error ? refuse(store, "make the store", error) : 0;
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

static int load_copies(struct store *store)
{
    static const uint8_t from = STORED_COPY, to = STORED_COPY + 1;
    struct loading loading = {store, false};
    int error = store->env->ops->store_scan(store->env, span_of(&from, 1), span_of(&to, 1),
                                            load_copy, &loading);
    return loading.damaged ? -EIO : error;
}

static int recall_record(void *context, struct span packed)
{
    g_auto(record) entry = {0};
    if (packed.size && record_unpack(&entry, packed) == 0 &&
        entry.fields->kind == PB__RECORD_KIND__RECORD_BATCH)
        store_keep_in_tail(context, &entry);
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

/* With the operator's leave, goes on with what was readable, under a journal that starts anew. */
static int accept_loss(struct store *store)
{
    struct env *env = store->env;
    g_autoptr(GBytes) leave = NULL;
    int error = env_load(env, OVERRIDE_PATH, &leave);
    if (error == -ENOENT)
        return refuse_damage(store, "the journal is damaged: records that were synced are missing");

    log_warning(env, "the journal is damaged; going on without the rest of it, as " OVERRIDE_PATH
                     " allows");
    store->cut_short = true;
    g_clear_pointer(&store->journal, journal_close);
    store->salt = env_random(env);
    if (!error)
        error = journal_remake(env);
    if (!error)
        error = journal_open(env, store->salt, &store->journal);
    if (!error)
        error = store_checkpoint_here(store);
    if (!error)
        error = env->ops->remove(env, OVERRIDE_PATH);
    if (!error)
        error = env->ops->sync_folder(env, ".");
    return error ? refuse(store, "start the journal anew", error) : 0;
}

static int recover(struct store *store, struct span packed)
{
    autofree_message(Pb__Checkpoint) checkpoint =
        message_unpack(&pb__checkpoint__descriptor, packed);
    if (!checkpoint)
        return refuse_damage(store, "the store is damaged: its checkpoint does not decode");
    if (checkpoint->format > FORMAT_VERSION) {
        log_error(store->env, "the store has format %u, and this program knows only up to %u",
                  checkpoint->format, FORMAT_VERSION);
        return -EPROTONOSUPPORT;
    }
    store->salt = checkpoint->salt;
    int error = load_copies(store);
    if (error)
        return refuse(store, "read the store", error);

    error = journal_open(store->env, store->salt, &store->journal);
    if (!error)
        error = recall_tails(store, checkpoint->segment);
    if (!error)
        error = journal_replay(store->journal, checkpoint->segment, replay_record, store);
    if (error == -EBADMSG || error == -ENOENT)
        return accept_loss(store);
    if (error)
        return refuse(store, "read the journal", error);

    if (journal_segment(store->journal) == checkpoint->segment)
        return 0;
    /* If this fails the server starts in trouble, so that `rfs status` can say why. */
    return store_checkpoint_here(store) == -ECANCELED ? -ECANCELED : 0;
}

static int load(struct store *store)
{
    struct env *env = store->env;
    int error = env->ops->store_open(env, STORE_PATH);
    if (error)
        return refuse(store, "open the store", error);

    static const uint8_t key = STORED_CHECKPOINT;
    g_autoptr(GBytes) checkpoint = NULL;
    error = env->ops->store_get(env, span_of(&key, 1), &checkpoint);
    if (error == -ENOENT)
        return format(store);
    return error ? refuse(store, "read the store", error)
                 : recover(store, span_of_bytes(checkpoint));
}

int store_open(struct env *env, const struct config *config, const struct store_events *events,
               struct store **out)
{
    struct store *store = g_new(struct store, 1);
    *store = (struct store){
        .env = env,
        .config = config,
        .copies = g_ptr_array_new(),
        .tails.limit_bytes = 2 * config->journal_bytes,
        .active = overlay_create(),
        .unstored = g_ptr_array_new(),
        .unsynced = g_ptr_array_new(),
        .sync_due_ns = NEVER,
    };
    int error = load(store);
    if (error) {
        store_destroy(store);
        return error;
    }
    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        if (copy && store->trouble) {
            store_note_unsynced(store, copy);
        } else if (copy) {
            copy->synced = copy->syncing = copy->position;
            copy->unsettled = false;
        }
    }
    store->batches = 0;
    store->events = *events;
    store_start(store);
    *out = store;
    return 0;
}

void store_destroy(struct store *store)
{
    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        if (!copy)
            continue;
        tail_clear(&store->tails, &copy->tail);
        g_clear_pointer(&copy->erased_to, g_bytes_unref);
        g_free(copy);
    }
    g_ptr_array_unref(store->copies);
    g_clear_pointer(&store->journal, journal_close);
    overlay_destroy(store->active);
    overlay_destroy(store->frozen);
    g_ptr_array_unref(store->unstored);
    g_ptr_array_unref(store->unsynced);
    g_clear_pointer(&store->unreadable, g_bytes_unref);
    g_free(store->trouble);
    g_free(store);
}
