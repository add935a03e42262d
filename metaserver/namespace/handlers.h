/* handlers.h: the ops that stay within one partition. */
#pragma once
#include "metaserver/namespace/op.h"

/* reads.c */
op_handler handle_lookup, handle_getattr, handle_list, handle_getxattrs, handle_dump;

/* attributes.c */
op_handler handle_setattr, handle_setxattr;
