/*
 * Moves parked slices to chunkservers, many at a time, so that they share the syncs and the batch
 * that ends it. A slice keeps its id, so no extent, snapshot or lease is touched.
 */
#include "metaserver/data/parked.h"
#include "metaserver/data/upkeep/state.h"

#define PERIOD_NS MILLISECONDS(250)
#define OPEN_SECONDS 5 /* for which a slice may go on growing */
#define STEP_SLICES 256
#define STEP_BYTES (4 * MIB)

struct move {
    struct slice_ref ref;
    GBytes *bytes;
    struct slice_writer *writer;
    bool stored;
};

struct step {
    struct upkeep *upkeep;
    uint64_t from, next; /* slice ids; `next` is 0 after the last */
    GArray *moves;
    uint64_t bytes; /* of those */
    guint unmovable;
    uint64_t term, map_version;

    uint64_t failed[HOLDERS_MAX]; /* chunkservers, in this run of the task */
    size_t failed_count;
    bool any_left;
};

static void move_clear(void *argument)
{
    struct move *move = argument;
    g_bytes_unref(move->bytes);
    g_clear_pointer(&move->writer, slice_writer_destroy);
}

/* ---- Planning ---- */

/* Keeps to the servers that the record lists, as far as they take writes. */
static bool choose_targets(struct op *op, const struct step *step, const Pb__Slice *slice,
                           struct holders *out)
{
    uint32_t wanted = layout_wanted(slice) ?: op->engine->config->copies;
    struct holders listed = layout_holders(slice);
    *out = (struct holders){0};
    for (size_t i = 0; i < listed.count && out->count < wanted; i++)
        if (takes_copies(map_chunkserver(router_map(op->engine->router), listed.ids[i])) &&
            !ids_have(step->failed, step->failed_count, listed.ids[i]))
            out->ids[out->count++] = listed.ids[i];

    struct placement placement = {
        .copies = wanted,
        .spread = true,
        .avoid = step->failed,
        .avoid_count = step->failed_count,
        .held = out->ids,
        .held_count = out->count,
    };
    int added = out->count < wanted
                    ? cell_place(cell_of(op->engine), &placement, out->ids + out->count)
                    : 0;
    out->count += MAX(added, 0);
    return out->count >= MIN(wanted, 2);
}

/* So that their copies are deleted with the slice. If the list is full, one that has been tried
 * before makes way: should it have a copy, it will report that. */
static bool list_targets(struct op *op, Pb__Slice *slice, const struct holders *targets)
{
    struct holders listed = layout_holders(slice);
    bool changed = false;
    for (size_t i = 0; i < targets->count; i++) {
        bool is_new = holders_find(&listed, targets->ids[i]) == HOLDS_NOTHING;
        if (is_new && listed.count == HOLDERS_MAX)
            holders_set(&listed, listed.ids[0], HOLDS_NOTHING);
        holders_set(&listed, targets->ids[i], HOLDS_PART);
        changed |= is_new;
    }
    layout_set_holders(slice, &listed, op_arena(op));
    return changed;
}

static int plan_move(struct op *op, struct step *step, Pb__Slice *slice,
                     const struct holders *targets)
{
    if (list_targets(op, slice, targets) || slice->parked->open) {
        slice->parked->open = false;
        slice_save(op, slice);
    }
    g_autofree uint8_t *bytes = g_malloc(slice->length);
    int error = parked_read(op, slice, 0, slice->length, bytes);
    if (error)
        return error;
    struct token token = token_make(op->engine->config, slice->id, TOKEN_WRITE, op->time_ns);
    struct move move = {slice_ref_make(slice->id, token, targets),
                        g_bytes_new_take(g_steal_pointer(&bytes), slice->length)};
    g_array_append_val(step->moves, move);
    step->bytes += slice->length;

    /* A chunkserver never takes other bytes under the same id, so no power cut may change them. */
    if (slice->parked->grows)
        op_need_disk(op);
    return 0;
}

/* Gives -EIO if the store has lost a part of it. */
static int plan_slice(struct op *op, struct step *step, uint64_t id, bool urgent)
{
    Pb__Slice *slice;
    int error = slice_load(op, id, &slice);
    if (error == -ENOENT || (!error && !slice->parked)) { /* as an accepted loss can leave it */
        task_remove(op, STORED_UNPARK, 0, id);
        return 0;
    }
    if (error)
        return error;
    int64_t age_sec = llabs(op->time_ns / (int64_t)SECONDS(1) - slice->allocated_sec);
    struct holders targets;
    if ((urgent || !slice->parked->open || age_sec >= OPEN_SECONDS) &&
        choose_targets(op, step, slice, &targets))
        return plan_move(op, step, slice, &targets);
    step->any_left = true;
    return 0;
}

