/*
 * A directory lives in the partition that the hash of its path names, and its entry lives with its
 * parent. So mkdir nearly always changes two partitions. The parent's decides, and hands the making
 * of the inode over to the other.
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
