#include "chunkserver/store/store.h"

#include <errno.h>

#include "base/log.h"

#define INDEX_FOLDER "index"

/* Keeps the appends that are under way for one slice on one disk, and in order. */
struct appending {
    uint64_t slice;
    struct disk *disk;
    unsigned users, writers; /* all of them, and those that are with the disk */
    struct waitq grown;
};

struct slice_store *slice_store_create(struct env *env, const struct config *config,
                                       const struct node_config *node)
{
    struct slice_store *store = g_new(struct slice_store, 1);
    *store = (struct slice_store){
        .env = env,
        .disks = g_ptr_array_new_with_free_func((GDestroyNotify)disk_destroy),
        .appending = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free),
    };
    for (char **folder = node->disks; folder && *folder; folder++)
        g_ptr_array_add(store->disks, disk_create(env, config, node, *folder));
    if (!store->disks->len)
        g_ptr_array_add(store->disks, disk_create(env, config, node, "."));
    return store;
}

void slice_store_destroy(struct slice_store *store)
{
    g_ptr_array_unref(store->disks);
    g_hash_table_destroy(store->appending);
    g_free(store);
}

static int need_a_disk(struct slice_store *store)
{
    if (env_stopping(store->env))
        return -ECANCELED;
    for (guint i = 0; i < store->disks->len; i++)
        if (!((struct disk *)store->disks->pdata[i])->failure)
            return 0;
    log_error(store->env, "there is no disk that this chunkserver can use");
    return -ERR_FOREIGN_STORE;
}

static void identify(struct slice_store *store, guint index, uint64_t server)
{
    struct disk *disk = store->disks->pdata[index];
    if (disk_identify(disk, server) != 0)
        return;
    for (guint i = 0; i < index && !disk->failure; i++) {
        const struct disk *other = store->disks->pdata[i];
        if (other->id == disk->id)
            disk_refuse(disk, g_strdup_printf("it is the same as \"%s\"", other->folder));
    }
}

static void count_flaw(void *flaws, struct span from, struct span to)
{
    *(size_t *)flaws += !span_equal(from, to);
}

bool slice_store_index_is_damaged(struct slice_store *store)
{
    size_t flaws = 0;
    for (uint64_t step = 0;
         store->env->ops->store_check(store->env, step, count_flaw, &flaws) >= 0;)
        step++;
    return flaws > 0;
}

/* It says nothing that the disks do not, so damage costs only the time to read them through. */
static int open_index(struct slice_store *store)
{
    struct env *env = store->env;
    int error = env->ops->store_open(env, INDEX_FOLDER);
    if (error == -EIO || (!error && slice_store_index_is_damaged(store))) {
        log_warning(env, "the index is damaged; rebuilding it from the disks");
        error = env->ops->store_reset(env, INDEX_FOLDER, STORE_EMPTY)
                    ?: env->ops->store_open(env, INDEX_FOLDER);
    }
    if (error && error != -ECANCELED)
        log_error(env, "cannot open the folder \"" INDEX_FOLDER "\": %s", error_text(error));
    return error;
}

int slice_store_open(struct slice_store *store, uint64_t server)
{
    for (guint i = 0; i < store->disks->len; i++)
        identify(store, i, server);
    int error = need_a_disk(store);
    if (error)
        return error;

    error = open_index(store);
    for (guint i = 0; i < store->disks->len && !error; i++) {
        struct disk *disk = store->disks->pdata[i];
        if (!disk->failure && disk_recover(disk) == 0) {
            fiber_spawn(store->env, disk_run_checkpoints, disk);
            fiber_spawn(store->env, disk_inspect, disk);
        }
    }
    return error ? error : need_a_disk(store);
}

/* A disk that was away may hold a slice that has since been copied to another: the better wins. */
static struct disk *holder_of(struct slice_store *store, uint64_t slice, struct slice_row *out)
{
    struct disk *best = NULL;
    *out = (struct slice_row){0};
    for (guint i = 0; i < store->disks->len; i++) {
        struct slice_row row;
        if (disk_get_slice(store->disks->pdata[i], slice, &row) != 0)
            continue;
        if (!best || order_before(out->order, row.order) ||
            (!order_before(row.order, out->order) && row.length > out->length)) {
            best = store->disks->pdata[i];
            *out = row;
        }
    }
    return best;
}

static bool was_deleted(struct slice_store *store, uint64_t slice, struct order *latest)
{
    bool found = false;
    *latest = (struct order){0};
    for (guint i = 0; i < store->disks->len; i++) {
        struct order order;
        if (disk_get_tombstone(store->disks->pdata[i], slice, &order) == 0) {
            found = true;
            *latest = order_before(*latest, order) ? order : *latest;
        }
    }
    return found;
}

