/*
 * rpc.h: requests and replies over an env's links. Every message is checked and decoded here, and
 * its sender's role compared with the method's, before a handler sees it.
 *
 * Nothing here makes delivery reliable: a request may never arrive, or be handled twice.
 * rpc/router.h adds retries, and "once" for the requests that need it.
 */
#pragma once
#include "base/fiber.h"
#include "format/envelope.pb-c.h"
#include "format/message.h"

struct rpc;

/* Numbers by area: 1 general, 100 namespace, 200 membership, 300 replication, 400 session,
 * 500 content, 600 chunk, 700 fetch, 800 activity. A number is never used for something else. */
struct rpc_method {
    const char *name;
    uint32_t number;
    const ProtobufCMessageDescriptor *request, *reply;
    enum role role; /* the least that may call it */
    enum lane lane;
    bool once; /* a routed change whose reply is kept for a retry */
};

/* Defines method_NAME. */
#define RPC_METHOD(name, number, request, reply, ...)                                              \
    const struct rpc_method method_##name = {                                                      \
        #name, number, &pb__##request##__descriptor, &pb__##reply##__descriptor, __VA_ARGS__,      \
    }

/* Asks any metaserver for the cluster map. */
extern const struct rpc_method method_get_map;

/* Makes sure that the request with this route's slot and sequence is over, or never runs. */
extern const struct rpc_method method_cancel;

/* Becomes the env's receiver. Calls to `own_address` (NULL for a client) skip the network. */
struct rpc *rpc_create(struct env *env, const char *own_address);
void rpc_destroy(struct rpc *rpc); /* after env_stop() */

link_id rpc_dial(struct rpc *rpc, const char *address, enum lane lane);
enum link_state rpc_link_state(struct rpc *rpc, link_id link, const char **why);

/* ---- Calling ---- */

struct rpc_request {
    const struct rpc_method *method;
    const void *body;       /* NULL for an empty one */
    GBytes *data;           /* or NULL */
    const Pb__Route *route; /* or NULL */
};

/* Declare as g_auto(rpc_reply) reply = {0}. Each call that fills it clears it first. */
typedef struct {
    void *body; /* of the method's reply type, if the call succeeded */
    GBytes *data;
    Pb__Stamp stamp;
    char *why;     /* the peer's words for an error, or NULL */
    bool answered; /* the result is the peer's, and not that of our own wait */
} rpc_reply;

void rpc_reply_clear(rpc_reply *reply);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(rpc_reply, rpc_reply_clear)

/* Sends once and waits. Returns the handler's result, or a wait's error. `reply` may be NULL. */
int rpc_call(struct rpc *rpc, link_id link, const struct rpc_request *request, uint64_t timeout_ns,
             rpc_reply *reply);

/* Sends, and wants no reply. Works outside a fiber too. */
void rpc_notify(struct rpc *rpc, link_id link, const struct rpc_request *request);

/* rpc_call() in steps, to have several under way or to send one again. Every start needs an end. */
struct rpc_pending *rpc_start(struct rpc *rpc, link_id link, const struct rpc_request *request);
/* The peer ignores the repeat if it is still working on the request. */
void rpc_resend(struct rpc_pending *pending);
/* Returns 0 once the reply is here or the call was aborted, or a wait's error. */
int rpc_await(struct rpc_pending *pending, uint64_t deadline_ns);
void rpc_abort(struct rpc_pending *pending);
/* Frees `pending`. Returns the handler's result, or -ERR_NO_REPLY if no reply came. */
int rpc_end(struct rpc_pending *pending, rpc_reply *reply);

/* ---- Serving ---- */

/* A request being served. All of it is valid until the handler returns. */
struct rpc_call {
    const struct rpc_method *method;
    link_id link; /* also takes calls in the other direction */
    enum role role;
    const void *body;
    GBytes *data;           /* or NULL */
    const Pb__Route *route; /* or NULL */
    Pb__Stamp stamp;        /* sent with the reply, if the handler fills it in */
    uint64_t key;           /* the id of the caller's named key, or 0 */
    int objection;          /* an error that the gate has left for the handler to give */
};

/* Runs in a fiber of its own; those of one link start in the order of arrival. If it has not
 * replied when it returns, its result (0 or a negative errno) is sent with an empty body. It is
 * interrupted if its request has a route and the caller has stopped repeating it. */
typedef int rpc_handler(void *context, struct rpc_call *call);

/* A request for a method that is not served, or not yet, gets -EOPNOTSUPP. */
void rpc_serve(struct rpc *rpc, const struct rpc_method *method, rpc_handler *handler,
               void *context);

/* Has `gate` run first in the fiber of each request from a client or an admin. If it gives an
 * error, the handler does not run. Without a gate, named keys are refused everything. */
void rpc_set_gate(struct rpc *rpc, rpc_handler *gate, void *context);

/* Counts memory that the handler keeps while it waits against the bound for all requests. */
void rpc_charge(const struct rpc_call *call, size_t bytes);

/* The same for memory that it has yet to take: waits until there is room. Gives 0 or
 * -ERR_OVERLOADED. */
int rpc_reserve(const struct rpc_call *call, size_t bytes);

/* Each replies and returns the result that it sent. `body` and `data` may be NULL. */
int rpc_respond(struct rpc_call *call, const void *body, GBytes *data);
int rpc_respond_packed(struct rpc_call *call, int result, struct span body, GBytes *data);
int rpc_refuse(struct rpc_call *call, int error, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* ---- Counters ---- */

struct rpc_counter {
    const struct rpc_method *method;
    uint64_t sent, served; /* requests, repeats included */
    uint64_t served_ns;
};

/* Gives a counter for each method used so far, by number. The caller frees the array. */
GArray *rpc_counters(const struct rpc *rpc);

/* How a request that was served ended. */
struct rpc_outcome {
    int result;
    uint64_t took_ns, ended_ns;
    size_t reply_data_bytes;
};

/* Called after each handler, and must not wait. An rpc has one observer at most. */
typedef void rpc_observer(void *context, const struct rpc_call *call,
                          const struct rpc_outcome *outcome);
void rpc_observe(struct rpc *rpc, rpc_observer *observer, void *context);

size_t rpc_handlers_at_work(const struct rpc *rpc);
