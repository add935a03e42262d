/*
 * prefetch.h: fetches a directory's attributes and small files ahead of a program that asks for one
 * name after another. It only fills the cache, under the usual leases.
 */
#pragma once
#include "client/session/session.h"

struct prefetch *prefetch_create(void); /* free it with g_free() */

/* Says that something in the directory was not cached, and took a request. Does not wait. */
void prefetch_note_miss(struct client *client, uint64_t directory);

/* Says that a file with inline bytes or few extents was opened. For a while, listings bring those.
 */
void prefetch_note_small_open(struct client *client);
bool prefetch_wants_content(const struct client *client);