/* Draws a disk for a new slice, by lot in proportion to the free space. */
static int choose_disk(struct slice_store *store, struct disk **out)
{
    uint64_t total = 0;
    int error = -EIO;
    for (guint i = 0; i < store->disks->len; i++) {
        struct disk *disk = store->disks->pdata[i];
        if (disk->failure)
            continue;
        uint64_t room = disk_stuck(disk) ? 0 : disk_free_bytes(disk);
        if (segments_are_slow(disk->segments))
            room = MIN(room, 1); /* the last resort */
        total += room;
        if (room && env_random(store->env) % total < room)
            *out = disk;
        if (error != -ERR_DISK_STUCK)
            error = disk_stuck(disk) ? -ERR_DISK_STUCK : -ENOSPC;
    }
    return total ? 0 : error;
}

static int append_in_order(struct slice_store *store, struct appending *appending,
                           const struct append *append)
{
    struct slice_row row;
    struct order deleted;
    for (;;) {
        struct disk *holder = holder_of(store, append->slice, &row);
        if (holder)
            appending->disk = holder;
        else if (was_deleted(store, append->slice, &deleted))
            return -ESTALE;
        if (append->offset <= row.length)
            break;
        /* A write that is with the disk may be the one that this one waits for. */
        int error = waitq_wait(store->env, &appending->grown,
                               appending->writers ? NEVER : append->deadline_ns);
        if (error && (error != -ETIMEDOUT || !appending->writers))
            return error == -ETIMEDOUT ? -ERR_NO_COPY : error;
    }

    int error = appending->disk ? 0 : choose_disk(store, &appending->disk);
    if (error)
        return error;
    appending->writers++;
    error = disk_append(appending->disk, append->slice, append->offset, append->length, append->run,
                        append->repair);
    appending->writers--;
    waitq_wake_all(&appending->grown);
    return error;
}

int slice_store_append(struct slice_store *store, const struct append *append)
{
    struct appending *appending = g_hash_table_lookup(store->appending, &append->slice);
    if (!appending) {
        appending = g_new0(struct appending, 1);
        appending->slice = append->slice;
        g_hash_table_insert(store->appending, &appending->slice, appending);
    }
    if (appending->disk && disk_stuck(appending->disk))
        return -ERR_DISK_STUCK;
    appending->users++;
    int error = append_in_order(store, appending, append);
    if (--appending->users == 0)
        g_hash_table_remove(store->appending, &append->slice);
    return error;
}

int slice_store_sync(struct slice_store *store, uint64_t slice, uint64_t length)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    if (row.length < length)
        return -ERR_NO_COPY;
    if (!disk || disk_durable_length(disk, slice, row.length) >= length)
        return 0;
    return disk_sync_log(disk, disk->end);
}

int slice_store_commit_slice(struct slice_store *store, uint64_t slice, uint64_t deadline_ns)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    return disk ? disk_await_checkpoint(disk, deadline_ns) : -ESTALE;
}

int slice_store_commit(struct slice_store *store, uint64_t deadline_ns)
{
    int first = 0;
    for (guint i = 0; i < store->disks->len; i++) {
        struct disk *disk = store->disks->pdata[i];
        int error = disk->failure ? 0 : disk_await_checkpoint(disk, deadline_ns);
        first = first ? first : error;
    }
    return first;
}

int slice_store_inspect(struct slice_store *store, uint64_t deadline_ns)
{
    g_autofree uint64_t *numbers = g_new0(uint64_t, store->disks->len);
    for (guint i = 0; i < store->disks->len; i++)
        numbers[i] = disk_ask_inspection(store->disks->pdata[i]);
    int error = 0;
    for (guint i = 0; i < store->disks->len && !error; i++)
        error = disk_await_inspection(store->disks->pdata[i], numbers[i], deadline_ns);
    return error;
}

uint64_t slice_store_file_changes(const struct slice_store *store)
{
    uint64_t count = 0;
    for (guint i = 0; i < store->disks->len; i++)
        count += ((const struct disk *)store->disks->pdata[i])->file_changes;
    return count;
}

uint64_t slice_store_disks_digest(const struct slice_store *store)
{
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < store->disks->len; i++) {
        const struct disk *disk = store->disks->pdata[i];
        if (!disk->failure)
            g_array_append_val(ids, disk->id);
    }
    return disks_digest((const uint64_t *)(void *)ids->data, ids->len);
}

int slice_store_read(struct slice_store *store, uint64_t slice, uint64_t offset, size_t size,
                     uint64_t *start, GBytes **out)
{
    struct disk *disk = slice_store_holder(store, slice, offset);
    return disk ? disk_read_blocks(disk, slice, offset, size, start, out) : -ERR_NO_COPY;
}

