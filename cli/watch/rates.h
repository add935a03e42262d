/* rates.h: what the cluster did between two samples, as `rfs top` and `rfs web` show it. */
#pragma once
#include "cli/output/json.h"
#include "cli/watch/paths.h"
#include "cli/watch/sample.h"

/* One method, server, directory or client. */
struct rate {
    char *name;
    char *host; /* of a client, or NULL */
    double calls_per_second;
    bool silent; /* a server that gave no figures */

    /* For methods and servers. */
    uint64_t buckets[LATENCY_BUCKETS];
    uint64_t calls, took_ns, failures, under_way;
};

struct rates {
    double seconds;
    struct rate total;
    double read_per_second, written_per_second, repaired_per_second; /* bytes */
    /* Of struct rate, the busiest first; but the servers are by name. */
    GPtrArray *methods, *servers, *directories, *clients;
};

/* Keeps up to `rows` directories and clients. Waits, for their paths. */
void rates_between(const struct cli_cluster *cluster, const struct sample *before,
                   const struct sample *after, struct paths *paths, size_t rows,
                   struct rates *rates);
void rates_clear(struct rates *rates);

/* The time within which that part of the calls (0.99) was answered, estimated from the buckets. */
double rate_quantile_seconds(const struct rate *rate, double part);

cJSON *rates_json(const struct rates *rates);
