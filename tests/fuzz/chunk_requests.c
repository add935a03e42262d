/* Requests of a client or an admin, at a chunkserver's real handlers. */
#include "tests/fuzz/support/siege.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct siege siege;
    siege_begin(&siege, span_of(data, size));
    struct sim_node *caller = sim_add(siege.sim, SIM_ADMIN);
    sim_restart(caller);
    siege_run(&siege, caller, sim_chunkserver(siege.sim, 0));
    siege_end(&siege);
    return 0;
}
