/* reporter.h: tells slices' primaries about bad copies, and now and then about all of them. */
#pragma once
#include "chunkserver/chunkserver.h"

struct reporter *reporter_start(struct chunkserver *server);
void reporter_destroy(struct reporter *reporter);

/* Has the copy checked in the background, and its state reported. Does not wait. */
void reporter_suspect(struct reporter *reporter, uint64_t slice);

/* Marks the copy as damaged and tells its primary. Returns whether it may be needed. Waits. */
bool reporter_condemn(struct reporter *reporter, uint64_t slice);

/* Is some primary just being told of new damage? How often has that failed? */
bool reporter_has_news(const struct reporter *reporter);
uint64_t reporter_failures(const struct reporter *reporter);
