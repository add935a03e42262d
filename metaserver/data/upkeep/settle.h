/* settle.h: learns from chunkservers whether provisional commits have reached a disk or are lost.
 */
#pragma once
#include "metaserver/data/state.h"

void settle_serve(struct content *content);

patrol_visitor settle_visit;
