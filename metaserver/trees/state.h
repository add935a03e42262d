/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include <errno.h>
#include <sys/stat.h>

#include "base/log.h"
#include "format/inode.h"
#include "format/trees.h"
#include "metaserver/data/content.h"
#include "metaserver/data/history.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/tasks.h"
#include "metaserver/partition/term.h"
#include "metaserver/room/room.h"
#include "metaserver/trees/trees.h"

struct trees {
    struct engine *engine;
    struct env *env;

    GQueue bundles; /* transfers.c: one for each metaserver that transfers are being gathered for */

    /* Of the catalog's primary. */
    struct task *clean_snapshots, *run_schedules, *run_reverts;
    struct turns taking;
    uint32_t being_taken; /* a generation, or 0 */
};

/* Each serves its methods and creates its tasks. */
void join_start(struct trees *trees);
void totals_start(struct trees *trees);
void expiry_start(struct trees *trees);
void snapshots_start(struct trees *trees);
void schedules_start(struct trees *trees);
void reverts_start(struct trees *trees);

op_handler handle_load;
task_function prune_preimages;

/* totals.c */
int totals_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new);

op_handler totals_take_transfer;

/* transfers.c: returns 0 once the transfer is on its receiver's disks. Waits. */
int transfer_send(struct trees *trees, Pb__Transfer *transfer);
int serve_transfers(void *context, struct rpc_call *call);

/* expiry.c: keeps the task in step with the inode, likewise. */
void expiry_note(struct op *op, const Pb__Inode *old, const Pb__Inode *new);

/* sweep.c: for an inode of one of this server's partitions. Waits. After 0, either the inode has no
 * name any more, or `stop` says why something stays. */
int sweep_inode(struct engine *engine, uint64_t ino, Pb__ExpiryStop *stop);

/* freeze.c: a partition's part in a round. */
round_step freeze_step;
/* Raises the partition's generation, and adds these snapshots from a backup. */
void freeze_restore(struct op *op, uint32_t generation, Pb__Snapshot *const *snapshots,
                    size_t count);

/* snapshots.c, at the catalog. */
int snapshots_take(struct trees *trees, Pb__Snapshot *snapshot); /* waits; sets its generation */
int snapshots_load(struct op *op, struct records *out);          /* the oldest first */
Pb__Snapshot *snapshots_find(const struct records *all, const Pb__Snapshot *wanted); /* if ready */
void snapshots_condemn(struct op *op, Pb__Snapshot *snapshot);
int snapshots_restore(struct op *op, Pb__Snapshot *const *snapshots, size_t count);

/* revert.c, at the catalog. Says whether a tree is being changed to this snapshot; 0 is any. */
int reverts_need(struct op *op, uint32_t generation, bool *needed);

/* closure.c: is the inode in a tree that is being reverted to a snapshot? */
bool trees_is_closed(struct op *op, const Pb__Inode *inode);
/* Returns 0 if the op may use the inode now, or else has it wait for the end of that. */
int trees_admit(struct op *op, const Pb__Inode *inode);
/* A partition's part in a round's CLOSE and OPEN. */
op_handler closure_step;

int schedules_load(struct op *op, struct records *out); /* at the catalog */
