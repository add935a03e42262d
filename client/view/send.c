/*
 * Sends a transaction's unsent files, with one request for all that a directory has. A fiber does
 * so while the program goes on. It needs no turn, since the bank may be waiting for these files'
 * room while a call that has the turn waits for the bank.
 */
#include "client/session/handles.h"
#include "client/view/transaction.h"

#define PERIOD_NS MILLISECONDS(400) /* so that no room stays pledged for as long as a second */
#define DIRECTORIES_AT_ONCE 32
#define CACHE_SHARE 8 /* of client_cache, for the unsent files */

static uint64_t unsent_bytes_max(const struct transaction *transaction)
{
    return transaction->live->config->client_cache_bytes / CACHE_SHARE;
}

/* ---- One directory ---- */

struct batch {
    struct seen *directory;
    GPtrArray *files; /* of struct seen */
    bool settles;     /* the directory's attributes go with the last request, which syncs */
};

/* Can it be made under its name? Otherwise it is a draft, which the commit names. */
static bool goes_by_name(const struct seen *seen)
{
    const struct unsent *unsent = seen->unsent;
    return seen->now.nlink == 1 && unsent->directory->hidden && !unsent->name->old.ino &&
           unsent->name->now.ino == seen->ino &&
           id_partition(unsent->directory->ino) == id_partition(seen->ino);
}

static void note_sent(struct transaction *transaction, struct seen *seen)
{
    if (!seen->is_draft)
        seen->unsent->name->old = seen->unsent->name->now;
    seen->changes = (struct client_setattr){0};
    seen->unsynced = false; /* the sync of its directory sees to that, or a draft's prepare */
    unsent_drop(transaction, seen);
}

/* The server sets the mtime whenever an entry changes, so the one that was shown is put back. */
static void take_attributes(struct seen *directory, struct setattr_request *out)
{
    struct client_setattr change = directory->changes;
    change.set_mtime = true;
    change.mtime = (struct timespec){directory->now.mtime_sec, directory->now.mtime_nsec};
    attributes_request(directory->ino, &change, out);
    directory->changes = (struct client_setattr){.set_mtime = directory->changes.set_mtime,
                                                 .mtime = directory->changes.mtime};
    directory->unsynced = false;
}

/* Sends the files from `first` on that fit one request, and returns where those end. */
static guint send_some(struct transaction *transaction, const struct batch *batch, guint first,
                       int *error)
{
    struct seen **all = (struct seen **)batch->files->pdata;
    size_t most = MIN(batch->files->len - first, FILL_FILES_MAX), count = 0;
    g_autofree struct fill_file *files = g_new(struct fill_file, most + 1);
    g_autofree Pb__Inode *inodes = g_new(Pb__Inode, most + 1);
    Pb__FillRequest request = PB__FILL_REQUEST__INIT;
    request.directory = batch->directory->ino;
    request.buffered = true;
    for (size_t weight = 0; count < most && weight < FILL_BYTES_MAX; count++) {
        struct seen *seen = all[first + count];
        struct unsent *unsent = seen->unsent;
        inodes[count] = seen_inode(seen);
        if (!seen->is_draft)
            inodes[count].name = field_of_span(unsent->name->text);
        files[count] = (struct fill_file){
            PB__NEW_FILE__INIT, span_of(unsent->bytes->data, unsent->bytes->len), &unsent->room};
        files[count].body.inode = &inodes[count];
        files[count].body.xattrs = seen->xattrs;
        files[count].body.lot = &unsent->lot;
        weight += unsent->weight;
    }
    struct setattr_request attributes;
    if (batch->settles && first + count == batch->files->len) {
        take_attributes(batch->directory, &attributes);
        request.attributes = &attributes.body;
        request.sync = true;
    }
    uint32_t copies = batch->directory->base->copies;
    int result =
        transaction->broken ?: fill_send(transaction->live, request, copies, files, count, NULL);
    result = transaction_break(transaction, result);
    *error = *error ? *error : result;
    for (size_t i = 0; i < count; i++)
        note_sent(transaction, all[first + i]);
    transaction->sending -= count;
    waitq_wake_all(&transaction->sent);
    return first + count;
}

/* ---- Many directories ---- */

struct wave {
    struct transaction *transaction;
    GPtrArray *batches;
    GHashTable *by_directory;
    guint next;
    int error;
};

static void batch_free(void *batch)
{
    g_ptr_array_unref(((struct batch *)batch)->files);
    g_free(batch);
}

static struct wave wave_begin(struct transaction *transaction)
{
    return (struct wave){transaction, g_ptr_array_new_with_free_func(batch_free),
                         g_hash_table_new(NULL, NULL)};
}

