/*
 * LevelDB cannot tell a write that a power cut tore, which it should drop, from one that rotted
 * after it was acknowledged, and it does not notice a log that is cut short or gone. So writes are
 * numbered. Each puts a hidden key, its mark, and deletes that of the one before, and the
 * number is then noted in a file. Mark 0 stays for ever. A whole store has that and one more,
 * which is not behind the file. Opening turns the logs into a table and deletes them, so they are
 * held against the file before that.
 */

#include <errno.h>
#include <fcntl.h>
#include <leveldb/c.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/overlay.h"
#include "host/files.h"
#include "host/parts.h"
#include "host/tables.h"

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
#define TABLE_NAME "%06" G_GUINT64_FORMAT ".ldb"
#define TRIAL_NAME "TRIAL"
/* It holds a number and its checksum, 8 bytes each, and then 1 if that write is in a log. */
#define NOTE_NAME "WRITES"
#define NOTE_BYTES 17
#define LOST_WRITES "it is damaged, and has lost writes that were on disk"

#define SLACK_BYTES (256 * KIB)          /* that any change of the files may need */
#define COMPACTION_BYTES_MAX (128 * MIB) /* that one merge writes before it deletes anything */
#define MEASURE_EVERY 64 /* its files are measured when about this part of them is new */
#define IDLE_POLL_NS MILLISECONDS(10)

struct database {
    char *path;
    struct spare *spare;
    leveldb_t *db;
    leveldb_options_t *options;
    leveldb_cache_t *cache;
    leveldb_filterpolicy_t *filter;
    leveldb_readoptions_t *reading;
    leveldb_writeoptions_t *writing;

    GMutex write_lock; /* among the workers */
    uint64_t writes;
    int note_fd;
    bool compacting;                  /* so that a write may leave the log at any time */
    unsigned writers;                 /* fibers in a write or a compaction */
    uint64_t bytes, unmeasured_bytes; /* of its files, and written since */
    GArray *tables;                   /* those that a pass of checks goes through */
    GArray *flaws;                    /* that its last step found */
    bool stuck; /* a write failed, after which LevelDB takes no more until it is opened again */
};

struct store_call {
    struct database *store;
    const struct overlay *changes;
    const struct table *table;
    bool fully;
    uint64_t bytes; /* of the store's files afterwards, if measured */
    char *problem;  /* in LevelDB's words or ours; from malloc() */
};

static struct database *database_create(const struct host *host, const char *path)
{
    size_t buffer_bytes =
        host->setup->kind == DAEMON_METASERVER ? METASERVER_BUFFER_BYTES : CHUNKSERVER_BUFFER_BYTES;
    struct database *store = g_new(struct database, 1);
    *store = (struct database){
        .path = g_canonicalize_filename(path, host->setup->data),
        .spare = host->spare,
        .flaws = flaws_new(),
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
    g_clear_pointer(&store->tables, g_array_unref);
    g_array_unref(store->flaws);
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

/* ---- Its files ---- */

static int compare_paths(const void *left, const void *right)
{
    const char *a = *(char *const *)left, *b = *(char *const *)right;
    return strlen(a) != strlen(b) ? (int)strlen(a) - (int)strlen(b) : strcmp(a, b);
}

/* The paths with that ending, in the order of their numbers. */
static GPtrArray *find_files(const struct database *store, const char *ending)
{
    GPtrArray *paths = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GDir) folder = g_dir_open(store->path, 0, NULL);
    for (const char *name; folder && (name = g_dir_read_name(folder));)
        if (g_str_has_suffix(name, ending))
            g_ptr_array_add(paths, g_build_filename(store->path, name, NULL));
    g_ptr_array_sort(paths, compare_paths);
    return paths;
}

static uint64_t measure_files(const struct database *store, const char *ending)
{
    g_autoptr(GPtrArray) paths = find_files(store, ending);
    uint64_t bytes = 0;
    struct stat status;
    for (guint i = 0; i < paths->len; i++)
        bytes += stat(paths->pdata[i], &status) == 0 ? status.st_size : 0;
    return bytes;
}

/* From the disk, as far as the kernel can be made to forget what it has. */
static int load_file(const char *path, GBytes **out)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    size_t size = (size_t)MAX(lseek(fd, 0, SEEK_END), 0), done = 0;
    uint8_t *content = g_malloc(size + 1);
    ssize_t got = 1;
    while (done < size && (got = pread(fd, content + done, size - done, (off_t)done)) > 0)
        done += got;
    int error = got < 0 ? -errno : 0;
    close(fd);
    *out = g_bytes_new_take(content, done);
    return error;
}

