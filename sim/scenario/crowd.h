/* crowd.h: many readers of one file or one directory, and how evenly the servers carry them. */
#pragma once
#include <stdint.h>

struct crowd {
    uint64_t metaservers;
    uint64_t readers, clients; /* the readers are dealt out over the clients */
    uint64_t seconds;          /* each reader reads once in each */
    uint64_t large_bytes;
};

enum crowd_case {
    CROWD_SMALL_FILE,
    CROWD_LARGE_FILE,
    CROWD_LARGE_FILE_DATA, /* the same reads, at the chunkservers that have a copy */
    CROWD_FILES_OF_A_DIRECTORY,
    CROWD_LISTING,
    CROWD_CASES
};

struct crowd_load {
    uint64_t servers; /* that can serve these reads */
    uint64_t requests, of_busiest;
};

/* Returns 0, or the error of some call. */
int crowd_play(const struct crowd *crowd, struct crowd_load loads[CROWD_CASES]);

static inline double crowd_busiest_over_mean(struct crowd_load load)
{
    return (double)(load.of_busiest * load.servers) / (double)load.requests;
}
