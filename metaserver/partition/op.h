/*
 * op.h: one atomic operation on a partition.
 *
 * A handler reads, stages changes and sets a reply, and never waits. The engine (run.c) does the
 * rest, calling the floors above through hooks.h:
 *
 *   1. It waits until this server's term as the primary is open (term.h).
 *   2. A `once` request that has run before gets its first answer again (retry.h).
 *   3. Hooks check the route's snapshot, the client's fence and the key's limits.
 *   4. The handler runs. One that returns an error changes nothing.
 *   5. If a lock, a snapshot's freeze, want of room or another client's lease is in the way, what
 *      was staged is thrown away, and after a wait the op begins again at 1. So a handler must have
 *      no other effect: see op_on_submit().
 *   6. The changes become one batch, with the reply if the method is `once`.
 *   7. The client has its answer when all that the handler saw is on every in-sync copy. For a
 *      `once` request the copies tell it so themselves, and op_answer() returns a little later.
 *
 * Nothing else runs from 2 to 6, so ops are serial. An op ends with the term that it began in: its
 * caller then gets -ERR_NOT_PRIMARY, and the batch may or may not live on.
 *
 * Pass any error of the calls below straight up: -ERR_RUN_AGAIN is how they ask for the wait of 5.
 */
#pragma once
#include "format/content.pb-c.h"
#include "format/ids.h"
#include "format/inode.pb-c.h"
#include "format/keys.h"
#include "metaserver/partition/engine.h"

struct op {
    struct engine *engine;
    uint32_t partition;
    const Pb__Route *route;      /* all zeros for the server's own work */
    const struct rpc_call *call; /* NULL for the server's own work */
    GBytes *data;                /* the request's data frame, or NULL */
    int64_t time_ns;             /* the wall clock, for the times that it sets */
    uint32_t generation;         /* of the newest snapshot that its changes may come after */

    /* The handler may set these. They begin afresh at each run. */
    bool unawaited;      /* nobody gets its answer, so it ends as soon as its batch is submitted */
    bool changes_inodes; /* a snapshot's freeze holds it up; set by staging a key of an inode */
    bool has_sequel;     /* somebody waits for what follows op_answer(), as for any decision */
    /* It passes this transaction's locks, and gives way to an older one's with -EAGAIN. But if
     * `began_ns` is 0 it holds no lock anywhere, and waits for all. */
    uint64_t transaction;
    int64_t began_ns;
    struct spared_leases { /* by recalls; at first those that the route names */
        uint64_t client;
        const uint64_t *keys;
        size_t count;
    } spared;

    int failure; /* the first of this run's op_fail(), or 0 */

    /* For the hook that counts what it adds. All but the last begin afresh at each run. */
    bool past_quotas;          /* no quota refuses it */
    const Pb__Owners *granted; /* whose quota of bytes its client holds for it; or NULL */
    bool granted_files;        /* and their quota of files too */
    void *charges;             /* the hook's own */
    int refusal;               /* of the room that an earlier run asked for */
};

typedef int op_handler(struct op *op, const void *request);

/* ---- Running ---- */

/* Serves a routed method with the handler, which gets the decoded request. */
void op_serve(struct engine *engine, const struct rpc_method *method, op_handler *handler);

/* The same from within an rpc_handler that had something to wait for first. Replies. */
int op_answer(struct engine *engine, struct rpc_call *call, op_handler *handler,
              const void *request);

/* For the server's own work. Waits as a request would, and returns the handler's result once the
 * batch is replicated; or -ERR_NOT_PRIMARY if this server is not, or no longer, the primary. The
 * handler may write its findings through `request`, afresh at each run. */
int op_run(struct engine *engine, uint32_t partition, op_handler *handler, const void *request);

/* Like op_run(), while the partition is not yet open to others. Waits for the disk. */
int op_run_first(struct engine *engine, uint32_t partition, op_handler *handler,
                 const void *request);

/* Returns -ERR_RUN_AGAIN, and has `function` called before the next run. It may wait. An error from
 * it ends the op. `argument` must outlive this run. */
int op_wait_for(struct op *op, int (*function)(void *argument), void *argument);

/* For a call that has no result of its own: the op ends with this error, unless that is 0. */
void op_fail(struct op *op, int error);

struct term *op_term(struct op *op);

/* The newest snapshot that the op's changes come after, or 0. */
uint32_t op_generation(struct op *op);

/* ---- Keys. Reads see what is staged. What they give is the op's, until the run ends. ---- */

int op_get(struct op *op, const struct key *key, struct span *out); /* or -ENOENT */
/* The same, of the live tree and without what is staged. */
int op_get_submitted(struct op *op, const struct key *key, struct span *out);
/* `out` is the address of a pointer to that type. The message may be changed freely. */
int op_get_message(struct op *op, const struct key *key, const ProtobufCMessageDescriptor *type,
                   void *out);
/* The visitor may read, but not stage. */
int op_scan(struct op *op, const struct key *from, const struct key *to, scan_visitor *visit,
            void *context);
void op_put(struct op *op, const struct key *key, struct span value);
void op_put_message(struct op *op, const struct key *key, const void *message);
void op_delete(struct op *op, const struct key *key);

bool op_has_staged(struct op *op, const struct key *key);
size_t op_staged_bytes(struct op *op); /* somewhat more than its batch will take */

/* ---- Memory, which lasts until the run ends ---- */

struct arena *op_arena(struct op *op);
void *op_alloc(struct op *op, size_t size); /* zeroed */
void *op_new_message(struct op *op, const ProtobufCMessageDescriptor *type);
struct span op_copy(struct op *op, struct span bytes);
/* NULL if the bytes are no such message. */
void *op_unpack(struct op *op, const ProtobufCMessageDescriptor *type, struct span packed);

/* ---- Ids ---- */

/* An inode number, or a slice id, that this partition has never given out. Slice ids keep up with
 * the wall clock, so that even a store restored from an old copy does not repeat one. */
int op_new_ino(struct op *op, uint64_t *out);
int op_new_id(struct op *op, uint64_t *out);
/* A number for another partition's inode (format/ids.h). At most one in a run. */
int op_new_handed_ino(struct op *op, uint32_t partition, uint64_t *out);
/* These see to it that a number from a backup is not given out. The first takes the highest of all.
 */
int op_reserve_handed_ino(struct op *op, uint64_t ino);
int op_reserve_ino(struct op *op, uint64_t ino);
int op_reserve_id(struct op *op, uint64_t id);
/* Moves the counters past all that a lost tail may have given out. */
int op_skip_ids(struct op *op);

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

/* Tries to grant the calling client a lease, and returns whether it did. For something that the op
 * changes, call op_changes() first. */
bool op_grant(struct op *op, uint64_t lease_key);

/* ---- Changes across partitions ---- */

/* For what is decided already: no lock is in the op's way, and no lease is recalled. */
void op_force(struct op *op);
bool op_is_forced(struct op *op);

/* Throws away the staged keys and what was to follow them, but not the leases to recall or the
 * marks built on. */
void op_unstage(struct op *op);

/* Returns 0 unless another transaction has locked the inode. */
int op_check_lock(struct op *op, uint64_t ino);
bool op_is_locked(struct op *op, uint64_t ino);
