/* sessions.h: the clients that this server knows, with their leases, locks and held orphans. */
#pragma once
#include "metaserver/partition/engine.h"

static inline struct sessions *sessions_of(const struct engine *engine)
{
    return engine->floors[FLOOR_LEASES];
}

void sessions_start(struct engine *engine);
void sessions_destroy(struct sessions *sessions);

/* Has the client left, or been silent towards all metaservers for its timeout? It may return. */
bool sessions_client_gone(struct sessions *sessions, uint64_t client);

/* ---- Leases, by the keys of format/ids.h ---- */

/* Returns the generation under which the lease is granted, or 0 if it is not. */
uint64_t leases_grant(struct sessions *sessions, uint32_t partition, uint64_t client, uint64_t key);

struct lease_change {
    uint64_t key;
    uint64_t spared_client; /* keeps its lease without a recall; or 0 */
};

bool leases_in_the_way(struct sessions *sessions, const struct lease_change *changes, size_t count);

/* Waits until none is in the way. None of them is granted before this returns. */
int leases_recall(struct sessions *sessions, const struct lease_change *changes, size_t count);

/* ---- Orphans and locks ---- */

/* The inode has lost its last name, or a client has used it since. It must outlive the next report
 * from each client of what it holds. Harmless for an inode that turns out to be no orphan. */
void orphans_note(struct sessions *sessions, uint64_t ino);

struct op;

/* Gives -ERR_FENCED if the op's client may have lost a lock and not know it. */
int fences_check_change(struct op *op);

/* For a file that is being freed, on which only the silent can have any. */
int locks_drop_of_file(struct op *op, uint64_t ino);

/* Returns 0 if the op's client still has a lock on the inode, -ENOLCK if not, or op_get's error. */
int locks_check_held(struct op *op, uint64_t ino);
