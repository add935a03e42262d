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

/* The lease that another partition has promised for this one, in reply to a request that was first
 * sent then. Its generation is 0 if it cannot be counted on. */
struct lease peers_promised_lease(const struct peers *peers, uint32_t partition, uint64_t asked_ns);

/* Did the partition's primary last say that it takes only changes which free space? */
bool peers_short_of_space(const struct peers *peers, uint32_t partition);

/* Calls the primary of a directory's partition, or any live metaserver if that primary has said
 * that the directory is hot. Gives up within a lease, and at once if the server seems dead. */
int peers_ask_about(struct peers *peers, uint32_t partition, uint64_t directory_hash,
                    const struct rpc_request *request, rpc_reply *reply);

/* Gives up all leases and locks, for good. Waits a short time for the servers to hear of it. */
void peers_leave(struct peers *peers);
