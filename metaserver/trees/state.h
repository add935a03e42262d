/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once

#include "base/log.h"
#include "format/inode.h"
#include "format/room.h"
#include "format/trees.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/term.h"
#include "metaserver/trees/errands.h"
#include "metaserver/trees/history.h"
#include "metaserver/trees/trees.h"

struct trees {
    struct engine *engine;
    struct env *env;
    struct patrol *opening;               /* finds the errands of a partition whose term begins */
    struct patrol *patrols[ERRAND_COUNT]; /* by the errand that they run */

    GQueue sacks; /* post.c: one for each metaserver that parcels are being gathered for */

    /* usage.c */
    GTree *limits; /* struct limit, by its account */
    uint64_t limits_until_ns;
    uint64_t freeing_until_ns;
    bool has_new_orphans; /* with data, that cannot be freed before all clients are known */

    /* charges.c */
    struct grants *grants;
    GQueue kept_charges;

    /* Of the catalog's primary. */
    struct patrol *accountant, *janitor, *reverter;
    GTree *counted; /* the Pb__Account of each quota, as the last whole round found it */
    bool count_is_new;
    struct turns counting, taking;
    uint32_t being_taken; /* a generation, or 0 */
};

/* A table of Pb__Account, each its own key. */
GTree *accounts_create(void);
Pb__Account *accounts_find_or_add(GTree *accounts, Pb__Account__Kind kind, uint64_t id);
/* Gives an array of pointers, which the caller frees. */
Pb__Account **accounts_list(GTree *accounts, size_t *count);

/* The accounts that a set of inodes is charged to. */
size_t usage_account_count(const Pb__Usage *usage);
Pb__Account usage_account(const Pb__Usage *usage, size_t index);
bool usage_has_account(const Pb__Usage *usage, const Pb__Account *account);
extern const struct term_state_type term_usage_type; /* of FLOOR_ROOM */
/* What they have set aside, in bytes with the default number of copies. */
int64_t usage_reserved_space(const struct trees *trees, const Pb__Usage *usage);

/* quotas.c: counts for the bank. Waits. */
int quotas_count(struct trees *trees);

/* Each serves its methods. */
void join_start(struct trees *trees);
void totals_start(struct trees *trees);
void expiry_start(struct trees *trees);
void quotas_start(struct trees *trees);
void snapshots_start(struct trees *trees);
void schedules_start(struct trees *trees);
void round_start(struct trees *trees);
void load_start(struct trees *trees);
void reverts_start(struct trees *trees);

patrol_visitor join_visit, totals_visit, expiry_visit, prune_visit, quotas_visit, snapshots_visit;

/* totals.c */
int totals_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new);

op_handler totals_take_parcel;

/* post.c: returns 0 once the parcel is on its receiver's disks. Waits. */
int post_send(struct trees *trees, Pb__Parcel *parcel);
void post_start(struct trees *trees);

/* expiry.c: keeps the errand in step with the inode, likewise. */
void expiry_note(struct op *op, const Pb__Inode *old, const Pb__Inode *new);

/* usage.c: answers a round's COUNT. `sums` gets all but the accounts. */
int usage_report(struct trees *trees, const Pb__RoundRequest *request, GTree *accounts,
                 Pb__Accounts *sums);

/* stills.c: a partition's part in each other verb. Waits. */
int still_step(struct trees *trees, uint32_t partition, const Pb__RoundRequest *request);
/* Raises the partition's generation, and adds these snapshots from a backup. */
void stills_restore(struct op *op, uint32_t generation, Pb__Snapshot *const *snapshots,
                    size_t count);

/* round.c: has every partition's primary do what `request` says. Returns 0 only if all did, and
 * adds what they counted to `accounts`, unless that is NULL. Waits. */
int round_run(struct trees *trees, const Pb__RoundRequest *request, GTree *accounts);
/* The same, and gathers in `sums` what is reserved and being freed. */
int round_count(struct trees *trees, const Pb__RoundRequest *request, GTree *accounts,
                Pb__Accounts *sums);

/* snapshots.c, at the catalog. */
int snapshots_take(struct trees *trees, Pb__Snapshot *snapshot); /* waits; sets its generation */
int snapshots_load(struct op *op, struct records *out);          /* the oldest first */
Pb__Snapshot *snapshots_find(const struct records *all, const Pb__Snapshot *wanted); /* if ready */
void snapshots_condemn(struct op *op, Pb__Snapshot *snapshot);
int snapshots_restore(struct op *op, Pb__Snapshot *const *snapshots, size_t count);

/* revert.c, at the catalog. Says whether a tree is being changed to this snapshot; 0 is any. */
int reverts_need(struct op *op, uint32_t generation, bool *needed);
patrol_visitor reverts_visit;

/* closure.c: a partition's part in a round's CLOSE and OPEN. */
op_handler closure_step;

/* schedules.c, at the catalog. Running takes what is due, and says whether there is any schedule.
 */
int schedules_load(struct op *op, struct records *out);
bool schedules_run(struct trees *trees);
