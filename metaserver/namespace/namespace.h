/* namespace.h: serves the methods of format/namespace.h. */
#pragma once
#include "metaserver/daemon/metaserver.h"

void namespace_start(struct metaserver *server); /* sets server->terms, intents and trees */
void namespace_destroy(struct metaserver *server);
