/* locations.h: where a file's bytes are stored, as text for programs that schedule work there. */
#pragma once
#include "client/client.h"

/* `range` is "OFFSET.LENGTH". Adds lines to `text`; docs/reference/posix.md has their form. Waits.
 * Returns 0, -EINVAL or the client's error. */
int locations_describe(struct client *client, uint64_t ino, const char *range, GString *text);
