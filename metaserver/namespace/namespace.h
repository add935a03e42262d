/* namespace.h: serves the methods of wire/namespace.h. */
#pragma once
#include "metaserver/metaserver.h"

void namespace_start(struct metaserver *server); /* sets server->terms and server->intents */
void namespace_destroy(struct metaserver *server);
