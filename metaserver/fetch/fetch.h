/*
 * fetch.h: walks a path for a client. The server does so with a client of its own, whose cache is
 * under the primaries' leases like any other. So any server can answer, and no answer is stale.
 */
#pragma once
#include "format/fetch.h"
#include "metaserver/partition/engine.h"

static inline struct fetch *fetch_of(const struct engine *engine)
{
    return engine->floors[FLOOR_FETCH];
}

void fetch_start(struct engine *engine);
void fetch_leave(struct fetch *fetch); /* gives the leases back; waits */
void fetch_destroy(struct fetch *fetch);

/* The path hashes of the directories that clients should ask any server about. Returns how many. */
size_t fetch_hot_directories(const struct fetch *fetch, uint64_t hashes[HOT_DIRECTORIES_MAX]);