static struct batch *batch_of(struct wave *wave, struct seen *directory)
{
    struct batch *batch = g_hash_table_lookup(wave->by_directory, directory);
    if (!batch) {
        batch = g_memdup2(&(struct batch){directory, g_ptr_array_new()}, sizeof *batch);
        g_hash_table_insert(wave->by_directory, directory, batch);
        g_ptr_array_add(wave->batches, batch);
    }
    return batch;
}

/* From here until it is sent, seen_get() keeps every call away from the file and its names. */
static void wave_add(struct wave *wave, struct seen *seen)
{
    struct transaction *transaction = wave->transaction;
    struct unsent *unsent = seen->unsent;
    seen->is_draft = !goes_by_name(seen);
    if (seen->is_draft || seen->opens) {
        hold_take(transaction->live->handles, seen->ino);
        seen->held = true;
    }
    unsent->sending = true;
    transaction->sending++;
    g_ptr_array_add(batch_of(wave, seen->is_draft ? unsent->home : unsent->directory)->files, seen);
}

static void send_batches(void *argument)
{
    struct wave *wave = argument;
    while (wave->next < wave->batches->len) {
        const struct batch *batch = wave->batches->pdata[wave->next++];
        guint sent = 0;
        do
            sent = send_some(wave->transaction, batch, sent, &wave->error);
        while (sent < batch->files->len);
    }
}

static int wave_send(struct wave *wave)
{
    session_run_fibers(wave->transaction->live, MIN(wave->batches->len, DIRECTORIES_AT_ONCE),
                       send_batches, wave);
    g_ptr_array_unref(wave->batches);
    g_hash_table_unref(wave->by_directory);
    return wave->error ?: wave->transaction->broken;
}

/* With `all` unset, it leaves out those that the program may be about to change. */
static void wave_add_unsent(struct wave *wave, bool all)
{
    struct transaction *transaction = wave->transaction;
    uint64_t now_ns = env_now(transaction->live->env);
    bool is_full = transaction->unsent_bytes >= unsent_bytes_max(transaction);
    for (GList *link = transaction->unsent.head, *next; link; link = next) {
        next = link->next;
        struct seen *seen = link->data;
        const struct unsent *unsent = seen->unsent;
        bool in_use = transaction->turn.locked && unsent->call == transaction->calls;
        bool is_fresh = (seen->opens || !next) && now_ns < unsent->made_ns + PERIOD_NS;
        if (unsent->sending || (!all && (in_use || (is_fresh && !is_full))))
            continue;
        if (seen->now.nlink || seen->opens)
            wave_add(wave, seen);
        else
            unsent_drop(transaction, seen);
    }
    waitq_wake_all(&transaction->sent);
}

/* ---- In the background ---- */

static void send_in_waves(void *argument)
{
    struct transaction *transaction = argument;
    while (transaction->unsent.length && !transaction->ended) {
        struct env *env = transaction->live->env;
        int error = transaction->hurried
                        ? 0
                        : waitq_wait(env, &transaction->hurry, env_after(env, PERIOD_NS));
        if ((error && error != -ETIMEDOUT) || transaction->ended)
            break;
        transaction->hurried = false;
        struct wave wave = wave_begin(transaction);
        wave_add_unsent(&wave, false);
        wave_send(&wave);
    }
    transaction->has_sender = false;
}

void send_start(struct transaction *transaction)
{
    if (transaction->has_sender || env_stopping(transaction->live->env))
        return;
    transaction->has_sender = true;
    fiber_group_spawn(transaction->live->env, &transaction->sender, send_in_waves, transaction);
}

void send_stop(struct transaction *transaction)
{
    fiber_group_interrupt(&transaction->sender);
    fiber_group_join(transaction->live->env, &transaction->sender);
}

/* ---- For a call that has the turn ---- */

int send_keep_pace(struct transaction *transaction)
{
    uint64_t most = unsent_bytes_max(transaction);
    int error = 0;
    while (!error && transaction->unsent_bytes > most / 2) {
        if (!transaction->sending) {
            transaction->hurried = true;
            waitq_wake_all(&transaction->hurry);
        }
        if (transaction->unsent_bytes < most)
            break;
        error = waitq_wait(transaction->live->env, &transaction->sent, NEVER);
    }
    return error;
}

int send_now(struct transaction *transaction, struct seen *seen)
{
    if (!seen->unsent)
        return 0;
    struct wave wave = wave_begin(transaction);
    wave_add(&wave, seen);
    return wave_send(&wave);
}

int send_all(struct transaction *transaction)
{
    while (transaction->sending) {
        int error = waitq_wait(transaction->live->env, &transaction->sent, NEVER);
        if (error)
            return error;
    }
    struct wave wave = wave_begin(transaction);
    wave_add_unsent(&wave, true);
    for (guint i = 0; i < transaction->seen->len; i++) {
        struct seen *seen = transaction->seen->pdata[i];
        if (seen->hidden && seen->unsynced)
            batch_of(&wave, seen)->settles = true;
    }
    return wave_send(&wave);
}
