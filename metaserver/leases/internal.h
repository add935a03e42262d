/* internal.h: what the files of this folder share. */
#pragma once
#include <sys/queue.h>

#include "format/session.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/partition/term.h"

TAILQ_HEAD(lease_list, lease);

/* One client, as this server knows it. It is freed long after it fell silent, with no leases. */
struct session {
    uint64_t client;
    uint64_t life;  /* 0 until the client has said */
    bool silent;    /* for its timeout, towards every metaserver. It may yet come back */
    bool left;      /* it has said goodbye, and is silent too */
    bool is_server; /* a metaserver that fetches */
    char *host;
    link_id link;              /* of its last heartbeat, or 0 */
    uint64_t heard_ns;         /* by the listening clock */
    uint64_t vouched_until_ns; /* until then, other servers are told that it was heard here */

    uint64_t generation;
    uint64_t lease_end_ns; /* of the last renewal */
    struct lease_list leases;
    size_t lease_count;
    GQueue recalls; /* of struct recall: sent, and not confirmed */
    size_t recalled_keys;

    /* The last rounds in which it had to say, and said, what it holds open. */
    uint64_t awaited_round, reported_round;
};

struct sessions {
    struct engine *engine;
    struct env *env;
    struct heartbeat_news news;
    GHashTable *by_client;
    GQueue all; /* oldest first */
    size_t open_terms;

    /* The listening clock: it runs only while this server serves, so an outage is no silence. */
    uint64_t listened_ns;
    bool asking; /* the others about clients that are overdue */

    struct leases *leases;
    struct orphans *orphans;
    struct locks *locks;
};

struct session *session_find(struct sessions *sessions, uint64_t client);

/* Starts a session for a client that has none, whose silence then counts from now. */
struct session *session_of(struct sessions *sessions, uint64_t client);

/* Notes a sign of this life of the client. Returns NULL if that life is over. */
struct session *session_hear(struct sessions *sessions, uint64_t client, uint64_t life);

/* Notes that another metaserver has heard it lately. */
void session_hear_of(struct sessions *sessions, uint64_t client);

/* `why` is for the log, or NULL. */
void session_fall_silent(struct sessions *sessions, struct session *session, const char *why);

/* Sends a message that wants no reply, if a way to the client is known. */
void session_notify(struct sessions *sessions, uint64_t client, const struct rpc_method *method,
                    const void *body);

/* ---- fences.c ---- */

int fences_serve_vouch(void *sessions, struct rpc_call *call);
int fences_serve_evict(void *sessions, struct rpc_call *call);
int fences_check_change(struct op *op); /* a hook of the engine */

/* Has the other metaservers vouch for those of the clients that they hear: see session_hear_of().
 * Fails unless most of those that are up have answered. */
int fences_ask_around(struct sessions *sessions, const uint64_t *clients, size_t count);

/* Puts in the map those of the fences whose clients are silent, and waits for that map. */
int fences_raise(struct sessions *sessions, Pb__Fence *fences, size_t count);

/* ---- leases.c ---- */

struct leases *leases_create(struct sessions *sessions);
void leases_destroy(struct leases *leases); /* once each session's are forgotten */
void leases_open_session(struct leases *leases, struct session *session);
/* Forgets all of a client's leases. They must have run out, or have been given up. */
void leases_forget(struct leases *leases, struct session *session);
/* Renews them, and answers the heartbeat. */
int leases_renew(struct leases *leases, struct session *session, struct rpc_call *call,
                 Pb__HeartbeatReply *reply);
int leases_recall_partition(struct leases *leases, uint32_t partition);

/* Hooks of the engine. */
uint64_t leases_grant(struct op *op, uint64_t key);
void leases_promise(struct term *term, uint64_t client, uint64_t key);
bool leases_in_the_way(struct engine *engine, const struct lease_change *changes, size_t count);
int leases_recall(struct engine *engine, const struct lease_change *changes, size_t count);

/* ---- orphans.c ---- */

struct orphans *orphans_create(struct sessions *sessions);
void orphans_destroy(struct orphans *orphans);
void orphans_look_in(struct orphans *orphans, uint32_t partition);
/* Takes a heartbeat's report, or NULL. Returns the round for which one is wanted, or 0. */
uint64_t orphans_take_report(struct orphans *orphans, struct session *session,
                             const Pb__Holds *holds);

/* ---- locks.c ---- */

struct locks *locks_create(struct sessions *sessions);
void locks_destroy(struct locks *locks);
void locks_look_in(struct locks *locks, uint32_t partition);
/* For a file that is being freed, on which only the silent can have any. */
int locks_drop_of_file(struct op *op, uint64_t ino);
void locks_sweep_soon(struct locks *locks);
/* Appends a Pb__InodeLocks, for message_free(), for each locked inode. Returns false if there
 * are too many. */
bool locks_list(struct locks *locks, GPtrArray *out);
