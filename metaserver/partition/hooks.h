/*
 * hooks.h: every call from the engine to a floor above it. Each floor sets its own hooks as it
 * starts, before any op runs. One that takes an op is bound by the rules for handlers in op.h.
 */
#pragma once
#include "base/overlay.h"
#include "format/inode.pb-c.h"
#include "format/keys.h"

struct engine;
struct op;
struct term;

struct lease_change {
    uint64_t key;           /* of format/ids.h */
    uint64_t spared_client; /* keeps its lease without a recall; or 0 */
};

/* What clients cache, and whether they are still there. */
struct lease_hooks {
    /* Gives the op's client a lease. Returns the generation that it is granted under, or 0. */
    uint64_t (*grant)(struct op *op, uint64_t key);
    /* Records a lease that the client has been promised, and may be using already. */
    void (*promise)(struct term *term, uint64_t client, uint64_t key);
    bool (*in_the_way)(struct engine *engine, const struct lease_change *changes, size_t count);
    /* Waits until none is in the way. None of them is granted before this returns. */
    int (*recall)(struct engine *engine, const struct lease_change *changes, size_t count);
    /* Before a change. Gives -ERR_FENCED if the op's client may have lost a lock and not know. */
    int (*check_fence)(struct op *op);
    /* A client uses an inode that has no name. */
    void (*orphan_used)(struct engine *engine, uint64_t ino);
    bool (*client_is_gone)(struct engine *engine, uint64_t client);
};

/* What snapshots hold of the keys of inodes. Handlers know nothing of it. */
struct history_hooks {
    int (*load)(struct term *term);        /* before the term opens */
    uint32_t (*generation)(struct op *op); /* see op_generation() */
    int (*before_change)(struct op *op, const struct key *key);
    /* Returns 0 if the op may submit changes of inodes now, or else has it wait. */
    int (*allow_changes)(struct op *op);

    /* For an op whose route names a snapshot. The first gives -ESTALE if there is no such. */
    int (*check_route)(struct op *op);
    int (*get)(struct op *op, const struct key *key, struct span *out);
    int (*scan)(struct op *op, const struct key *from, const struct key *to, scan_visitor *visit,
                void *context);
};

/* What hangs on an inode's record (inode.h). */
struct inode_hooks {
    /* Returns 0 if the op may use the inode now. It may have the op wait. */
    int (*admit)(struct op *op, const Pb__Inode *inode);
    /* Counts a change for quotas and totals. `old` is NULL for a new inode, and `new` for one that
     * goes. Gives -EDQUOT or -ENOSPC if a client's op has no room for it. */
    int (*count)(struct op *op, const Pb__Inode *old, const Pb__Inode *new);
    /* An Attr's `layout`, which may be empty. */
    struct span (*short_layout)(struct op *op, const Pb__Inode *inode);
    /* Frees a bounded part of a file's content, and says whether that was the last. */
    int (*release)(struct op *op, Pb__Inode *inode, bool *done);
};

struct engine_hooks {
    /* A term has begun. Calls term_open(), at once or after what has to be redone. */
    void (*recover)(struct term *term);
    /* Makes the inode of a handed number, if its source has decided on that. Waits. */
    int (*seek)(struct term *term, uint64_t ino);
    /* Runs before the handler of each op that serves a call. An error is the op's result. */
    int (*guard)(struct op *op);

    struct lease_hooks leases;
    struct history_hooks history;
    struct inode_hooks inodes;
};
