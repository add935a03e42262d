/*
 * session.h: what the floors above get from this one: inodes under leases, requests that keep the
 * cache right, and handles that the servers know to be open.
 */
#pragma once
#include "client/table.h"
#include "format/ids.h"

/* client_new() within a server, whose `rpc` it shares. */
struct client *client_new_on(struct rpc *rpc, struct env *env, const struct config *config,
                             const struct node_config *node);

static inline uint64_t session_deadline(const struct client *client)
{
    return env_after(client->env, client->config->call_timeout_ns);
}

/* Sleeps before another try. Gives -ETIMEDOUT at the deadline, or a wait's error. */
int session_pause(struct client *client, uint64_t deadline_ns);

/* Runs the function in so many fibers at once, and waits for them all. */
void session_run_fibers(struct client *client, size_t count, fiber_function *function,
                        void *argument);

/* Lets one fiber at a time through, in order of arrival. All zeros is unlocked. */
struct mutex {
    bool locked;
    struct waitq unlocked;
};

int mutex_lock(struct env *env, struct mutex *mutex); /* gives a wait's error */
void mutex_unlock(struct mutex *mutex);

/* ---- Inodes ---- */

/* An inode as committed. Declare as g_auto(inode_view) view = {0}; filling it clears it first. */
typedef struct {
    const Pb__Inode *inode; /* never changes; lives as long as the view */
    GBytes *content;        /* all its inline bytes, if asked for: empty if there are none */
} inode_view;

void inode_view_clear(inode_view *view);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(inode_view, inode_view_clear)

/* The inode in a reply's Attr, or NULL if a faulty server left it out. */
static inline const Pb__Inode *attr_inode(const Pb__Attr *attr)
{
    return attr ? attr->inode : NULL;
}

/* Gives the inode as it was at some moment of this call. Under a lease it neither sends nor waits,
 * so call it for each read, and keep anything derived from it under its data_version. */
int session_inode(struct client *client, uint64_t ino, bool with_content, inode_view *out);

/* Says what the inline bytes are at this data_version, so that they need not be fetched. */
void session_set_content(struct client *client, uint64_t ino, uint64_t data_version,
                         GBytes *content);

struct session_request {
    const struct rpc_method *method;
    uint64_t ino; /* picks the partition */
    const void *body;
    GBytes *data;
    bool changes_inode; /* sets the lease on `ino` aside; the method must be `once` */
    bool patient;       /* waits without the configured timeout */
};

/* router_call(), and then each Attr among the reply's own fields goes into the cache. */
int session_call(struct client *client, const struct session_request *request, rpc_reply *reply);

/* router_call() with the configured timeout, past the cache. `snapshot` is a generation, or 0. */
int session_ask(struct router *router, uint32_t snapshot, const struct rpc_method *method,
                uint32_t partition, const void *body, rpc_reply *reply);

struct session_space {
    uint64_t total_bytes, free_bytes; /* never more free than in all */
    bool any_quota;
    uint64_t inodes, meta_used_bytes, meta_free_bytes; /* see Pb__CellSpace */
};

/* What statfs shows, as of half a second ago at most. Once asked for, it comes with heartbeats. */
int session_space(struct client *client, struct session_space *out);
void session_forget_space(struct client *client);

/* Makes an inode without a name, in the partition and trees that a child of `pattern` would be in.
 * It lives until session_release_draft(). `name` is the one that it will probably get. */
int session_draft(struct client *client, const struct client_user *user, uint64_t pattern,
                  struct span name, const struct new_inode *what, inode_view *out);
void session_release_draft(struct client *client, uint64_t ino);

/* The request for a new inode, with a name or as a draft. */
Pb__CreateRequest session_create_request(const struct client_user *user, uint64_t directory,
                                         struct span name, const struct new_inode *what);

/* ---- Open files ---- */

struct handle {
    struct client *client;
    uint64_t ino;
    uint64_t serial;   /* grows with each handle */
    uint64_t losses;   /* the client's count (life.c) at which it may change the file */
    uint32_t snapshot; /* the generation, if it only takes the locks of a snapshot's file */
};

/* Keeps the inode alive, even without a name, until handle_close(). Gives its state with the inline
 * content, and client_open()'s *keep_pages; either may be NULL. After an error it is not open. */
int handle_open(struct client *client, uint64_t ino, struct handle *handle, inode_view *out,
                bool *keep_pages);

void handle_open_in_snapshot(struct client *client, uint64_t ino, uint32_t generation,
                             struct handle *handle);

/* Lets go of the inode. Flush, and drop the handle's locks, first. */
void handle_close(struct handle *handle);

/* handle_close() for an open that fails after all, at which the cache above drops no pages. */
void handle_abort(struct handle *handle);

/* Returns -EIO if a lock that was taken through the handle is lost, or the client has been evicted
 * since it was opened; else 0. */
int handle_check(const struct handle *handle);

/* The same, and -EIO too if the client has lost any other lock since: that may guard this file. */
int handle_check_change(const struct handle *handle);

/* Does this client have a lock on the inode? What is written meanwhile must be committed on the
 * condition that it still has. */
bool handle_is_locked(const struct handle *handle);

/* durable.c: knows where this client has changes that may not be on disk, and puts them there. */
struct durable *durable_create(void);
void durable_destroy(struct durable *durable);

/* Call after each request, with its result. Returns that, or the error of the sync that
 * client_set_synchrony() asks for. */
int durable_after_call(struct client *client, const struct rpc_method *method, uint64_t ino,
                       int result);

/* Syncs every partition that this client has changed since it last did so. */
int durable_sync_all(struct client *client);