int slice_store_check(struct slice_store *store, uint64_t slice, uint64_t *offset)
{
    struct block_cursor cursor = {slice};
    g_autoptr(GBytes) frame = NULL;
    int error = slice_store_read(store, slice, *offset, CHUNK_IO_BYTES_MAX, &cursor.offset, &frame);
    if (error)
        return error;
    cursor.rest = span_of_bytes(frame);
    for (struct block block; block_next(&cursor, &block);)
        *offset = cursor.offset;
    return cursor.rest.size ? -EIO : 0;
}

Pb__ChunkState slice_store_state(struct slice_store *store, uint64_t slice)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    Pb__ChunkState state = PB__CHUNK_STATE__INIT;
    state.slice = slice;
    state.present = disk != NULL;
    state.length = row.length;
    state.durable = disk ? disk_durable_length(disk, slice, row.length) : 0;
    state.damaged = row.damaged;
    return state;
}

struct disk *slice_store_holder(struct slice_store *store, uint64_t slice, uint64_t offset)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    return offset < row.length ? disk : NULL;
}

GPtrArray *slice_store_states(struct slice_store *store, const uint64_t *slices, size_t count)
{
    GPtrArray *states = g_ptr_array_new_full(count, g_free);
    for (size_t i = 0; i < count; i++) {
        Pb__ChunkState state = slice_store_state(store, slices[i]);
        g_ptr_array_add(states, g_memdup2(&state, sizeof state));
    }
    return states;
}

void slice_store_set_damaged(struct slice_store *store, uint64_t slice)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    if (disk && !row.damaged) {
        row.damaged = true;
        disk_put_slice(disk, slice, &row, false);
    }
}

void slice_store_set_sound(struct slice_store *store, uint64_t slice, uint64_t length)
{
    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    if (disk) {
        row.damaged = false;
        row.spare_from = MAX(row.spare_from, length + 1);
        disk_put_slice(disk, slice, &row, false);
    }
}

bool slice_store_is_spare(struct slice_store *store, uint64_t slice, uint64_t offset)
{
    struct slice_row row;
    return holder_of(store, slice, &row) && row.spare_from && offset + 1 >= row.spare_from;
}

int slice_store_delete(struct slice_store *store, uint64_t slice, struct order order)
{
    struct slice_row row;
    bool claimed = holder_of(store, slice, &row) && (row.order.epoch || row.order.position);
    if (claimed && !order_before(row.order, order))
        return 0;
    int first = 0;
    for (guint i = 0; i < store->disks->len; i++) {
        struct disk *disk = store->disks->pdata[i];
        int error = disk->failure ? 0 : disk_delete_slice(disk, slice, order);
        first = first ? first : error;
    }
    return first;
}

int slice_store_claim(struct slice_store *store, uint64_t slice, struct order order)
{
    struct order deleted;
    if (was_deleted(store, slice, &deleted) && order_before(order, deleted))
        return -ESTALE;

    struct slice_row row;
    struct disk *disk = holder_of(store, slice, &row);
    bool is_new = !disk;
    const struct appending *appending = g_hash_table_lookup(store->appending, &slice);
    if (!disk && appending && appending->disk && !appending->disk->failure)
        disk = appending->disk;
    int error = disk ? 0 : choose_disk(store, &disk);
    if (error)
        return error;
    row.order = order_before(row.order, order) ? order : row.order;
    disk_put_slice(disk, slice, &row, is_new);
    return 0;
}

static int compare_ranks(const void *left, const void *right)
{
    uint64_t a = ((const struct row *)left)->first, b = ((const struct row *)right)->first;
    return (a > b) - (a < b);
}

GArray *slice_store_list(struct slice_store *store, uint64_t rank, size_t limit)
{
    g_autoptr(GArray) all = rows_new();
    g_autoptr(GArray) rows = rows_new();
    struct row_range range = {{ROW_SLICE, rank}, UINT64_MAX, limit};
    for (guint i = 0; i < store->disks->len; i++) {
        struct disk *disk = store->disks->pdata[i];
        if (!disk->failure && disk_scan(disk, range, rows) == 0)
            g_array_append_vals(all, rows->data, rows->len);
    }
    g_array_sort(all, compare_ranks);

    GArray *slices = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < all->len && slices->len < limit; i++) {
        uint64_t slice = slice_of_rank(rows_at(all, i)->first);
        if (i == 0 || rows_at(all, i - 1)->first != rows_at(all, i)->first)
            g_array_append_val(slices, slice);
    }
    return slices;
}
