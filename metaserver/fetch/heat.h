/* heat.h: finds the directories, by path hash, that so many fetch from that one server should not
 * answer them all. A mistake costs only time. */
#pragma once
#include "base/env.h"
#include "format/fetch.h"

#define HEAT_SLOTS 256

/* All zeros is cold. */
struct heat {
    uint64_t counting_until_ns;
    struct heat_count {
        uint64_t hash, fetches;
    } counts[HEAT_SLOTS];
    struct hot_directory {
        uint64_t hash, until_ns;
    } hot[HOT_DIRECTORIES_MAX];
};

/* Counts one fetch. While a directory is hot, this server sees only one in `servers`. */
void heat_note(struct heat *heat, uint64_t hash, size_t servers, uint64_t now_ns);

/* Returns how many are hot. */
size_t heat_list(const struct heat *heat, uint64_t now_ns, uint64_t hashes[HOT_DIRECTORIES_MAX]);
