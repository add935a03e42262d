/* Files that one process changes in a few ways and then syncs. If every call succeeded, the file
 * must be just so after any power cut: also after one that fell between the writes and the fsync.
 */
#include "sim/check/ledger.h"
#include "sim/run/replicas.h"
#include "sim/workload/activity.h"

#define TOP "/syncs"
#define FOLDERS 2
#define WASTED_BYTES 70000

struct file {
    char *path;
    GByteArray *content;
    uint32_t mode;
    bool only_written; /* through the handle that syncs it, which then hears of any loss */
};

static void file_free(void *item)
{
    struct file *file = item;
    g_free(file->path);
    g_byte_array_unref(file->content);
    g_free(file);
}

static void prepare(void *files, struct worker *auditor)
{
    worker_ensure_folders(auditor, TOP, FOLDERS);
}

static int write_some(struct worker *worker, struct file *file, struct client_file *open)
{
    guint size = file->content->len;
    uint64_t offset = rng_chance(&worker->rng, 0.5) ? size : rng_below(&worker->rng, size);
    g_autoptr(GBytes) bytes = pattern_bytes((uint32_t)run_tick(worker->run), offset,
                                            worker_draw_size(worker) % 20000 + 1);
    struct span data = span_of_bytes(bytes);
    g_byte_array_set_size(file->content, MAX(size, offset + data.size));
    memcpy(file->content->data + offset, data.data, data.size);
    return client_write(open, offset, data);
}

static int punch_hole(struct worker *worker, struct file *file, struct client_file *open)
{
    uint64_t offset = rng_below(&worker->rng, file->content->len);
    uint64_t size = rng_between(&worker->rng, 1, file->content->len - offset);
    memset(file->content->data + offset, 0, size);
    file->only_written = false;
    return client_fallocate(open, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, size);
}

/* Leaves so much of a slice dead that it is compacted later on. */
static int write_and_waste(struct worker *worker, struct file *file, struct client_file *open)
{
    g_autoptr(GBytes) bytes =
        pattern_bytes((uint32_t)run_tick(worker->run), 0, WASTED_BYTES + 10000);
    struct span data = span_of_bytes(bytes);
    uint64_t offset = rng_below(&worker->rng, data.size - WASTED_BYTES);
    g_byte_array_append(file->content, data.data, data.size);
    memset(file->content->data + offset, 0, WASTED_BYTES);
    file->only_written = false;
    return client_write(open, 0, data)
               ?: client_fallocate(open, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                                   WASTED_BYTES);
}

static int set_attribute(struct worker *worker, struct file *file, uint64_t ino)
{
    struct client_setattr change = {0};
    if (rng_chance(&worker->rng, 0.5)) {
        change = (struct client_setattr){.set_mode = true, .mode = file->mode ^= S_IXOTH};
    } else {
        change.set_size = true;
        change.size = rng_below(&worker->rng, file->content->len);
        g_byte_array_set_size(file->content, change.size);
    }
    file->only_written = false;
    return client_setattr(worker_client(worker), ino, &change, &(struct client_attr){0});
}

/* Looks at the chunkservers, since a copy too few shows only if the others are then lost. */
static int check_copies(struct worker *worker, const struct file *file, uint64_t ino, bool on_disk)
{
    g_autofree char *why = worker_why_unsafe(worker, ino, on_disk);
    if (why)
        run_fail(worker->run, "%s of %s has returned, but %s", on_disk ? "an fsync" : "a close",
                 file->path, why);
    return 0;
}

static int change_once(struct worker *worker, struct file *file, struct client_file *open,
                       uint64_t ino)
{
    struct rng *rng = &worker->rng;
    uint64_t roll = file->content->len ? rng_below(rng, 10) : NEVER;
    int error = roll < 1   ? punch_hole(worker, file, open)
                : roll < 3 ? set_attribute(worker, file, ino)
                           : write_some(worker, file, open);
    if (error || rng_chance(rng, 0.3))
        return error;
    if (rng_chance(rng, 0.2))
        return client_fsync(open);
    error = client_flush(open) ?: check_copies(worker, file, ino, false);
    worker_pause(worker, MILLISECONDS(RNG_PICK(rng, 0, 0, 30, 300, 3000)));
    return error;
}

