#include "metaserver/namespace/acl.h"

#include <sys/stat.h>

#include "metaserver/partition/inode.h"

struct span acl_with_mode(struct op *op, struct span acl, uint32_t mode)
{
    uint8_t *copy = memcpy(op_alloc(op, acl.size), acl.data, acl.size);
    acl_set_mode(copy, acl.size, mode);
    return span_of(copy, acl.size);
}

Pb__Xattr *xattr_find(const Pb__Xattrs *xattrs, struct span name)
{
    for (size_t i = 0; i < xattrs->n_items; i++)
        if (span_equal(span_of_field(xattrs->items[i]->name), name))
            return xattrs->items[i];
    return NULL;
}

void xattr_add(struct op *op, Pb__Xattrs *xattrs, struct span name, struct span value)
{
    Pb__Xattr **items = op_alloc(op, (xattrs->n_items + 1) * sizeof(Pb__Xattr *));
    for (size_t i = 0; i < xattrs->n_items; i++)
        items[i] = xattrs->items[i];
    Pb__Xattr *added = items[xattrs->n_items++] = op_new_message(op, &pb__xattr__descriptor);
    added->name = field_of_span(name);
    added->value = field_of_span(value);
    xattrs->items = items;
}

int acl_inherit(struct op *op, const Pb__Inode *directory, uint32_t umask, Pb__Inode *inode,
                Pb__Xattrs **out)
{
    Pb__Xattrs *above;
    int error = inode_load_xattrs(op, directory, &above);
    if (error)
        return error;
    const Pb__Xattr *handed_down = xattr_find(above, span_of_text(ACL_DEFAULT_NAME));
    if (!handed_down) {
        inode->mode &= ~(umask & ACCESSPERMS);
        return 0;
    }

    struct span acl = span_of_field(handed_down->value);
    bool says_no_more;
    inode->mode &= acl_to_mode(acl, &says_no_more) | ~(uint32_t)ACCESSPERMS;
    *out = op_new_message(op, &pb__xattrs__descriptor);
    if (!says_no_more)
        xattr_add(op, *out, span_of_text(ACL_ACCESS_NAME), acl_with_mode(op, acl, inode->mode));
    if (S_ISDIR(inode->mode))
        xattr_add(op, *out, span_of_text(ACL_DEFAULT_NAME), acl);
    return 0;
}
