/* spread.h: a change of keys holds at a server only once that has the new map. */
#pragma once
#include "cli/cli.h"
#include "client/admin/admin.h"

/* Gives the router the newest map that a metaserver has. Returns 0, or says why not. */
int spread_catch_up(struct cli_cluster *cluster);

/* Waits a few seconds for each server that is up to have the router's map, and names the rest. */
void spread_await(struct cli_cluster *cluster);
