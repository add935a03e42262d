/* reporter.h: tells slices' primaries about bad copies, and now and then about all of them. */
#pragma once
#include "chunkserver/chunkserver.h"

struct reporter *reporter_start(struct chunkserver *server);
void reporter_destroy(struct reporter *reporter);

/* Has the copy checked in the background, and its state reported. Does not wait. */
void reporter_suspect(struct reporter *reporter, uint64_t slice);
