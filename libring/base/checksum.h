/* checksum.h: XXH3, on the processor's vector path where it has one. */
#pragma once
#include <stddef.h>
#include <stdint.h>

uint64_t checksum(const void *data, size_t size);
uint64_t checksum_seeded(const void *data, size_t size, uint64_t seed);
