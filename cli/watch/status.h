/* status.h: the two forms in which `rfs status` prints. */
#pragma once
#include "cli/cli.h"
#include "cli/output/json.h"
#include "client/admin/health.h"

/* `keys` has a count for each of the map's metaservers, or is NULL. */
void status_print_text(const struct health *health, const uint64_t *keys, bool verbose);
cJSON *status_json(const struct health *health, const uint64_t *keys);

/* The map's servers by name, "meta-2" before "meta-10". The caller frees the array. */
GPtrArray *metaservers_by_name(const struct map *map);
GPtrArray *chunkservers_by_name(const struct map *map);
