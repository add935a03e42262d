/*
 * router.h: holds the cluster map, and takes a request to its partition's primary, through any
 * failover. Clients, commands and servers all use it.
 */
#pragma once
#include "base/config/config.h"
#include "format/inode.pb-c.h"
#include "ring/map.h"
#include "rpc/rpc.h"

struct router;

/* `config` and `rpc` must outlive it. Its client id is random. */
struct router *router_create(struct env *env, struct rpc *rpc, const struct config *config);
void router_destroy(struct router *router); /* after env_stop() */

const struct config *router_config(const struct router *router);
uint64_t router_client_id(const struct router *router);

/* The newest map seen, or NULL before the first. Valid until the next wait; map_ref() keeps it. */
struct map *router_map(const struct router *router);

/* Adopts the map if it is this cluster's and newer, and then calls the watchers. */
void router_offer_map(struct router *router, struct map *map);

/* Notes that some peer has this version, and fetches it in the background if it is newer. */
void router_heard_of(struct router *router, uint64_t version);

/* Asks the metaservers once, in the background, whether there is a newer map. */
void router_refresh(struct router *router);

/* Waits for a map of at least this version; 1 is any. Returns 0 or a wait's error. */
int router_await_map(struct router *router, uint64_t version, uint64_t deadline_ns);

/* Waits for the first map. Gives -EACCES as soon as the metaservers have refused this side's key.
 * After an error, `why` has a line about each of them, each with a newline in front. */
int router_await_cluster(struct router *router, uint64_t deadline_ns, GString *why);

/* Called at each new map, in the order of registration. `old` may be NULL. Must not wait. */
typedef void map_watcher(void *context, const struct map *old, struct map *new);
void router_watch(struct router *router, map_watcher *watcher, void *context);

/* What a client with a session says of itself in each change: see client/session/handles.h. */
struct router_life {
    uint64_t number;
    uint64_t losses; /* a change that began before this last grew is not sent, and gives -EIO */
    bool paused;     /* changes wait */
};

void router_set_life(struct router *router, struct router_life life);

struct routed_request {
    const struct rpc_method *method;
    uint32_t partition;
    const void *body;
    GBytes *data;
    uint64_t timeout_ns; /* or NEVER */

    uint32_t uid, gid;
    uint32_t snapshot; /* a generation to read, or 0 */
    uint64_t pass;     /* of a revert, or 0 */
    bool wants_leases;
    bool states_locks;          /* it is never paused, and its caller deals with -ERR_FENCED */
    const uint64_t *own_leases; /* see envelope.proto; only for a method that is `once` */
    size_t own_lease_count;
    uint64_t receipts_to; /* a metaserver's own id, for the copies to answer it; or 0 */
};

/*
 * Returns the handler's result, or a wait's error: then the request may or may not take effect,
 * and is cancelled in the background. It is sent again as often as needed, so a method that is not
 * `once` must bear repeating. A partition that does not exist gives -ESTALE. `reply` may be NULL.
 */
int router_call(struct router *router, const struct routed_request *request, rpc_reply *reply);

/* The same, for a request that needs no other field. */
int router_ask(struct router *router, const struct rpc_method *method, uint32_t partition,
               const void *body, uint64_t timeout_ns, rpc_reply *reply);

/* Asks for a live inode, to be freed with message_free(). */
int router_get_inode(struct router *router, uint64_t ino, uint64_t timeout_ns, Pb__Inode **out);

/* Is there a request that was given up, but may still take effect? */
bool router_is_cancelling(const struct router *router);

/* Is this among the own_leases of a request that was given up, but may still take effect? */
bool router_lease_in_doubt(const struct router *router, uint64_t key);
