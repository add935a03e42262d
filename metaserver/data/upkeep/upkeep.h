/* upkeep.h: what primaries do for stored slices by themselves: inventory, repair, balancing,
 * compaction, and moving those that are parked. */
#pragma once
#include "format/content.pb-c.h"
#include "metaserver/partition/engine.h"

static inline struct upkeep *upkeep_of(const struct engine *engine)
{
    return engine->floors[FLOOR_UPKEEP];
}

void upkeep_start(struct engine *engine); /* after content_start() */
void upkeep_destroy(struct upkeep *upkeep);

/* What method_data_health answers. */
Pb__DataHealth upkeep_health(const struct upkeep *upkeep);
