#include "metaserver/data/upkeep/compact.h"

#include "metaserver/data/extents.h"
#include "metaserver/data/slices.h"
#include "metaserver/data/writers.h"

#define DELAY_NS SECONDS(15) /* what is being overwritten will soon be dead altogether */
#define WISHES_MAX 65536
#define DEAD_BYTES_MIN (64 * KIB)
#define DEAD_SHARE 16     /* a slice is rewritten when a sixteenth of it is dead... */
#define BUSY_DEAD_SHARE 4 /* ...or a quarter, while its file keeps changing */
#define BUSY_SECONDS 10
#define SMALL_BYTES (256 * KIB)   /* neighbours below this size are joined... */
#define MEAN_BYTES_MIN (32 * KIB) /* ...in a file whose mean extent is below this */
#define FRAGMENTED_EXTENTS_MIN 64
#define STEP_EXTENTS 1024
#define STEP_BYTES (8 * MIB)
#define READERS 8

struct wish {
    uint64_t ino, from, to;
    uint64_t due_ns;
};

struct compactor {
    struct content *content;
    GTree *wishes; /* by inode */
    GQueue queue;  /* the same, by time */
    bool running;
};

struct compactor *compactor_create(struct content *content)
{
    struct compactor *compactor = g_new0(struct compactor, 1);
    compactor->content = content;
    compactor->wishes = g_tree_new(ids_compare);
    return compactor;
}

void compactor_destroy(struct compactor *compactor)
{
    g_tree_unref(compactor->wishes);
    g_queue_clear_full(&compactor->queue, g_free);
    g_free(compactor);
}

/* ---- What is worth it ---- */

static void run(void *argument);

/* A wish only makes the file be looked at, so that one too many does no harm. */
static void wish_for(struct compactor *compactor, uint64_t ino, uint64_t from, uint64_t to)
{
    struct env *env = compactor->content->env;
    struct wish *wish = g_tree_lookup(compactor->wishes, &ino);
    if (wish) {
        wish->from = MIN(wish->from, from);
        wish->to = MAX(wish->to, to);
        return;
    }
    if (compactor->queue.length >= WISHES_MAX || env_stopping(env))
        return; /* The next survey finds it again. */
    wish = g_new(struct wish, 1);
    *wish = (struct wish){ino, from, to, env_after(env, DELAY_NS)};
    g_tree_insert(compactor->wishes, &wish->ino, wish);
    g_queue_push_tail(&compactor->queue, wish);
    if (!compactor->running) {
        compactor->running = true;
        fiber_spawn(env, run, compactor);
    }
}

static bool is_wasteful(const Pb__Slice *slice, unsigned share)
{
    if (slice->writer || !slice->n_owners || slice_is_shared(slice))
        return false;
    uint64_t dead_bytes = slice->length - MIN(slice->length, slice->owners[0]->bytes);
    return dead_bytes >= MAX(DEAD_BYTES_MIN, slice->length / share);
}

static bool is_fragmented(const Pb__Inode *inode)
{
    return inode->extent_count > FRAGMENTED_EXTENTS_MIN + inode->stored_bytes / MEAN_BYTES_MIN;
}

void compact_consider_slice(struct op *op, const Pb__Slice *slice)
{
    if (is_wasteful(slice, DEAD_SHARE))
        wish_for(content_of(op->engine)->compactor, slice->owners[0]->ino, slice->owners[0]->from,
                 slice->owners[0]->to);
}

void compact_consider_file(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to)
{
    if (is_fragmented(inode))
        wish_for(content_of(op->engine)->compactor, inode->ino, from - MIN(from, SMALL_BYTES),
                 to + SMALL_BYTES);
}

/* ---- One step: choose extents, read them, write them to a new slice, and swap ---- */

struct source {
    struct extent extent;
    struct slice_ref ref;
    uint64_t new_offset;
};

struct step {
    struct content *content;
    struct wish wish;
    bool fragmented; /* as the file was at the first step */
    bool busy;

    uint64_t next; /* where the following step begins */
    GArray *sources;
    uint64_t size;
    struct slice_ref target;

    uint8_t *bytes;
    guint next_source;
    int error;
};

static bool are_small_neighbours(const GArray *extents, guint first)
{
    if (first >= extents->len || first + 1 >= extents->len)
        return false;
    struct extent a = extent_at(extents, first), b = extent_at(extents, first + 1);
    return a.size < SMALL_BYTES && b.size < SMALL_BYTES && extent_end(a) == b.offset;
}

static int choose_sources(struct op *op, struct step *step, const GArray *found)
{
    for (guint i = 0; i < found->len && step->size < STEP_BYTES; i++) {
        struct extent extent = extent_clip(extent_at(found, i), step->wish.from, UINT64_MAX);
        Pb__Slice *slice;
        int error = slice_load(op, extent.slice, &slice);
        if (error)
            return error;
        bool joins =
            are_small_neighbours(found, i) || (i > 0 && are_small_neighbours(found, i - 1));
        if (is_wasteful(slice, step->busy ? BUSY_DEAD_SHARE : DEAD_SHARE) ||
            (step->fragmented && joins && !slice_is_shared(slice))) {
            extent.size = MIN(extent.size, STEP_BYTES - step->size);
            struct source source = {extent, slice_make_ref(op, slice, TOKEN_READ), step->size};
            g_array_append_val(step->sources, source);
            step->size += extent.size;
        } else if (is_wasteful(slice, DEAD_SHARE)) {
            compact_consider_slice(op, slice);
        }
        step->next = extent_end(extent);
    }
    return 0;
}