static int write_file(const char *path, uint64_t offset, struct span content, bool ends_there)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    errno = ENOSPC; /* for a short write */
    bool done = pwrite(fd, content.data, content.size, (off_t)offset) == (ssize_t)content.size &&
                (!ends_there || ftruncate(fd, (off_t)(offset + content.size)) == 0) &&
                fdatasync(fd) == 0;
    int error = done ? 0 : -errno;
    close(fd);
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

static int open_note(struct database *store)
{
    g_autofree char *path = g_build_filename(store->path, NOTE_NAME, NULL);
    int error = files_make_folders(store->path, 0700);
    if (!error && store->note_fd < 0)
        store->note_fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    return error ?: store->note_fd < 0 ? -errno : 0;
}

/* The note needs no sync: one that is behind, or torn, only checks less. */
static uint64_t read_note(const struct database *store, bool *in_log)
{
    uint8_t note[NOTE_BYTES] = {0};
    bool is_sound = pread(store->note_fd, note, sizeof note, 0) >= 16 &&
                    get_big_endian(note + 8, 8) == checksum(note, 8);
    *in_log = is_sound && note[16] == 1;
    return is_sound ? get_big_endian(note, 8) : 0;
}

static int write_note(const struct database *store, uint64_t number, bool in_log)
{
    uint8_t note[NOTE_BYTES];
    put_big_endian(note, number, 8);
    put_big_endian(note + 8, checksum(note, 8), 8);
    note[16] = in_log;
    return pwrite(store->note_fd, note, sizeof note, 0) < 0 ? -errno : 0;
}

/* Before the logs go. */
static int note_no_log(const struct database *store, uint64_t number)
{
    return write_note(store, number, false) ?: fdatasync(store->note_fd) == 0 ? 0 : -errno;
}

/* The mark comes last, where count_write() finds it. Takes the batch over. */
static void write_marked(struct database *store, leveldb_writebatch_t *batch, char **problem)
{
    char mark[MARK_BYTES];
    make_mark(mark, store->writes + 1);
    leveldb_writebatch_put(batch, mark, MARK_BYTES, "", 0);
    leveldb_write(store->db, store->writing, batch, problem);
    leveldb_writebatch_destroy(batch);
    store->writes += !*problem;
}

/* Leaves mark 0 and a new one, whichever were there. */
static void put_marks_anew(struct database *store, char **problem)
{
    leveldb_writebatch_t *batch = leveldb_writebatch_create();
    leveldb_iterator_t *at = leveldb_create_iterator(store->db, store->reading);
    for (leveldb_iter_seek(at, MARK_PREFIX, MARK_PREFIX_BYTES); leveldb_iter_valid(at);
         leveldb_iter_next(at)) {
        struct span key;
        key.data = (const uint8_t *)leveldb_iter_key(at, &key.size);
        if (is_mark(key))
            leveldb_writebatch_delete(batch, (const char *)key.data, key.size);
    }
    leveldb_iter_destroy(at);
    char mark[MARK_BYTES];
    make_mark(mark, 0);
    leveldb_writebatch_put(batch, mark, MARK_BYTES, "", 0);
    write_marked(store, batch, problem);
}

