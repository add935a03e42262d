/*
 * change.h: a change of names, as a list of steps that happen all or not at all.
 *
 * A planner says what the steps are. If they are all in its partition, they are one batch.
 * Otherwise that partition coordinates a transaction: it locks its own inodes, has the others
 * prepare, and commits with a batch of its own, which is the decision.
 */
#pragma once
#include "metaserver/namespace/step.h"

struct plan {
    struct op *op;
    GPtrArray *steps; /* each Pb__Step is the op's */

    /* With `check_only`, nothing changes, and `verdict` is the result once the steps have held. */
    bool check_only;
    int verdict;
    int mismatch_result; /* what -ERR_MISMATCH means, or 0 to survey and plan again */
    uint64_t joining[2]; /* -EXDEV is the result only once these have joined their trees */
    bool durable;        /* see Pb__Transaction; there is no reply */
    bool needs_disk;     /* nobody may see the change before it is on disk */
};

/* What a planner has learnt from other partitions. Only steps make it certain. */
struct survey {
    struct engine *engine;
    const void *request;
    unsigned mismatches; /* so far; each empties `learnt` */
    void *learnt;
    GDestroyNotify forget;
};

/* Calls the inode's partition, and waits. `out` gets the reply's body, to be freed, or NULL. */
int survey_ask(struct survey *survey, const struct rpc_method *method, uint64_t ino,
               const void *question, void *out);

/* Runs as an op's handler does. While its inodes are locked it must make the same plan each time.
 */
typedef int planner(struct plan *plan, const void *request, struct survey *survey);

void change_serve(struct engine *engine, const struct rpc_method *method, planner *make_plan);

/* Each adds a step. Names must last as long as the run. The reply lists the entries in order. */
Pb__Step *plan_step(struct plan *plan, Pb__Step__KindCase kind);
Pb__SetEntryStep *plan_set_entry(struct plan *plan, uint64_t directory, struct span name,
                                 Pb__Entry old, Pb__Entry new);
Pb__RelinkStep *plan_relink(struct plan *plan, uint64_t ino);
void plan_pin(struct plan *plan, uint64_t ino, uint64_t parent);

/* Gives the inode its number: at once in the op's partition, and elsewhere a stand-in that is put
 * right in the plan's entries later. */
int plan_make(struct plan *plan, uint32_t partition, Pb__Inode *inode, Pb__Xattrs *xattrs);

static inline Pb__Entry entry_of(uint64_t ino, uint32_t type)
{
    Pb__Entry entry = PB__ENTRY__INIT;
    entry.ino = ino;
    entry.type = ino ? type : 0;
    return entry;
}

#define NO_ENTRY entry_of(0, 0)

/* The planners. */
planner plan_create, plan_link, plan_remove, plan_rename, plan_transact;
