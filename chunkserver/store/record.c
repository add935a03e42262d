#include "chunkserver/store/record.h"

#include "base/checksum.h"
#include "format/chunk.h"
#include "format/limits.h"

#define MAGIC 0xf3524653 /* 0xf3, then "RFS" */

enum { SLICE_AT = 4, OFFSET_AT = 12, LENGTH_AT = 16, SYNCED_AT = 20, CHECKSUM_AT = 28 };

/* The seed keeps a header that is merely part of some file's content from passing for one. */
static uint64_t header_checksum(uint64_t disk, uint64_t address, const uint8_t *header)
{
    return checksum_seeded(header, CHECKSUM_AT, disk ^ address);
}

void record_make_header(uint64_t disk, const struct record *record,
                        uint8_t header[RECORD_HEADER_BYTES])
{
    put_big_endian(header, MAGIC, 4);
    put_big_endian(header + SLICE_AT, record->slice, 8);
    put_big_endian(header + OFFSET_AT, record->offset, 4);
    put_big_endian(header + LENGTH_AT, record->length, 4);
    put_big_endian(header + SYNCED_AT, record->synced, 8);
    put_big_endian(header + CHECKSUM_AT, header_checksum(disk, record->address, header), 8);
}

static bool parse(uint64_t disk, uint64_t address, struct span bytes, struct record *out)
{
    const uint8_t *header = bytes.data;
    if (bytes.size < RECORD_HEADER_BYTES || get_big_endian(header, 4) != MAGIC ||
        get_big_endian(header + CHECKSUM_AT, 8) != header_checksum(disk, address, header))
        return false;
    *out = (struct record){
        .address = address,
        .slice = get_big_endian(header + SLICE_AT, 8),
        .offset = get_big_endian(header + OFFSET_AT, 4),
        .length = get_big_endian(header + LENGTH_AT, 4),
        .synced = get_big_endian(header + SYNCED_AT, 8),
    };
    if (!out->length || out->length > CHUNK_IO_BYTES_MAX ||
        out->offset + out->length > SLICE_BYTES_MAX || out->synced > address)
        return false;

    size_t size = MIN(bytes.size, record_size(out->length)) - RECORD_HEADER_BYTES;
    struct span run = span_of(header + RECORD_HEADER_BYTES, size);
    out->damaged = run_check(out->slice, out->offset, run) != out->length;
    out->crc = out->damaged ? 0 : run_crc(run);
    return true;
}

void record_search(uint64_t disk, uint64_t address, struct span bytes, GArray *found)
{
    for (size_t at = 0; at < bytes.size;) {
        const uint8_t *header = memchr(bytes.data + at, MAGIC >> 24, bytes.size - at);
        if (!header)
            return;
        at = header - bytes.data;
        struct record record;
        if (parse(disk, address + at, span_of(header, bytes.size - at), &record)) {
            g_array_append_val(found, record);
            at += record_size(record.length);
        } else {
            at++;
        }
    }
}
