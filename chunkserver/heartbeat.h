/* heartbeat.h: tells the cell's metaserver, and no other, how this chunkserver is. */
#pragma once
#include "chunkserver/chunkserver.h"

/* Sets server->heart, and waits until heartbeat_end() or until the env stops. */
void heartbeat_run(struct chunkserver *server);

/* Has this server marked down, so that nobody waits for it once it is gone. Waits, briefly. */
void heartbeat_end(struct heart *heart);

void heartbeat_destroy(struct heart *heart); /* after env_stop() */

/* For the map's `started_ns`. It changes with each start, and when copies were lost that their
 * primaries have not been told of: they then survey this server anew. */
int64_t heartbeat_run_id(const struct chunkserver *server);
