/*
 * fetch.h: walks a path for a client. The server does so with a client of its own, whose cache is
 * under the primaries' leases like any other. So any server can answer, and no answer is stale.
 */
#pragma once
#include "format/fetch.h"
#include "metaserver/partition/engine.h"

void fetch_start(struct engine *engine);
void fetch_leave(struct engine *engine); /* gives the leases back; waits */
void fetch_destroy(struct engine *engine);

/* The path hashes of the directories that clients should ask any server about. Returns how many. */
size_t fetch_hot_directories(struct engine *engine, uint64_t hashes[HOT_DIRECTORIES_MAX]);
