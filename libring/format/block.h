/*
 * block.h: a slice's bytes as they travel and as they are stored. The writer cuts them into blocks
 * and checksums each; nobody changes a block after that.
 *
 *   8 bytes  XXH3 of the rest of the block, seeded with the slice's id and the block's offset
 *   8 bytes  CRC-64 (ECMA, reflected) of the payload
 *   4 bytes  size of the payload, from 1 to BLOCK_BYTES
 *            payload
 *
 * A *run* is what one write makes: blocks that are all full, but perhaps for the last.
 */
#pragma once
#include "base/span.h"

#define BLOCK_BYTES 4096
#define BLOCK_HEADER_BYTES 20
#define BLOCK_STRIDE_BYTES (BLOCK_HEADER_BYTES + BLOCK_BYTES)

/* The size of the run that holds `length` bytes. */
static inline uint64_t run_size(uint64_t length)
{
    return length + (length + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_HEADER_BYTES;
}

GBytes *run_make(uint64_t slice, uint64_t offset, struct span bytes);

/* Checks the blocks at the start of `frame`, up to the end of a run or CHUNK_IO_BYTES_MAX, and
 * returns how many of the slice's bytes the good ones hold. */
size_t run_check(uint64_t slice, uint64_t offset, struct span frame);

/* Gives the good blocks at the start of a frame, which begins at `offset`, without the bytes that
 * lie outside `from` and `to`. A block that is cut is made anew. */
GBytes *blocks_trim(uint64_t slice, uint64_t offset, struct span frame, uint64_t from, uint64_t to);

/* The CRC of the bytes of a run that has been checked, from those of its blocks. */
uint64_t run_crc(struct span run);

struct block {
    uint64_t offset; /* in the slice */
    uint64_t crc;
    struct span payload;
    struct span whole;
};

/* Walks a frame of blocks. `offset` is that of the next one. */
struct block_cursor {
    uint64_t slice, offset;
    struct span rest;
};

/* Returns false, and stays where it is, at the end of the frame or at a bad block. */
bool block_next(struct block_cursor *cursor, struct block *out);
