/* Any text splits into a host and a port or is refused, and no foreign name passes for loopback. */
#include "base/span.h"
#include "cli/web/address.c" // NOLINT(bugprone-suspicious-include): the commands are no library

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    int port = 80;
    g_autofree char *host = address_split(text, &port);
    g_assert(port >= 0 && port <= UINT16_MAX && (!host || *host));
    if (address_is_loopback(text))
        g_assert(host &&
                 (g_hostname_is_ip_address(host) || !g_ascii_strcasecmp(host, "localhost")));
    return 0;
}
