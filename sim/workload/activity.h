/* activity.h: one kind of work, with the checker that goes with it. */
#pragma once
#include <errno.h>
#include <inttypes.h>

#include "sim/run/run.h"

/* Stands for a process on a mount. */
struct worker {
    struct run *run;
    struct sim_node *mount;
    char name[16];
    uint32_t number; /* among the run's workers, from 1 */
    struct rng rng;

    struct fiber *fiber;       /* while it is busy */
    const char *activity;      /* what it is busy with */
    const char *next_activity; /* or NULL, to draw one */
    uint64_t raises;           /* the run's, when it began that */
    bool interruptible, interrupted;
    bool outlived_cut;
    bool only_reads;    /* so that some calls go on while every change waits */
    uint64_t absent_ns; /* how long its mount has been out of touch */
    bool contended;     /* its mount has asked for a lock that other mounts ask for */
    struct client_file *kept_open;
};

/* All but create and destroy run in the worker's fiber. */
struct activity {
    const char *name, *summary;
    void *(*create)(struct run *run);
    void (*destroy)(void *state);
    void (*free_item)(
        void *item); /* instead of those two: the state is a GPtrArray of such items */
    void (*prepare)(void *state, struct worker *auditor); /* before each round */
    void (*step)(void *state, struct worker *worker);
    void (*before_cut)(void *state,
                       struct worker *worker); /* optional: the last work before some */
    void (*verify)(void *state, struct worker *auditor, bool after_power_cut);
};

extern const struct activity activity_guarded, activity_absences, activity_quotas,
    activity_expiries, activity_reverts, activity_sprouts;
extern const struct activity activity_names, activity_overwrites, activity_appends,
    activity_counter, activity_replace, activity_keepsakes, activity_fetches, activity_transfers,
    activity_shares, activity_snapshots, activity_syncs, activity_moves, activity_beacons,
    activity_knots, activity_copies, activity_unpacks;

static inline struct client *worker_client(const struct worker *worker)
{
    return worker->mount->client;
}

bool worker_killed(const struct worker *worker); /* with its mount */

/* Is it being killed, or has a power cut undone what it may have seen? Then no result is judged. */
bool worker_dying(const struct worker *worker);

/* Has its mount been away so long that others may have taken its locks? */
bool worker_may_be_fenced(const struct worker *worker);

/* Call before asking for a lock that other mounts want: only then may an absence cost errors. */
void worker_contend(struct worker *worker);

/* Freezes its mount for longer than client_timeout, and waits for the thaw. */
void worker_stand_still(struct worker *worker);

/* Notes a call and says whether it succeeded. An error that no fault excuses fails the run. */
bool worker_did(struct worker *worker, int result, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* Why the file's bytes lack copies, or synced ones; NULL if they do not, or if that cannot be
 * judged. Free it. */
char *worker_why_unsafe(const struct worker *worker, uint64_t ino, bool on_disk);

/* Waits for a random time, up to `longest_ns`. */
void worker_pause(struct worker *worker, uint64_t longest_ns);

/* A size for a write: mostly small, often about the inline limit, now and then many blocks. */
size_t worker_draw_size(struct worker *worker);

/* For the auditor: makes a directory or an empty file unless it is there, and syncs it. */
bool worker_ensure(struct worker *worker, const char *path, uint32_t type);

/* The same for the directory `top`, and for those named 0 to count - 1 in it. */
void worker_ensure_folders(struct worker *worker, const char *top, int count);

/* Sets an expiry that is due at once, as that user and the group of the same number. */
int let_expire(struct client *client, uint32_t user, const char *path);

/* transfers.c: fails the run unless the accounts in this view, if it has any, add up. */
void transfers_audit_view(struct worker *worker, struct client *view, const char *name);
