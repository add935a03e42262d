/* Checkpoints, and what may follow once they are on disk: giving space back, and forgetting. */
#include <errno.h>

#include "base/log.h"
#include "chunkserver/store/disk.h"

#define IDLE_NS SECONDS(2)        /* between measurements of the free space */
#define BUSY_NS MILLISECONDS(500) /* the same while writing: disks may share a filesystem */
#define TOMBSTONE_LIFE_NS (2 * TOKEN_LIFE_NS)
#define ROWS_PER_TURN 16384
#define PAGE_BYTES 4096

static void measure(struct disk *disk)
{
    struct env_space space;
    if (disk_must(disk, segments_space(disk->segments, &space), "measure its space") == 0)
        disk->space = space;
}

static bool has_work(const struct disk *disk)
{
    return index_fresh_bytes(&disk->index) || index_has_frozen(&disk->index) || disk->garbage_left;
}

void disk_touch(struct disk *disk)
{
    if (!index_fresh_bytes(&disk->index))
        waitq_wake_all(&disk->checkpointer);
}

int disk_checkpoint(struct disk *disk)
{
    if (!index_has_frozen(&disk->index)) {
        index_put(&disk->index,
                  &(struct row){ROW_CHECKPOINT, 0, 0, {disk->end, disk->used_bytes, disk->slices}});
        index_freeze(&disk->index);
        disk->frozen_end = disk->end;
        disk->fresh_bytes = 0;
        disk->freezes++;
        disk->checkpoint_wanted = false;
        waitq_wake_all(&disk->progress);
    }
    int error = disk_sync_log(disk, disk->frozen_end);
    if (error)
        return error;
    error = index_flush(&disk->index);
    if (error == -ENOSPC) {
        log_warning(disk->env, "cannot write the index: the data folder's disk is full");
        return error;
    }
    if (error)
        return disk_must(disk, error, "write the index");
    disk->checkpointed = disk->frozen_end;
    disk->checkpoints = disk->freezes;
    waitq_wake_all(&disk->progress);
    return 0;
}

int disk_await_checkpoint(struct disk *disk, uint64_t deadline_ns)
{
    uint64_t wanted = disk->freezes + (index_fresh_bytes(&disk->index) > 0);
    while (!disk->failure && disk->checkpoints < wanted) {
        if (disk->freezes < wanted) {
            disk->checkpoint_wanted = true;
            waitq_wake_all(&disk->checkpointer);
        }
        int error = waitq_wait(disk->env, &disk->progress, deadline_ns);
        if (error)
            return error == -ETIMEDOUT ? -ERR_DISK_STUCK : error;
    }
    return disk->failure ? -EIO : 0;
}

/* ---- Reclaiming. It goes by the stored index alone, so that no crash can undo a delete. ---- */

static int scan_flushed(struct disk *disk, enum row_kind kind, uint64_t from, uint64_t last,
                        size_t limit, GArray *rows)
{
    return disk_scan(disk, (struct row_range){{kind, from}, last, limit, .flushed = true}, rows);
}

/* To the byte, lest a rebuild of the index find dead records. That can take space on some
 * filesystems, where a full disk must do with the whole pages. */
static int punch(struct disk *disk, uint64_t from, uint64_t to)
{
    int error = segments_punch(disk->segments, from, to);
    if (error != -ENOSPC)
        return error;
    uint64_t first = (from + PAGE_BYTES - 1) / PAGE_BYTES * PAGE_BYTES;
    uint64_t last = to / PAGE_BYTES * PAGE_BYTES;
    return first < last ? segments_punch(disk->segments, first, last) : 0;
}

/* Punches each gap between live records that touches a dead range. */
static int punch_gaps(struct disk *disk, uint64_t from, uint64_t limit, const GArray *live,
                      const struct row *dead, size_t dead_count)
{
    for (guint i = 0; i <= live->len && dead_count; i++) {
        uint64_t to = i < live->len ? rows_at(live, i)->first : limit;
        for (; dead_count && dead->values[0] <= from; dead_count--)
            dead++;
        if (dead_count && dead->first < to && from < to) {
            int error = punch(disk, from, to);
            if (error)
                return error;
        }
        if (i < live->len)
            from = rows_at(live, i)->values[0];
    }
    return 0;
}

