/*
 * steps.h: the few changes of which every change of names is made, within one partition or across
 * several. The same code checks a step, applies it, and redoes it after a power cut.
 */
#pragma once
#include "metaserver/commit/commit.h"
#include "metaserver/namespace/namespace.h"
#include "metaserver/partition/inode.h"

void steps_register(struct engine *engine);

/* Gives an inode number of 0 if there is no such name. */
int entry_load(struct op *op, uint64_t directory, struct span name, Pb__Entry *out);

/* attributes.c: each is the step, and most of the handler, of its verb. */
int attributes_set(struct op *op, const Pb__SetAttrRequest *request, Pb__Inode **out);
int attributes_set_xattr(struct op *op, const Pb__SetXattrRequest *request, Pb__Inode **out);

/* The verbs that stay within one partition, and so need no plan: in reads.c and attributes.c. */
op_handler handle_lookup, handle_getattr, handle_list, handle_getxattrs, handle_dump;
op_handler handle_setattr, handle_setxattr;

static inline const struct namespace_hooks *namespace_hooks(const struct engine *engine)
{
    return engine->floors[FLOOR_NAMESPACE];
}
