/*
 * plan.h: a change of names, as a list of steps (steps.c) that happen all or not at all.
 *
 * Each verb has a planner, which says what the steps are. If they are all in its partition, they
 * are one batch. Otherwise that partition coordinates a transaction (commit/).
 */
#pragma once
#include <sys/stat.h>

#include "metaserver/commit/coordinator.h"
#include "metaserver/namespace/namespace.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/records.h"

/* What a planner has looked up in other partitions. Only steps make it certain. */
struct lookups {
    struct engine *engine;
    const void *request;
    unsigned mismatches; /* so far; each empties `learnt` */
    void *learnt;
    GDestroyNotify forget;
};

struct plan {
    struct op *op;
    const struct commit *commit;
    struct lookups *lookups; /* outlives the run */
    GPtrArray *steps;        /* each Pb__Step is the op's */

    /* With `check_only`, nothing changes, and `verdict` is the result once the steps have held. */
    bool check_only;
    int verdict;
    int mismatch_result;  /* what -ERR_MISMATCH means, or 0 to look up and plan again */
    uint64_t joining[2];  /* -EXDEV is the result only once these have joined their trees */
    Pb__MakeStep *handed; /* the one step in another partition, if that needs no prepare */
    bool durable;         /* as in struct proposal; there is no reply */
    bool needs_disk;      /* as in struct proposal */
};

/* Runs as an op's handler does. While its inodes are locked it must make the same plan each time.
 */
typedef int planner(struct plan *plan, const void *request);

/* change.c: answers the call by carrying out the planner's plan. */
int change_answer(struct engine *engine, struct rpc_call *call, planner *make_plan);

/* Each is in the file of its verb, rmdir with unlink. plan_create() makes what has no verb of its
 * own. */
planner plan_create, plan_mkdir, plan_symlink, plan_link, plan_unlink, plan_rmdir, plan_rename;
planner plan_transact, plan_amend;

/* ---- For planners ---- */

/* Each adds a step. Names must last as long as the run. The reply lists the entries in order. */
Pb__Step *plan_step(struct plan *plan, Pb__Step__KindCase kind);
Pb__SetEntryStep *plan_set_entry(struct plan *plan, uint64_t directory, struct span name,
                                 Pb__Entry old, Pb__Entry new);
Pb__RelinkStep *plan_relink(struct plan *plan, uint64_t ino);
void plan_pin(struct plan *plan, uint64_t ino, uint64_t parent);

/* Loads a directory that is to get the name: -EEXIST if that is taken. */
int plan_load_parent(struct plan *plan, uint64_t ino, struct span name, Pb__Inode **out);

/* create.c. The first makes a new inode as far as all types agree. The second has it stored in the
 * partition, and named. */
int create_begin(struct plan *plan, const Pb__CreateRequest *request, Pb__Inode **out_parent,
                 Pb__Inode **out_inode);
int create_finish(struct plan *plan, const Pb__CreateRequest *request, const Pb__Inode *parent,
                  Pb__Inode *inode, uint32_t partition);

static inline Pb__Entry entry_of(uint64_t ino, uint32_t type)
{
    Pb__Entry entry = PB__ENTRY__INIT;
    entry.ino = ino;
    entry.type = ino ? type : 0;
    return entry;
}

#define NO_ENTRY entry_of(0, 0)

/* ---- steps.c ---- */

void steps_register(struct engine *engine);

/* The mark (marks.h) that the inode exists, and of its names; but of no other attribute. */
uint64_t mark_of_links(uint64_t ino);

/* The record that the step leaves. It is the op's. */
Pb__Inode *step_made_inode(struct op *op, const Pb__MakeStep *step);

/* Gives an inode number of 0 if there is no such name. */
int entry_load(struct op *op, uint64_t directory, struct span name, Pb__Entry *out);

/* attributes.c: each is the step, and most of the handler, of its verb. */
int attributes_set(struct op *op, const Pb__SetAttrRequest *request, Pb__Inode **out);
int attributes_set_xattr(struct op *op, const Pb__SetXattrRequest *request, Pb__Inode **out);

/* The verbs that stay within one partition, and so need no plan: in reads.c and attributes.c. */
op_handler handle_lookup, handle_getattr, handle_list, handle_getxattrs, handle_dump;
op_handler handle_setattr, handle_setxattr;
op_handler handle_lot, handle_fill; /* fill.c */

int symlink_check_target(struct span target);

static inline const struct namespace_hooks *namespace_hooks(const struct engine *engine)
{
    return engine->floors[FLOOR_NAMESPACE];
}
