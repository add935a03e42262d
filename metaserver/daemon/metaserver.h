/* metaserver.h: one metaserver's logic, which puts the floors together. */
#pragma once
#include "metaserver/partition/engine.h"

/* Called once: with 0 when the stores are open and requests are taken, or with the reason why this
 * server cannot run, which has been logged. */
typedef void metaserver_started(void *context, int error);

struct metaserver {
    struct runtime runtime;
    struct meter *meter;
    struct membership *membership;   /* NULL until it is open */
    struct replication *replication; /* the same */
    struct engine *engine;           /* carries the floors above it */
    bool running;                    /* all floors have started */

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
