/* A file, a device, a FIFO or a socket is born in its parent's partition, so create is one batch.
 */
#include "metaserver/namespace/acl.h"
#include "metaserver/namespace/plan.h"

/* Of an inode that another partition is to make, until that has picked the real one. */
#define STAND_IN_COUNTER ((UINT64_C(1) << 48) - 1)

/* A draft has no parent, only an inode to be like. */
static int load_pattern(struct op *op, const Pb__CreateRequest *request, Pb__Inode **out)
{
    int error = inode_load(op, request->directory, out);
    if (!error && !S_ISDIR((*out)->mode) && !S_ISREG(request->mode))
        error = -ENOTDIR;
    if (!error && request->name.len > NAME_BYTES_MAX)
        error = -ENAMETOOLONG;
    return !error && replication_short_of_space(op->engine->replication) ? -ENOSPC : error;
}

int create_begin(struct plan *plan, const Pb__CreateRequest *request, Pb__Inode **out_parent,
                 Pb__Inode **out_inode)
{
    struct op *op = plan->op;
    int error = request->draft ? load_pattern(op, request, out_parent)
                               : plan_load_parent(plan, request->directory,
                                                  span_of_field(request->name), out_parent);
    if (error)
        return error;

    const Pb__Inode *parent = *out_parent;
    Pb__Inode *inode = *out_inode = op_new_message(op, &pb__inode__descriptor);
    inode->mode = request->mode & (S_IFMT | ALLPERMS);
    inode->uid = op->route->uid;
    inode->gid = parent->mode & S_ISGID ? parent->gid : op->route->gid;
    inode->nlink = 1;
    inode->parent = parent->ino;
    inode->name = request->name;
    inode->tree = parent->tree;
    inode->trees = parent->trees;
    inode->n_trees = parent->n_trees;
    inode->copies = parent->copies;
    inode->lazy = parent->lazy;
    inode_touch(op, inode, INODE_ATIME | INODE_MTIME | INODE_CTIME);
    return 0;
}

/* Its partition cannot refuse then, so it is left to prepare whenever it may have reason to. */
static int hand_over(struct plan *plan, Pb__MakeStep *make, uint32_t partition)
{
    struct op *op = plan->op;
    if (!commit_may_hand_over(plan->commit, op, partition) ||
        !namespace_hooks(op->engine)->has_ample_room(op, make->inode))
        return 0;
    int error = op_new_handed_ino(op, partition, &make->inode->ino);
    plan->handed = error ? NULL : make;
    return error == -ENOSPC ? 0 : error;
}

int create_finish(struct plan *plan, const Pb__CreateRequest *request, const Pb__Inode *parent,
                  Pb__Inode *inode, uint32_t partition)
{
    struct op *op = plan->op;
    Pb__MakeStep *make = plan_step(plan, PB__STEP__KIND_MAKE)->make =
        op_new_message(op, &pb__make_step__descriptor);
    make->inode = inode;
    inode->ino = id_make(partition, STAND_IN_COUNTER);
    int error =
        S_ISLNK(inode->mode) ? 0 : acl_inherit(op, parent, request->umask, inode, &make->xattrs);
    if (!error && partition == op->partition)
        error = op_new_ino(op, &inode->ino);
    else if (!error && !request->draft)
        error = hand_over(plan, make, partition);

    if (request->draft) {
        inode->draft = !request->yank || !S_ISREG(inode->mode);
        inode->nlink *= inode->draft;
        inode->parent = inode->name.len = 0;
    } else {
        plan_set_entry(plan, parent->ino, span_of_field(request->name), NO_ENTRY,
                       entry_of(inode->ino, inode->mode & S_IFMT));
    }
    return error;
}

int plan_create(struct plan *plan, const void *body)
{
    const Pb__CreateRequest *request = body;
    uint32_t mode = request->mode;
    bool is_device = S_ISCHR(mode) || S_ISBLK(mode);
    if (!S_ISREG(mode) && !is_device && !S_ISFIFO(mode) && !S_ISSOCK(mode))
        return -EINVAL;
    Pb__Inode *parent, *inode;
    int error = create_begin(plan, request, &parent, &inode);
    if (error)
        return error;

    inode->rdev = is_device ? request->rdev : 0;
    return create_finish(plan, request, parent, inode, plan->op->partition);
}
