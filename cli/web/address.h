/* address.h: the addresses in --listen and in a Host header. */
#pragma once
#include <stdbool.h>

/* Takes HOST, HOST:PORT, :PORT (every address) and PORT (loopback). Returns the host, which the
 * caller frees, or NULL for a bad port. Leaves *port if the text has none. */
char *address_split(const char *text, int *port);

/* Does the text alone, with no lookup, say so? Any port will do, since a tunnel may change it. */
bool address_is_loopback(const char *host);
