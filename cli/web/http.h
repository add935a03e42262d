/* http.h: answers GET requests, on the command's own loop. libmicrohttpd speaks the protocol. */
#pragma once
#include "cli/web/gate.h"

struct http_request;

struct http_reply {
    unsigned status;
    const char *type;
    GBytes *body; /* is taken over */
};

/* Runs in a fiber of its own, which is interrupted when the server stops. */
typedef struct http_reply http_handler(const struct cli_cluster *cluster,
                                       const struct http_request *request);

struct http_route {
    const char *path; /* NULL ends a list */
    http_handler *handler;
    bool is_public;   /* it says nothing of the cluster */
    uint64_t keep_ns; /* if not 0, one reply does for all who ask within this time, and the handler
                         never runs twice at once */
    const char *type; /* with no handler, of the `file` that is served */
    struct span file;
};

/* Prints the address of the first route, and serves until the fiber is interrupted. Returns an exit
 * status. */
int http_serve(struct cli_cluster *cluster, struct gate *gate, const struct http_route *routes,
               void *context);

void *http_context(const struct http_request *request); /* that http_serve() was given */

/* A value from the query, decoded; empty if it is not there. */
struct span http_argument(const struct http_request *request, const char *name);

struct http_reply http_json(const cJSON *root);
struct http_reply http_error(unsigned status, const char *sentence);

/* ---- The pages that have files of their own ---- */

/* Describes what the argument `path` names, with a page of its entries or ranges: the first, or the
 * one whose `next` is given as `from`. It takes no lease and reads no content. */
http_handler explorer_reply;

#define METRICS_KEEP_NS MILLISECONDS(1) /* only those who ask at the same time share a reply */

/* What Prometheus scrapes. */
http_handler metrics_reply;
