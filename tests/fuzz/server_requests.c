/* Requests of another server, at the real handlers of a metaserver or a chunkserver. */
#include "tests/fuzz/support/siege.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct siege siege;
    siege_begin(&siege, span_of(data, size));
    struct sim_node *target = invent_byte(&siege.inventor) % 4 ? sim_metaserver(siege.sim, 0)
                                                               : sim_chunkserver(siege.sim, 0);
    siege_run(&siege, siege_add_caller(&siege, ROLE_SERVER, 0), target);
    siege_end(&siege);
    return 0;
}
