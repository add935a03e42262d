/*
 * store.h: this server's copies of partitions. A record goes to the journal and to an overlay in
 * memory at once; a checkpoint later moves the overlay to the env's store in one synced write. So
 * whatever a crash leaves of a copy is a copy as it once was.
 *
 * store.c reads and applies, store_open.c recovers at start, and store_disk.c syncs, checkpoints
 * and deals with a disk in trouble.
 */
#pragma once
#include "base/config/config.h"
#include "base/fiber.h"
#include "metaserver/replication/journal.h"
#include "metaserver/replication/record.h"
#include "metaserver/replication/tail.h"
#include "wire/keys.h"

/* A partition that this server has never had is a whole copy at position 0. Read only. */
struct copy {
    uint32_t index;
    bool partial;             /* being erased or filled; then the next three are 0 */
    uint64_t epoch, position; /* of the last batch */
    uint64_t synced;          /* the last position on disk */
    bool unsettled;           /* the disk may still have what it held before it was partial */
    struct tail tail;

    uint64_t syncing;  /* the last position that a sync has begun for */
    uint64_t rewrites; /* counts the records that were not batches */
    bool in_unsynced, in_unstored;
    GBytes *erased_to; /* no key is left before this one */
    GQueue snapshots;
};

/* None of these may wait. */
struct store_events {
    void (*synced)(void *context, struct copy *copy);
    void (*changed)(void *context); /* its trouble, its space, or whether it is congested */
    void *context;
};

/* Work on the disk that may hang. Its age is counted in ticks, which a frozen process misses. */
struct disk_job {
    bool under_way;
    uint64_t age_ns;
};

struct store {
    struct env *env;
    const struct config *config;
    struct store_events events;
    bool fresh;     /* made at this start */
    bool cut_short; /* started on a damaged journal, with the operator's leave */

    GPtrArray *copies; /* by index; may hold NULL */
    struct tail_pool tails;
    struct journal *journal;
    uint64_t salt;

    struct overlay *active, *frozen; /* `frozen` is NULL but during a checkpoint */
    GPtrArray *unstored;             /* the copies with records in `active` */
    uint64_t unstored_since_ns;
    struct waitq keeper;
    struct disk_job checkpoint_job;

    GPtrArray *unsynced;
    uint64_t sync_due_ns;
    struct waitq syncer, sync_ended;
    struct disk_job sync_job;

    char *trouble;      /* while set, nothing may be written or acknowledged */
    uint64_t failures;  /* counts its causes */
    GBytes *unreadable; /* the key at which a read failed, or NULL */
    bool short_of_space;
    uint64_t delay_ns; /* the greatest age of a job lately; it fades */
    uint64_t batches, syncs, checkpoints;
};

/* Logs why it fails. Damage gives -EIO, and nothing is written. Waits. */
int store_open(struct env *env, const struct config *config, const struct store_events *events,
               struct store **out);
void store_destroy(struct store *store); /* after env_stop() */

struct copy *store_copy(struct store *store, uint32_t index); /* lives as long as the store */

/* Is (epoch, position) in the copy's history, with all that follows it in its tail? */
bool copy_continues(const struct copy *copy, uint64_t epoch, uint64_t position);

/* ---- Reading. A failure is the store's trouble, and gives -EIO. ---- */

#define STORE_END span_of(NULL, 0) /* as `to`: after every key */

int store_get(struct store *store, const struct copy *copy, struct span key, GBytes **out);
int store_scan(struct store *store, const struct copy *copy, struct span from, struct span to,
               scan_visitor *visit, void *context);

/* Visits the whole copy as it was at the call, a page at a time. Gives -ESTALE if it is erased
 * meanwhile. Waits. */
int store_walk(struct store *store, struct copy *copy, scan_visitor *visit, void *context);

/* ---- Writing ---- */

/* Should writers hold back, since the store is in trouble or far behind? */
bool store_congested(const struct store *store);

/* A batch for a whole copy must be its next. It is in the journal after store_flush(). */
void store_write(struct store *store, const record *entry);

/* Writes a record that has no changes. */
void store_mark(struct store *store, struct copy *copy, Pb__RecordKind kind, uint64_t epoch,
                uint64_t position);

/* Makes the copy partial and deletes some of its keys. Returns -EAGAIN if more are left. */
int store_erase_some(struct store *store, struct copy *copy);

/* Returns whether all records so far are in the journal. Does not wait. */
bool store_flush(struct store *store);

/* Starts a sync soon, unless the position is covered already. */
void store_hurry(struct store *store, const struct copy *copy, uint64_t position);

/* Waits until all records so far are on disk. Gives -EIO in trouble. */
int store_sync(struct store *store, uint64_t deadline_ns);

/* To be called every `period_ns`, so that a hung disk is noticed. That is trouble only if it is far
 * worse than the others' delay: where all disks are slow, leaving one out helps nobody. */
void store_tick(struct store *store, uint64_t period_ns, uint64_t others_delay_ns);

/* ---- Among the store's own files ---- */

/* The env's store has the checkpoint, each copy's state, and each copy's keys. */
enum { STORED_CHECKPOINT = 'a', STORED_COPY = 'c', STORED_KEY = 'k', STORED_PREFIX_BYTES = 3 };

struct stored_key {
    size_t size;
    uint8_t bytes[STORED_PREFIX_BYTES + KEY_BYTES_MAX + 1];
};

struct span stored_key(struct stored_key *room, uint8_t kind, uint32_t index, struct span key);

void store_apply(struct store *store, const record *entry); /* store_write() less the journal */
void store_keep_in_tail(struct store *store, const record *entry);
void store_fail(struct store *store, const char *what, int error);
void store_note_unsynced(struct store *store, struct copy *copy);

/* Makes the present segment the first to replay. Waits. */
int store_checkpoint_here(struct store *store);
void store_start(struct store *store);
