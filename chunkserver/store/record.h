/*
 * record.h: the form of a disk's log. The log is a row of numbered segment files, each a row of
 * records, and a record is a header and one run of a slice's blocks (format/block.h).
 */
#pragma once
#include "base/units.h"
#include "format/block.h"

#define RECORD_HEADER_BYTES 36
#define SEGMENT_BYTES_MAX (64 * MIB)

/* A place in the log: the segment's number above 32 bits of position. Addresses only grow. */
static inline uint64_t address_make(uint64_t segment, uint64_t position)
{
    return segment << 32 | position;
}

static inline uint64_t address_segment(uint64_t address)
{
    return address >> 32;
}

static inline uint64_t address_position(uint64_t address)
{
    return address & UINT32_MAX;
}

struct record {
    uint64_t address;
    uint64_t slice, offset, length;
    uint64_t synced; /* the log was on disk up to here when this record was written */
    uint64_t crc;    /* of its bytes, for the index; 0 if it is damaged */
    bool damaged;    /* as found by a search: its blocks are bad or cut short */
};

static inline uint64_t record_size(uint64_t length)
{
    return RECORD_HEADER_BYTES + run_size(length);
}

void record_make_header(uint64_t disk, const struct record *record,
                        uint8_t header[RECORD_HEADER_BYTES]);

/* Appends each record with a good header to `found`, whatever lies between them. `bytes` is the
 * part of a segment that starts at `address`. */
void record_search(uint64_t disk, uint64_t address, struct span bytes, GArray *found);
