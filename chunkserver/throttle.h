/* throttle.h: holds work to a rate that the cluster map may change at any time. */
#pragma once
#include "chunkserver/chunkserver.h"

/* The map's setting, or `configured` if it has none. */
uint64_t live_setting(const struct chunkserver *server, const char *key, uint64_t configured);

struct throttle {
    struct chunkserver *server;
    const char *setting;
    uint64_t configured; /* bytes a second; 0 for no limit */

    double debt_bytes;
    uint64_t paid_ns;
};

/* Waits until the earlier work has been paid for, and then charges for this. */
int throttle_take(struct throttle *throttle, uint64_t bytes);
