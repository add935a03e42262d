/* balance.h: moves copies from fuller chunkservers to emptier ones, while repair has nothing to do.
 */
#pragma once
#include "metaserver/data/state.h"

/* A fiber's function; it takes the struct content, and runs until the env stops. */
fiber_function balance_run;
