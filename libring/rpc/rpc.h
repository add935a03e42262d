/*
 * rpc.h: requests and replies over an env's links. Every message is checked and decoded here, and
 * its sender's role compared with the method's, before a handler sees it.
 *
 * A request may never arrive, or be handled twice. A caller that wants it repeated says so with a
 * struct rpc_patience. rpc/router.h adds failover, and "once" for the requests that need it.
 */
#pragma once
#include "base/fiber.h"
#include "format/method.h"

struct rpc;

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
    enum { BY_REPLY, BY_RECEIPTS, BY_SYNCED_RECEIPTS } came;
} rpc_reply;

void rpc_reply_clear(rpc_reply *reply);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(rpc_reply, rpc_reply_clear)

/* Sends once and waits. Returns the handler's result, or a wait's error. `reply` may be NULL. */
int rpc_call(struct rpc *rpc, link_id link, const struct rpc_request *request, uint64_t timeout_ns,
             rpc_reply *reply);

/* Sends, and wants no reply. Works outside a fiber too. */
void rpc_notify(struct rpc *rpc, link_id link, const struct rpc_request *request);

/* Returns 0 to go on waiting, or the error with which to give up. Must not wait. */
typedef int rpc_check(void *context);

/*
 * The one policy for resending. A request that has no reply is sent again after each gap, and at
 * once when its link is seen to have come back. The peer ignores a repeat of what it is working on.
 */
struct rpc_patience {
    uint64_t gap_ns;     /* the first */
    uint64_t gap_max_ns; /* each gap is half as long again, up to this; 0 keeps them equal */
    uint64_t check_ns;   /* how often the link and `check` are looked at; 0 for after each gap */
    rpc_check *check;    /* or NULL */
    void *context;
};

/* The gaps that suit a request which is answered at once, unless something has failed. */
#define RPC_GAP_NS MILLISECONDS(400)
#define RPC_GAP_MAX_NS SECONDS(2)

/* Like rpc_call(), but repeats the request until the deadline. May also give the check's error. */
int rpc_call_patiently(struct rpc *rpc, link_id link, const struct rpc_request *request,
                       const struct rpc_patience *patience, uint64_t deadline_ns, rpc_reply *reply);

/* Did no handler see the request, so that it is worth making later or elsewhere? A server of the
 * first release gives -ERR_UNKNOWN_METHOD while it starts, too. */
static inline bool rpc_turned_away(int result)
{
    return result == -ERR_STARTING || result == -ERR_UNKNOWN_METHOD || result == -ERR_OVERLOADED;
}

/* A call in steps, to have several under way. Every start needs an end. With the link 0, the
 * request goes nowhere until rpc_redirect(). */
struct rpc_pending *rpc_start(struct rpc *rpc, link_id link, const struct rpc_request *request);
/* Sends the request over this link instead. A check may call it. */
void rpc_redirect(struct rpc_pending *pending, link_id link);
/* Returns 0 once the reply is here or the call was aborted, or the check's or a wait's error. It
 * may be called again, and then keeps to the same times. With no `patience` nothing is repeated. */
int rpc_await(struct rpc_pending *pending, const struct rpc_patience *patience,
              uint64_t deadline_ns);
unsigned rpc_repeats(const struct rpc_pending *pending);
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

void rpc_serve(struct rpc *rpc, const struct rpc_method *method, rpc_handler *handler,
               void *context);

/* A request for a method that is not served gets -ERR_STARTING while this is set, and else
 * -ERR_UNKNOWN_METHOD. */
void rpc_set_starting(struct rpc *rpc, bool starting);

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

/* ---- Receipts: a reply that comes in parts, from a partition's copies. See envelope.proto ---- */

#define RECEIPT_WITH_BODY 1 /* the place */

/* The reply that rpc_respond_packed() would send. It points into the call and `body`. */
Pb__Envelope rpc_draft_reply(struct rpc_call *call, int result, struct span body);

/* Ends the call without a reply: receipts were sent, and its time counts until `passed_on_ns`. */
void rpc_answered_by_receipts(struct rpc_call *call, int result, uint64_t passed_on_ns);

GBytes *rpc_seal_receipt(const Pb__Envelope *draft, const Pb__Receipt *receipt);
void rpc_send_receipt(struct rpc *rpc, link_id link, GBytes *sealed);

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
