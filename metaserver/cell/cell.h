/* cell.h: the chunkservers that report to this metaserver, and where new slices go. */
#pragma once
#include "metaserver/metaserver.h"

void cell_start(struct metaserver *server); /* sets server->cell */
void cell_destroy(struct cell *cell);
