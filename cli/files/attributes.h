/* attributes.h: what a copy keeps besides content: owner, xattrs and ACLs, mode and times. */
#pragma once
#include "cli/files/inode.h"

struct original {
    int fd; /* may be O_PATH, as may the copy's */
    struct stat status;
    bool with_copies; /* its number of copies too, if both are on RFS */
};

/* Have the two the same attributes, leaving aside atime and what the caller could not set? */
bool attributes_equal(const struct original *original, int fd);

/*
 * Sets those that differ, and removes xattrs that the original lacks. An owner, a group or a
 * privileged xattr that the caller may not set is left out, and with the first two the set-id bit.
 * It does what it can, and returns the first error, with *doing for walk_fail(); but -EOPNOTSUPP,
 * from a filesystem without such xattrs, only if there is no other.
 */
int attributes_copy(const struct original *original, int fd, const char **doing);

/* Makes a directory a tree, for quotas and snapshots, if the original is one and the caller may. */
int attributes_copy_tree(int original, int fd);
