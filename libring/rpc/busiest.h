/*
 * busiest.h: counts calls by key in fixed memory. When keys compete for a place the busier keeps
 * it, so a count may be too low, and is never too high.
 */
#pragma once
#include "base/span.h"

enum { BUSIEST_WAYS = 4, BUSIEST_PLACES = 512 };

struct busy_key {
    uint64_t key, calls; /* no calls: the place is free */
    uint64_t since_ns, last_ns;
    uint32_t hold; /* calls of other keys that it takes to push this one out */
    GBytes *label; /* the caller's to set; released with the place */
};

/* All zeros is empty. */
struct busiest {
    struct busy_key places[BUSIEST_PLACES];
};

/* Counts one call. Returns the key's place, or NULL if it has won none yet. */
struct busy_key *busiest_count(struct busiest *busiest, uint64_t key, uint64_t now_ns);
struct busy_key *busiest_find(struct busiest *busiest, uint64_t key); /* or NULL */
void busiest_clear(struct busiest *busiest);
