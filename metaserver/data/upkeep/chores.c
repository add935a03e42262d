#include "metaserver/data/upkeep/chores.h"

#include "metaserver/data/extents.h"
#include "metaserver/data/loans.h"
#include "metaserver/data/reserve.h"
#include "metaserver/data/slices.h"
#include "metaserver/data/undo.h"
#include "metaserver/trees/history.h"

#define UNDOS_PER_OP 16

static int chores_load(struct op *op, uint64_t ino, Pb__Chores *out)
{
    struct key key = key_record(KEY_PROVISIONAL, ino);
    Pb__Chores *stored;
    int error = op_get_message(op, &key, &pb__chores__descriptor, &stored);
    *out = error ? (Pb__Chores)PB__CHORES__INIT : *stored;
    return error == -ENOENT ? 0 : error;
}

static void chores_save(struct op *op, uint64_t ino, const Pb__Chores *chores)
{
    struct key key = key_record(KEY_PROVISIONAL, ino);
    if (chores->sweep || chores->recopy) {
        op_put_message(op, &key, chores);
        duty_call(op, DUTY_CHORES);
    } else {
        op_delete(op, &key);
    }
}

/* ---- Truncation ---- */

int chores_allow_size(struct op *op, const Pb__Inode *inode, uint64_t size)
{
    if (size <= inode->size || !inode->extent_count)
        return 0;
    Pb__Chores chores;
    int error = chores_load(op, inode->ino, &chores);
    return !error && chores.sweep ? -ERR_UNFINISHED : error;
}

int chores_note_extent(struct op *op, uint64_t ino, struct extent extent)
{
    Pb__Inode *inode;
    int error = inode_load(op, ino, &inode);
    if (!error && extent_end(extent) > inode->size)
        chores_save(op, ino,
                    &(Pb__Chores){PROTOBUF_C_MESSAGE_INIT(&pb__chores__descriptor), .sweep = true});
    return error;
}

/* Removes extents beyond the file's size, and notes whether any are left. */
static int sweep(struct op *op, Pb__Inode *inode, Pb__Chores *chores)
{
    uint64_t to = FILE_BYTES_MAX;
    g_autoptr(GArray) removed = extent_list_new();
    int error = extents_remove(op, inode, inode->size, &to, EXTENTS_PER_OP, removed);
    chores->sweep = to < FILE_BYTES_MAX;
    return error ? error : slices_let_go(op, inode->ino, removed);
}

static int shrink(struct op *op, Pb__Inode *inode, uint64_t size)
{
    inode->size = size;
    int error = inline_erase(op, inode, size, UINT64_MAX);
    if (error || !inode->extent_count)
        return error;
    Pb__Chores chores;
    error = chores_load(op, inode->ino, &chores);
    if (!error)
        error = sweep(op, inode, &chores);
    chores_save(op, inode->ino, &chores);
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
    error = chores_allow_size(op, inode, size);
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
        uint64_t version;
        Pb__Undo *undo;
        error = undo_oldest(op, inode->ino, &version, &undo);
        if (error == -ENOENT) {
            chores_save(op, inode->ino, &(Pb__Chores)PB__CHORES__INIT);
            *done = true;
            return 0;
        }
        if (!error)
            error = undo_drop(op, inode->ino, version, undo);
        if (!error && is_in_a_snapshot(op, inode)) /* nobody will find out whether it lasted */
            error = undo_count_loss(op);
    }
    return error;
}

/* ---- The number of copies ---- */

static int set_wanted(struct op *op, uint64_t id, const Pb__Inode *inode)
{
    uint32_t wanted = inode->copies;
    Pb__Slice *slice;
    int error = slice_load(op, id, &slice);
    if (!error && (slice_is_shared(slice) || is_in_a_snapshot(op, inode))) {
        loans_raise_wanted(op, slice, wanted); /* the others may need what it has */
        slice_save(op, slice);
    } else if (!error && slice->copies->wanted != wanted) {
        slice->copies->wanted = wanted;
        slice_save(op, slice);
    }
    return error == -ENOENT ? 0 : error;
}

static int recopy(struct op *op, const Pb__Inode *inode, Pb__Chores *chores)
{
    g_autoptr(GArray) found = extent_list_new();
    int error = extents_find(op, inode, chores->recopy_from, inode->size, EXTENTS_PER_OP, found);
    for (guint i = 0; i < found->len && !error; i++) {
        error = set_wanted(op, extent_at(found, i).slice, inode);
        chores->recopy_from = extent_end(extent_at(found, i));
    }
    chores->recopy = found->len == EXTENTS_PER_OP;
    return error;
}

int content_copies_changed(struct op *op, Pb__Inode *inode)
{
    if (!inode->extent_count)
        return 0;
    Pb__Chores chores;
    int error = chores_load(op, inode->ino, &chores);
    chores.recopy_from = 0;
    if (!error)
        error = recopy(op, inode, &chores);
    chores_save(op, inode->ino, &chores);
    return error;
}

/* ---- The patrol ---- */

static bool find_chores(void *context, struct span key, struct span value)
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

static int do_chore(struct op *op, const void *argument)
{
    struct round *round = (void *)argument;
    round->ino = 0;
    struct key from = key_record(KEY_PROVISIONAL, round->from_ino);
    struct key to = key_kind_end(KEY_PROVISIONAL);
    int error = content_allow_upkeep(op);
    if (!error)
        error = op_scan(op, &from, &to, find_chores, &round->ino);
    if (error || !round->ino)
        return error;

    Pb__Inode *inode;
    Pb__Chores chores;
    error = inode_load(op, round->ino, &inode);
    if (!error)
        error = chores_load(op, round->ino, &chores);
    if (error)
        return error;
    if (chores.sweep) {
        error = sweep(op, inode, &chores);
        inode_save(op, inode);
    } else {
        error = recopy(op, inode, &chores);
    }
    chores_save(op, round->ino, &chores);
    return error;
}

bool chores_visit(void *context, uint32_t partition)
{
    struct content *content = context;
    bool failed = false;
    for (struct round round = {0};;) {
        int error = op_run(content->engine, partition, do_chore, &round);
        if (error == -ERR_NOT_PRIMARY || error == -ECANCELED)
            return false;
        failed |= error != 0;
        if (!round.ino || fiber_yield(content->env))
            return failed;
        round.from_ino = error ? round.ino + 1 : round.ino;
        round.ino = 0;
    }
}
