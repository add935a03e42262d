/* call.h: one request to one chunkserver, in steps, and what is known of each chunkserver. */
#pragma once
#include "slice/slice.h"

/* How long a reader waits for a local copy before it asks over the network, and how long it then
 * leaves that server's files alone. */
#define LOCAL_PATIENCE_NS MILLISECONDS(100)
#define LOCAL_PAUSE_NS SECONDS(1)

struct slice_client {
    struct env *env;
    struct rpc *rpc;
    struct router *router;
    const char *host;
    char *rack;            /* or NULL */
    uint64_t rack_version; /* of the map that told it; UINT64_MAX if it was given */
    GHashTable *remotes;   /* id -> struct remote */

    /* Both NULL unless it reads local copies from their files. */
    struct places *places;
    struct local *local;
    uint64_t local_bytes; /* read that way, and not yet reported */
};

/* What is known of one chunkserver. */
struct remote {
    uint64_t id;
    uint64_t heard_ns;
    uint64_t avoided_until_ns;
    uint64_t read_ns;     /* a running mean of how long its reads take */
    uint64_t measured_ns; /* when that was last updated */
    uint32_t calls;       /* under way */

    /* Its files are not read until then, nor while a read of them is overdue. */
    uint64_t distant_until_ns;
    uint32_t overdue_loads;
};

/* Lives as long as the client. */
struct remote *remote_of(struct slice_client *client, uint64_t server);

/* What the map says of it, or NULL. */
const Pb__Chunkserver *remote_entry(const struct slice_client *client, uint64_t server);
/* Has this chunkserver failed to answer in the last few seconds? */
bool remote_is_avoided(const struct slice_client *client, uint64_t server);

struct call {
    struct slice_client *client;
    struct remote *remote;
    enum lane lane;
    uint64_t patience_ns;
    bool backs_off;
    struct rpc_patience resending;

    struct rpc_pending *pending;
    link_id link;       /* 0 while the map lacks the server */
    uint64_t condition; /* of the server when the request was sent */
    uint64_t began_ns;
    unsigned repeats;    /* that have led to a look for a newer map */
    uint64_t refused_ns; /* since when the link has been refused, or NEVER */
};

/* `call` must stay where it is until call_end(), which every start needs. */
void call_start(struct call *call, struct slice_client *client, uint64_t server,
                const struct rpc_request *request, uint64_t patience_ns);

/* Returns 0 once the reply is here, -EHOSTUNREACH when it is time to give up, or a wait's error. */
int call_await(struct call *call, uint64_t deadline_ns);

/* Returns the server's result, or -EHOSTUNREACH if there is none. `reply` may be NULL. */
int call_end(struct call *call, rpc_reply *reply);

/* How long to wait for a chain of this many servers. Each waits less than the one before it, so
 * that the blame falls on the one that is silent. */
static inline uint64_t chain_patience_ns(size_t servers)
{
    return SLICE_PATIENCE_NS + MILLISECONDS(300) * (servers - 1);
}

/* Ends a write to the first server of its chain. Returns 0, or the error and who is to blame. */
int chain_end(struct call *call, uint64_t *failed);
