/*
 * op.h: one atomic operation on a partition.
 *
 * A handler reads, stages changes and sets a reply, and never waits. If it turns out that a
 * transaction, a client's lease or a failover is in the way, what it staged is thrown away, and it
 * is run again after the wait. So it must have no other effect: see op_on_submit(). A handler that
 * returns an error changes nothing. Otherwise its changes become one batch, with the reply if the
 * method is `once`. No answer leaves before all that the handler saw is on every in-sync copy.
 *
 * Pass any error of the calls below straight up: -ERESTART is how they ask for that wait.
 */
#pragma once
#include "metaserver/metaserver.h"
#include "wire/ids.h"
#include "wire/inode.pb-c.h"
#include "wire/keys.h"

struct op {
    struct metaserver *server;
    uint32_t partition;
    const Pb__Route *route; /* all zeros for the server's own work */
    GBytes *data;           /* the request's data frame, or NULL */
    int64_t time_ns;        /* the wall clock, for the times that it sets */
};

typedef int op_handler(struct op *op, const void *request);

/* Serves a routed method with the handler, which gets the decoded request. */
void op_serve(struct metaserver *server, const struct rpc_method *method, op_handler *handler);

/* The same from within an rpc_handler that had something to wait for first. Replies. */
int op_answer(struct metaserver *server, struct rpc_call *call, op_handler *handler,
              const void *request);

/* For the server's own work. Waits as a request would, and returns the handler's result once the
 * batch is replicated; or -EREMCHG if this server is not, or no longer, the primary. The handler
 * may write its findings through `request`, afresh at each run. */
int op_run(struct metaserver *server, uint32_t partition, op_handler *handler, const void *request);

/* ---- Keys. Reads see what is staged. What they return is the op's, until the handler ends. ----
 */

int op_get(struct op *op, const struct key *key, struct span *out); /* or -ENOENT */
/* `out` is the address of a pointer to that type. The message may be changed freely. */
int op_get_message(struct op *op, const struct key *key, const ProtobufCMessageDescriptor *type,
                   void *out);
/* The visitor may read, but not stage. */
int op_scan(struct op *op, const struct key *from, const struct key *to, scan_visitor *visit,
            void *context);
void op_put(struct op *op, const struct key *key, struct span value);
void op_put_message(struct op *op, const struct key *key, const void *message);
void op_delete(struct op *op, const struct key *key);

void *op_alloc(struct op *op, size_t size); /* zeroed */
struct span op_copy(struct op *op, struct span bytes);
/* NULL if the bytes are no such message. */
void *op_unpack(struct op *op, const ProtobufCMessageDescriptor *type, struct span packed);

/* An inode number or slice id that this partition has never given out. */
int op_new_id(struct op *op, uint64_t *out);

/* ---- The answer ---- */

/* Packs the reply at once. With none, an empty one is sent. */
void op_reply(struct op *op, const void *message);

/* Holds the answer until the partition is on every copy's disk, up to and with this op. */
void op_need_disk(struct op *op);

/* Calls `function` if this run's batch is submitted, at that moment. `argument` may be the op's. */
void op_on_submit(struct op *op, void (*function)(void *argument), void *argument);

/* ---- Leases ---- */

/* Says that the op changes what the key covers, so that other clients' leases are recalled. */
void op_changes(struct op *op, uint64_t lease_key);

/* Tries to grant the calling client a lease, and returns whether it did. */
bool op_grant(struct op *op, uint64_t lease_key);
