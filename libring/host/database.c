/*
 * LevelDB cannot tell a write that a power cut tore, which it should drop, from one that rotted
 * after it was acknowledged, and it does not notice a log that is cut short or gone. So writes are
 * numbered. Each puts a hidden key, its mark, and deletes that of the one before, and the
 * number is then noted in a file. Mark 0 stays for ever. A whole store has that and one more,
 * which is not behind the file.
 */
#include "host/database.h"

#include <errno.h>
#include <fcntl.h>
#include <leveldb/c.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/overlay.h"
#include "host/files.h"
#include "host/parts.h"

#define CACHE_BYTES (32 * MIB)
#define OPEN_FILES_MAX 200
#define BLOOM_BITS_PER_KEY 10

/* Lookups of missing names make LevelDB merge each new table into the levels below at once, and
 * hashed keys overlap all of those. So a larger buffer means less merging for each change. */
#define METASERVER_BUFFER_BYTES (64 * MIB)
#define CHUNKSERVER_BUFFER_BYTES (16 * MIB)

#define MARK_PREFIX "\xff\xff\xff\xff\xff\xff\xff\xffwrite"
#define MARK_PREFIX_BYTES (sizeof MARK_PREFIX - 1)
#define MARK_BYTES (MARK_PREFIX_BYTES + 8)
#define TRIAL_NAME "TRIAL"
#define NOTE_NAME "WRITES" /* a number and its checksum, 8 bytes each */

struct database {
    char *path;
    size_t buffer_bytes;
    leveldb_t *db;
    leveldb_options_t *options;
    leveldb_cache_t *cache;
    leveldb_filterpolicy_t *filter;
    leveldb_readoptions_t *reading;
    leveldb_writeoptions_t *writing;

    GMutex write_lock; /* among the workers */
    uint64_t writes;
    int note_fd;
    unsigned writers; /* fibers in a write */
    bool stuck; /* a write failed, after which LevelDB takes no more until it is opened again */
};

struct store_call {
    struct database *store;
    const struct overlay *changes;
    char *problem; /* in LevelDB's words or ours; from malloc() */
};

static struct database *database_create(char *path, size_t buffer_bytes)
{
    struct database *store = g_new(struct database, 1);
    *store = (struct database){
        .path = path,
        .buffer_bytes = buffer_bytes,
        .options = leveldb_options_create(),
        .cache = leveldb_cache_create_lru(CACHE_BYTES),
        .filter = leveldb_filterpolicy_create_bloom(BLOOM_BITS_PER_KEY),
        .reading = leveldb_readoptions_create(),
        .writing = leveldb_writeoptions_create(),
        .note_fd = -1,
    };
    g_mutex_init(&store->write_lock);
    leveldb_options_set_cache(store->options, store->cache);
    leveldb_options_set_filter_policy(store->options, store->filter);
    leveldb_options_set_write_buffer_size(store->options, buffer_bytes);
    leveldb_options_set_max_open_files(store->options, OPEN_FILES_MAX);
    leveldb_readoptions_set_verify_checksums(store->reading, true);
    leveldb_writeoptions_set_sync(store->writing, true);
    return store;
}

void database_destroy(struct database *store)
{
    g_clear_pointer(&store->db, leveldb_close);
    if (store->note_fd >= 0)
        close(store->note_fd);
    leveldb_options_destroy(store->options);
    leveldb_cache_destroy(store->cache);
    leveldb_filterpolicy_destroy(store->filter);
    leveldb_readoptions_destroy(store->reading);
    leveldb_writeoptions_destroy(store->writing);
    g_mutex_clear(&store->write_lock);
    g_free(store->path);
    g_free(store);
}

/* Logs and frees the problem, if there is one, and gives its errno. */
static int report(struct env *env, const struct database *store, char *problem)
{
    static const int known[] = {ENOSPC, EDQUOT, EROFS, EACCES, EMFILE};
    if (!problem)
        return 0;
    int error = -EIO;
    for (size_t i = 0; i < G_N_ELEMENTS(known); i++)
        if (strstr(problem, strerror(known[i])))
            error = -known[i];
    log_error(env, "the store %s failed: %s", store->path, problem);
    leveldb_free(problem);
    return error;
}

/* ---- Numbered writes ---- */

static bool is_mark(struct span key)
{
    return key.size == MARK_BYTES && memcmp(key.data, MARK_PREFIX, MARK_PREFIX_BYTES) == 0;
}

