/* gate.h: lets in the map's named keys, and holds them to their limits. Slice tokens do the rest.
 */
#pragma once
#include "chunkserver/chunkserver.h"

/* Call it before there is a map. */
void gate_start(struct chunkserver *server);
