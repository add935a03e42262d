#include "metaserver/data/extents.h"

#include "metaserver/data/slices.h"

struct key undo_key(uint64_t ino, uint64_t version)
{
    return key_numbered(KEY_PROVISIONAL, ino, SUBKEY_EXTENT, version);
}

static Pb__Extent **encode_all(struct op *op, const GArray *extents)
{
    Pb__Extent **pointers = op_alloc(op, (extents->len + 1) * sizeof(void *));
    Pb__Extent *records = op_alloc(op, (extents->len + 1) * sizeof *records);
    for (guint i = 0; i < extents->len; i++) {
        records[i] = extent_encode(extent_at(extents, i));
        pointers[i] = &records[i];
    }
    return pointers;
}

static int decode_all(Pb__Extent **records, size_t count, GArray *out)
{
    for (size_t i = 0; i < count; i++) {
        struct extent extent;
        if (!extent_decode(records[i], &extent))
            return -EIO;
        g_array_append_val(out, extent);
    }
    return 0;
}

void undo_record(struct op *op, const Pb__Inode *inode, uint64_t old_size, const GArray *laid,
                 const GArray *covered)
{
    struct extent first = extent_at(laid, 0), last = extent_at(laid, laid->len - 1);
    Pb__Undo undo = PB__UNDO__INIT;
    undo.slice = first.slice;
    undo.slice_from = first.slice_offset;
    undo.slice_to = last.slice_offset + last.size;
    undo.laid = encode_all(op, laid);
    undo.n_laid = laid->len;
    undo.covered = encode_all(op, covered);
    undo.n_covered = covered->len;
    undo.old_size = old_size;
    undo.new_size = inode->size;
    struct key key = undo_key(inode->ino, inode->data_version);
    op_put_message(op, &key, &undo);
    task_schedule_on_submit(op, content_of(op->engine)->settle);
}

int undo_oldest(struct op *op, uint64_t ino, struct records *out)
{
    return records_load(op, undo_key(ino, 0), key_subkind_end(KEY_PROVISIONAL, ino, SUBKEY_EXTENT),
                        &pb__undo__descriptor, 1, out);
}

int content_check_settled(struct op *op, uint64_t ino)
{
    struct records oldest;
    return undo_oldest(op, ino, &oldest) ?: oldest.count ? -ERR_UNFINISHED : 0;
}

int undo_drop(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo)
{
    struct key key = undo_key(ino, version);
    op_delete(op, &key);
    g_autoptr(GArray) covered = extent_list_new();
    return decode_all(undo->covered, undo->n_covered, covered) ?: slices_let_go(op, ino, covered);
}

/* ---- Taking a commit back ---- */

int undo_count_loss(struct op *op)
{
    uint64_t losses;
    int error = number_load(op, NUMBER_LOSSES, &losses);
    number_save(op, NUMBER_LOSSES, losses + 1);
    return error;
}

/* What the records after a lost one have to do with it. */
struct sequel {
    struct op *op;
    const Pb__Undo *lost;
    bool keeps_lost_bytes;
    Pb__Undo *grower; /* the one that grew the file further */
    uint64_t grower_version;
};

static bool read_sequel(void *context, struct span key, struct span value)
{
    struct sequel *sequel = context;
    const Pb__Undo *lost = sequel->lost;
    autofree_message(Pb__Undo) later = message_unpack(&pb__undo__descriptor, value);
    if (!later)
        return true;
    for (size_t i = 0; i < later->n_covered; i++) {
        const Pb__Extent *kept = later->covered[i];
        if (kept->slice == lost->slice && kept->slice_offset < lost->slice_to &&
            kept->slice_offset + kept->size > lost->slice_from)
            sequel->keeps_lost_bytes = true;
    }
    struct key_fields fields;
    if (!sequel->grower && later->old_size == lost->new_size && later->new_size > later->old_size &&
        key_parse(key, &fields)) {
        sequel->grower = op_unpack(sequel->op, &pb__undo__descriptor, value);
        sequel->grower_version = fields.number;
    }
    return !sequel->keeps_lost_bytes;
}

