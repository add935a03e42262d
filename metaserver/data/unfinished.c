/*
 * Changes of a whole file, which may have more extents than one op can touch. The op does a part
 * and leaves a note; a task does the rest.
 */
#include "metaserver/data/extents.h"
#include "metaserver/data/history.h"
#include "metaserver/data/loans.h"
#include "metaserver/data/slices.h"

#define PERIOD_NS MILLISECONDS(200)
#define UNDOS_PER_OP 16

static int unfinished_load(struct op *op, uint64_t ino, Pb__Unfinished *out)
{
    struct key key = key_record(KEY_PROVISIONAL, ino);
    Pb__Unfinished *stored;
    int error = op_get_message(op, &key, &pb__unfinished__descriptor, &stored);
    *out = error ? (Pb__Unfinished)PB__UNFINISHED__INIT : *stored;
    return error == -ENOENT ? 0 : error;
}

static void unfinished_save(struct op *op, uint64_t ino, const Pb__Unfinished *work)
{
    struct key key = key_record(KEY_PROVISIONAL, ino);
    if (work->sweep || work->recopy) {
        op_put_message(op, &key, work);
        task_schedule_on_submit(op, content_of(op->engine)->unfinished);
    } else {
        op_delete(op, &key);
    }
}

/* ---- Truncation ---- */

int unfinished_allow_size(struct op *op, const Pb__Inode *inode, uint64_t size)
{
    if (size <= inode->size || !inode->extent_count)
        return 0;
    Pb__Unfinished work;
    int error = unfinished_load(op, inode->ino, &work);
    return !error && work.sweep ? -ERR_UNFINISHED : error;
}

int unfinished_note_extent(struct op *op, uint64_t ino, struct extent extent)
{
    Pb__Inode *inode;
    int error = inode_load(op, ino, &inode);
    if (!error && extent_end(extent) > inode->size)
        unfinished_save(
            op, ino,
            &(Pb__Unfinished){PROTOBUF_C_MESSAGE_INIT(&pb__unfinished__descriptor), .sweep = true});
    return error;
}

/* Removes extents beyond the file's size, and notes whether any are left. */
static int sweep(struct op *op, Pb__Inode *inode, Pb__Unfinished *work)
{
    uint64_t to = FILE_BYTES_MAX;
    g_autoptr(GArray) removed = extent_list_new();
    int error = extents_remove(op, inode, inode->size, &to, EXTENTS_PER_OP, removed);
    work->sweep = to < FILE_BYTES_MAX;
    return error ? error : slices_let_go(op, inode->ino, removed);
}

static int shrink(struct op *op, Pb__Inode *inode, uint64_t size)
{
    inode->size = size;
    int error = inline_erase(op, inode, size, UINT64_MAX);
    if (error || !inode->extent_count)
        return error;
    Pb__Unfinished work;
    error = unfinished_load(op, inode->ino, &work);
    if (!error)
        error = sweep(op, inode, &work);
    unfinished_save(op, inode->ino, &work);
    return error;
}

int content_truncate(struct op *op, Pb__Inode *inode, uint64_t size)
{
    if (size > FILE_BYTES_MAX)
        return -EFBIG;
    if (!size)
        inode->write_error = 0;
    int error = size <= inode->size ? reserve_remove(op, inode, size, FILE_BYTES_MAX) : 0;
    if (error || size == inode->size)
        return error;
    inode->data_version++;
    if (size < inode->size)
        return shrink(op, inode, size);
    error = unfinished_allow_size(op, inode, size);
    if (!error)
        inode->size = size;
    return error;
}

static bool is_in_a_snapshot(struct op *op, const Pb__Inode *inode)
{
    uint32_t through = inode->nlink ? GENERATION_MAX : inode->orphaned;
    return history_newest(op, inode->trees, inode->n_trees, inode->born, through) != 0;
}

int content_release(struct op *op, Pb__Inode *inode, bool *done)
{
    *done = !inode->data_version; /* It never held anything. */
    if (*done)
        return 0;
    inode->data_version++;
    int error = shrink(op, inode, 0);
    if (error || inode->extent_count)
        return error;

    for (int i = 0; i < UNDOS_PER_OP && !error; i++) {
        struct records oldest;
        error = undo_oldest(op, inode->ino, &oldest);
        if (!error && !oldest.count) {
            unfinished_save(op, inode->ino, &(Pb__Unfinished)PB__UNFINISHED__INIT);
            *done = true;
            return 0;
        }
        if (!error)
            error = undo_drop(op, inode->ino, oldest.at[0].number, oldest.at[0].message);
        if (!error && is_in_a_snapshot(op, inode)) /* nobody will find out whether it lasted */
            error = undo_count_loss(op);
    }
    return error;
}