static int plan(struct op *op, const void *argument)
{
    struct step *step = (void *)argument;
    g_array_set_size(step->moves, 0);
    step->bytes = step->unmovable = 0;
    step->term = content_term(step->upkeep->content, op->partition);
    step->map_version = router_map(op->engine->router)->pb->version;
    bool urgent;
    struct records tasks;
    int error = parked_is_urgent(op, &urgent);
    if (error || (error = tasks_load(op, STORED_UNPARK, step->from, &pb__empty__descriptor,
                                     STEP_SLICES, &tasks)))
        return error;

    size_t seen = 0;
    for (; seen < tasks.count && step->bytes < STEP_BYTES; seen++) {
        error = plan_slice(op, step, tasks.at[seen].number, urgent);
        if (error == -EIO) /* It stays, since another copy may yet bring that part. */
            step->unmovable++;
        else if (error)
            return error;
    }
    step->next = seen < tasks.count || seen == STEP_SLICES ? tasks.at[seen - 1].number + 1 : 0;
    return 0;
}

/* ---- Moving ---- */

static void await_move(struct step *step, struct move *move)
{
    uint64_t server = 0;
    move->stored = slice_writer_wait(move->writer, g_bytes_get_size(move->bytes)) == 0;
    slice_writer_error(move->writer, &server);
    if (server && step->failed_count < G_N_ELEMENTS(step->failed) &&
        !ids_have(step->failed, step->failed_count, server))
        step->failed[step->failed_count++] = server;
}

static void send_moves(struct step *step)
{
    struct room *room = room_of(step->upkeep->engine);
    struct pledge pledge = {0};
    guint sent = 0;
    for (; sent < step->moves->len; sent++) {
        struct move *move = &g_array_index(step->moves, struct move, sent);
        struct span bytes = span_of_bytes(move->bytes);
        struct new_copies copies = {move->ref.copies, move->ref.copy_count, bytes.size};
        if (room_pledge(room, copies, &pledge) != 0)
            break;
        move->writer = slice_writer_create(step->upkeep->content->slices, &move->ref);
        slice_writer_append(move->writer, bytes, true);
    }
    for (guint i = 0; i < sent; i++)
        await_move(step, &g_array_index(step->moves, struct move, i));
    room_redeem(room, &pledge);
}

/* An inventory of a server that has changed meanwhile has passed over its partial copies. */
static bool is_stored(const struct step *step, const struct move *move)
{
    for (size_t i = 0; i < move->ref.copy_count; i++)
        if (changed_since(step->upkeep, move->ref.copies[i], step->map_version))
            return false;
    return move->stored;
}

static int finish_move(struct op *op, const struct slice_ref *ref)
{
    Pb__Slice *slice;
    int error = slice_load(op, ref->id, &slice);
    if (error || !slice->parked)
        return error == -ENOENT ? 0 : error;
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < ref->copy_count; i++)
        holders_set(&holders, ref->copies[i], HOLDS_WHOLE);
    layout_set_holders(slice, &holders, op_arena(op));
    error = parked_drop(op, slice);
    slice_save(op, slice);
    return error;
}

static int finish(struct op *op, const void *argument)
{
    struct step *step = (void *)argument;
    int error = step->term == content_term(step->upkeep->content, op->partition) ? 0 : -EAGAIN;
    for (guint i = 0; i < step->moves->len && !error; i++) {
        const struct move *move = &g_array_index(step->moves, struct move, i);
        if (is_stored(step, move))
            error = finish_move(op, &move->ref);
        else
            step->any_left = true;
    }
    return error;
}

static int unpark(void *context, uint32_t partition)
{
    struct upkeep *upkeep = context;
    g_autoptr(GArray) moves = g_array_new(FALSE, FALSE, sizeof(struct move));
    g_array_set_clear_func(moves, move_clear);
    struct step step = {upkeep, .moves = moves};
    guint unmovable = 0;
    for (bool more = true; more;) {
        size_t failed_before = step.failed_count;
        int error = op_run(upkeep->engine, partition, plan, &step);
        if (!error && moves->len) {
            send_moves(&step);
            error = op_run(upkeep->engine, partition, finish, &step);
        }
        if (error)
            return error;
        if (step.failed_count != failed_before)
            continue; /* with the same slices, on other servers */
        unmovable += step.unmovable;
        more = (step.from = step.next) != 0;
    }
    if (step.term == content_term(upkeep->content, partition))
        g_hash_table_insert(upkeep->unmovable, GUINT_TO_POINTER(partition),
                            GUINT_TO_POINTER(unmovable));
    return step.any_left || unmovable ? TASK_AGAIN : 0;
}

void unpark_start(struct upkeep *upkeep)
{
    task_create_stored(upkeep->engine, STORED_UNPARK,
                       &(struct task_spec){unpark, upkeep, PERIOD_NS});
}
