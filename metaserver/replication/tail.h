/* tail.h: the latest batches of each partition, kept in memory for copies that lack them. */
#pragma once
#include "metaserver/replication/record.h"

struct batch {
    uint64_t epoch, position, previous_epoch;
    GBytes *record;

    struct tail *tail;
    GList in_tail, in_pool;
};

/* Batches with no gap between them. All zeros is an empty one. */
struct tail {
    GQueue batches;
};

/* All the tails of a server. Beyond the limit, the oldest batch of any goes. */
struct tail_pool {
    GQueue batches;
    uint64_t bytes, limit_bytes;
};

/* If the batch does not follow the last, it starts the tail anew. */
void tail_push(struct tail_pool *pool, struct tail *tail, const record *entry);
void tail_clear(struct tail_pool *pool, struct tail *tail);

/* Each gives NULL if there is none. A batch is valid until the next push to the pool. */
const struct batch *tail_find(const struct tail *tail, uint64_t position);
const struct batch *tail_last(const struct tail *tail);
const struct batch *tail_next(const struct batch *batch);
