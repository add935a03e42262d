/* content.c: copies and compares the bytes of open regular files. */
#include "cli/files/copier.h"
#include "client/io/fingerprint.h"

#define SHARE_BYTES (64 * MIB) /* at a time, so that progress shows */
#define BUFFER_BYTES (1 * MIB)

struct transfer {
    int from, to;
    uint64_t at;
    uint8_t *buffer; /* once copy_file_range() has been refused */
};

bool content_equal(int a, int b, uint64_t length)
{
    uint64_t first, second;
    return !length || (fingerprint_file(b, length, NULL, &second) == 0 &&
                       fingerprint_file(a, length, NULL, &first) == 0 && first == second);
}

/* Returns how many bytes it moved, which is 0 at the end of the file, or a negative errno. */
static int move_some(struct transfer *transfer, uint64_t size)
{
    off_t from = (off_t)transfer->at, to = from;
    if (!transfer->buffer) {
        int moved = result_of(
            copy_file_range(transfer->from, &from, transfer->to, &to, MIN(size, SHARE_BYTES), 0));
        if (moved && moved != -EXDEV && moved != -EOPNOTSUPP && moved != -EINVAL &&
            moved != -ENOSYS)
            return moved;
        transfer->buffer = g_malloc(BUFFER_BYTES);
    }
    int got = result_of(pread(transfer->from, transfer->buffer, MIN(size, BUFFER_BYTES), from));
    return got <= 0 ? got : result_of(pwrite(transfer->to, transfer->buffer, got, to));
}

/* Moves transfer->at to the next data, and gives where that ends. Both are `size` if there is none.
 */
static int find_data(struct transfer *transfer, uint64_t size, uint64_t *end)
{
    *end = size;
    off_t start = lseek(transfer->from, (off_t)transfer->at, SEEK_DATA);
    if (start < 0) {
        if (errno == ENXIO)
            transfer->at = size;
        return errno == ENXIO || errno == EINVAL ? 0 : -errno;
    }
    off_t hole = lseek(transfer->from, start, SEEK_HOLE);
    transfer->at = MIN((uint64_t)start, size);
    if (hole > start)
        *end = MIN((uint64_t)hole, size);
    return 0;
}

int content_copy(int from, int to, uint64_t offset, uint64_t size, struct progress *progress)
{
    struct transfer transfer = {from, to, offset};
    uint64_t written = offset;
    int result = 0;
    for (uint64_t end = offset; transfer.at < size && result >= 0;) {
        if (transfer.at == end) {
            result = find_data(&transfer, size, &end);
        } else if ((result = move_some(&transfer, end - transfer.at)) > 0) {
            written = transfer.at += result;
            progress->bytes += result;
        } else if (result == 0) { /* It is shorter than it said. */
            size = transfer.at;
        }
    }
    g_free(transfer.buffer);
    return result < 0 ? result : written < size ? result_of(ftruncate(to, (off_t)size)) : 0;
}
