/* http.h: answers GET requests, on the command's own loop. libmicrohttpd speaks the protocol. */
#pragma once
#include "cli/output/json.h"
#include "cli/web/gate.h"

struct http_request;

struct http_reply {
    unsigned status;
    const char *type;
    GBytes *body; /* is taken over */
};

/* Runs in a fiber of its own, which is interrupted when the server stops. */
typedef struct http_reply http_handler(void *context, const struct http_request *request);

struct http_route {
    const char *path; /* NULL ends a list */
    http_handler *handler;
    bool is_public;   /* it says nothing of the cluster */
    uint64_t keep_ns; /* if not 0, one reply does for all who ask within this time, and the handler
                         never runs twice at once */
};

/* Prints the address of the first route, and serves until the fiber is interrupted. Returns an exit
 * status. */
int http_serve(struct cli_cluster *cluster, struct gate *gate, const struct http_route *routes,
               void *context);

/* A value from the query, decoded; empty if it is not there. */
struct span http_argument(const struct http_request *request, const char *name);

struct http_reply http_json(const cJSON *root);
struct http_reply http_error(unsigned status, const char *sentence);
