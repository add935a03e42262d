/* listing.h: a directory read for the cache's sake. client.h has the calls on an open one. */
#pragma once
#include "client/session/session.h"

/* Brings every entry into the cache with its attributes, as far as that goes without trouble. */
void listing_load(struct client *client, uint64_t directory);
