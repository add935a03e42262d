/* key.h: the parts of `rfs key`. A change of keys holds at a server only once that has the new map. */
#pragma once
#include "cli/cli.h"

/* Gives the router the newest map that a metaserver has, since the first may come from one that is behind. Returns 0, or says why not. */
int spread_catch_up(struct cli_cluster *cluster);

/* Waits a few seconds for each server that is up to have the router's map, and names the rest. */
void spread_await(struct cli_cluster *cluster);

/*
 * Finds the directory to limit a key to, on a mount of this cluster or else from the cluster's root, and makes it a
 * tree. *tree is 0 for the root, and *path, which the caller frees, starts there. Returns
 * EXIT_SUCCESS, or says why not.
 */
int subtree_prepare(struct cli_cluster *cluster, const char *given, uint64_t *tree, char **path);
