/* sample.h: every server's running counts at one moment. */
#pragma once
#include "cli/cli.h"
#include "client/admin/health.h"
#include "format/activity.h"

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
