/* Requests of a client or an admin, at a chunkserver's real handlers. */
#include "tests/fuzz/support/siege.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct siege siege;
    siege_begin(&siege, span_of(data, size));
    siege_run(&siege, siege_add_caller(&siege, ROLE_ADMIN, 0), sim_chunkserver(siege.sim, 0));
    siege_end(&siege);
    return 0;
}
