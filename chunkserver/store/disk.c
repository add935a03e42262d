#include "chunkserver/store/disk.h"

#include <errno.h>

#include "base/log.h"

#define WRITE_NOW_BYTES_MAX (128 * KIB)
/* A checkpoint is called for at these sizes. Writes wait at twice as much index, to bound memory.
 * The kernel bounds the unsynced log, and more smoothly than waiting for a checkpoint would. */
#define FRESH_LOG_BYTES (128 * MIB)
#define FRESH_INDEX_BYTES (8 * MIB)

/* After so many syncs of so little each, the log is filled with zeros ahead of the records. */
#define SMALL_SYNCS_MIN 16
#define SMALL_SYNC_BYTES (32 * KIB)
#define ZEROS_BYTES (512 * KIB)

/* A record that extends a slice. */
struct unsynced {
    uint64_t address, slice, end;
};

struct growing {
    uint64_t slice, durable, length;
    uint64_t since; /* records before this address are of a copy that was deleted */
};

struct disk *disk_create(struct env *env, const struct config *config,
                         const struct node_config *node, const char *folder)
{
    g_autofree char *log = g_build_filename(folder, "slices", NULL);
    struct disk *disk = g_new(struct disk, 1);
    *disk = (struct disk){
        .env = env,
        .config = config,
        .node = node,
        .folder = g_strdup(folder),
        .segments = segments_create(env, g_str_has_prefix(log, "./") ? log + 2 : log),
        .growing = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free),
    };
    return disk;
}

void disk_destroy(struct disk *disk)
{
    segments_destroy(disk->segments);
    index_clear(&disk->index);
    g_queue_clear_full(&disk->unsynced, g_free);
    g_hash_table_destroy(disk->growing);
    g_clear_pointer(&disk->label, g_bytes_unref);
    g_free(disk->failure);
    g_free(disk->folder);
    g_free(disk);
}

int disk_fail(struct disk *disk, char *why)
{
    if (disk->failure) {
        g_free(why);
        return -EIO;
    }
    disk->failure = why;
    log_error(disk->env, "disk \"%s\" has failed: %s", disk->folder, why);
    waitq_wake_all(&disk->writers);
    waitq_wake_all(&disk->progress);
    return -EIO;
}

int disk_must(struct disk *disk, int error, const char *doing)
{
    if (!error || error == -ECANCELED)
        return error;
    const char *advice = error == -EACCES || error == -EPERM
                             ? " (give the folder to the user that this server runs as)"
                         : error == -EROFS  ? " (mount it for writing)"
                         : error == -ENOENT ? " (it was unmounted, emptied or exchanged)"
                                            : "";
    return disk_fail(disk, g_strdup_printf("cannot %s: %s%s", doing, error_text(error), advice));
}

bool disk_stuck(const struct disk *disk)
{
    return segments_delay_ns(disk->segments) >= STUCK_NS;
}

