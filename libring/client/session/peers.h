/* peers.h: this client's session with each metaserver: heartbeats, renewals and recalls. */
#pragma once
#include "client/session/session.h"

/* What a reply granted. All zeros is none. */
struct lease {
    uint64_t generation, epoch;
    uint32_t partition;
};

struct peers *peers_create(struct client *client);
void peers_destroy(struct peers *peers);

/* Until when the lease holds, or 0 if it does not now. A later renewal may make it hold again. */
uint64_t peers_lease_end(const struct peers *peers, const struct lease *lease);

/* Gives up all leases and locks, for good. Waits a short time for the servers to hear of it. */
void peers_leave(struct peers *peers);
