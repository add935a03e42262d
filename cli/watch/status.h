/* status.h: the forms in which the cluster's health is shown. */
#pragma once
#include "cli/cli.h"
#include "client/admin/health.h"
#include "format/activity.h"

/* `keys` has a count for each of the map's metaservers, or is NULL. */
void status_print_text(const struct health *health, const uint64_t *keys, bool verbose);
cJSON *status_json(const struct health *health, const uint64_t *keys);

/* The whole cluster's metrics, in Prometheus's text format: asks the servers for their counts, and
 * adds what `health` has found. Returns NULL if it is interrupted. Waits. */
char *exposition_make(const struct cli_cluster *cluster, const struct health *health);

/* The map's servers by name, "meta-2" before "meta-10". The caller frees the array. */
GPtrArray *metaservers_by_name(const struct map *map);
GPtrArray *chunkservers_by_name(const struct map *map);

/* ---- sample.c ---- */

struct sampled_server {
    uint64_t id;
    const char *name, *address;
    bool is_metaserver;
    const Pb__Activity *activity; /* NULL if it gave none */
};

struct sample {
    uint64_t taken_ns;
    struct map *map;
    GArray *inquiries;
    GArray *servers; /* of struct sampled_server: the metaservers by name, then the chunkservers */
};

/* Asks the servers that the map has as up. Returns 0 or a
 * wait's error. Clear the sample whatever the result. */
int sample_take(const struct cli_cluster *cluster, struct map *map, bool with_subjects,
                struct sample *sample);
void sample_clear(struct sample *sample);
