/* parts.h: what the files of this folder offer each other. Destroy each part after env_stop(). */
#pragma once
#include "chunkserver/chunkserver.h"
#include "chunkserver/store/store.h"

/* ---- identity.c ----
 * Which chunkserver this is, and of which founding. The data folder says so, and each disk too, so
 * that the disks are taken in again after the loss of that folder. Each call waits. */

/* Sets server->id and server->founding. Logs why it fails. */
int identity_load(struct chunkserver *server);

/* Makes these the server's, once they are on disk. */
int identity_save(struct chunkserver *server, uint64_t id, uint64_t founding);

/* Writes the identity to each working disk that lacks it. */
void identity_mark_disks(struct chunkserver *server);

/* ---- gate.c ----
 * Lets in the map's named keys, and holds them to their limits. Slice tokens do the rest. */

/* Call it before there is a map. */
void gate_start(struct chunkserver *server);

/* ---- service.c: the chunkserver's answers to writes, reads, questions and deletes. ---- */

#define COMMIT_PATIENCE_NS SECONDS(10)

void service_start(struct chunkserver *server);

/* Refuses the call, and returns -ERR_WRONG_SERVER, unless `id` is this server's. */
int service_check_id(struct chunkserver *server, struct rpc_call *call, uint64_t id);

static inline struct order order_of(const Pb__ChunkOrder *order)
{
    return (struct order){order->epoch, order->position};
}

/* Before the disks are open: a server that did not know the question whether its copies are there
 * would pass for one of an older version, which is taken at the map's word. */
void service_start_early(struct chunkserver *server);

/* ---- throttle.c: holds work to a rate that the cluster map may change at any time. ---- */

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

/* ---- copier.c ----
 * Makes or repairs this server's copy of a slice, at the word of the slice's primary. */

struct copier *copier_start(struct chunkserver *server);
void copier_destroy(struct copier *copier);

/* ---- scrubber.c ----
 * Reads every copy once a period, to find rot before a reader needs the bytes. */

struct scrubber *scrubber_start(struct chunkserver *server); /* for g_free() */

/* Checks one copy at full speed, and marks it if it is damaged. Waits. */
void scrubber_check(struct scrubber *scrubber, uint64_t slice);

/* Is the next pass due, while one is still under way? */
bool scrubber_is_late(const struct scrubber *scrubber);

/* ---- reporter.c ----
 * Tells slices' primaries about bad copies, and now and then about all of them. */

struct reporter *reporter_start(struct chunkserver *server);
void reporter_destroy(struct reporter *reporter);

/* Has the copy checked in the background, and its state reported. Does not wait. */
void reporter_suspect(struct reporter *reporter, uint64_t slice);

/* Marks the copy as damaged and tells its primary. Returns whether it may be needed. Waits. */
bool reporter_mark_damaged(struct reporter *reporter, uint64_t slice);

/* Is some primary just being told of new damage? How often has that failed? */
bool reporter_has_news(const struct reporter *reporter);
uint64_t reporter_failures(const struct reporter *reporter);

/* ---- heartbeat.c: tells the cell's metaserver, and no other, how this chunkserver is. ---- */

/* Sets server->heartbeat, and waits until heartbeat_end() or until the env stops. */
void heartbeat_run(struct chunkserver *server);

/* Has this server marked down, so that nobody waits for it once it is gone. Waits, briefly. */
void heartbeat_end(struct heartbeat *heartbeat);

void heartbeat_destroy(struct heartbeat *heartbeat);

/* For the map's `started_ns`. It changes with each start, and when copies were lost that their
 * primaries have not been told of: they then take a new inventory of this server. */
int64_t heartbeat_run_id(const struct chunkserver *server);

/* ---- key_list.c ----
 * Keeps the ids of the named keys on each disk. After the loss of every metaserver, that tells a
 * restore which keys of its backup have been revoked since. */

struct key_list *key_list_start(struct chunkserver *server); /* once the disks are open */
void key_list_destroy(struct key_list *key_list);
