/*
 * access.h: holds named keys to their limits. See docs/reference/security.md.
 *
 * A request is looked at twice. The gate sees it once, before its handler, and may wait. The guard
 * sees it within each run of its op, and so judges the very inode that the handler gets.
 */
#pragma once
#include "metaserver/partition/engine.h"

/* Call it before there is a map. It keeps no state. */
void access_start(struct engine *engine);
