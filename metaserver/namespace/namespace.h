/* namespace.h: serves the methods of format/namespace.h. */
#pragma once
#include "metaserver/partition/engine.h"

void namespace_start(struct engine *engine);
