/* A symbolic link keeps its target in its inode, which is born in its parent's partition. */
#include "metaserver/namespace/plan.h"

int symlink_check_target(struct span target)
{
    if (target.size > SYMLINK_BYTES_MAX)
        return -ENAMETOOLONG;
    if (!target.size)
        return -ENOENT;
    return memchr(target.data, 0, target.size) ? -EINVAL : 0;
}

int plan_symlink(struct plan *plan, const void *body)
{
    const Pb__CreateRequest *request = body;
    Pb__Inode *parent, *inode;
    int error = symlink_check_target(span_of_field(request->target));
    if (!error)
        error = create_begin(plan, request, &parent, &inode);
    if (error)
        return error;

    inode->mode |= ACCESSPERMS;
    inode->target = request->target;
    inode->size = request->target.len;
    return create_finish(plan, request, parent, inode, plan->op->partition);
}
