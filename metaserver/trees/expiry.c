/*
 * Removes what has outlived its time. The inode is marked first, on disk, after which it cannot be
 * renewed. Then sweep.c removes it. If something stays, the inode keeps the reason.
 */
#include "metaserver/trees/state.h"
#include "ring/restore.h"

#define PERIOD_NS SECONDS(1)
#define LIFE_SEC_MAX ((uint64_t)100 * 366 * 86400)

/* Nothing in the partition expires sooner. */
static int64_t *quiet_until_sec(struct term *term)
{
    return term_state(term, FLOOR_TREES);
}

static int64_t seconds_now(struct env *env)
{
    return env_wall(env) / (int64_t)SECONDS(1);
}

static int64_t expiry_of(const Pb__Inode *inode)
{
    return inode && inode->nlink ? inode->expires_sec : 0;
}

void expiry_note(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    if (expiry_of(old) == expiry_of(new))
        return;
    if (expiry_of(old))
        task_remove(op, STORED_EXPIRE, (uint64_t)old->expires_sec, old->ino);
    if (expiry_of(new)) {
        task_store(op, STORED_EXPIRE, (uint64_t) new->expires_sec, new->ino, NULL);
        *quiet_until_sec(op_term(op)) = 0; /* which only costs a look */
    }
}

static bool is_too_large(const Pb__Expirer *expirer)
{
    const Pb__Powers *powers = expirer->powers;
    return expirer->n_groups > EXPIRER_IDS_MAX ||
           (powers && MAX(powers->n_uids, powers->n_gids) > EXPIRER_IDS_MAX);
}

/* The user and the group are the route's, and the limits of the caller's key stay with them. */
static Pb__Expirer *expirer_of(struct op *op, const Pb__Expirer *given)
{
    static const Pb__Powers none = PB__POWERS__INIT;
    Pb__Expirer *expirer = op_new_message(op, &pb__expirer__descriptor);
    const Pb__NamedKey *key = map_key(router_map(op->engine->router), op->call->key);
    expirer->uid = op->route->uid;
    expirer->gid = op->route->gid;
    expirer->tree = key ? key->tree : 0;
    if (!given)
        return expirer;

    bool squashes = key && key->squash_root;
    expirer->reach = given->reach;
    expirer->groups = op_alloc(op, (given->n_groups + 1) * sizeof *expirer->groups);
    for (size_t i = 0; i < given->n_groups; i++)
        if (given->groups[i] || !squashes)
            expirer->groups[expirer->n_groups++] = given->groups[i];
    if (!squashes && given->powers) {
        Pb__Powers *powers = expirer->powers = op_alloc(op, sizeof *powers);
        *powers = *given->powers;
        powers->base = none.base; /* without fields that we do not know */
    } else if (expirer->uid) {
        expirer->powers = (Pb__Powers *)&none;
    }
    return expirer;
}

static int handle_expire(struct op *op, const void *body)
{
    const Pb__ExpireRequest *request = body;
    if (request->after_sec > LIFE_SEC_MAX || request->ino == ROOT_INO)
        return -EINVAL;
    if (request->expirer && is_too_large(request->expirer))
        return -E2BIG;
    Pb__Inode *inode;
    int error = inode_load(op, request->ino, &inode);
    if (error || !inode->nlink || inode->expiring)
        return error ? error : -ENOENT;
    int64_t begun_sec = op->time_ns / (int64_t)SECONDS(1) + 1;
    inode->expires_sec = request->after_sec ? begun_sec + (int64_t)request->after_sec : 0;
    inode->expires_by = op->route->uid;
    inode->expirer = request->after_sec ? expirer_of(op, request->expirer) : NULL;
    inode->expiry_stop = NULL;
    inode_touch(op, inode, INODE_CTIME);
    inode_save(op, inode);
    op_need_disk(op); /* a power cut must not bring an earlier time back */
    return 0;
}

/* ---- Removing ---- */

struct due {
    uint64_t ino; /* 0 if none is due */
    bool any;
    Pb__ExpiryStop stop;
};

static int mark_first_due(struct op *op, const void *argument)
{
    struct due *due = (void *)argument;
    struct records first;
    int error = records_load(op, key_task(STORED_EXPIRE, 0, 0), key_task(STORED_EXPIRE + 1, 0, 0),
                             &pb__empty__descriptor, 1, &first);
    *due = (struct due){.any = first.count > 0, .stop = PB__EXPIRY_STOP__INIT};
    if (error || !due->any)
        return error;
    if (content_allow_upkeep(op) != 0 || map_holds_deletions(router_map(op->engine->router)))
        return 0;
    Pb__Inode *inode;
    error = inode_load(op, first.at[0].number, &inode);
    if (error)
        return error;
    if (!inode->expiring && inode->expires_sec > seconds_now(op->engine->env)) {
        *quiet_until_sec(op_term(op)) = inode->expires_sec;
        return 0;
    }
    if (inode->draft && !inode->entry_count) { /* a hidden directory, which has no name to lose */
        inode->nlink = 0;
        inode->orphaned = op_generation(op);
        inode_save(op, inode);
        return 0;
    }
    due->ino = inode->ino;
    op_need_disk(op);
    if (!inode->expiring) {
        inode->expiring = true;
        inode_save(op, inode);
    }
    return 0;
}

static int give_up(struct op *op, const void *argument)
{
    struct due *due = (void *)argument;
    Pb__Inode *inode;
    int error = inode_load(op, due->ino, &inode);
    if (error)
        return error;
    due->stop.at_sec = seconds_now(op->engine->env);
    inode->expiry_stop = &due->stop;
    inode->expirer = NULL;
    inode->expiring = false;
    inode->expires_sec = 0;
    inode_save(op, inode);
    return 0;
}

static int expire_due(void *context, uint32_t partition)
{
    struct trees *trees = context;
    if (seconds_now(trees->env) < *quiet_until_sec(term_of(trees->engine, partition)))
        return TASK_AGAIN;
    for (;;) {
        struct due due;
        int error = op_run(trees->engine, partition, mark_first_due, &due);
        if (!error && !due.ino)
            return due.any ? TASK_AGAIN : 0;
        if (!error)
            error = sweep_inode(trees->engine, due.ino, &due.stop);
        if (!error && (due.stop.for_rights || due.stop.for_snapshots)) {
            log_warning(trees->env, "part of the expired inode %" G_GUINT64_FORMAT " stays: %s",
                        due.ino,
                        due.stop.for_rights ? "whoever set the expiry may not remove it"
                                            : "a tree in it has snapshots");
            error = op_run(trees->engine, partition, give_up, &due);
        }
        if (error)
            return error;
    }
}

void expiry_start(struct trees *trees)
{
    task_create_stored(trees->engine, STORED_EXPIRE,
                       &(struct task_spec){expire_due, trees, PERIOD_NS});
    trees->engine->term_states[FLOOR_TREES].size = sizeof(int64_t);
    op_serve(trees->engine, &method_expire, handle_expire);
}
