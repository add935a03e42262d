/* Requests of a client or an admin, at a metaserver's real handlers. */
#include "tests/fuzz/support/siege.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct siege siege;
    siege_begin(&siege, span_of(data, size));
    struct sim_node *caller = siege.owner;
    if (invent_byte(&siege.inventor) & 1)
        caller = siege_add_caller(&siege, ROLE_ADMIN, 0);
    siege_run(&siege, caller, sim_metaserver(siege.sim, 0));
    siege_end(&siege);
    return 0;
}
