/* rates.h: what the cluster did between two samples, as `rfs top` and `rfs web` show it. */
#pragma once
#include "cli/watch/status.h"
#include "format/inode.pb-c.h"

struct paths;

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

/* ---- paths.c ---- */

struct paths *paths_create(const struct cli_cluster *cluster);
void paths_destroy(struct paths *paths);

/* The path of the inode if it is a directory, or else of the directory that it is in. It starts
 * with "(inode N)" where it cannot be followed up by the deadline. NULL for an inode that is gone.
 * Waits. */
char *paths_find_directory(struct paths *paths, uint64_t ino, uint64_t deadline_ns);