/* A sync of the mount passes over a partition that an earlier one has seen to. So if any but the
 * first `syncs` has begun, it need not reach *position, which other mounts' changes move too. */
static int sync_anew(struct worker *worker, struct file *file, uint64_t syncs, uint64_t *position)
{
    struct client_file *open;
    file->only_written = false;
    if (rng_chance(&worker->rng, 0.5)) { /* as before an unmount */
        if (worker->mount->syncs_begun++ != syncs)
            *position = 0;
        int error = client_sync(worker_client(worker));
        worker->mount->syncs_ended++;
        return error;
    }
    return path_open(worker_client(worker), file->path, O_RDONLY, &open)
               ?: opened_close(open, client_fsync(open));
}

static int change_and_sync(struct worker *worker, struct file *file)
{
    struct client *client = worker_client(worker);
    struct client_file *open;
    struct stat made = {0};
    uint64_t syncs = worker->mount->syncs_ended;
    int error = path_open(client, file->path, O_RDWR | O_CREAT, &open);
    if (error)
        return error;
    error = path_stat(client, file->path, &made);
    file->mode = made.st_mode & ALLPERMS;
    if (!error && rng_chance(&worker->rng, 0.5)) /* so that a cut takes writes, and not the file */
        error = client_fsync(open);
    if (!error && rng_chance(&worker->rng, 0.08))
        error = write_and_waste(worker, file, open);
    for (uint64_t left = rng_below(&worker->rng, 4); left > 0 && !error; left--)
        error = change_once(worker, file, open, made.st_ino);
    uint64_t position = replicas_position(worker->run->replicas, made.st_ino);
    if (rng_chance(&worker->rng, 0.2))
        error = opened_close(open, error) ?: sync_anew(worker, file, syncs, &position);
    else
        error = opened_close(open, error ?: client_fsync(open));
    if (error)
        return error;
    replicas_check_synced(worker->run->replicas, made.st_ino, position);
    return check_copies(worker, file, made.st_ino, true);
}

static void make(GPtrArray *files, struct worker *worker)
{
    struct file *file = g_new(struct file, 1);
    *file = (struct file){
        g_strdup_printf(TOP "/%" PRIu64 "/%" PRIu64, rng_below(&worker->rng, FOLDERS),
                        run_tick(worker->run)),
        g_byte_array_new(),
        .only_written = true,
    };
    int error = change_and_sync(worker, file);
    bool done =
        worker_did(worker, error, "make and fsync %s, %u bytes", file->path, file->content->len);
    if (!done && (error || !file->only_written || worker_killed(worker))) {
        file_free(file);
        return;
    }
    worker->run->fsyncs++;
    g_ptr_array_add(files, file);
}

static void read_back(const struct file *file, struct worker *worker)
{
    struct client *client = worker_client(worker);
    g_autoptr(GBytes) content = NULL;
    struct stat found = {0};
    int error = path_stat(client, file->path, &found) ?: path_read(client, file->path, &content);
    if (!worker_did(worker, error, "read the synced %s", file->path))
        return;
    if ((found.st_mode & ALLPERMS) != file->mode ||
        !span_equal(span_of_bytes(content), span_of(file->content->data, file->content->len)))
        run_fail(worker->run,
                 "what fsync covered is lost: %s found %zu bytes and mode %o in %s, and not the %u "
                 "bytes and mode %o that were synced",
                 worker->name, g_bytes_get_size(content), found.st_mode & ALLPERMS, file->path,
                 file->content->len, file->mode);
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *files = state;
    if (!worker->only_reads)
        make(files, worker);
    else if (files->len)
        read_back(files->pdata[rng_below(&worker->rng, files->len)], worker);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *files = state;
    for (guint i = 0; i < files->len; i++)
        read_back(files->pdata[i], auditor);
}

const struct activity activity_syncs = {
    .name = "syncs",
    .summary = "an fsync that succeeds must have put every change of the file on disk",
    .free_item = file_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