static int choose(struct op *op, const void *argument)
{
    struct step *step = (void *)argument;
    g_array_set_size(step->sources, 0);
    step->size = 0;
    step->next = UINT64_MAX;
    g_autoptr(GArray) found = extent_list_new();
    Pb__Inode *inode;
    int error = file_load(op, step->wish.ino, &inode);
    if (error || (error = content_allow_upkeep(op)))
        return error;
    int64_t now_sec = op->time_ns / (int64_t)SECONDS(1);
    step->busy =
        inode->ctime_sec > now_sec - BUSY_SECONDS && inode->ctime_sec < now_sec + BUSY_SECONDS;
    step->fragmented |= is_fragmented(inode);
    error = extents_find(op, inode, step->wish.from, MIN(step->wish.to, inode->size), STEP_EXTENTS,
                         found);
    if (!error)
        error = choose_sources(op, step, found);
    if (error || !step->size)
        return error;

    struct placement placement = {
        .copies = inode->copies ? inode->copies : op->engine->config->copies,
        .spread = inode->size > SLICE_BYTES_MAX,
    };
    Pb__Slice *target;
    error = writers_new_slice(op, &placement, router_client_id(op->engine->router), &target);
    if (!error)
        step->target = slice_make_ref(op, target, TOKEN_WRITE);
    return error;
}

static void read_sources(void *argument)
{
    struct step *step = argument;
    while (step->next_source < step->sources->len && !step->error) {
        const struct source *source =
            &g_array_index(step->sources, struct source, step->next_source++);
        int error = slice_read(step->content->slices, &source->ref, source->extent.slice_offset,
                               step->bytes + source->new_offset, source->extent.size);
        step->error = step->error ? step->error : error;
    }
}

static int rewrite(struct step *step)
{
    struct content *content = step->content;
    g_autofree uint8_t *bytes = g_malloc(step->size);
    step->bytes = bytes;
    step->next_source = 0;
    struct fiber_group readers = {0};
    for (guint i = 0; i < MIN(step->sources->len, READERS); i++)
        fiber_group_spawn(content->env, &readers, read_sources, step);
    fiber_group_join(content->env, &readers);
    step->bytes = NULL;
    if (step->error)
        return step->error;

    struct slice_writer *writer = slice_writer_create(content->slices, &step->target);
    slice_writer_append(writer, span_of(bytes, step->size), true);
    int error = slice_writer_wait(writer, step->size);
    slice_writer_destroy(writer);
    return error;
}

static int swap_source(struct op *op, Pb__Inode *inode, Pb__Slice *target,
                       const struct source *source, GArray *replaced)
{
    guint first = replaced->len;
    int error = extents_withdraw(op, inode, source->extent, replaced);
    for (guint i = first; i < replaced->len && !error; i++) {
        struct extent extent = extent_at(replaced, i);
        extent.slice = target->id;
        extent.slice_offset = source->new_offset + (extent.offset - source->extent.offset);
        error = extents_add(op, inode, extent);
        slice_hold(op, target, inode->ino, extent);
    }
    return error;
}

/* The bytes stay the same, and so does the data_version. A reader that still has the old extents
 * asks again when it finds their slices gone. */
static int swap(struct op *op, const void *argument)
{
    const struct step *step = argument;
    Pb__Inode *inode;
    Pb__Slice *target;
    int error = file_load(op, step->wish.ino, &inode);
    if (!error)
        error = slice_load(op, step->target.id, &target);
    if (error || !target->writer)
        return error ? error : -ERR_NOT_WRITER;

    g_autoptr(GArray) replaced = extent_list_new();
    for (guint i = 0; i < step->sources->len && !error; i++)
        error = swap_source(op, inode, target, &g_array_index(step->sources, struct source, i),
                            replaced);
    if (error)
        return error;
    target->length = step->size;
    target->copies->wanted = inode->copies;
    slice_seal(op, target);
    slice_save(op, target);
    inode_save(op, inode);
    return slices_let_go(op, inode->ino, replaced);
}

static int give_up_target(struct op *op, const void *argument)
{
    const struct step *step = argument;
    return writers_seal(op, step->target.id, router_client_id(op->engine->router));
}

static int take_step(struct step *step)
{
    struct engine *engine = step->content->engine;
    uint32_t partition = id_partition(step->wish.ino);
    int error = op_run(engine, partition, choose, step);
    if (error || !step->size)
        return error;
    error = rewrite(step);
    if (!error)
        error = op_run(engine, partition, swap, step);
    if (error)
        op_run(engine, partition, give_up_target, step);
    return error;
}

static void compact(struct compactor *compactor, struct wish wish)
{
    g_autoptr(GArray) sources = g_array_new(FALSE, FALSE, sizeof(struct source));
    struct step step = {.content = compactor->content, .wish = wish, .sources = sources};
    while (step.wish.from < step.wish.to) {
        step.error = 0;
        int error = take_step(&step);
        if (!error)
            error = fiber_yield(compactor->content->env);
        if (error == -ERR_NOT_PRIMARY || error == -ESTALE || error == -ECANCELED)
            return;
        /* Damage is not for compaction to mend; it passes over it. */
        if (error && error != -EIO && error != -ENODATA && error != -ENOENT) {
            wish_for(compactor, wish.ino, step.wish.from, wish.to);
            return;
        }
        step.wish.from = step.next;
    }
}

static void run(void *argument)
{
    struct compactor *compactor = argument;
    struct env *env = compactor->content->env;
    const struct wish *first;
    while ((first = g_queue_peek_head(&compactor->queue)) &&
           fiber_sleep(env, first->due_ns - MIN(first->due_ns, env_now(env))) == 0) {
        g_autofree struct wish *wish = g_queue_pop_head(&compactor->queue);
        g_tree_remove(compactor->wishes, &wish->ino);
        compact(compactor, *wish);
    }
    compactor->running = false;
}