static uint64_t less(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

uint64_t disk_pool_free_bytes(const struct disk *disk)
{
    return less(disk->space.free_bytes, disk->config->reserve_bytes);
}

uint64_t disk_free_bytes(const struct disk *disk)
{
    uint64_t capacity = disk->node->capacity_bytes;
    return MIN(disk_pool_free_bytes(disk),
               capacity ? less(capacity, disk->used_bytes) : UINT64_MAX);
}

/* Waits to be woken, but not for ever on a stuck disk. */
static int await(struct disk *disk, struct waitq *queue)
{
    if (disk_stuck(disk))
        return -ERR_DISK_STUCK;
    int error = waitq_wait(disk->env, queue, env_after(disk->env, STUCK_NS));
    if (!error && disk->failure)
        return -EIO;
    return error == -ETIMEDOUT ? -ERR_DISK_STUCK : error;
}

/* ---- Syncing ---- */

static void note_unsynced(struct disk *disk, const struct record *record)
{
    struct growing *growing = g_hash_table_lookup(disk->growing, &record->slice);
    if (!growing) {
        growing = g_new0(struct growing, 1);
        growing->slice = record->slice;
        g_hash_table_insert(disk->growing, &growing->slice, growing);
    }
    if (!growing->length || record->offset == 0) {
        growing->durable = record->offset;
        growing->since = record->address;
    }
    growing->length = record->offset + record->length;
    struct unsynced unsynced = {record->address, record->slice, growing->length};
    g_queue_push_tail(&disk->unsynced, g_memdup2(&unsynced, sizeof unsynced));
}

static void note_synced(struct disk *disk, uint64_t address)
{
    disk->synced = address;
    const struct unsynced *next;
    while ((next = g_queue_peek_head(&disk->unsynced)) && next->address < address) {
        struct growing *growing = g_hash_table_lookup(disk->growing, &next->slice);
        if (growing && next->address >= growing->since) {
            growing->durable = next->end;
            if (growing->durable == growing->length)
                g_hash_table_remove(disk->growing, &next->slice);
        }
        g_free(g_queue_pop_head(&disk->unsynced));
    }
}

uint64_t disk_durable_length(const struct disk *disk, uint64_t slice, uint64_t length)
{
    const struct growing *growing = g_hash_table_lookup(disk->growing, &slice);
    return growing ? MIN(growing->durable, length) : length;
}

/* One sync serves all who came before it began. */
int disk_sync_log(struct disk *disk, uint64_t address)
{
    int error = disk->failure ? -EIO : 0;
    while (!error && disk->synced < address) {
        if (disk->syncing || disk_stuck(disk)) {
            error = await(disk, &disk->progress);
            continue;
        }
        uint64_t end = disk->end;
        bool small = end - disk->synced <= SMALL_SYNC_BYTES;
        disk->small_syncs = small ? MIN(disk->small_syncs + 1, SMALL_SYNCS_MIN) : 0;
        disk->syncing = true;
        error = disk_must(disk, segments_sync(disk->segments, disk->synced, end), "sync");
        disk->syncing = false;
        if (!error)
            note_synced(disk, end);
        waitq_wake_all(&disk->progress);
    }
    return error;
}

/* ---- Appending ---- */

static int await_turn(struct disk *disk)
{
    int error = 0;
    while (!error && (disk->writing || index_fresh_bytes(&disk->index) > 2 * FRESH_INDEX_BYTES))
        error = await(disk, disk->writing ? &disk->writers : &disk->progress);
    return error;
}

/* A hand-off to another thread costs more than a small write. With several disks it is worth it,
 * so that one that hangs does not take the others with it. */
static bool writes_now(const struct disk *disk, uint64_t size)
{
    char **disks = disk->node->disks;
    return size <= WRITE_NOW_BYTES_MAX && (!disks || g_strv_length(disks) <= 1) &&
           !disk_stuck(disk);
}

static void start_segment(struct disk *disk)
{
    uint64_t next = address_make(address_segment(disk->end) + 1, 0);
    disk_mark_dead(disk, disk->end, next);
    disk->end = next;
}

int disk_leave_segment(struct disk *disk)
{
    int error = await_turn(disk);
    if (error)
        return error;
    start_segment(disk);
    return disk_sync_log(disk, disk->end);
}

/* A sync of blocks that the file has already need not wait for the filesystem's own journal. */
static int zero_ahead(struct disk *disk, uint64_t size)
{
    if (disk->small_syncs < SMALL_SYNCS_MIN || size > SMALL_SYNC_BYTES ||
        disk->end + size <= disk->zeroed || disk_free_bytes(disk) < SEGMENT_BYTES_MAX)
        return 0;
    size_t count = MIN(ZEROS_BYTES, SEGMENT_BYTES_MAX - address_position(disk->end));
    g_autofree uint8_t *zeros = g_malloc0(count);
    struct span part = span_of(zeros, count);
    disk->zeroed = disk->end + count;
    return segments_write(disk->segments, disk->end, &part, 1, false);
}

static int write_record(struct disk *disk, struct record *record, struct span run, bool extends)
{
    uint64_t size = record_size(record->length);
    if (size > disk_free_bytes(disk))
        return -ENOSPC;
    if (address_position(disk->end) + size > SEGMENT_BYTES_MAX)
        start_segment(disk);

    record->address = disk->end;
    record->synced = disk->synced;
    record->crc = run_crc(run);
    uint8_t header[RECORD_HEADER_BYTES];
    record_make_header(disk->id, record, header);
    struct span parts[] = {span_of(header, sizeof header), run};
    int error = zero_ahead(disk, size);
    if (!error)
        error = segments_write(disk->segments, disk->end, parts, 2, writes_now(disk, size));
    if (error == -ENOSPC || error == -EDQUOT) {
        disk->space.free_bytes = 0;
        return -ENOSPC;
    }
    if (error)
        return disk_must(disk, error, "write");

    disk->end += size;
    disk->fresh_bytes += size;
    disk->space.free_bytes = less(disk->space.free_bytes, size);
    error = disk_add_record(disk, record, false);
    if (error)
        disk_mark_dead(disk, record->address, disk->end);
    else if (extends)
        note_unsynced(disk, record);
    return error;
}

/* A repeat must be true to what is stored: nothing else may be acknowledged in its place. */
static int check_repeat(struct disk *disk, const struct record *record, struct span run)
{
    uint64_t start = 0;
    g_autoptr(GBytes) stored = NULL;
    int error =
        disk_read_blocks(disk, record->slice, record->offset, record->length, &start, &stored);
    if (error)
        return error;
    return start == record->offset && span_equal(span_of_bytes(stored), run) ? 0 : -EEXIST;
}

static int append_in_turn(struct disk *disk, struct record *record, struct span run, bool repair)
{
    struct slice_row row = {0};
    int error = disk_get_slice(disk, record->slice, &row);
    if (error && error != -ENOENT)
        return error;
    if (!repair && record->offset + record->length <= row.length)
        return check_repeat(disk, record, run);
    if (!repair && record->offset != row.length)
        return record->offset > row.length ? -ERR_NO_COPY : -EEXIST;
    return write_record(disk, record, run, !repair);
}

int disk_append(struct disk *disk, uint64_t slice, uint64_t offset, uint64_t length,
                struct span run, bool repair)
{
    int error = await_turn(disk);
    if (error)
        return error;
    disk->writing = true;
    struct record record = {.slice = slice, .offset = offset, .length = length};
    error = append_in_turn(disk, &record, run, repair);
    disk->writing = false;
    waitq_wake_all(&disk->writers);
    if (disk->fresh_bytes > FRESH_LOG_BYTES ||
        index_fresh_bytes(&disk->index) > FRESH_INDEX_BYTES) {
        disk->checkpoint_wanted = true;
        waitq_wake_all(&disk->checkpointer);
    }
    return error;
}
