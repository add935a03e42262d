/* sessions.h: the clients that this server knows, with their leases, locks and held orphans. */
#pragma once
#include "format/chunk.pb-c.h"
#include "format/fetch.h"
#include "format/session.h"
#include "metaserver/partition/engine.h"

static inline struct sessions *sessions_of(const struct engine *engine)
{
    return engine->floors[FLOOR_LEASES];
}

/* What the floors above add to the answer to a heartbeat. */
struct heartbeat_news {
    bool (*space)(struct engine *engine, Pb__CellSpace *out); /* false if it is not known */
    size_t (*hot_directories)(struct engine *engine, uint64_t hashes[HOT_DIRECTORIES_MAX]);
};

void sessions_start(struct engine *engine, struct heartbeat_news news);
void sessions_destroy(struct sessions *sessions);

/* Has this server been listening for a whole client timeout, so that it knows every live client? */
bool sessions_all_known(const struct sessions *sessions);

/* If so, only clients that it knows may be served: a caller that made up a client for each request
 * would fill memory. Takes NULL before the start. */
bool sessions_are_full(const struct sessions *sessions);
bool sessions_know(struct sessions *sessions, uint64_t client);

/* Has the client left, or been silent towards all metaservers for its timeout? It may return. */
bool sessions_client_gone(struct sessions *sessions, uint64_t client);

/* The inode has lost its last name, or a client has used it since. It must outlive the next report
 * from each client of what it holds. Harmless for an inode that turns out to be no orphan. */
void orphans_note(struct sessions *sessions, uint64_t ino);

/* Returns 0 if the op's client still has a lock on the inode, -ENOLCK if not, or op_get's error. */
int locks_check_held(struct op *op, uint64_t ino);
