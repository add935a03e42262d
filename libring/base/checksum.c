#include "base/checksum.h"

#include <isa-l/crc64.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

uint64_t checksum(const void *data, size_t size)
{
    return XXH3_64bits(data, size);
}

uint64_t checksum_seeded(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}

/* A CRC is a polynomial over GF(2), whose highest bit here stands for x^0. */
#define POLYNOMIAL UINT64_C(0xc96c5795d7870f42)
#define X_TO_THE_8 (UINT64_C(1) << (63 - 8))

static uint64_t multiply(uint64_t a, uint64_t b)
{
    uint64_t product = 0;
    for (; a; a <<= 1) {
        product ^= b & -(a >> 63);
        b = b >> 1 ^ (POLYNOMIAL & -(b & 1));
    }
    return product;
}

/* Multiplies by x^(8 * bytes), in a step for each bit of that number. */
static uint64_t shift(uint64_t value, uint64_t bytes)
{
    static uint64_t powers[64];
    static gsize ready;
    if (g_once_init_enter(&ready)) {
        powers[0] = X_TO_THE_8;
        for (size_t i = 1; i < G_N_ELEMENTS(powers); i++)
            powers[i] = multiply(powers[i - 1], powers[i - 1]);
        g_once_init_leave(&ready, 1);
    }
    for (; bytes && value; bytes &= bytes - 1)
        value = multiply(value, powers[__builtin_ctzll(bytes)]);
    return value;
}

uint64_t crc_add(uint64_t crc, struct span bytes)
{
    return bytes.size ? crc64_ecma_refl(crc, bytes.data, bytes.size) : crc;
}

uint64_t crc_add_zeros(uint64_t crc, uint64_t count)
{
    return ~shift(~crc, count);
}

uint64_t crc_join(uint64_t crc, uint64_t next_crc, uint64_t next_size)
{
    return shift(crc, next_size) ^ next_crc;
}

uint64_t crc_difference(uint64_t part_crc, uint64_t part_size, uint64_t bytes_after)
{
    return shift(part_crc ^ crc_add_zeros(0, part_size), bytes_after);
}
