/* tail.h: the latest batches of each partition, kept in memory for copies that lack them. */
#pragma once
#include "base/overlay.h"
#include "format/message.h"
#include "format/replication.pb-c.h"

/* record.c: makes and checks the records that the journal keeps and the primary sends. */

/* A record in both of its forms. Declare as g_auto(record) record = {0}. */
typedef struct {
    Pb__Record *fields;
    GBytes *packed;
    struct arena memory; /* of the fields */
} record;

Pb__Record record_head(uint32_t partition, Pb__RecordKind kind, uint64_t epoch, uint64_t position);

/* From the fields of `head`, and changes (or NULL) that must outlive the record. */
void record_make(record *out, const Pb__Record *head, const struct overlay *changes);

/* Copies the bytes. Gives -EBADMSG unless they are a record that a store can apply. */
int record_unpack(record *out, struct span packed);

void record_clear(record *entry);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(record, record_clear)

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