static bool count_write(void *context, struct span record)
{
    uint64_t *reached = context;
    if (record.size <= MARK_BYTES)
        return true;
    struct span mark = span_of(record.data + record.size - 1 - MARK_BYTES, MARK_BYTES);
    uint64_t number = is_mark(mark) ? get_big_endian(mark.data + MARK_PREFIX_BYTES, 8) : *reached;
    if (*reached && number > *reached + 1)
        return false;
    *reached = MAX(*reached, number);
    return true;
}

/* Finds the last write that the logs hold with none missing before it, or 0. */
static int read_logs(const struct database *store, bool cut_the_rest, uint64_t *reached)
{
    g_autoptr(GPtrArray) paths = find_files(store, ".log");
    int error = 0;
    bool cut = false;
    *reached = 0;
    for (guint i = 0; !error && i < paths->len; i++) {
        g_autoptr(GBytes) log = NULL;
        error = load_file(paths->pdata[i], &log);
        size_t intact = error || cut ? 0 : log_read(span_of_bytes(log), count_write, reached);
        cut = cut || (!error && cut_the_rest && intact < g_bytes_get_size(log));
        if (!error && cut)
            error = write_file(paths->pdata[i], intact, span_of("", 0), true);
    }
    return error;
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
    if (*problem && noted && g_str_has_prefix(*problem, "Corruption")) {
        /* A bad block, which a check will find. The logs have vouched for themselves. */
        g_clear_pointer(problem, leveldb_free);
        store->writes = MAX(store->writes, noted);
    } else if (!*problem && !marks && !noted) {
        put_marks_anew(store, problem);
    } else if (!*problem && (marks != 2 || !has_origin || store->writes < noted)) {
        *problem = strdup(LOST_WRITES);
    }
}

/* ---- Opening and writing, on a worker ---- */

static void open_db(struct database *store, bool paranoid, char **problem)
{
    leveldb_options_set_paranoid_checks(store->options, paranoid);
    store->db = leveldb_open(store->options, store->path, problem);
}

/* Opening turns the logs into tables, which needs room. */
static uint64_t opening_bytes(const struct database *store)
{
    return measure_files(store, ".log") + SLACK_BYTES;
}

static uint64_t merging_bytes(const struct database *store)
{
    return MIN(measure_files(store, ""), COMPACTION_BYTES_MAX) + SLACK_BYTES;
}

static int open_leniently(struct database *store, uint64_t noted, char **problem)
{
    spare_make_room(store->spare, opening_bytes(store));
    int error = noted ? note_no_log(store, noted) : 0;
    if (error)
        return error;
    leveldb_options_set_create_if_missing(store->options, !noted);
    open_db(store, true, problem);
    if (*problem && g_str_has_prefix(*problem, "Corruption")) {
        /* Drop the torn end of the log. Then be strict again, or a compaction would give bad
         * blocks new checksums. */
        g_clear_pointer(problem, leveldb_free);
        open_db(store, false, problem);
        g_clear_pointer(&store->db, leveldb_close);
        if (!*problem)
            open_db(store, true, problem);
    }
    return files_sync_folder(store->path);
}

static int64_t do_open(void *argument)
{
    struct store_call *call = argument;
    struct database *store = call->store;
    uint64_t reached;
    spare_make_room(store->spare, SLACK_BYTES);
    int error = open_note(store) ?: read_logs(store, false, &reached);
    if (error)
        return error;
    bool in_log;
    uint64_t noted = read_note(store, &in_log);
    if (reached < noted && (reached || (in_log && measure_files(store, ".log")))) {
        call->problem = strdup(LOST_WRITES);
        return -EIO;
    }

    error = open_leniently(store, noted, &call->problem);
    if (!error && !call->problem)
        check_marks(store, noted ? MAX(noted, reached) : 0, &call->problem);
    call->bytes = measure_files(store, "");
    spare_follow_store(store->spare, call->bytes);
    spare_fill(store->spare);
    return error;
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
    if (call->changes)
        overlay_each(call->changes, add_change, batch);
    spare_make_room(store->spare, (call->changes ? overlay_bytes(call->changes) : 0) + SLACK_BYTES);

    G_GNUC_UNUSED g_autoptr(GMutexLocker) locked = g_mutex_locker_new(&store->write_lock);
    char mark[MARK_BYTES];
    make_mark(mark, store->writes);
    leveldb_writebatch_delete(batch, mark, MARK_BYTES);
    write_marked(store, batch, &call->problem);
    if (call->problem)
        return -EIO;
    /* LevelDB syncs a new log file, but not its name. */
    return files_sync_folder(store->path) ?: write_note(store, store->writes, !store->compacting);
}

