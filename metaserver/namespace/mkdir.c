/*
 * A directory lives in the partition that the hash of its path names, and its entry lives with its
 * parent. So mkdir is nearly always a transaction of two partitions, which the parent's
 * coordinates.
 */
#include "metaserver/namespace/plan.h"

int plan_mkdir(struct plan *plan, const void *body)
{
    const Pb__CreateRequest *request = body;
    Pb__Inode *parent, *inode;
    int error = create_begin(plan, request, &parent, &inode);
    if (error)
        return error;

    inode->mode |= parent->mode & S_ISGID;
    inode->nlink = 2;
    inode->path_hash = path_hash_extend(parent->path_hash, span_of_field(request->name));
    size_t partitions = router_map(plan->op->engine->router)->pb->n_partitions;
    return create_finish(plan, request, parent, inode,
                         path_hash_partition(inode->path_hash, partitions));
}
