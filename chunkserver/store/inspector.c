/*
 * The index says what a disk should hold. This checks that the disk is still there, and that the
 * files which the index points into exist and are long enough. Reading them is the scrubber's job.
 *
 * A round looks at the label and at the next few segments, and a pass is as many rounds as cover
 * them all. What is missing is marked as damaged and never dropped, since the files may come back.
 */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "chunkserver/store/disk.h"

#define ROUND_SEGMENTS 256
#define PASS_PERIOD_NS SECONDS(600)
#define RETRY_NS MILLISECONDS(200)
#define PAGE_ROWS 4096
#define RECORD_BYTES_MAX record_size(2 * CHUNK_IO_BYTES_MAX)

struct measure {
    uint64_t segment, size;
};

struct inspector {
    struct disk *disk;
    uint64_t next_segment, pass_due_ns;
    GHashTable *seen; /* closed segments, as long as they were when the index last agreed */
    GHashTable *cut;  /* those that are shorter than the index says */
};

static void measures_put(GHashTable *measures, struct measure measure)
{
    g_hash_table_add(measures, g_memdup2(&measure, sizeof measure));
}

static int check_label(struct disk *disk)
{
    g_autofree char *path = disk_path(disk, "disk");
    g_autoptr(GBytes) label = NULL;
    int error = env_load(disk->env, path, &label);
    if (error ? error != -ENOENT : g_bytes_equal(label, disk->label))
        return error;
    return disk_fail(disk, g_strdup("it was unmounted, emptied or exchanged"));
}

/* Does a live record from before `end` reach beyond that size? */
static int is_cut(struct disk *disk, struct measure measure, uint64_t end, bool *out)
{
    uint64_t limit = address_make(measure.segment, MIN(measure.size, SEGMENT_BYTES_MAX));
    struct row_range range = {
        .from = {ROW_LIVE, limit - MIN(address_position(limit), RECORD_BYTES_MAX)},
        .last = MIN(end, address_make(measure.segment + 1, 0)) - 1,
        .limit = PAGE_ROWS,
    };
    g_autoptr(GArray) live = rows_new();
    *out = false;
    do {
        int error = disk_scan(disk, range, live);
        if (error || !live->len)
            return error;
        const struct row *last = rows_at(live, live->len - 1);
        *out = last->values[0] > limit;
        range.from.first = last->first + 1;
    } while (!*out && live->len == PAGE_ROWS);
    return 0;
}

static int check_segment(struct inspector *inspector, uint64_t segment)
{
    struct disk *disk = inspector->disk;
    uint64_t end = disk->end;
    int64_t size = segments_size(disk->segments, segment);
    if (size < 0)
        return (int)size;
    struct measure measure = {segment, size};
    const struct measure *seen = g_hash_table_lookup(inspector->seen, &segment);
    bool is_open = segment >= address_segment(end), cut;
    if (is_open ? measure.size >= address_position(end) : seen && seen->size == measure.size)
        return 0;
    if (seen && seen->size < measure.size)
        disk->file_changes++; /* it is back, and repair should have another try */

    int error = is_cut(disk, measure, end, &cut);
    if (!error && (cut || !is_open))
        measures_put(cut ? inspector->cut : inspector->seen, measure);
    return error;
}

/* Sets next_segment to 0 at the end of a pass. */
static int check_segments(struct inspector *inspector)
{
    g_autoptr(GArray) live = rows_new();
    for (int count = 0; count < ROUND_SEGMENTS || g_hash_table_size(inspector->cut); count++) {
        struct row_range next = {
            {ROW_LIVE, address_make(inspector->next_segment, 0)}, UINT64_MAX, 1};
        int error = disk_scan(inspector->disk, next, live);
        if (error)
            return error;
        if (!live->len) {
            inspector->next_segment = 0;
            return 0;
        }
        uint64_t segment = address_segment(rows_at(live, 0)->first);
        if ((error = check_segment(inspector, segment)))
            return error;
        inspector->next_segment = segment + 1;
    }
    return 0;
}

/* Returns whether that is news. */
static bool mark_piece(struct inspector *inspector, const struct row *piece)
{
    uint64_t start = piece->values[0], address = piece->values[1];
    const struct measure *cut =
        g_hash_table_lookup(inspector->cut, &(uint64_t){address_segment(address)});
    struct slice_row row;
    if (!cut || address_position(address) + record_size(piece->second - start) <= cut->size ||
        disk_get_slice(inspector->disk, piece->first, &row) != 0 ||
        (row.spare_from && start + 1 >= row.spare_from))
        return false;
    inspector->disk->file_changes++;
    if (row.damaged)
        return false;
    row.damaged = true;
    disk_put_slice(inspector->disk, piece->first, &row, false);
    return true;
}