/* What failed may have been a merge, which will be tried again. */
static int64_t do_try_disk(void *argument)
{
    const struct store_call *call = argument;
    uint64_t bytes = opening_bytes(call->store);
    spare_make_room(call->store->spare, MAX(bytes, merging_bytes(call->store)));
    g_autofree char *path = g_build_filename(call->store->path, TRIAL_NAME, NULL);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int error = -posix_fallocate(fd, 0, (off_t)bytes);
    if (!error && (pwrite(fd, "", 1, 0) < 0 || fdatasync(fd) != 0))
        error = -errno;
    unlink(path);
    close(fd);
    return error;
}

/* ---- Upkeep, on a worker ---- */

static int64_t do_measure(void *argument)
{
    struct store_call *call = argument;
    call->bytes = measure_files(call->store, "");
    return 0;
}

static char *table_path(const struct database *store, uint64_t number)
{
    return g_strdup_printf("%s/" TABLE_NAME, store->path, number);
}

/* A table that is gone was merged into others and checked on the way, or else the end of the pass
 * misses it. */
static int64_t do_check(void *argument)
{
    const struct store_call *call = argument;
    g_autofree char *path = table_path(call->store, call->table->number);
    g_autoptr(GBytes) file = NULL;
    int error = load_file(path, &file);
    if (!error)
        table_check(call->table, span_of_bytes(file), call->store->flaws);
    return error == -ENOENT ? 0 : error;
}

/* It holds nothing of the store's, which may be closed meanwhile. */
struct roll_call {
    char *folder;
    GArray *tables;
    GPtrArray *missing; /* names, or parts of names */
};

static int64_t do_call_roll(void *argument)
{
    const struct roll_call *call = argument;
    g_autoptr(GError) failure = NULL;
    g_autoptr(GDir) folder = g_dir_open(call->folder, 0, &failure);
    if (!folder && !g_error_matches(failure, G_FILE_ERROR, G_FILE_ERROR_NOENT))
        return -EIO;
    g_autoptr(GHashTable) found = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    for (const char *name; folder && (name = g_dir_read_name(folder));)
        g_hash_table_add(found, g_strdup(g_str_has_suffix(name, ".log")        ? "log"
                                         : g_str_has_prefix(name, "MANIFEST-") ? "MANIFEST"
                                                                               : name));
    static const char *const others[] = {"CURRENT", "MANIFEST", "log"};
    for (guint i = 0; i < G_N_ELEMENTS(others); i++)
        if (!g_hash_table_contains(found, others[i]))
            g_ptr_array_add(call->missing, g_strdup(others[i]));
    for (guint i = 0; i < call->tables->len; i++) {
        g_autofree char *name =
            g_strdup_printf(TABLE_NAME, g_array_index(call->tables, struct table, i).number);
        if (!g_hash_table_contains(found, name))
            g_ptr_array_add(call->missing, g_steal_pointer(&name));
    }
    return 0;
}

/* The table as it was stays beside it, until another is damaged. */
static int patch_tables(const struct database *store)
{
    int error = 0;
    for (guint i = 0; !error && i < store->flaws->len; i++) {
        const struct flaw *flaw = &g_array_index(store->flaws, struct flaw, i);
        g_autofree char *path = table_path(store, flaw->table);
        g_autofree char *aside = g_build_filename(store->path, "DAMAGED", NULL);
        g_autoptr(GBytes) before = NULL, patch = flaw_patch(flaw);
        error = i ? 0 : load_file(path, &before);
        if (!error && before && write_file(aside, 0, span_of_bytes(before), true) != 0)
            unlink(aside);
        error = error ?: write_file(path, flaw->offset, span_of_bytes(patch), flaw->whole);
    }
    return error == -ENOENT ? 0 : error;
}

