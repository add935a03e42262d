/* chunkserver.h: one chunkserver's logic. It stores slices, and knows nothing of files. */
#pragma once
#include "base/config/config.h"
#include "rpc/router.h"

/* Called once: with 0 when the disks are open and requests are taken, or with the reason why this
 * server cannot run, which has been logged. */
typedef void chunkserver_started(void *context, int error);

struct chunkserver {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct rpc *rpc;
    struct meter *meter;
    struct router *router;
    struct slice_client *slices;

    uint64_t id;       /* 0 until the data folder has been read */
    uint64_t founding; /* that of the first map that it ever saw, or 0 */
    struct slice_store *store;
    struct copier *copier;
    struct reporter *reporter;
    struct key_list *key_list;
    struct scrubber *scrubber;
    struct heartbeat *heartbeat; /* NULL until it beats */

    chunkserver_started *started;
    void *started_context;
};

/* `config` and `node` must outlive it. Does not wait. */
struct chunkserver *chunkserver_create(struct env *env, const struct config *config,
                                       const struct node_config *node, chunkserver_started *started,
                                       void *context);

/* Is the current map of the cluster that this server's data belongs to? */
bool chunkserver_belongs(const struct chunkserver *server);

/* Has itself marked down and puts all that it holds on disk, as far as that is possible within the
 * time. Waits. */
void chunkserver_leave(struct chunkserver *server, uint64_t timeout_ns);

void chunkserver_destroy(struct chunkserver *server); /* after env_stop() */
