/*
 * store.h: this server's copies of partitions. A record goes to the journal and to an overlay in
 * memory at once; a checkpoint later moves the overlay to the env's store in one synced write. So
 * whatever a crash leaves of a copy is a copy as it once was.
 *
 * store.c reads and applies, store_open.c recovers at start, store_disk.c syncs, checkpoints and
 * deals with a disk in trouble, and damage.c keeps track of keys that were lost.
 */
#pragma once
#include "base/config/config.h"
#include "base/fiber.h"
#include "format/keys.h"
#include "metaserver/replication/journal.h"
#include "metaserver/replication/tail.h"

/* A partition that this server has never had is a whole copy at position 0. Read only. */
struct copy {
    uint32_t index;
    bool partial;             /* being erased or filled; then the next three are 0 */
    uint64_t epoch, position; /* of the last batch */
    uint64_t synced;          /* the last position on disk */
    bool stale_on_disk;       /* the disk may still have what it held before it was partial */
    struct tail tail;
    GQueue holes;    /* of Pb__Hole: keys that cannot be read, from <= key < to, or to the end */
    bool stranded;   /* no other copy can fill them */
    GQueue refilled; /* former holes, whose keys may be only in memory */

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
    /* Do other servers have all that this one had? If NULL, a store that cannot be opened fails the
     * start. Otherwise it is in trouble, and untouched, until this says so. */
    bool (*is_needless)(void *context);
    void *context;
    bool had_copies; /* so that a store which is missing is not taken for a new one */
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
    bool is_open;   /* or else it is in trouble, and its copies say nothing */
    bool fresh;     /* made at this start */
    bool cut_short; /* it lacks records that it had synced */

    GPtrArray *copies; /* by index; may hold NULL */
    struct tail_pool tails;
    struct journal *journal; /* may be NULL while it is not open */
    uint64_t salt;

    struct overlay *active, *frozen; /* `frozen` is NULL but during a checkpoint */
    GPtrArray *unstored;             /* the copies with records in `active` */
    uint64_t unstored_since_ns;
    struct waitq checkpointer;
    struct disk_job checkpoint_job;
    bool checkpoint_wanted;
    struct waitq checkpoint_ended;

    GPtrArray *unsynced;
    uint64_t sync_due_ns;
    struct waitq syncer, sync_ended;
    struct disk_job sync_job;

    char *trouble;                /* while set, nothing may be written or acknowledged */
    uint64_t failures;            /* counts its causes */
    GBytes *unreadable;           /* the key at which a read failed, or NULL */
    uint64_t unreadable_ns;       /* for how long, counted in ticks */
    bool suspect;                 /* a scrub should look for damage at once */
    unsigned damaged_superblocks; /* a bit for each */
    bool damage_is_stale;         /* its file lists what has been made good since */
    bool short_of_space;
    uint64_t free_bytes; /* of the disk */
    uint64_t deletes;    /* of keys, whose room has not been given back */
    uint64_t trimmed_segment;
    uint64_t reload_ns; /* when to try again to open it as it is */
    uint64_t delay_ns;  /* the greatest age of a job lately; it fades */
    uint64_t batches, syncs, checkpoints, flaws;
};

/* Logs why it fails. Damage gives -EIO or trouble, and nothing is written. Waits. */
int store_open(struct env *env, const struct config *config, const struct store_events *events,
               struct store **out);
void store_destroy(struct store *store); /* after env_stop() */

struct copy *store_copy(struct store *store, uint32_t index); /* lives as long as the store */

/* Is (epoch, position) in the copy's history, with all that follows it in its tail? */
bool copy_continues(const struct copy *copy, uint64_t epoch, uint64_t position);

/* ---- Reading. A hole gives -EIO. So does a failure, which is trouble if it lasts. ---- */

#define STORE_END span_of(NULL, 0) /* as `to`: after every key */

int store_get(struct store *store, const struct copy *copy, struct span key, GBytes **out);
int store_scan(struct store *store, const struct copy *copy, struct span from, struct span to,
               scan_visitor *visit, void *context);

