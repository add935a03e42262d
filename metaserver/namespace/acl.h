/* acl.h: POSIX ACLs, kept as xattrs in Linux's format. The kernel enforces them; the server keeps
 * them and the mode in step, and hands default ones down. */
#pragma once
#include "metaserver/namespace/op.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

bool acl_is_valid(struct span acl);

/* The permission bits of a valid ACL, and whether they say all that it does. */
uint32_t acl_to_mode(struct span acl, bool *says_no_more);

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
