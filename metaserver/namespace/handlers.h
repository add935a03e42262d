/* handlers.h: the ops that stay within one partition. */
#pragma once
#include "format/namespace.h"
#include "metaserver/partition/op.h"

/* reads.c */
op_handler handle_lookup, handle_getattr, handle_list, handle_getxattrs, handle_dump;

/* attributes.c */
op_handler handle_setattr, handle_setxattr;
/* The same changes as steps, without a reply. */
int attributes_set(struct op *op, const Pb__SetAttrRequest *request, Pb__Inode **out);
int attributes_set_xattr(struct op *op, const Pb__SetXattrRequest *request, Pb__Inode **out);
