/*
 * connection.h: a client on a thread of its own, and how other threads call it.
 *
 * Each function of rfs.h packs its arguments, and has a step run with them in a fiber there.
 */
#pragma once
#include "client/client.h"
#include "client/library/rfs.h"
#include "format/inode.pb-c.h"

#define CALLER_GROUPS 32 /* that need no allocation */

struct caller {
    struct env *env;
    struct client *client;
    struct client_credentials who;
    uint32_t umask;
};

/* Runs in a fiber. Returns a count or a negative errno. */
typedef int64_t call_step(const struct caller *caller, void *arguments);

struct call {
    call_step *step;
    void *arguments;
    void (*done)(struct call *call, int64_t result); /* the last use of the call; must not wait */

    struct caller caller;
    gid_t few_groups[CALLER_GROUPS], *many_groups;
    Pb__Powers powers;
    GList link;
};

/* The descriptor of the mount point for a connection through one, which has no thread; or -1. */
int connection_mount(const struct rfs *fs);

/* Is this a child of the process that connected? It has the memory, but not the thread. */
bool connection_is_inherited(const struct rfs *fs);

/* Starts a call whose first three fields are set, with the rights of the calling thread. */
void connection_start(struct rfs *fs, struct call *call);

/* Runs the step, and waits for its result. */
int64_t connection_call(struct rfs *fs, call_step *step, void *arguments);

/* What a transaction or a snapshot has beyond the connection that it is made from. */
struct side {
    struct rfs *base;    /* or NULL if this is neither */
    struct client *view; /* or NULL on a mount */
    /* On a mount, a descriptor of its top: what is yanked, or a transaction, lasts while that is
     * open. It is a negative errno if the top cannot be read, and 0 for none. */
    int control;
};

const struct side *connection_side(const struct rfs *fs);
struct rfs *connection_base(struct rfs *fs);
/* Takes the view and the descriptors over. `root` is -1 unless it is on a mount. */
struct rfs *connection_beside(struct side side, int root);
