/* commit.h: serves the calls that change a file's bytes, and the one that says where they are. */
#pragma once
#include "metaserver/data/state.h"

void commit_serve(struct engine *engine);
