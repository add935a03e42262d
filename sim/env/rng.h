/* rng.h: a small seeded generator (SplitMix64) that gives the same numbers on every machine. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

struct rng {
    uint64_t state; /* any value is a good seed */
};

static inline uint64_t rng_next(struct rng *rng)
{
    uint64_t mixed = rng->state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return mixed ^ mixed >> 31;
}

/* A generator of its own, so that draws from one do not shift the other. */
static inline struct rng rng_split(struct rng *rng)
{
    return (struct rng){rng_next(rng)};
}

/* 0 <= result < count, or 0 if `count` is. */
static inline uint64_t rng_below(struct rng *rng, uint64_t count)
{
    return count ? rng_next(rng) % count : 0;
}

/* low <= result <= high. */
static inline uint64_t rng_between(struct rng *rng, uint64_t low, uint64_t high)
{
    return low + rng_below(rng, high - low + 1);
}

/* 0 <= result < 1. */
static inline double rng_fraction(struct rng *rng)
{
    return (double)(rng_next(rng) >> 11) * 0x1p-53;
}

static inline bool rng_chance(struct rng *rng, double probability)
{
    return probability > 0 && rng_fraction(rng) < probability;
}

/* One of the numbers listed. */
#define RNG_PICK(rng, ...)                                                                         \
    (((const uint64_t[]){                                                                          \
        __VA_ARGS__})[rng_below(rng, sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t))])
