/* share.h: serves method_share, which gives a file the bytes of others without moving them. */
#pragma once

#include "metaserver/data/state.h"

void share_serve(struct engine *engine);
