/* subtree.h: the directory to which a key is to be limited. */
#pragma once
#include "cli/cli.h"

/*
 * Finds the directory, on a mount of this cluster or else from the cluster's root, and makes it a
 * tree. *tree is 0 for the root, and *path, which the caller frees, starts there. Returns
 * EXIT_SUCCESS, or says why not.
 */
int subtree_prepare(struct cli_cluster *cluster, const char *given, uint64_t *tree, char **path);
