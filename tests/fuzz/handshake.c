/* No bytes pass for a key, at any stage of the handshake. */
#include "host/net/handshake.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct keys keys;
    if (!keys.role)
        keys_random(&keys);
    struct identity self = identity_of(&keys, 0);
    self.address = "127.0.0.1:1";

    for (enum handshake_stage stage = 0; stage <= HANDSHAKE_AWAITS_WELCOME; stage++) {
        struct handshake handshake = {.stage = stage, .role = ROLE_CLIENT};
        g_bytes_unref(handshake_take(&handshake, &self, span_of(data, size)));
        g_assert(handshake.stage == HANDSHAKE_REFUSED || stage == HANDSHAKE_AWAITS_HELLO ||
                 stage == HANDSHAKE_AWAITS_WELCOME);
    }
    return 0;
}