static int set_compacting(struct database *store, bool compacting)
{
    G_GNUC_UNUSED g_autoptr(GMutexLocker) locked = g_mutex_locker_new(&store->write_lock);
    store->compacting = compacting;
    return compacting ? note_no_log(store, store->writes) : 0;
}

/* LevelDB tells of a compaction that failed only at the next write. */
static int64_t do_compact(void *argument)
{
    struct store_call *call = argument;
    struct database *store = call->store;
    spare_make_room(store->spare, call->fully ? merging_bytes(store) : opening_bytes(store));
    int error = set_compacting(store, true);
    if (!error)
        leveldb_compact_range(store->db, call->fully ? NULL : "", 0, call->fully ? NULL : "", 0);
    set_compacting(store, false);
    call->bytes = measure_files(store, "");
    return error ?: do_write(call);
}

static int64_t do_cut_back(void *argument)
{
    struct database *store = ((struct store_call *)argument)->store;
    uint64_t reached;
    return open_note(store) ?: read_logs(store, true, &reached) ?: note_no_log(store, 1);
}

/* The note goes last, so that what a crash leaves does not pass for a new store. */
static int64_t do_empty(void *argument)
{
    struct database *store = ((struct store_call *)argument)->store;
    int error = open_note(store) ?: note_no_log(store, UINT64_MAX);
    g_autoptr(GPtrArray) paths = find_files(store, "");
    for (guint i = 0; !error && i < paths->len; i++)
        if (!g_str_has_suffix(paths->pdata[i], NOTE_NAME) && unlink(paths->pdata[i]) != 0)
            error = -errno;
    return error ?: files_sync_folder(store->path) ?: note_no_log(store, 0);
}

/* ---- For the env ---- */

static int run_call(struct host *host, work_function *work, struct store_call call)
{
    int error = (int)pool_run_for_env(workers_pool(host->workers, "store"), work, &call);
    int reported = report(&host->env, call.store, call.problem);
    if (call.bytes && error != -ECANCELED) {
        call.store->bytes = call.bytes;
        spare_follow_store(host->spare, call.bytes);
        spare_fill_soon(host->spare, host->workers);
    }
    return reported && error != -ECANCELED ? reported : error;
}

static int store_open(struct env *env, const char *path)
{
    struct host *host = host_of(env);
    g_assert(!host->store);
    if (!host->setup->data)
        return -ENOTSUP;
    struct database *store = database_create(host, path);
    int error = run_call(host, do_open, (struct store_call){.store = store});
    if (error)
        database_destroy(store);
    else
        host->store = store;
    return error;
}

static int await_writers(struct host *host)
{
    int error = 0;
    while (!error && host->store->writers)
        error = fiber_sleep(&host->env, IDLE_POLL_NS);
    return error;
}

static int end_reopening(struct host *host, struct store_call *call, int error)
{
    struct database *store = call->store;
    error = report(&host->env, store, call->problem) ?: error;
    if (error)
        g_clear_pointer(&store->db, leveldb_close);
    store->stuck = error != 0;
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
    return end_reopening(host, &call, (int)do_open(&call));
}

static int run_write(struct host *host, work_function *work, struct store_call call)
{
    struct database *store = call.store = host->store;
    int error = store->stuck ? reopen(host, store) : 0;
    if (error)
        return error;
    store->writers++;
    error = run_call(host, work, call);
    store->writers--;
    store->stuck |= error != 0;
    return error;
}

static int store_write(struct env *env, const struct overlay *changes)
{
    struct host *host = host_of(env);
    int error = run_write(host, do_write, (struct store_call){.changes = changes});
    if (error)
        return error;
    host->store->unmeasured_bytes += overlay_bytes(changes);
    if (host->store->unmeasured_bytes < host->store->bytes / MEASURE_EVERY)
        return 0;
    host->store->unmeasured_bytes = 0;
    return run_call(host, do_measure, (struct store_call){.store = host->store});
}

