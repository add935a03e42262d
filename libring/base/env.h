/*
 * env.h: all that the logic may ask of the world. host/ implements it for real and sim/ in memory.
 *
 * An env belongs to one thread. Errors are negative errno values. A call marked "waits" must be
 * made from a fiber (fiber.h); other fibers run meanwhile. It always runs to its end, even if the
 * fiber is interrupted, and gives -ECANCELED once the env is stopping.
 */
#pragma once
#include "base/errors.h"
#include "base/span.h"
#include "base/units.h"

struct env;
struct env_file;
struct overlay;
struct scheduler;

/* What the key at the other end of a link allows. Each role may do what those before it may.
 * A named key is a client key that can be revoked, and may have limits. */
enum role { ROLE_NAMED, ROLE_CLIENT, ROLE_ADMIN, ROLE_SERVER };

/* Bulk data has connections of its own, so that a heartbeat never waits behind it. */
enum lane { LANE_CONTROL, LANE_BULK };

/* An authenticated way to a peer, dialled by either side. Never 0, and never reused. */
typedef uint64_t link_id;

enum link_state {
    LINK_UNKNOWN, /* connecting, or no answer at all */
    LINK_UP,
    LINK_REFUSED, /* the peer's machine closed or refused the connection; proves nothing */
    LINK_DENIED,  /* the peer is of another cluster or version, or does not accept our key */
};

enum log_level { LOG_LEVEL_DEBUG, LOG_LEVEL_INFO, LOG_LEVEL_WARNING, LOG_LEVEL_ERROR };

/* A message is a head and, optionally, a frame of file data. Both are lent for the call. */
typedef void env_receiver(void *context, link_id link, enum role role, GBytes *head, GBytes *data);

/* For open. */
enum {
    ENV_CREATE = 1,    /* makes the file if it is missing */
    ENV_READ_ONLY = 2, /* it may be another process's. A client can open no other kind */
};

struct env_space {
    uint64_t total_bytes, free_bytes;
    uint64_t device; /* equal for folders that share their space, on any process of a machine */
};

/* Is told of keys, from <= key < to. */
typedef void env_range_visitor(void *context, struct span from, struct span to);

enum store_reset {
    STORE_AS_IT_IS,
    STORE_CUT_BACK, /* to how it was before the first write that is damaged */
    STORE_EMPTY,
};

struct env_ops {
    uint64_t (*now_ns)(struct env *env);  /* monotonic; goes on counting while suspended */
    int64_t (*wall_ns)(struct env *env);  /* since 1970; may jump */
    uint64_t (*random)(struct env *env);  /* fit for ids and secrets */
    uint64_t (*boot_id)(struct env *env); /* changes when unsynced writes may have been lost */
    void (*log)(struct env *env, enum log_level level, const char *line);

    /* Messages may be lost, late, repeated or out of order. Sending never waits. */

    /* Gives the same link for the same "host:port" and lane. It reconnects by itself. */
    link_id (*dial)(struct env *env, const char *address, enum lane lane);
    /* Takes references of its own. `data` may be NULL. */
    void (*send)(struct env *env, link_id link, GBytes *head, GBytes *data);
    /* `why`, unless NULL, gets a description that is valid until the next wait. */
    enum link_state (*link_state)(struct env *env, link_id link, const char **why);
    /* Lets these named keys connect, and cuts off all others. NULL in an env that has none. */
    void (*admit_keys)(struct env *env, const uint64_t *ids, size_t count);
    /* The id of the key behind a link of ROLE_NAMED, or 0 once it has closed. Likewise. */
    uint64_t (*link_key)(struct env *env, link_id link);

    /* Files. A relative path is within the daemon's data folder. All of these wait, but for
     * write_now and close. A new, renamed or removed name is on disk after sync_folder. */

