/* mirror.h: makes one directory equal to another, as `rfs cp -r --mirror` does. */
#pragma once
#include "cli/files/progress.h"

/*
 * Removes from `to` what `from` lacks, and makes anew what differs in kind, content or links. `to`
 * itself, which is made if it is missing, and the files that are equal stay the inodes that they
 * are. A tree within `from` becomes a tree. `from` may be in `to`/.snapshots.
 *
 * Says on standard error what it cannot do, goes on, and returns EXIT_SUCCESS or EXIT_FAILURE. It
 * may be killed and called again.
 */
int mirror_tree_with(const char *from, const char *to, unsigned jobs, struct progress *progress);
