/*
 * Rewrites the parts of files that keep mostly dead slices alive, or lie in many small extents. The
 * new slice is on disk before it is used, and takes the place of only those bytes that have not
 * been overwritten meanwhile.
 */
#include "metaserver/data/extents.h"
#include "metaserver/data/upkeep/state.h"

#define DELAY_NS SECONDS(15) /* what is being overwritten will soon be dead altogether */
#define CANDIDATES_MAX 65536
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

struct candidate {
    uint64_t ino, from, to;
    uint64_t due_ns;
};

struct compactor {
    struct upkeep *upkeep;
    GTree *candidates; /* by inode */
    GQueue queue;      /* the same, by time */
    struct task *task;
};

/* ---- What is worth it ---- */

/* A candidate only makes the file be looked at, so that one too many does no harm. */
static void add_candidate(struct compactor *compactor, uint64_t ino, uint64_t from, uint64_t to)
{
    struct env *env = compactor->upkeep->env;
    struct candidate *candidate = g_tree_lookup(compactor->candidates, &ino);
    if (candidate) {
        candidate->from = MIN(candidate->from, from);
        candidate->to = MAX(candidate->to, to);
        return;
    }
    if (compactor->queue.length >= CANDIDATES_MAX)
        return; /* The next inventory finds it again. */
    candidate = g_new(struct candidate, 1);
    *candidate = (struct candidate){ino, from, to, env_after(env, DELAY_NS)};
    g_tree_insert(compactor->candidates, &candidate->ino, candidate);
    g_queue_push_tail(&compactor->queue, candidate);
    task_schedule(compactor->task, TASK_SERVER);
}

static bool is_wasteful(const Pb__Slice *slice, unsigned share)
{
    if (slice->writer || slice->parked || !slice->n_owners || slice_is_shared(slice))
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
        add_candidate(upkeep_of(op->engine)->compactor, slice->owners[0]->ino,
                      slice->owners[0]->from, slice->owners[0]->to);
}

void compact_consider_file(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to)
{
    if (is_fragmented(inode))
        add_candidate(upkeep_of(op->engine)->compactor, inode->ino, from - MIN(from, SMALL_BYTES),
                      to + SMALL_BYTES);
}

/* ---- One step: choose extents, read them, write them to a new slice, and swap ---- */

struct source {
    struct extent extent;
    struct slice_ref ref;
    uint64_t new_offset;
};

struct step {
    struct upkeep *upkeep;
    struct candidate candidate;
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
        struct extent extent = extent_clip(extent_at(found, i), step->candidate.from, UINT64_MAX);
        Pb__Slice *slice;
        int error = slice_load(op, extent.slice, &slice);
        if (error)
            return error;
        bool joins =
            are_small_neighbours(found, i) || (i > 0 && are_small_neighbours(found, i - 1));
        if (is_wasteful(slice, step->busy ? BUSY_DEAD_SHARE : DEAD_SHARE) ||
            (step->fragmented && joins && !slice->parked && !slice_is_shared(slice))) {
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
    int error = file_load(op, step->candidate.ino, &inode);
    if (error || (error = content_allow_upkeep(op)))
        return error;
    int64_t now_sec = op->time_ns / (int64_t)SECONDS(1);
    step->busy =
        inode->ctime_sec > now_sec - BUSY_SECONDS && inode->ctime_sec < now_sec + BUSY_SECONDS;
    step->fragmented |= is_fragmented(inode);
    error = extents_find(op, inode, step->candidate.from, MIN(step->candidate.to, inode->size),
                         STEP_EXTENTS, found);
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
        int error =
            slice_read(step->upkeep->content->slices, &source->ref, source->extent.slice_offset,
                       step->bytes + source->new_offset, source->extent.size);
        step->error = step->error ? step->error : error;
    }
}

static int rewrite(struct step *step)
{
    struct upkeep *upkeep = step->upkeep;
    g_autofree uint8_t *bytes = g_malloc(step->size);
    step->bytes = bytes;
    step->next_source = 0;
    struct fiber_group readers = {0};
    for (guint i = 0; i < MIN(step->sources->len, READERS); i++)
        fiber_group_spawn(upkeep->env, &readers, read_sources, step);
    fiber_group_join(upkeep->env, &readers);
    step->bytes = NULL;
    if (step->error)
        return step->error;

    struct slice_writer *writer = slice_writer_create(upkeep->content->slices, &step->target);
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
    int error = file_load(op, step->candidate.ino, &inode);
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
    layout_set_wanted(target, inode->copies);
    slice_seal(op, target);
    slice_save(op, target);
    inode_save(op, inode);
    return slices_let_go(op, inode->ino, replaced);
}

static int give_up_target(struct op *op, const void *argument)
{
    const struct step *step = argument;
    return writers_seal(op, step->target.id, router_client_id(op->engine->router), false);
}

static int take_step(struct step *step)
{
    struct engine *engine = step->upkeep->engine;
    uint32_t partition = id_partition(step->candidate.ino);
    int error = op_run(engine, partition, choose, step);
    if (error || !step->size)
        return error;
    struct pledge pledge = {0};
    struct new_copies copies = {step->target.copies, step->target.copy_count, step->size};
    error = room_pledge(room_of(engine), copies, &pledge) ?: rewrite(step);
    room_redeem(room_of(engine), &pledge);
    if (!error)
        error = op_run(engine, partition, swap, step);
    if (error)
        op_run(engine, partition, give_up_target, step);
    return error;
}

static void compact(struct compactor *compactor, struct candidate candidate)
{
    g_autoptr(GArray) sources = g_array_new(FALSE, FALSE, sizeof(struct source));
    struct step step = {.upkeep = compactor->upkeep, .candidate = candidate, .sources = sources};
    while (step.candidate.from < step.candidate.to) {
        step.error = 0;
        int error = take_step(&step) ?: fiber_yield(compactor->upkeep->env);
        if (error == -ERR_NOT_PRIMARY || error == -ESTALE || error == -ECANCELED)
            return;
        /* Damage is not for compaction to repair; it passes over it. */
        if (error && error != -EIO && error != -ENODATA && error != -ENOENT) {
            add_candidate(compactor, candidate.ino, step.candidate.from, candidate.to);
            return;
        }
        step.candidate.from = step.next;
    }
}

static int compact_due(void *context, uint32_t unused)
{
    struct compactor *compactor = context;
    struct env *env = compactor->upkeep->env;
    const struct candidate *first;
    while (!env_stopping(env) && (first = g_queue_peek_head(&compactor->queue))) {
        uint64_t now_ns = env_now(env);
        if (first->due_ns > now_ns) {
            task_schedule_in(compactor->task, TASK_SERVER, first->due_ns - now_ns);
            break;
        }
        g_autofree struct candidate *candidate = g_queue_pop_head(&compactor->queue);
        g_tree_remove(compactor->candidates, &candidate->ino);
        compact(compactor, *candidate);
    }
    return 0;
}

struct compactor *compactor_create(struct upkeep *upkeep)
{
    struct compactor *compactor = g_new0(struct compactor, 1);
    compactor->upkeep = upkeep;
    compactor->candidates = g_tree_new(ids_compare);
    compactor->task =
        task_create(upkeep->engine, &(struct task_spec){compact_due, compactor, DELAY_NS});
    return compactor;
}

void compactor_destroy(struct compactor *compactor)
{
    g_tree_unref(compactor->candidates);
    g_queue_clear_full(&compactor->queue, g_free);
    g_free(compactor);
}
