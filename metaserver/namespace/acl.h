/* acl.h: POSIX ACLs, kept as xattrs in Linux's format. The kernel enforces them; the server keeps
 * them and the mode in step, and hands default ones down. */
#pragma once
#include "format/acl.h"
#include "metaserver/partition/op.h"

/* A copy of a valid ACL, the op's, that gives these permission bits. */
struct span acl_with_mode(struct op *op, struct span acl, uint32_t mode);

/* Limits a new inode's mode by the directory's default ACL, or else by the umask, and gives the
 * xattrs that it starts with, if any. */
int acl_inherit(struct op *op, const Pb__Inode *directory, uint32_t umask, Pb__Inode *inode,
                Pb__Xattrs **out);

/* NULL if there is none of this name. */
Pb__Xattr *xattr_find(const Pb__Xattrs *xattrs, struct span name);

/* Adds one to a list of the op's. */
void xattr_add(struct op *op, Pb__Xattrs *xattrs, struct span name, struct span value);
