/* heartbeat.h: tells the cell's metaserver, and no other, how this chunkserver is. */
#pragma once
#include "chunkserver/chunkserver.h"

/* Sets server->heart, and waits until heartbeat_end() or until the env stops. */
void heartbeat_run(struct chunkserver *server);

/* Has this server marked down, so that nobody waits for it once it is gone. Waits, briefly. */
void heartbeat_end(struct heart *heart);

void heartbeat_destroy(struct heart *heart); /* after env_stop() */
