/* heartbeat.h: tells the cell's metaserver, and no other, how this chunkserver is. */
#pragma once
#include "chunkserver/chunkserver.h"

/* Waits until the env stops. */
void heartbeat_run(struct chunkserver *server);
