/* checksum.h: a fast hash, and a CRC. */
#pragma once
#include "base/span.h"

/* XXH3, on the processor's vector path where it has one. */
uint64_t checksum(const void *data, size_t size);
uint64_t checksum_seeded(const void *data, size_t size, uint64_t seed);

/* CRC-64/XZ is the fingerprint of a file's bytes. Unlike a hash, it can be put together from the
 * CRCs of parts, however the bytes were split. The CRC of nothing is 0. */

/* Each takes the CRC of some bytes, and gives that of those bytes with more after them. */
uint64_t crc_add(uint64_t crc, struct span bytes);
uint64_t crc_add_zeros(uint64_t crc, uint64_t count);
uint64_t crc_join(uint64_t crc, uint64_t next_crc, uint64_t next_size);

/* What to XOR into a CRC when a part replaces zeros that have `bytes_after` bytes behind them. So
 * parts can be laid in any order. */
uint64_t crc_difference(uint64_t part_crc, uint64_t part_size, uint64_t bytes_after);