/* Puts keys in `page` until it has about that many bytes. *next is the first left out, or NULL. */
int store_read_page(struct store *store, const struct copy *copy, struct span from, struct span to,
                    size_t bytes, struct overlay *page, GBytes **next);

/* Visits the whole copy as it was at the call, a page at a time. Gives -ESTALE if it is erased
 * meanwhile. Waits. */
int store_walk(struct store *store, struct copy *copy, scan_visitor *visit, void *context);

/* ---- Writing ---- */

/* Should writers hold back, since the store is in trouble or far behind? */
bool store_congested(const struct store *store);

/* Is it only the latter? */
bool store_is_behind(const struct store *store);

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

/* Waits until all records so far are in the env's store. Gives -EIO in trouble. */
int store_await_checkpoint(struct store *store);

static inline bool store_has_half_its_reserve(const struct store *store)
{
    return store->free_bytes > store->config->reserve_bytes / 2;
}

/* ---- Damage. One fiber makes all the calls that change holes. ---- */

/* The first that has keys within from <= key < to, or NULL. */
const Pb__Hole *copy_first_hole(const struct copy *copy, struct span from, struct span to);
void copy_clear_holes(struct copy *copy);
bool hole_is_valid(const Pb__Hole *hole);

/* Like the env's call, but makes holes of the flaws, and cuts them out. */
int64_t store_check(struct store *store, uint64_t step);

/* Begins trouble, and gives -ENOENT, if files that the next start needs are gone. Waits. */
int store_confirm_files(struct store *store);

/* Reads the first stretch that it can of another copy's hole, or gives -ERR_NO_COPY. */
int store_read_refill(struct store *store, const Pb__RefillRequest *request, Pb__RefillReply **out);

/* Replaces a stretch by another copy's keys and the batches since. That is exact if this copy
 * continues from that one. */
int store_refill(struct store *store, struct copy *copy, struct span from, struct span to,
                 const Pb__Record *keys);

/* Puts what has been refilled on disk for good. Waits. */
int store_persist_refills(struct store *store);

/* Has the operator said to go on without what is lost? That holds once. Both wait. */
bool store_may_accept_loss(struct store *store);
int store_end_accepting_loss(struct store *store);

/* ---- Among the store's own files ---- */

/* The env's store has each copy's keys, and on either side of them a *superblock*: the checkpoint,
 * and each copy's state. No other server could tell those, so they are kept twice. */
enum { STORED_KEY = 'k', STORED_PREFIX_BYTES = 3, SUPERBLOCKS = 2 };

struct superblock {
    uint8_t checkpoint, copies;
};

static inline struct superblock superblock_at(unsigned index)
{
    return index ? (struct superblock){'m', 'n'} : (struct superblock){'a', 'c'};
}

struct stored_key {
    size_t size;
    uint8_t bytes[STORED_PREFIX_BYTES + KEY_BYTES_MAX + 1];
};

struct span stored_key(struct stored_key *room, uint8_t kind, uint32_t index, struct span key);
struct span stored_end(struct stored_key *room, uint32_t index); /* after that copy's keys */

int store_scan_holes_too(struct store *store, const struct copy *copy, struct span from,
                         struct span to, scan_visitor *visit, void *context);

/* Changes keys outside the journal, and has the next checkpoint write both superblocks whole. */
void store_patch(struct store *store, struct copy *copy, const struct overlay *changes);
void store_rewrite_superblocks(struct store *store);

int store_load_damage(struct store *store);
int store_save_damage(struct store *store);
int store_try_reading(struct store *store); /* where a read has failed */
void store_announce(struct store *store);
void store_begin_trouble(struct store *store, const char *why);

/* Opens a store that was found damaged, if it may give up what is lost by now. Waits. */
int store_revive(struct store *store);

void store_apply(struct store *store, const record *entry); /* store_write() less the journal */
void store_fail(struct store *store, const char *what, int error);
void store_note_unsynced(struct store *store, struct copy *copy);

/* Makes the present segment the first to replay. Waits. */
int store_checkpoint_here(struct store *store);
void store_run_syncer(void *store);
void store_run_checkpointer(void *store);
