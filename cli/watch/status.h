/* status.h: the forms in which the cluster's health is shown. */
#pragma once
#include "cli/cli.h"
#include "cli/output/json.h"
#include "client/admin/health.h"

/* `keys` has a count for each of the map's metaservers, or is NULL. */
void status_print_text(const struct health *health, const uint64_t *keys, bool verbose);
cJSON *status_json(const struct health *health, const uint64_t *keys);

/* The whole cluster's metrics, in Prometheus's text format: asks the servers for their counts, and
 * adds what `health` has found. Returns NULL if it is interrupted. Waits. */
char *exposition_make(const struct cli_cluster *cluster, const struct health *health);

/* The map's servers by name, "meta-2" before "meta-10". The caller frees the array. */
GPtrArray *metaservers_by_name(const struct map *map);
GPtrArray *chunkservers_by_name(const struct map *map);