/* Fills the gaps with what was there before, and appends that to `restored`. */
static int refill(struct op *op, Pb__Inode *inode, const GArray *gaps, const GArray *covered,
                  GArray *restored)
{
    for (guint i = 0; i < gaps->len; i++) {
        struct extent gap = extent_at(gaps, i);
        for (guint j = extent_list_find(covered, gap.offset); j < covered->len; j++) {
            struct extent part = extent_clip(extent_at(covered, j), gap.offset, extent_end(gap));
            if (!part.size)
                break;
            int error = extents_add(op, inode, part);
            if (error)
                return error;
            g_array_append_val(restored, part);
        }
    }
    return 0;
}

static int restore_extents(struct op *op, Pb__Inode *inode, const Pb__Undo *undo)
{
    g_autoptr(GArray) laid = extent_list_new();
    g_autoptr(GArray) covered = extent_list_new();
    g_autoptr(GArray) gaps = extent_list_new();
    g_autoptr(GArray) restored = extent_list_new();
    int error = decode_all(undo->laid, undo->n_laid, laid);
    if (!error)
        error = decode_all(undo->covered, undo->n_covered, covered);
    for (guint i = 0; i < laid->len && !error; i++)
        error = extents_withdraw(op, inode, extent_at(laid, i), gaps);
    if (!error)
        error = refill(op, inode, gaps, covered, restored);
    if (!error)
        error = slices_hold(op, inode->ino, restored);
    return error ? error : slices_let_go(op, inode->ino, gaps);
}

/* Takes back the growth, so that the file does not end in zeros that nobody wrote. */
static int restore_size(struct op *op, Pb__Inode *inode, const struct sequel *sequel)
{
    const Pb__Undo *undo = sequel->lost;
    g_autoptr(GArray) since = extent_list_new();
    int error = extents_find(op, inode, undo->old_size, undo->new_size, 1, since);
    if (error || since->len || undo->old_size == undo->new_size)
        return error;

    if (sequel->grower) {
        struct key key = undo_key(inode->ino, sequel->grower_version);
        sequel->grower->old_size = undo->old_size;
        op_put_message(op, &key, sequel->grower);
    } else if (inode->size == undo->new_size) {
        inode->size = MAX(undo->old_size, inode->inline_size);
    }
    return 0;
}

/* The slice ends before the lost bytes, and takes no more. */
static int shorten_slice(struct op *op, const Pb__Undo *undo)
{
    Pb__Slice *slice;
    int error = slice_load(op, undo->slice, &slice);
    if (error)
        return error == -ENOENT ? 0 : error;
    slice->length = MIN(slice->length, undo->slice_from);
    slice_seal(op, slice);
    slice_save(op, slice);
    return 0;
}

int undo_apply(struct op *op, uint64_t ino, uint64_t version, const Pb__Undo *undo)
{
    struct sequel sequel = {.op = op, .lost = undo};
    struct key from = undo_key(ino, version + 1);
    struct key to = key_subkind_end(KEY_PROVISIONAL, ino, SUBKEY_EXTENT);
    int error = op_scan(op, &from, &to, read_sequel, &sequel);
    if (error || sequel.keeps_lost_bytes)
        return error ? error : -EBUSY;

    Pb__Inode *inode;
    error = inode_load(op, ino, &inode);
    if (!error)
        error = restore_extents(op, inode, undo);
    if (!error)
        error = restore_size(op, inode, &sequel);
    if (!error)
        error = undo_drop(op, ino, version, undo);
    if (!error)
        error = shorten_slice(op, undo);
    if (error)
        return error;
    inode->data_version++;
    inode->loss_count++;
    inode_save(op, inode);
    return undo_count_loss(op);
}
