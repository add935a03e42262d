#include "format/block.h"

#include "base/checksum.h"
#include "format/chunk.h"

enum { CRC_AT = 8, SIZE_AT = 16 };

/* The seed makes a good block bad anywhere but in its own place. */
static uint64_t block_checksum(uint64_t slice, uint64_t offset, const uint8_t *block, size_t size)
{
    uint8_t place[16];
    put_big_endian(place, slice, 8);
    put_big_endian(place + 8, offset, 8);
    return checksum_seeded(block + CRC_AT, BLOCK_HEADER_BYTES - CRC_AT + size,
                           checksum(place, sizeof place));
}

GBytes *run_make(uint64_t slice, uint64_t offset, struct span bytes)
{
    uint8_t *run = g_malloc(run_size(bytes.size));
    for (size_t done = 0; done < bytes.size; done += BLOCK_BYTES) {
        uint8_t *block = run + run_size(done);
        uint8_t *payload = block + BLOCK_HEADER_BYTES;
        size_t size = MIN(BLOCK_BYTES, bytes.size - done);
        memcpy(payload, bytes.data + done, size);
        put_big_endian(block + CRC_AT, crc_add(0, span_of(payload, size)), 8);
        put_big_endian(block + SIZE_AT, size, 4);
        put_big_endian(block, block_checksum(slice, offset + done, block, size), 8);
    }
    return g_bytes_new_take(run, run_size(bytes.size));
}

size_t run_check(uint64_t slice, uint64_t offset, struct span frame)
{
    struct block_cursor cursor = {slice, offset, frame};
    struct block block;
    while (cursor.offset - offset < CHUNK_IO_BYTES_MAX && block_next(&cursor, &block) &&
           block.payload.size == BLOCK_BYTES)
        ;
    return cursor.offset - offset;
}

uint64_t run_crc(struct span run)
{
    uint64_t crc = 0;
    for (size_t at = 0; at < run.size; at += BLOCK_STRIDE_BYTES)
        crc = crc_join(crc, get_big_endian(run.data + at + CRC_AT, 8),
                       get_big_endian(run.data + at + SIZE_AT, 4));
    return crc;
}

bool block_next(struct block_cursor *cursor, struct block *out)
{
    const uint8_t *block = cursor->rest.data;
    if (cursor->rest.size < BLOCK_HEADER_BYTES)
        return false;
    size_t size = get_big_endian(block + SIZE_AT, 4);
    if (size == 0 || size > BLOCK_BYTES || size > cursor->rest.size - BLOCK_HEADER_BYTES ||
        get_big_endian(block, 8) != block_checksum(cursor->slice, cursor->offset, block, size))
        return false;

    *out = (struct block){
        .offset = cursor->offset,
        .crc = get_big_endian(block + CRC_AT, 8),
        .payload = span_of(block + BLOCK_HEADER_BYTES, size),
        .whole = span_of(block, BLOCK_HEADER_BYTES + size),
    };
    cursor->offset += size;
    cursor->rest = span_of(block + out->whole.size, cursor->rest.size - out->whole.size);
    return true;
}

GBytes *blocks_trim(uint64_t slice, uint64_t offset, struct span frame, uint64_t from, uint64_t to)
{
    GByteArray *kept = g_byte_array_sized_new((guint)frame.size);
    struct block_cursor cursor = {slice, offset, frame};
    for (struct block block; cursor.offset < to && block_next(&cursor, &block);) {
        uint64_t start = MAX(block.offset, from), end = MIN(cursor.offset, to);
        if (start >= end)
            continue;
        struct span payload = span_of(block.payload.data + (start - block.offset), end - start);
        g_autoptr(GBytes) cut =
            payload.size < block.payload.size ? run_make(slice, start, payload) : NULL;
        struct span bytes = cut ? span_of_bytes(cut) : block.whole;
        g_byte_array_append(kept, bytes.data, (guint)bytes.size);
    }
    return g_byte_array_free_to_bytes(kept);
}
