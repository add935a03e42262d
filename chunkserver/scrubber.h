/* scrubber.h: reads every copy once a period, to find rot before a reader needs the bytes. */
#pragma once
#include "chunkserver/chunkserver.h"

struct scrubber *scrubber_start(struct chunkserver *server);
void scrubber_destroy(struct scrubber *scrubber);

/* Checks one copy at full speed, and marks it if it is damaged. Waits. */
void scrubber_check(struct scrubber *scrubber, uint64_t slice);

/* Is the next pass due, while one is still under way? */
bool scrubber_is_late(const struct scrubber *scrubber);
