/* acl.h: what a new inode takes from its directory's ACL. */
#pragma once
#include "format/xattrs.h"
#include "metaserver/partition/op.h"

/* Applies the directory's default ACL, or else the umask, to a new inode's mode. */
int acl_inherit(struct op *op, const Pb__Inode *directory, uint32_t umask, Pb__Inode *inode,
                Pb__Xattrs **out);