/* ---- The number of copies ---- */

/* Gives it the most that any of its owners asks for. A snapshot may need all that it has. */
static int ask_owners(struct op *op, Pb__Slice *slice, const Pb__Inode *changed)
{
    uint32_t had = layout_wanted(slice);
    layout_set_wanted(slice, changed->copies);
    for (size_t i = 0; i < slice->n_owners && layout_wanted(slice) != had; i++) {
        if (slice->owners[i]->ino == changed->ino)
            continue;
        struct key key = key_record(KEY_INODE, slice->owners[i]->ino);
        Pb__Inode *owner;
        int error = op_get_message(op, &key, &pb__inode__descriptor, &owner);
        if (error && error != -ENOENT) /* which OWNER_SNAPSHOTS gives */
            return error;
        slice_raise_wanted(op, slice, error || is_in_a_snapshot(op, owner) ? had : owner->copies);
    }
    return 0;
}

static int set_wanted(struct op *op, uint64_t id, const Pb__Inode *inode)
{
    Pb__Slice *slice;
    int error = slice_load(op, id, &slice);
    if (error)
        return error == -ENOENT ? 0 : error;
    uint32_t had = layout_wanted(slice);
    if (slice->ticket || slice->n_loans || is_in_a_snapshot(op, inode))
        loans_raise_wanted(op, slice, inode->copies); /* the others may need what it has */
    else
        error = ask_owners(op, slice, inode);
    if (layout_wanted(slice) != had)
        slice_save(op, slice);
    return error;
}

static int recopy(struct op *op, const Pb__Inode *inode, Pb__Unfinished *work)
{
    g_autoptr(GArray) found = extent_list_new();
    int error = extents_find(op, inode, work->recopy_from, inode->size, EXTENTS_PER_OP, found);
    for (guint i = 0; i < found->len && !error; i++) {
        error = set_wanted(op, extent_at(found, i).slice, inode);
        work->recopy_from = extent_end(extent_at(found, i));
    }
    work->recopy = found->len == EXTENTS_PER_OP;
    return error;
}

int content_copies_changed(struct op *op, Pb__Inode *inode)
{
    if (!inode->extent_count)
        return 0;
    Pb__Unfinished work;
    int error = unfinished_load(op, inode->ino, &work);
    work.recopy_from = 0;
    if (!error)
        error = recopy(op, inode, &work);
    unfinished_save(op, inode->ino, &work);
    return error;
}

/* ---- The task ---- */

static bool find_file(void *context, struct span key, struct span value)
{
    struct key_fields fields;
    if (!key_parse(key, &fields) || fields.subkind != SUBKEY_RECORD)
        return true;
    *(uint64_t *)context = fields.id;
    return false;
}

struct round {
    uint64_t from_ino;
    uint64_t ino; /* that was worked on, or 0 if there is none */
};

static int continue_file(struct op *op, const void *argument)
{
    struct round *round = (void *)argument;
    round->ino = 0;
    struct key from = key_record(KEY_PROVISIONAL, round->from_ino);
    struct key to = key_kind_end(KEY_PROVISIONAL);
    int error = content_allow_upkeep(op) ?: op_scan(op, &from, &to, find_file, &round->ino);
    if (error || !round->ino)
        return error;

    Pb__Inode *inode;
    Pb__Unfinished work;
    error = inode_load(op, round->ino, &inode);
    if (!error)
        error = unfinished_load(op, round->ino, &work);
    if (error)
        return error;
    if (work.sweep) {
        error = sweep(op, inode, &work);
        inode_save(op, inode);
    } else {
        error = recopy(op, inode, &work);
    }
    unfinished_save(op, round->ino, &work);
    return error;
}

static int finish_files(void *context, uint32_t partition)
{
    struct content *content = context;
    bool failed = false;
    for (struct round round = {0};;) {
        int error = op_run(content->engine, partition, continue_file, &round);
        if (error == -ERR_NOT_PRIMARY || error == -ECANCELED)
            return error;
        failed |= error != 0;
        if (!round.ino || fiber_yield(content->env))
            return failed ? TASK_AGAIN : 0;
        round.from_ino = error ? round.ino + 1 : round.ino;
        round.ino = 0;
    }
}

void unfinished_start(struct content *content)
{
    content->unfinished = task_create(
        content->engine, &(struct task_spec){finish_files, content, PERIOD_NS, .each_term = true});
}
