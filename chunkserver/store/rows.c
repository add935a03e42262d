#include <errno.h>

#include "chunkserver/store/disk.h"

static int get_row(struct disk *disk, struct row *row)
{
    if (disk->failure)
        return -EIO;
    int error = index_get(&disk->index, row);
    return error == -ENOENT ? error : disk_must(disk, error, "read the index");
}

int disk_scan(struct disk *disk, struct row_range range, GArray *rows)
{
    return disk_must(disk, index_scan(&disk->index, &range, rows), "read the index");
}

int disk_get_slice(struct disk *disk, uint64_t slice, struct slice_row *out)
{
    struct row row = {ROW_SLICE, slice_rank(slice)};
    int error = get_row(disk, &row);
    if (!error)
        *out = (struct slice_row){
            .length = row.values[0],
            .damaged = row.values[1] & 1,
            .spare_from = row.values[1] >> 1,
            .order = {row.values[2], row.values[3]},
        };
    return error;
}

int disk_get_tombstone(struct disk *disk, uint64_t slice, struct order *out)
{
    struct row row = {ROW_TOMBSTONE, slice};
    int error = get_row(disk, &row);
    if (!error)
        *out = (struct order){row.values[1], row.values[2]};
    return error;
}

void disk_put_slice(struct disk *disk, uint64_t slice, const struct slice_row *row, bool is_new)
{
    disk_touch(disk);
    disk->slices += is_new;
    struct row stored = {
        .kind = ROW_SLICE,
        .first = slice_rank(slice),
        .values = {row->length, row->spare_from << 1 | row->damaged, row->order.epoch,
                   row->order.position},
    };
    index_put(&disk->index, &stored);
}

void disk_mark_dead(struct disk *disk, uint64_t from, uint64_t to)
{
    disk_touch(disk);
    index_put(&disk->index, &(struct row){ROW_DEAD, from, 0, {to}});
}

static void drop_piece(struct disk *disk, const struct row *piece)
{
    uint64_t address = piece->values[1], size = record_size(piece->second - piece->values[0]);
    disk_mark_dead(disk, address, address + size);
    index_delete(&disk->index, piece);
    index_delete(&disk->index, &(struct row){ROW_LIVE, address});
    disk->used_bytes -= size;
}

/* Within its slice, a record may only fill a hole or take the place of one whole piece. */
static int make_room(struct disk *disk, const struct record *record)
{
    uint64_t end = record->offset + record->length;
    g_autoptr(GArray) rows = rows_new();
    struct row_range next = {{ROW_PIECE, record->slice, record->offset + 1}, record->slice, 1};
    int error = disk_scan(disk, next, rows);
    if (error || !rows->len || rows_at(rows, 0)->values[0] >= end)
        return error;

    const struct row *piece = rows_at(rows, 0);
    if (record->damaged || piece->values[0] != record->offset || piece->second != end)
        return -EINVAL;
    drop_piece(disk, piece);
    return 0;
}

int disk_add_record(struct disk *disk, const struct record *record, bool proven)
{
    struct slice_row row = {0};
    int error = disk_get_slice(disk, record->slice, &row);
    bool is_new = error == -ENOENT;
    if (is_new) {
        struct order deleted;
        error = disk_get_tombstone(disk, record->slice, &deleted);
        error = error == -ENOENT ? 0 : error ? error : -ESTALE;
    }
    if (error)
        return error;

    bool flawed = record->damaged || record->offset > row.length;
    if (flawed && !proven)
        return -EINVAL;
    if (record->offset < row.length && (error = make_room(disk, record)))
        return error;

    uint64_t end = record->offset + record->length, size = record_size(record->length);
    row.length = MAX(row.length, end);
    row.damaged |= flawed;
    disk_put_slice(disk, record->slice, &row, is_new);
    struct row piece = {
        ROW_PIECE, record->slice, end, {record->offset, record->address, record->crc}};
    index_put(&disk->index, &piece);
    index_put(&disk->index, &(struct row){ROW_LIVE, record->address, 0, {record->address + size}});
    disk->used_bytes += size;
    return 0;
}

static int drop_slice(struct disk *disk, uint64_t slice)
{
    g_autoptr(GArray) pieces = rows_new();
    struct row_range all = {{ROW_PIECE, slice}, slice, SIZE_MAX};
    int error = disk_scan(disk, all, pieces);
    if (error)
        return error;
    for (guint i = 0; i < pieces->len; i++)
        drop_piece(disk, rows_at(pieces, i));
    index_delete(&disk->index, &(struct row){ROW_SLICE, slice_rank(slice)});
    disk->slices--;
    disk->drops++;
    return 0;
}

int disk_delete_slice(struct disk *disk, uint64_t slice, struct order order)
{
    disk_touch(disk);
    struct slice_row row;
    int error = disk_get_slice(disk, slice, &row) ?: drop_slice(disk, slice);
    if (error && error != -ENOENT)
        return error;

    struct order earlier;
    if (disk_get_tombstone(disk, slice, &earlier) == 0 && !order_before(earlier, order))
        return 0;
    uint64_t wall_ns = (uint64_t)env_wall(disk->env);
    index_put(&disk->index,
              &(struct row){ROW_TOMBSTONE, slice, 0, {wall_ns, order.epoch, order.position}});
    index_put(&disk->index, &(struct row){ROW_EXPIRY, wall_ns, slice});
    return 0;
}