static int mark_pieces(struct inspector *inspector)
{
    struct disk *disk = inspector->disk;
    g_autoptr(GArray) pieces = rows_new();
    struct row_range range = {{ROW_PIECE}, UINT64_MAX, PAGE_ROWS};
    uint64_t marked = 0;
    int error;
    while (!(error = disk_scan(disk, range, pieces)) && pieces->len) {
        for (guint i = 0; i < pieces->len; i++)
            marked += mark_piece(inspector, rows_at(pieces, i));
        range.from = *rows_at(pieces, pieces->len - 1);
        range.from.second++;
        if ((error = fiber_yield(disk->env)))
            break;
    }
    if (marked)
        log_warning(disk->env,
                    "disk \"%s\": files in slices/ were removed or cut short, and %" PRIu64
                    " copies with them; they are made again from the others",
                    disk->folder, marked);
    return error;
}

static int account_for_cuts(struct inspector *inspector)
{
    struct disk *disk = inspector->disk;
    int error = 0;
    if (g_hash_table_contains(inspector->cut, &(uint64_t){address_segment(disk->end)}))
        error = disk_leave_segment(disk);
    if (error)
        return error;
    segments_reopen(disk->segments);
    if ((error = mark_pieces(inspector)))
        return error;

    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, inspector->cut);
    for (struct measure *cut; g_hash_table_iter_next(&iterator, (void **)&cut, NULL);)
        measures_put(inspector->seen, *cut);
    return 0;
}

static int make_round(struct inspector *inspector)
{
    struct disk *disk = inspector->disk;
    int error = check_label(disk) ?: check_segments(inspector);
    bool any_cut = g_hash_table_size(inspector->cut) > 0;
    if (!error && any_cut)
        error = account_for_cuts(inspector);
    if (error && any_cut)
        inspector->next_segment = 0;
    g_hash_table_remove_all(inspector->cut);
    if (!error && !inspector->next_segment)
        inspector->pass_due_ns = env_after(disk->env, PASS_PERIOD_NS);
    return error;
}

static gboolean is_reclaimed(gpointer measure, gpointer unused, gpointer disk)
{
    uint64_t start = address_make(((struct measure *)measure)->segment, 0);
    g_autoptr(GArray) live = rows_new();
    struct row_range range = {{ROW_LIVE, start}, start + SEGMENT_BYTES_MAX, 1};
    return disk_scan(disk, range, live) != 0 || !live->len;
}

void disk_inspect(void *argument)
{
    struct disk *disk = argument;
    g_autoptr(GHashTable) seen = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    g_autoptr(GHashTable) cut = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    struct inspector inspector = {disk, .seen = seen, .cut = cut};
    guint tidy_at = ROUND_SEGMENTS;
    while (!disk->failure && !env_stopping(disk->env)) {
        uint64_t asked = disk->inspections_asked;
        if (asked == disk->inspections_done && env_now(disk->env) < inspector.pass_due_ns) {
            waitq_wait(disk->env, &disk->inspector, inspector.pass_due_ns);
            continue;
        }
        if (make_round(&inspector) != 0) {
            fiber_sleep(disk->env, RETRY_NS);
        } else if (inspector.pass_due_ns) { /* there has been a whole pass */
            disk->inspections_done = asked;
            waitq_wake_all(&disk->progress);
        }
        if (g_hash_table_size(seen) > tidy_at && !inspector.next_segment) {
            g_hash_table_foreach_remove(seen, is_reclaimed, disk);
            tidy_at = 2 * g_hash_table_size(seen) + ROUND_SEGMENTS;
        }
    }
}

uint64_t disk_ask_inspection(struct disk *disk)
{
    waitq_wake_all(&disk->inspector);
    return ++disk->inspections_asked;
}

int disk_await_inspection(struct disk *disk, uint64_t number, uint64_t deadline_ns)
{
    int error = 0;
    while (!error && !disk->failure && disk->inspections_done < number)
        error = waitq_wait(disk->env, &disk->progress, deadline_ns);
    return error == -ETIMEDOUT ? -ERR_DISK_STUCK : error;
}
