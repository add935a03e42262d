/* exposition.h: the whole cluster's metrics, in Prometheus's text format. */
#pragma once
#include "cli/cli.h"
#include "client/admin/health.h"

/* Asks the servers for their counts, and adds what `health` has found. Returns NULL if it is
 * interrupted. Waits. */
char *exposition_make(const struct cli_cluster *cluster, const struct health *health);
