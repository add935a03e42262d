#include "metaserver/namespace/acl.h"

#include "metaserver/partition/inode.h"

int acl_inherit(struct op *op, const Pb__Inode *directory, uint32_t umask, Pb__Inode *inode,
                Pb__Xattrs **out)
{
    Pb__Xattrs *above, *xattrs = op_new_message(op, &pb__xattrs__descriptor);
    int error = inode_load_xattrs(op, directory, &above);
    if (error)
        return error;
    xattrs_inherit(xattrs, &inode->mode, above, umask, op_arena(op));
    *out = xattrs->n_items ? xattrs : NULL;
    return 0;
}
