/* units.h: sizes in bytes and times in nanoseconds. */
#pragma once
#include <stdint.h>

#define KIB ((uint64_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

#define MICROSECONDS(n) ((uint64_t)1000 * (n))
#define MILLISECONDS(n) ((uint64_t)1000000 * (n))
#define SECONDS(n) ((uint64_t)1000000000 * (n))

/* A deadline that does not come. */
#define NEVER UINT64_MAX
