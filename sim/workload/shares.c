/* Files are made from ranges of others, in other partitions, while those are removed or expire. No
 * shared byte may be lost; the audits see to it that none is leaked. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "sim/check/ledger.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define TOP "/shares"
#define FOLDERS 4
#define RANGES_MAX 3

struct file {
    char *path;
    GByteArray *content;
    bool synced, going;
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

/* One that is not going, or NULL. */
static struct file *draw_file(GPtrArray *files, struct worker *worker)
{
    for (int tries = 0; files->len && tries < 4; tries++) {
        struct file *file = files->pdata[rng_below(&worker->rng, files->len)];
        if (!file->going)
            return file;
    }
    return NULL;
}

/* Opens a range of some file, or a slice that is yanked from it. Leaves `range` empty if there is
 * no such file. */
static int draw_range(GPtrArray *files, struct worker *worker, struct client_range *range,
                      GByteArray *content)
{
    struct file *source = draw_file(files, worker);
    int error = source ? path_open(worker_client(worker), source->path, O_RDONLY, &range->file) : 0;
    if (!source || error)
        return source && source->going && (error == -ENOENT || error == -ESTALE) ? 0 : error;
    range->offset = rng_below(&worker->rng, source->content->len);
    range->size = rng_between(&worker->rng, 1, source->content->len - range->offset);
    g_byte_array_append(content, source->content->data + range->offset, range->size);
    if (rng_chance(&worker->rng, 0.6))
        return 0;
    struct client_file *clip;
    int64_t size = client_yank(&(struct client_user){0}, range, &clip);
    if (size < 0)
        return (int)size;
    client_close(range->file);
    *range = (struct client_range){clip, 0, range->size};
    return 0;
}

static int share_into(GPtrArray *files, struct worker *worker, struct client_file *to,
                      GByteArray *content)
{
    struct client_range ranges[RANGES_MAX] = {0};
    g_autoptr(GByteArray) shared = g_byte_array_new();
    size_t count = 0;
    int error = 0;
    for (uint64_t left = rng_below(&worker->rng, RANGES_MAX + 1); left && !error; left--) {
        error = draw_range(files, worker, &ranges[count], shared);
        count += ranges[count].file != NULL;
    }
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 0, 50, 3000)));
    bool appends = rng_chance(&worker->rng, 0.5);
    uint64_t offset = appends ? content->len : rng_below(&worker->rng, content->len);
    int64_t done =
        error ? error : client_share(to, appends ? CLIENT_APPEND : offset, ranges, count);
    for (size_t i = 0; i < count; i++)
        client_close(ranges[i].file);
    if (done > 0) {
        g_byte_array_set_size(content, MAX(content->len, offset + shared->len));
        memcpy(content->data + offset, shared->data, shared->len);
    }
    return done < 0 ? (int)done : done == shared->len ? 0 : -ENODATA;
}

static void make(GPtrArray *files, struct worker *worker)
{
    uint32_t serial = (uint32_t)run_tick(worker->run);
    struct file *file = g_new0(struct file, 1);
    file->path = g_strdup_printf(TOP "/%" PRIu64 "/%u", rng_below(&worker->rng, FOLDERS), serial);
    file->content = g_bytes_unref_to_array(pattern_bytes(serial, 0, worker_draw_size(worker)));
    file->synced = rng_chance(&worker->rng, 0.5);
    struct client_file *open;
    int error = path_open(worker_client(worker), file->path, O_RDWR | O_CREAT, &open);
    if (!error) {
        error = client_write(open, 0, span_of(file->content->data, file->content->len))
                    ?: share_into(files, worker, open, file->content);
        error = opened_close(open, error || !file->synced ? error : client_fsync(open));
    }
    if (worker_did(worker, error, "make %s of %u bytes", file->path, file->content->len))
        g_ptr_array_add(files, file);
    else
        file_free(file);
}

static void read_back(struct file *file, struct worker *worker)
{
    g_autoptr(GBytes) content = NULL;
    int error = path_read(worker_client(worker), file->path, &content);
    if ((error == -ENOENT && file->going) || !worker_did(worker, error, "read %s", file->path))
        return;
    if (!span_equal(span_of_bytes(content), span_of(file->content->data, file->content->len)))
        run_fail(worker->run, "shared data does not read back: %s read %zu other bytes from %s",
                 worker->name, g_bytes_get_size(content), file->path);
}

static void step(void *files, struct worker *worker)
{
    struct client *client = worker_client(worker);
    struct file *old = draw_file(files, worker);
    uint64_t roll = rng_below(&worker->rng, 10);
    if (old && (worker->only_reads || roll < 1)) {
        read_back(old, worker);
    } else if (old && roll < 4) {
        old->going = true;
        worker_did(worker,
                   roll < 2 ? let_expire(client, 0, old->path) : path_unlink(client, old->path),
                   "remove %s", old->path);
    } else if (!worker->only_reads) {
        make(files, worker);
    }
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *files = state;
    for (guint i = 0; i < files->len;) {
        struct file *file = files->pdata[i];
        if (file->going || (after_power_cut && !file->synced)) {
            g_ptr_array_remove_index(files, i);
        } else {
            read_back(file, auditor);
            i++;
        }
    }
}

const struct activity activity_shares = {
    .name = "shares",
    .summary = "bytes that files share must live until their last user is gone",
    .free_item = file_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
