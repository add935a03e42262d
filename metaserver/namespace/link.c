/* The plan for a hard link, made at the new name's partition. The file stays where it was born. */
#include "metaserver/namespace/plan.h"

static int look_up_type(void *argument)
{
    struct lookups *lookups = argument;
    autofree_message(Pb__Inode) inode = NULL;
    int error =
        remote_get_inode(lookups->engine, ((const Pb__LinkRequest *)lookups->request)->ino, &inode);
    if (error && error != -ESTALE && error != -EIO && error != -EPROTO)
        return error;

    int *type = lookups->learnt = g_new(int, 1);
    lookups->forget = g_free;
    *type = error ? error : (int)(inode->mode & S_IFMT);
    return 0;
}

/* Returns the S_IFMT bits. */
static int find_type(struct op *op, uint64_t ino, struct lookups *lookups)
{
    if (id_partition(ino) != op->partition)
        return lookups->learnt ? *(int *)lookups->learnt : op_wait_for(op, look_up_type, lookups);
    Pb__Inode *inode;
    return inode_load(op, ino, &inode) ?: (int)(inode->mode & S_IFMT);
}

int plan_link(struct plan *plan, const void *body)
{
    const Pb__LinkRequest *request = body;
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    int error = plan_load_parent(plan, request->directory, name, &directory);
    int type = error ?: (int)(request->type & S_IFMT) ?: find_type(plan->op, request->ino, plan->lookups);
    if (type < 0)
        return type;

    Pb__RelinkStep *relink = plan_relink(plan, request->ino);
    relink->type = type;
    relink->new_directory = request->directory;
    relink->new_name = request->name;
    relink->trees = directory->trees;
    relink->n_trees = directory->n_trees;
    plan->joining[0] = request->directory;
    plan->joining[1] = request->ino;
    plan_set_entry(plan, request->directory, name, NO_ENTRY, entry_of(request->ino, type));
    return 0;
}
