#include "metaserver/trees/state.h"

#define PRUNE_PERIOD_NS MILLISECONDS(200)

static int admit_inode(struct op *op, const Pb__Inode *inode)
{
    int error = trees_admit(op, inode);
    return error || !op->route->snapshot ? error : history_check_inode(op, inode);
}

static int count_inode(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    if (new &&new->nlink && trees_is_closed(op, new))
        op->past_quotas = true; /* see revert.c */
    int error = room_count(op, old, new);
    expiry_note(op, old, new);
    return error ? error : totals_count(op, old, new);
}

void trees_start(struct engine *engine)
{
    struct trees *trees = engine->floors[FLOOR_TREES] = engine_alloc(engine, sizeof *trees);
    *trees = (struct trees){.engine = engine, .env = engine->env};
    engine->hooks.inodes.admit = admit_inode;
    engine->hooks.inodes.count = count_inode;
    join_start(trees);
    totals_start(trees);
    task_create_stored(engine, STORED_PRUNE,
                       &(struct task_spec){prune_preimages, trees, PRUNE_PERIOD_NS});
    expiry_start(trees);
    snapshots_start(trees);
    schedules_start(trees);
    round_serve(room_of(engine), freeze_step);
    op_serve(engine, &method_load, handle_load);
    reverts_start(trees);
}
