/* What a caller sends to a port, as it is counted: the verdict must not depend on how it is cut. */
#include "host/net/intake.h"

#include <limits.h>

#define FD INT_MAX /* no descriptor, since a connection that is cut off is shut down */

static bool is_taken(struct span stream, size_t piece_bytes, int trust)
{
    g_assert(intake_accepted(FD));
    if (trust) /* 1 for a client, and 2 for a server */
        intake_trust(intake_find(FD), trust == 2);
    bool taken = true;
    for (size_t at = 0; at < stream.size; at += piece_bytes)
        taken = intake_received(FD, span_of(stream.data + at, MIN(piece_bytes, stream.size - at)));
    intake_closing(FD);
    g_assert(taken == !intake_take_complaint());
    return taken;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct span stream = span_of(data, size);
    for (int trust = 0; size && trust <= 2; trust++)
        g_assert(is_taken(stream, size, trust) == is_taken(stream, 1 + data[size - 1], trust));
    return 0;
}