static void make_mark(char mark[MARK_BYTES], uint64_t number)
{
    memcpy(mark, MARK_PREFIX, MARK_PREFIX_BYTES);
    put_big_endian((uint8_t *)mark + MARK_PREFIX_BYTES, number, 8);
}

/* The note needs no sync: one that is behind, or torn, only checks less. */
static uint64_t read_note(const struct database *store)
{
    uint8_t note[16];
    if (pread(store->note_fd, note, sizeof note, 0) != sizeof note ||
        get_big_endian(note + 8, 8) != checksum(note, 8))
        return 0;
    return get_big_endian(note, 8);
}

static int write_note(const struct database *store)
{
    uint8_t note[16];
    put_big_endian(note, store->writes, 8);
    put_big_endian(note + 8, checksum(note, 8), 8);
    return pwrite(store->note_fd, note, sizeof note, 0) < 0 ? -errno : 0;
}

static void put_first_marks(struct database *store, char **problem)
{
    leveldb_writebatch_t *batch = leveldb_writebatch_create();
    char mark[MARK_BYTES];
    for (uint64_t number = 0; number <= 1; number++) {
        make_mark(mark, number);
        leveldb_writebatch_put(batch, mark, MARK_BYTES, "", 0);
    }
    leveldb_write(store->db, store->writing, batch, problem);
    leveldb_writebatch_destroy(batch);
    store->writes = 1;
}

static void check_marks(struct database *store, uint64_t noted, char **problem)
{
    size_t marks = 0;
    bool has_origin = false;
    leveldb_iterator_t *at = leveldb_create_iterator(store->db, store->reading);
    for (leveldb_iter_seek(at, MARK_PREFIX, MARK_PREFIX_BYTES); leveldb_iter_valid(at);
         leveldb_iter_next(at)) {
        struct span key;
        key.data = (const uint8_t *)leveldb_iter_key(at, &key.size);
        if (!is_mark(key))
            break;
        store->writes = get_big_endian(key.data + MARK_PREFIX_BYTES, 8);
        has_origin |= store->writes == 0;
        marks++;
    }
    leveldb_iter_get_error(at, problem);
    leveldb_iter_destroy(at);
    if (*problem)
        return;
    if (!marks && !noted)
        put_first_marks(store, problem);
    else if (marks != 2 || !has_origin || store->writes < noted)
        *problem = strdup("it is damaged, and has lost writes that were on disk");
}

/* ---- Opening and writing, on a worker ---- */

static void open_db(struct database *store, bool paranoid, char **problem)
{
    leveldb_options_set_paranoid_checks(store->options, paranoid);
    store->db = leveldb_open(store->options, store->path, problem);
}