static int store_compact(struct env *env, bool fully)
{
    return run_write(host_of(env), do_compact, (struct store_call){.fully = fully});
}

static uint64_t store_bytes(struct env *env)
{
    const struct database *store = host_of(env)->store;
    return store ? store->bytes : 0;
}

/* NULL while it is closed. */
static GArray *list_tables(const struct database *store)
{
    char *text = store && store->db ? leveldb_property_value(store->db, "leveldb.sstables") : NULL;
    GArray *tables = text ? tables_list(text) : NULL;
    leveldb_free(text);
    return tables;
}

static int call_roll(struct host *host, GPtrArray *missing)
{
    g_autoptr(GArray) tables = list_tables(host->store);
    if (!tables)
        return -EIO;
    g_autofree char *folder = g_strdup(host->store->path);
    return (int)pool_run_for_env(workers_pool(host->workers, "store"), do_call_roll,
                                 &(struct roll_call){folder, tables, missing});
}

/* LevelDB goes on reading a file that was removed under it. One that a merge has just replaced is
 * not missed twice. */
static int find_all_files(struct host *host)
{
    g_autoptr(GPtrArray) first = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) second = g_ptr_array_new_with_free_func(g_free);
    int error = call_roll(host, first);
    if (!error && first->len)
        error = call_roll(host, second);
    for (guint i = 0; !error && i < second->len; i++)
        if (g_ptr_array_find_with_equal_func(first, second->pdata[i], g_str_equal, NULL))
            error = -ENOENT;
    return error;
}

static int64_t store_check(struct env *env, uint64_t step, env_range_visitor *flawed, void *context)
{
    struct host *host = host_of(env);
    struct database *store = host->store;
    if (store && step == 0) {
        g_clear_pointer(&store->tables, g_array_unref);
        store->tables = list_tables(store);
    }
    if (!store || !store->tables || step >= store->tables->len)
        return find_all_files(host) ?: -ERR_END;

    g_array_set_size(store->flaws, 0);
    const struct table *table = &g_array_index(store->tables, struct table, step);
    int error = run_call(host, do_check, (struct store_call){.store = store, .table = table});
    if (error)
        return error;
    if (store->flaws->len)
        log_warning(env, "%s/%06" G_GUINT64_FORMAT ".ldb is damaged", store->path, table->number);
    for (guint i = 0; i < store->flaws->len; i++) {
        const struct flaw *flaw = &g_array_index(store->flaws, struct flaw, i);
        flawed(context, span_of_bytes(flaw->from), span_of_bytes(flaw->to));
    }
    return (int64_t)table->bytes;
}

/* LevelDB must forget what it has read of the table, and any merge that failed on it. The marks may
 * have been in what is cut out. */
static int store_excise(struct env *env)
{
    struct host *host = host_of(env);
    struct store_call call = {.store = host->store};
    struct database *store = call.store;
    int error = run_call(host, do_try_disk, call) ?: await_writers(host);
    if (error)
        return error;
    g_clear_pointer(&store->db, leveldb_close);
    error = patch_tables(store) ?: open_leniently(store, store->writes, &call.problem);
    if (!error && !call.problem)
        put_marks_anew(store, &call.problem);
    return end_reopening(host, &call, error);
}

static int store_reset(struct env *env, const char *path, enum store_reset how)
{
    struct host *host = host_of(env);
    int error = host->store ? await_writers(host) : 0;
    if (error)
        return error;
    g_clear_pointer(&host->store, database_destroy);
    if (how == STORE_AS_IT_IS)
        return 0;
    struct store_call call = {.store = database_create(host, path)};
    error = run_call(host, how == STORE_EMPTY ? do_empty : do_cut_back, call);
    database_destroy(call.store);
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
    ops->store_bytes = store_bytes;
    ops->store_check = store_check;
    ops->store_excise = store_excise;
    ops->store_compact = store_compact;
    ops->store_reset = store_reset;
}