static int reclaim_segment(struct disk *disk, const struct row *dead, size_t dead_count)
{
    uint64_t segment = address_segment(dead->first), start = address_make(segment, 0);
    uint64_t limit = MIN(start + SEGMENT_BYTES_MAX, disk->checkpointed);
    g_autoptr(GArray) live = rows_new();
    int error = scan_flushed(disk, ROW_LIVE, start, start + SEGMENT_BYTES_MAX, SIZE_MAX, live);
    if (error)
        return error;

    if (!live->len && segment < address_segment(disk->checkpointed))
        error = segments_remove(disk->segments, segment);
    else
        error = punch_gaps(disk, start, limit, live, dead, dead_count);
    if (error)
        return error == -ENOSPC ? error : disk_must(disk, error, "free space");
    for (size_t i = 0; i < dead_count; i++)
        index_delete(&disk->index, &dead[i]);
    return 0;
}

static int reclaim(struct disk *disk)
{
    g_autoptr(GArray) dead = rows_new();
    int error = scan_flushed(disk, ROW_DEAD, 0, UINT64_MAX, ROWS_PER_TURN, dead);
    disk->garbage_left = dead->len > 0;
    for (guint i = 0, count; i < dead->len && !error; i += count) {
        uint64_t segment = address_segment(rows_at(dead, i)->first);
        for (count = 1; i + count < dead->len; count++)
            if (address_segment(rows_at(dead, i + count)->first) != segment)
                break;
        error = reclaim_segment(disk, rows_at(dead, i), count);
        if (disk->checkpoint_wanted || env_now(disk->env) >= disk->sync_due_ns)
            break;
    }
    return error;
}

/* A tombstone has done its work when every token from before the delete has expired. */
static int forget_tombstones(struct disk *disk)
{
    int64_t before_ns = env_wall(disk->env) - (int64_t)TOMBSTONE_LIFE_NS;
    g_autoptr(GArray) expired = rows_new();
    int error = scan_flushed(disk, ROW_EXPIRY, 0, MAX(before_ns, 0), ROWS_PER_TURN, expired);
    for (guint i = 0; i < expired->len; i++) {
        const struct row *expiry = rows_at(expired, i);
        struct row tombstone = {ROW_TOMBSTONE, expiry->second};
        if (index_get(&disk->index, &tombstone) == 0 && tombstone.values[0] == expiry->first)
            index_delete(&disk->index, &tombstone);
        index_delete(&disk->index, expiry);
    }
    return error;
}

static int tidy(struct disk *disk)
{
    int error = disk_checkpoint(disk);
    disk->sync_due_ns = env_after(disk->env, disk->config->sync_period_ns);
    if (!error)
        error = reclaim(disk);
    return error ? error : forget_tombstones(disk);
}

/* Waits for work, and then until it is due. Returns 0 also when it is only time to measure. */
static int await_work(struct disk *disk)
{
    struct env *env = disk->env;
    if (!has_work(disk)) {
        int error = waitq_wait(env, &disk->checkpointer, env_after(env, IDLE_NS));
        if (error)
            return error == -ETIMEDOUT ? 0 : error;
        disk->sync_due_ns = env_after(env, disk->config->sync_period_ns);
    }
    while (!disk->checkpoint_wanted) {
        int error =
            waitq_wait(env, &disk->checkpointer, MIN(disk->sync_due_ns, env_after(env, BUSY_NS)));
        if (error == -ETIMEDOUT && env_now(env) < disk->sync_due_ns)
            measure(disk);
        else if (error)
            return error == -ETIMEDOUT ? 0 : error;
    }
    return 0;
}

void disk_run_checkpoints(void *argument)
{
    struct disk *disk = argument;
    disk->garbage_left = true;
    disk->sync_due_ns = env_after(disk->env, disk->config->sync_period_ns);
    while (!disk->failure && await_work(disk) == 0) {
        if ((has_work(disk) || disk->checkpoint_wanted) && tidy(disk) != 0 &&
            fiber_sleep(disk->env, IDLE_NS) != 0)
            return;
        measure(disk);
    }
}