static int64_t do_open(void *argument)
{
    struct store_call *call = argument;
    struct database *store = call->store;
    g_autofree char *note_path = g_build_filename(store->path, NOTE_NAME, NULL);
    int error = files_make_folders(store->path, 0700);
    if (error)
        return error;
    if (store->note_fd < 0)
        store->note_fd = open(note_path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (store->note_fd < 0)
        return -errno;

    uint64_t noted = read_note(store);
    leveldb_options_set_create_if_missing(store->options, !noted);
    open_db(store, true, &call->problem);
    if (call->problem && g_str_has_prefix(call->problem, "Corruption")) {
        /* Drop the damaged part of the log; the marks tell whether it mattered. Then be strict
         * again, or a compaction would give bad blocks new checksums. */
        g_clear_pointer(&call->problem, leveldb_free);
        open_db(store, false, &call->problem);
        g_clear_pointer(&store->db, leveldb_close);
        if (!call->problem)
            open_db(store, true, &call->problem);
    }
    if (!call->problem)
        check_marks(store, noted, &call->problem);
    return files_sync_folder(store->path);
}

static void add_change(void *batch, struct span key, const struct span *value)
{
    if (value)
        leveldb_writebatch_put(batch, (const char *)key.data, key.size,
                               value->size ? (const char *)value->data : "", value->size);
    else
        leveldb_writebatch_delete(batch, (const char *)key.data, key.size);
}

static int64_t do_write(void *argument)
{
    struct store_call *call = argument;
    struct database *store = call->store;
    leveldb_writebatch_t *batch = leveldb_writebatch_create();
    overlay_each(call->changes, add_change, batch);

    G_GNUC_UNUSED g_autoptr(GMutexLocker) locked = g_mutex_locker_new(&store->write_lock);
    char mark[MARK_BYTES];
    make_mark(mark, store->writes);
    leveldb_writebatch_delete(batch, mark, MARK_BYTES);
    make_mark(mark, store->writes + 1);
    leveldb_writebatch_put(batch, mark, MARK_BYTES, "", 0);
    leveldb_write(store->db, store->writing, batch, &call->problem);
    leveldb_writebatch_destroy(batch);
    if (call->problem)
        return -EIO;

    store->writes++;
    /* LevelDB syncs a new log file, but not its name. */
    return files_sync_folder(store->path) ?: write_note(store);
}

/* Opening turns LevelDB's logs into tables, which needs room. */
static int64_t do_try_disk(void *argument)
{
    const struct store_call *call = argument;
    g_autofree char *path = g_build_filename(call->store->path, TRIAL_NAME, NULL);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int error = -posix_fallocate(fd, 0, (off_t)(2 * call->store->buffer_bytes));
    if (!error && (pwrite(fd, "", 1, 0) < 0 || fdatasync(fd) != 0))
        error = -errno;
    unlink(path);
    close(fd);
    return error;
}

static int run_call(struct host *host, work_function *work, struct store_call call)
{
    int error = (int)pool_run_for_env(workers_pool(host->workers, "store"), work, &call);
    int reported = report(&host->env, call.store, call.problem);
    return reported && error != -ECANCELED ? reported : error;
}

/* ---- For the env ---- */

static int store_open(struct env *env, const char *path)
{
    struct host *host = host_of(env);
    g_assert(!host->store);
    if (!host->setup->data)
        return -ENOTSUP;
    bool holds_names = host->setup->kind == DAEMON_METASERVER;
    struct database *store =
        database_create(g_canonicalize_filename(path, host->setup->data),
                        holds_names ? METASERVER_BUFFER_BYTES : CHUNKSERVER_BUFFER_BYTES);
    int error = run_call(host, do_open, (struct store_call){.store = store});
    if (error)
        database_destroy(store);
    else
        host->store = store;
    return error;
}

/* Reads go on from a stuck store, so it is closed only once the disk takes writes again. That
 * happens on the loop, so that no read meets it half open. */
static int reopen(struct host *host, struct database *store)
{
    struct store_call call = {.store = store};
    int error = run_call(host, do_try_disk, call);
    if (error || !store->stuck)
        return error;
    if (store->writers)
        return -EIO;
    g_clear_pointer(&store->db, leveldb_close);
    error = (int)do_open(&call);
    error = report(&host->env, store, call.problem) ?: error;
    if (error)
        g_clear_pointer(&store->db, leveldb_close);
    store->stuck = error != 0;
    return error;
}

static int store_write(struct env *env, const struct overlay *changes)
{
    struct host *host = host_of(env);
    struct database *store = host->store;
    int error = store->stuck ? reopen(host, store) : 0;
    if (error)
        return error;
    store->writers++;
    error = run_call(host, do_write, (struct store_call){.store = store, .changes = changes});
    store->writers--;
    store->stuck |= error != 0;
    return error;
}

static int store_get(struct env *env, struct span key, GBytes **out)
{
    struct database *store = host_of(env)->store;
    if (!store->db)
        return -EIO;
    char *problem = NULL;
    size_t size;
    char *value =
        leveldb_get(store->db, store->reading, (const char *)key.data, key.size, &size, &problem);
    if (!value)
        return report(env, store, problem) ?: -ENOENT;
    *out = g_bytes_new_with_free_func(value, size, leveldb_free, value);
    return 0;
}

static int store_scan(struct env *env, struct span from, struct span to, scan_visitor *visit,
                      void *context)
{
    struct database *store = host_of(env)->store;
    if (!store->db)
        return -EIO;
    char *problem = NULL;
    leveldb_iterator_t *at = leveldb_create_iterator(store->db, store->reading);
    leveldb_iter_seek(at, from.size ? (const char *)from.data : "", from.size);
    for (;; leveldb_iter_next(at)) {
        /* An iterator steps over a bad block, so ask at each step. */
        leveldb_iter_get_error(at, &problem);
        if (problem || !leveldb_iter_valid(at))
            break;
        struct span key, value;
        key.data = (const uint8_t *)leveldb_iter_key(at, &key.size);
        value.data = (const uint8_t *)leveldb_iter_value(at, &value.size);
        if (span_compare(key, to) >= 0 || (!is_mark(key) && !visit(context, key, value)))
            break;
    }
    leveldb_iter_destroy(at);
    return report(env, store, problem);
}

void database_provide(struct env_ops *ops)
{
    ops->store_open = store_open;
    ops->store_get = store_get;
    ops->store_scan = store_scan;
    ops->store_write = store_write;
}
