/* Brings the records of slices back from a backup. An inventory then finds where their copies
 * are. */
#include "format/trees.h"
#include "metaserver/data/extents.h"
#include "metaserver/data/slices.h"

/* One for all the loans of a partition; a real one has an odd number. */
static uint64_t ticket_of(uint32_t borrower)
{
    return id_make(borrower, 2);
}

static int load_or_restore(struct op *op, const Pb__Slice *saved, Pb__Slice **out)
{
    int error = slice_load(op, saved->id, out);
    if (error != -ENOENT)
        return error;
    if (!layout_is_valid(saved))
        return -EINVAL;
    Pb__Slice *slice = *out = slice_new(op, saved->id);
    layout_set_wanted(slice, layout_wanted(saved));
    if (id_partition(saved->id) != op->partition) {
        slice->ticket = ticket_of(op->partition);
        return 0;
    }
    struct holders holders = layout_holders(saved);
    for (size_t i = 0; i < holders.count; i++)
        slice_set_holding(op, slice, holders.ids[i], i < holders.whole ? HOLDS_WHOLE : HOLDS_PART);
    slice->length = saved->length;
    content_of(op->engine)->hooks.slice_restored(op);
    return op_reserve_id(op, saved->id);
}

int content_load_lent(struct op *op, uint32_t borrower, Pb__Slice *const *slices, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        Pb__Slice *slice;
        int error = id_partition(slices[i]->id) == op->partition && borrower != op->partition
                        ? load_or_restore(op, slices[i], &slice)
                        : -EINVAL;
        if (error)
            return error;
        slice_set_loan(op, slice, ticket_of(borrower), true);
        slice_save(op, slice);
    }
    return 0;
}

static int compare_with_id(const void *id, const void *slice)
{
    return ids_compare(id, &(*(Pb__Slice *const *)slice)->id);
}

int content_load_extent(struct op *op, uint64_t ino, struct span record, Pb__Slice *const *slices,
                        size_t count)
{
    struct extent extent;
    if (!extent_decode(op_unpack(op, &pb__extent__descriptor, record), &extent))
        return -EINVAL;
    Pb__Slice *const *saved =
        count ? bsearch(&extent.slice, slices, count, sizeof(void *), compare_with_id) : NULL;
    if (!saved) /* it was lost before the backup; only the reads that need it fail */
        return 0;
    Pb__Slice *slice;
    int error = load_or_restore(op, *saved, &slice);
    if (error)
        return error;
    slice_hold(op, slice, ino, extent);
    slice_save(op, slice);
    return ino == OWNER_SNAPSHOTS ? 0 : unfinished_note_extent(op, ino, extent);
}

int content_allow_upkeep(struct op *op)
{
    uint64_t step;
    int error = number_load(op, NUMBER_RESTORE_STEP, &step);
    return !error && step == PB__BACKUP_PAGE__STEP__BEGIN ? -EBUSY : error;
}
