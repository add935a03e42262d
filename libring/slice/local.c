
#include <errno.h>
#include <inttypes.h>

#include "format/block.h"
#include "slice/places.h"

#define OPEN_MAX 128
#define IDLE_NS SECONDS(1) /* an open file keeps its space, and its disk mounted */
#define PROOF_LIFE_NS SECONDS(1)
#define STRANGER_NS SECONDS(60) /* before a folder that is barred or foreign is tried again */

struct local {
    struct env *env;
    GQueue open; /* of struct segment, the last used first */
    bool sweeping;
};

struct segment {
    GList link;
    const struct local_disk *disk;
    uint32_t number;
    struct env_file *file;
    unsigned users;
    uint64_t used_ns;
};

/* A call on a file cannot be given up. So it has a fiber and a buffer of its own, which a reader
 * can leave behind on a disk that hangs. */
struct load {
    struct local *local;
    struct place place;
    uint64_t position, size;

    bool over, overdue;
    struct waitq ended;
    GBytes *blocks; /* NULL if it failed */
};

struct local *local_create(struct env *env)
{
    struct local *local = g_new0(struct local, 1);
    local->env = env;
    return local;
}

/* ---- Open files ---- */

static void close_unused_before(struct local *local, uint64_t used_ns, guint keep)
{
    for (GList *link = local->open.tail; link && local->open.length > keep;) {
        struct segment *segment = link->data;
        link = link->prev;
        if (segment->users || segment->used_ns >= used_ns)
            continue;
        g_queue_unlink(&local->open, &segment->link);
        local->env->ops->close(local->env, segment->file);
        g_free(segment);
    }
}

void local_destroy(struct local *local)
{
    close_unused_before(local, NEVER, 0);
    g_free(local);
}

static void sweep(void *argument)
{
    struct local *local = argument;
    while (local->open.length) {
        uint64_t began_ns = env_now(local->env);
        if (fiber_sleep(local->env, IDLE_NS) != 0)
            break;
        close_unused_before(local, began_ns, 0);
    }
    local->sweeping = false;
}

static int open_in(struct env *env, const struct local_disk *disk, const char *name,
                   struct env_file **out)
{
    g_autofree char *path = g_build_filename(disk->folder, name, NULL);
    return env->ops->open(env, path, ENV_READ_ONLY, out);
}

/* Another machine may have the same name and the same path, and another cluster the same slice
 * ids. The label names the cluster, the server and the disk. */
static int prove(struct env *env, struct local_disk *disk)
{
    if (env_now(env) < disk->proven_until_ns)
        return 0;
    struct span expected = span_of_bytes(disk->label);
    g_autofree uint8_t *found = g_malloc(expected.size);
    struct env_file *file;
    int64_t size = open_in(env, disk, "disk", &file);
    if (!size) {
        size = env->ops->read(env, file, 0, found, expected.size);
        env->ops->close(env, file);
    }
    if (size < 0 || !span_equal(expected, span_of(found, size))) {
        disk->remote->distant_until_ns = env_after(env, STRANGER_NS);
        return -ERR_FOREIGN_STORE;
    }
    disk->proven_until_ns = env_after(env, PROOF_LIFE_NS);
    return 0;
}

static struct segment *open_segment(struct local *local, const struct place *place)
{
    g_autofree char *name = g_strdup_printf("slices/%08" PRIx32, place->segment);
    struct env_file *file;
    if (prove(local->env, place->disk) != 0 || open_in(local->env, place->disk, name, &file) != 0)
        return NULL;
    close_unused_before(local, NEVER, OPEN_MAX - 1);
    if (!local->sweeping) {
        local->sweeping = true;
        fiber_spawn(local->env, sweep, local);
    }
    struct segment *segment = g_new(struct segment, 1);
    *segment = (struct segment){{.data = segment}, place->disk, place->segment, file};
    return segment;
}

/* Returns NULL if it cannot be opened. */
static struct segment *use_segment(struct local *local, const struct place *place)
{
    struct segment *segment = NULL;
    for (GList *link = local->open.head; link && !segment; link = link->next) {
        struct segment *open = link->data;
        if (open->disk == place->disk && open->number == place->segment)
            segment = open;
    }
    if (segment)
        g_queue_unlink(&local->open, &segment->link);
    else if (!(segment = open_segment(local, place)))
        return NULL;
    g_queue_push_head_link(&local->open, &segment->link);
    segment->users++;
    segment->used_ns = env_now(local->env);
    return segment;
}

/* ---- Reading ---- */

static void load_clear(gpointer data)
{
    g_clear_pointer(&((struct load *)data)->blocks, g_bytes_unref);
}

static void run_load(void *argument)
{
    struct load *load = argument;
    struct env *env = load->local->env;
    struct segment *segment = use_segment(load->local, &load->place);
    if (segment) {
        g_autofree uint8_t *blocks = g_malloc(load->size);
        int64_t size = env->ops->read(env, segment->file, load->position, blocks, load->size);
        segment->users--;
        if (size > 0)
            load->blocks = g_bytes_new_take(g_steal_pointer(&blocks), size);
    }
    if (load->overdue) {
        struct remote *remote = load->place.disk->remote;
        remote->overdue_loads--;
        remote->distant_until_ns = MAX(remote->distant_until_ns, env_after(env, LOCAL_PAUSE_NS));
    }
    load->over = true;
    waitq_wake_all(&load->ended);
    g_rc_box_release_full(load, load_clear);
}

int local_read(struct local *local, const struct place *place, uint64_t offset, uint64_t size,
               uint64_t *start, GBytes **out)
{
    uint64_t from = (offset - place->start) / BLOCK_BYTES * BLOCK_BYTES;
    uint64_t to = offset - place->start + MIN(size, CHUNK_IO_BYTES_MAX);
    to = MIN((to + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES, place->end - place->start);
    *start = place->start + from;

    struct load *load = g_rc_box_new(struct load);
    *load = (struct load){local, *place, place->position + run_size(from), run_size(to - from)};
    fiber_spawn(local->env, run_load, g_rc_box_acquire(load));
    int error = waitq_wait(local->env, &load->ended, env_after(local->env, LOCAL_PATIENCE_NS));
    if (error == -ETIMEDOUT && !load->over) {
        load->overdue = true;
        place->disk->remote->overdue_loads++;
    }
    *out = g_steal_pointer(&load->blocks);
    g_rc_box_release_full(load, load_clear);
    if (*out)
        return 0;
    return error && error != -ETIMEDOUT ? error : -ENOENT;
}
