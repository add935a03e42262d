/* namespace.h: serves the methods on names and attributes (format/namespace.h). */
#pragma once
#include "format/namespace.h"
#include "metaserver/partition/op.h"

/* What it needs of the trees above it. */
struct namespace_hooks {
    /* Adds the inode, which the caller then saves, to these trees. */
    void (*join)(struct op *op, Pb__Inode *inode, const uint64_t *trees, size_t count);
    /* Has the inode and those above it join their trees now, if they are still to do so. Waits. */
    int (*catch_up)(struct engine *engine, uint64_t ino);
    /* A directory gains or loses subdirectories. */
    int (*count_directories)(struct op *op, uint64_t directory, int64_t change);
    /* Is it sure that no quota and no full disk is against this new inode, wherever it is made? */
    bool (*has_ample_room)(struct op *op, const Pb__Inode *inode);
};

void namespace_start(struct engine *engine, const struct namespace_hooks *hooks);

/* -EINVAL or -ENAMETOOLONG for what cannot be an entry's name. */
int name_check(struct span name);

/* For struct commit_hooks. */
void namespace_make_root(struct op *op);
int namespace_redo_late(struct op *op, const Pb__Transaction *transaction, GPtrArray *amends);
