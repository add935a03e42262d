/* A transaction's change of a file: its draft's extents move over, and no byte does. */
#include "metaserver/data/extents.h"
#include "metaserver/data/slices.h"

struct editing {
    struct op *op;
    Pb__Inode *file, *draft; /* the draft may be NULL */
    GArray *covered, *taken, *laid;
};

/* All or nothing, so it cannot be left for later as a truncation's is. */
static int take_out(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to, GArray *removed)
{
    uint64_t reached = to;
    int error = extents_remove(op, inode, from, &reached, EDIT_EXTENTS_MAX, removed);
    if (!error && reached < to)
        return -E2BIG;
    return error ? error : inline_erase(op, inode, from, to);
}

static int move_range(struct editing *editing, uint64_t from, uint64_t to, uint64_t landing)
{
    if (from >= to || to > FILE_BYTES_MAX - DRAFT_SHIFT || landing > FILE_BYTES_MAX - (to - from))
        return from >= to ? -EINVAL : -EFBIG;
    struct op *op = editing->op;
    guint first = editing->taken->len;
    int error = take_out(op, editing->file, landing, landing + (to - from), editing->covered);
    if (!error && editing->draft)
        error = take_out(op, editing->draft, from + DRAFT_SHIFT, to + DRAFT_SHIFT, editing->taken);
    for (guint i = first; i < editing->taken->len && !error; i++) {
        struct extent extent = extent_at(editing->taken, i);
        extent.offset = extent.offset - DRAFT_SHIFT - from + landing;
        error = extents_add(op, editing->file, extent);
        g_array_append_val(editing->laid, extent);
    }
    return error;
}

static int load_draft(struct op *op, const Pb__EditStep *step, Pb__Inode **out)
{
    int error = file_load(op, step->draft, out);
    if (error || !(*out)->draft || step->draft == step->ino)
        return error ? error : -EINVAL;
    return op_is_forced(op) ? 0 : content_check_settled(op, step->draft);
}

static int move_ranges(struct editing *editing, const Pb__EditStep *step)
{
    Pb__Inode *file = editing->file;
    int error = unfinished_allow_size(editing->op, file, FILE_BYTES_MAX);
    if (!error && step->cut && step->cut_to <= file->size)
        error = reserve_remove(editing->op, file, step->cut_to, FILE_BYTES_MAX);
    if (step->cut && !step->cut_to)
        file->write_error = 0;
    if (!error && step->cut && step->cut_to < file->size) {
        error = take_out(editing->op, file, step->cut_to, FILE_BYTES_MAX, editing->covered);
        file->size = step->cut_to;
    }
    for (size_t i = 0; i < step->n_bounds && !error; i += 2) {
        uint64_t from = step->bounds[i], to = step->bounds[i + 1];
        error = i && from < step->bounds[i - 1]
                    ? -EINVAL
                    : move_range(editing, from, to, step->append ? file->size : from);
        if (step->append)
            file->size += to - from;
    }
    file->size = MAX(file->size, step->least_size);
    if (editing->laid->len)
        file->size = MAX(file->size, extent_end(extent_at(editing->laid, editing->laid->len - 1)));
    return error;
}

static int move_reserved(struct op *op, Pb__Inode *draft, Pb__Inode *file)
{
    int error = 0;
    for (size_t i = 0; i + 1 < draft->n_reserved && !error; i += 2)
        if (draft->reserved[i] >= DRAFT_SHIFT)
            error = reserve_add(op, file, draft->reserved[i] - DRAFT_SHIFT,
                                draft->reserved[i + 1] - DRAFT_SHIFT);
    return error ? error : reserve_remove(op, draft, 0, FILE_BYTES_MAX);
}

int content_edit(struct op *op, const Pb__EditStep *step)
{
    if (step->n_bounds % 2 || step->least_size > FILE_BYTES_MAX)
        return -EINVAL;
    g_autoptr(GArray) covered = extent_list_new();
    g_autoptr(GArray) taken = extent_list_new();
    g_autoptr(GArray) laid = extent_list_new();
    struct editing editing = {op, .covered = covered, .taken = taken, .laid = laid};
    int error = file_load(op, step->ino, &editing.file);
    if (!error && step->draft)
        error = load_draft(op, step, &editing.draft);
    if (!error)
        error = move_ranges(&editing, step);
    if (!error && editing.draft)
        error = move_reserved(op, editing.draft, editing.file);
    if (!error)
        error = slices_hold(op, step->ino, laid);
    if (!error)
        error = slices_let_go(op, step->draft, taken);
    if (!error)
        error = slices_let_go(op, step->ino, covered);
    if (error)
        return error;

    if (editing.draft) {
        editing.draft->data_version++;
        inode_save(op, editing.draft);
        op->past_quotas = true; /* its bytes were charged when they were written */
    }
    editing.file->data_version++;
    inode_touch(op, editing.file, INODE_MTIME | INODE_CTIME);
    inode_save(op, editing.file);
    return 0;
}