    int (*open)(struct env *env, const char *path, int flags, struct env_file **out);
    void (*close)(struct env *env, struct env_file *file); /* no call on it may be under way */
    /* Returns the bytes read: fewer than asked only at the end of the file. */
    int64_t (*read)(struct env *env, struct env_file *file, uint64_t offset, void *to, size_t size);
    /* Writes the parts one after another: all of them, or an error. */
    int (*write)(struct env *env, struct env_file *file, uint64_t offset, const struct span *parts,
                 size_t count);
    /* The same on this thread: cheaper than a hand-off, but a stuck disk stops the whole loop. */
    int (*write_now)(struct env *env, struct env_file *file, uint64_t offset,
                     const struct span *parts, size_t count);
    int (*sync)(struct env *env, struct env_file *file);
    int64_t (*size)(struct env *env, struct env_file *file);
    int (*truncate)(struct env *env, struct env_file *file, uint64_t size);
    int (*punch)(struct env *env, struct env_file *file, uint64_t offset, uint64_t size);
    int (*rename)(struct env *env, const char *from, const char *to);
    int (*remove)(struct env *env, const char *path);
    int (*make_folder)(struct env *env, const char *path); /* one that exists is no error */
    int (*sync_folder)(struct env *env, const char *path);
    /* Gives the names, sorted, in an array that frees them. */
    int (*list)(struct env *env, const char *path, GPtrArray **out);
    int (*space)(struct env *env, const char *path, struct env_space *out);

    /* The key-value store, one to an env. Damage gives -EIO. Reads do not wait. */

    int (*store_open)(struct env *env, const char *path); /* waits; makes it if it is missing */
    int (*store_get)(struct env *env, struct span key, GBytes **out); /* or -ENOENT */
    /* Visits from <= key < to, in order. The visitor may read the store, but must not wait. */
    int (*store_scan)(struct env *env, struct span from, struct span to, scan_visitor *visit,
                      void *context);
    /* Waits until the changes are on disk: all of them or none, also through a power cut. They
     * must not be altered meanwhile. Reads may see them from any moment of the call. */
    int (*store_write)(struct env *env, const struct overlay *changes);
    uint64_t (*store_bytes)(struct env *env); /* what it takes on disk; does not wait */

    /* The store's upkeep. Each waits, and is for one fiber at a time. */

    /* Reads piece `step`, from 0 up, and tells of the keys that each flaw may have held. Gives its
     * bytes; past the last, -ERR_END, or -ENOENT if files are gone, which any fiber may ask. */
    int64_t (*store_check)(struct env *env, uint64_t step, env_range_visitor *flawed,
                           void *context);
    /* Cuts out the flaws that the last step found. Their keys can be read and written again, but
     * until they are written, any may be missing or have an older value. */
    int (*store_excise)(struct env *env);
    /* Puts the latest writes where store_check sees them; with `fully`, also gives back the room
     * of deleted keys, which takes about as long as writing the whole store. */
    int (*store_compact)(struct env *env, bool fully);
    /* Closes the store, if it is open, and may give up some or all of it, so that it opens. */
    int (*store_reset)(struct env *env, const char *path, enum store_reset how);
};

/* An implementation embeds this, and drives it with the calls at the end of this file. */
struct env {
    const struct env_ops *ops;
    struct scheduler *scheduler;
    struct log_state *log;
    env_receiver *receiver; /* set by the logic, normally by rpc_create() */
    void *receiver_context;
};

static inline uint64_t env_now(struct env *env)
{
    return env->ops->now_ns(env);
}

static inline int64_t env_wall(struct env *env)
{
    return env->ops->wall_ns(env);
}

static inline uint64_t env_random(struct env *env)
{
    return env->ops->random(env);
}

/* The moment `delay_ns` from now; NEVER stays NEVER. */
static inline uint64_t env_after(struct env *env, uint64_t delay_ns)
{
    return delay_ns == NEVER ? NEVER : env_now(env) + delay_ns;
}

/* Reads a whole small file. Waits. */
int env_load(struct env *env, const char *path, GBytes **out);

/* Replaces a small file, whole or not at all, and waits until that is on disk. */
int env_save(struct env *env, const char *path, struct span content);

/* ---- For implementations ---- */

void env_init(struct env *env, const struct env_ops *ops);

/* Hands a message to the logic. Deliver all that has arrived, then call env_run(). */
void env_deliver(struct env *env, link_id link, enum role role, GBytes *head, GBytes *data);

/* Runs fibers until none is ready. Returns the env_now() by which to call it again, or NEVER. */
uint64_t env_run(struct env *env);

/*
 * Makes every wait, now and later, give -ECANCELED, and runs the fibers so that they unwind. From
 * here on nothing is sent or stored. Returns true when no fiber is left: until then, finish the
 * disk calls under way and call it again. Only then may the logic be destroyed.
 */
bool env_stop(struct env *env);

void env_destroy(struct env *env);
