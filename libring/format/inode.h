/* inode.h: what an inode's record says about it. */
#pragma once

#include <stdbool.h>

#include "format/ids.h"
#include "format/inode.pb-c.h"

/* Is it in this tree, or in one within it? The root of a tree is in that tree. */
static inline bool inode_in_tree(const Pb__Inode *inode, uint64_t tree)
{
    for (size_t i = 0; i < inode->n_trees; i++)
        if (inode->trees[i] == tree)
            return true;
    return tree == ROOT_INO;
}

static inline bool inode_has_trees(const Pb__Inode *inode, const uint64_t *trees, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!inode_in_tree(inode, trees[i]))
            return false;
    return true;
}

static inline bool inode_has_just_trees(const Pb__Inode *inode, const uint64_t *trees, size_t count)
{
    return inode->n_trees == count && inode_has_trees(inode, trees, count);
}

/* Is it a directory with none in it, and so few entries that a move may look through them? */
static inline bool inode_may_be_leaf(const Pb__Inode *inode)
{
    return inode->nlink == 2 && inode->entry_count <= 4096;
}

/* How much of the range fallocate has set aside, written since or not. */
static inline uint64_t inode_reserved_within(const Pb__Inode *inode, uint64_t from, uint64_t to)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i + 1 < inode->n_reserved; i += 2) {
        uint64_t begin = MAX(from, inode->reserved[i]), end = MIN(to, inode->reserved[i + 1]);
        bytes += begin < end ? end - begin : 0;
    }
    return bytes;
}

static inline uint64_t inode_allocated_bytes(const Pb__Inode *inode)
{
    return inode->stored_bytes + inode->reserved_bytes;
}

/* What quotas count of it. A file that is removed while open counts only for what it gains. */
static inline int64_t inode_charged_bytes(const Pb__Inode *inode)
{
    uint64_t bytes = inode_allocated_bytes(inode);
    return (int64_t)(bytes - MIN(bytes, inode->excused_bytes));
}

static inline int64_t inode_charged_files(const Pb__Inode *inode)
{
    return inode->nlink || inode->draft;
}
