/* metaserver.h: one metaserver's logic, made of the modules in the folders beside this file. */
#pragma once
#include "base/config/config.h"
#include "rpc/router.h"

/* Called once: with 0 when the stores are open and requests are taken, or with the reason why this
 * server cannot run, which has been logged. */
typedef void metaserver_started(void *context, int error);

struct op;

/* Modules start in the order of these fields, and are NULL until then. */
struct metaserver {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct rpc *rpc;
    struct meter *meter;
    struct router *router; /* has the map, and calls other partitions */

    struct membership *membership;
    struct replication *replication;
    struct terms *terms;
    struct intents *intents;
    struct trees *trees;
    struct sessions *sessions;
    struct fetch *fetch;
    struct cell *cell;
    struct content *content;
    struct bank *bank; /* there from the first */

    /* Runs before the handler of each op that serves a call. An error is the op's result. */
    int (*guard)(struct op *op);

    metaserver_started *started;
    void *started_context;
};

/* `config` and `node` must outlive it. Does not wait. */
struct metaserver *metaserver_create(struct env *env, const struct config *config,
                                     const struct node_config *node, metaserver_started *started,
                                     void *context);

/* Hands its partitions over, as far as that is possible within the time, and syncs. Waits. */
void metaserver_leave(struct metaserver *server, uint64_t timeout_ns);

void metaserver_destroy(struct metaserver *server); /* after env_stop() */
