#include <errno.h>

#include "base/checksum.h"
#include "chunkserver/store/disk.h"

#define PIECES_MAX 1024
#define READ_ERRORS_MAX 32 /* fewer in a row are bad sectors, and not a bad disk */

/* Some whole blocks of one piece. */
struct part {
    uint64_t address, size;
};

static int scan_pieces(struct disk *disk, uint64_t slice, uint64_t offset, uint64_t end,
                       GArray *pieces)
{
    struct row_range range = {{ROW_PIECE, slice, offset + 1}, slice, PIECES_MAX, .enough = end};
    return disk_scan(disk, range, pieces) ?: pieces->len ? 0 : -ERR_NO_COPY;
}

int disk_piece(struct disk *disk, uint64_t slice, uint64_t offset, uint64_t *start, uint64_t *end)
{
    g_autoptr(GArray) pieces = rows_new();
    int error = scan_pieces(disk, slice, offset, offset + 1, pieces);
    if (error)
        return error;
    const struct row *piece = rows_at(pieces, 0);
    bool hole = piece->values[0] > offset;
    *start = hole ? offset : piece->values[0];
    *end = hole ? piece->values[0] : piece->second;
    return 0;
}

int disk_pieces_from(struct disk *disk, uint64_t slice, uint64_t offset, size_t limit,
                     GArray *pieces)
{
    if (disk_stuck(disk))
        return -ERR_DISK_STUCK;
    struct row_range range = {{ROW_PIECE, slice, offset + 1}, UINT64_MAX, limit};
    return disk_scan(disk, range, pieces);
}

/* Finds the blocks that cover the range, as far as there is no hole. */
static void plan(const GArray *pieces, uint64_t offset, uint64_t end, uint64_t *start,
                 GArray *parts)
{
    for (guint i = 0; i < pieces->len && rows_at(pieces, i)->values[0] <= offset; i++) {
        const struct row *piece = rows_at(pieces, i);
        uint64_t base = piece->values[0];
        uint64_t from = (offset - base) / BLOCK_BYTES * BLOCK_BYTES;
        uint64_t to = (end - base + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
        struct part part = {
            .address = piece->values[1] + record_size(from),
            .size = run_size(MIN(to, piece->second - base)) - run_size(from),
        };
        g_array_append_val(parts, part);
        if (i == 0)
            *start = base + from;
        offset = piece->second;
    }
}

/* Reads parts that only record headers separate in one go, and closes the gaps. What cannot be read
 * is left as zeros, which fail their checksums. Returns how many parts it took. */
static int read_adjacent(struct disk *disk, const struct part *parts, size_t count, uint8_t *to,
                         size_t *filled)
{
    size_t taken = 1, size = parts[0].size;
    while (taken < count && parts[taken].address == parts[0].address + size + RECORD_HEADER_BYTES)
        size += RECORD_HEADER_BYTES + parts[taken++].size;

    uint8_t *raw = to + *filled;
    int64_t got = segments_read(disk->segments, parts[0].address, raw, size);
    if (got == -ECANCELED)
        return -ECANCELED;
    if (got < 0 && got != -EIO && got != -EBADMSG && got != -EUCLEAN)
        return -ERR_DISK_STUCK; /* out of memory or file descriptors, say: no fault of the data */
    disk->read_errors = got < 0 ? disk->read_errors + 1 : 0;
    if (disk->read_errors >= READ_ERRORS_MAX)
        return disk_must(disk, (int)got, "read");
    got = MAX(got, 0);
    memset(raw + got, 0, size - got);

    *filled += parts[0].size;
    for (size_t i = 1; i < taken; i++) {
        memmove(to + *filled, raw + (parts[i].address - parts[0].address), parts[i].size);
        *filled += parts[i].size;
    }
    return (int)taken;
}

static int read_parts(struct disk *disk, const struct part *parts, size_t count, GBytes **out)
{
    size_t room = 1, filled = 0;
    for (size_t i = 0; i < count; i++)
        room += RECORD_HEADER_BYTES + parts[i].size;
    g_autofree uint8_t *frame = g_malloc(room);
    for (size_t done = 0; done < count;) {
        int taken = read_adjacent(disk, parts + done, count - done, frame, &filled);
        if (taken < 0)
            return taken;
        done += taken;
    }
    *out = g_bytes_new_take(g_steal_pointer(&frame), filled);
    return 0;
}

int disk_read_blocks(struct disk *disk, uint64_t slice, uint64_t offset, size_t size,
                     uint64_t *start, GBytes **out)
{
    if (segments_read_delay_ns(disk->segments) >= STUCK_NS)
        return -ERR_DISK_STUCK;
    g_autoptr(GArray) pieces = rows_new();
    int error = scan_pieces(disk, slice, offset, offset + size, pieces);
    if (error)
        return error;
    g_autoptr(GArray) parts = g_array_new(FALSE, FALSE, sizeof(struct part));
    plan(pieces, offset, offset + size, start, parts);
    if (!parts->len)
        return -EIO;

    uint64_t drops = disk->drops;
    g_autoptr(GBytes) frame = NULL;
    error = read_parts(disk, (const struct part *)(void *)parts->data, parts->len, &frame);
    if (error)
        return error;

    /* Space that was reclaimed under the read must not pass for damage. */
    struct slice_row row;
    if (disk->drops != drops && disk_get_slice(disk, slice, &row) == -ENOENT)
        return -ERR_NO_COPY;
    *out = g_steal_pointer(&frame);
    return 0;
}

/* A block's own CRC is only as good as its XXH3, which needs the payload too. */
static int sum_blocks(struct disk *disk, uint64_t slice, uint64_t offset, uint32_t *size,
                      uint64_t *crc)
{
    struct block_cursor cursor = {slice};
    g_autoptr(GBytes) frame = NULL;
    uint64_t at = offset, end = offset + MIN(*size, CHUNK_IO_BYTES_MAX);
    int error = disk_read_blocks(disk, slice, offset, end - offset, &cursor.offset, &frame);
    if (error)
        return error;
    cursor.rest = span_of_bytes(frame);
    for (struct block block; at < end && block_next(&cursor, &block);) {
        if (block.offset > at || cursor.offset <= at)
            break;
        size_t taken = MIN(cursor.offset, end) - at;
        *crc = taken == block.payload.size
                   ? crc_join(*crc, block.crc, taken)
                   : crc_add(*crc, span_of(block.payload.data + (at - block.offset), taken));
        at += taken;
    }
    *size = at - offset;
    return *size ? 0 : -EIO;
}

int disk_sum(struct disk *disk, uint64_t slice, uint64_t offset, uint32_t *size, uint64_t *crc)
{
    g_autoptr(GArray) pieces = rows_new();
    uint64_t at = offset, end = offset + *size;
    int error = scan_pieces(disk, slice, offset, end, pieces);
    if (error)
        return error;
    *crc = 0;
    for (guint i = 0; i < pieces->len; i++) {
        const struct row *piece = rows_at(pieces, i);
        if (piece->values[0] != at || piece->second > end || !piece->values[2])
            break;
        *crc = crc_join(*crc, piece->values[2], piece->second - at);
        at = piece->second;
    }
    bool from_index = at > offset;
    *size = (from_index ? at : MIN(end, rows_at(pieces, 0)->second)) - offset;
    return from_index ? 0 : sum_blocks(disk, slice, offset, size, crc);
}
