/*
 * cluster.h: the shipped servers and clients in a simulated world, with verbs for telling stories.
 *
 *     struct sim *sim = sim_start(&(struct sim_config){.seed = 7});
 *     struct sim_node *writer = sim_mount(sim), *reader = sim_mount(sim);
 *     cr_assert_eq(sim_write(writer, "/notes", span_of_text("keep me"), O_SYNC), 0);
 *     sim_crash(sim_primary(sim, ROOT_INO));
 *     cr_assert_str_eq(sim_read_text(reader, "/notes"), "keep me");
 *     sim_destroy(sim);
 *
 * Other faults are those of sim/env/world.h, on sim->world and node->machine. All calls here are
 * made outside any fiber. verbs.h has the calls by path.
 */
#pragma once
#include "chunkserver/chunkserver.h"
#include "client/client.h"
#include "format/ids.h"
#include "metaserver/daemon/metaserver.h"
#include "sim/env/world.h"

/* How long a verb waits, in simulated time, before it gives up with -ETIMEDOUT. */
#define SIM_PATIENCE_NS SECONDS(120)

struct sim_config {
    uint64_t seed;
    uint32_t metaservers, chunkservers; /* 0 means 3 */
    uint32_t witnesses;
    uint32_t racks;      /* the servers of each kind are dealt out over them; 0 for none */
    uint32_t disks;      /* of each chunkserver: "/disk-1" and so on; 0 for its data folder alone */
    uint32_t partitions; /* 0 means 8 */
    const struct config *settings; /* NULL for config_defaults() */
};

enum sim_kind { SIM_METASERVER, SIM_WITNESS, SIM_CHUNKSERVER, SIM_MOUNT, SIM_ADMIN };

struct sim_node {
    struct sim *sim;
    enum sim_kind kind;
    struct machine *machine;
    struct config config;
    struct node_config node; /* may be changed while the process is down */

    /* The one of its kind is set while the process runs. An admin is a client with a better key. */
    struct metaserver *metaserver;
    struct chunkserver *chunkserver;
    struct client *client;

    int start_error; /* why a server refused to run; its process has then ended */
    bool retired;    /* set it for a server that is not meant to come back */
    char *text;      /* the last result of sim_read_text() */

    uint64_t syncs_begun, syncs_ended; /* of the whole mount, by a workload */
};

struct sim {
    struct world *world;
    struct sim_config shape;
    struct config config;
    GPtrArray *metaservers, *chunkservers,
        *mounts; /* of struct sim_node; witnesses are in the first */
    uint32_t made[SIM_ADMIN + 1];
    struct ring *ring;
};

/* Makes the machines, and starts nothing. */
struct sim *sim_create(const struct sim_config *config);
/* Makes and starts a cluster, and returns when it is whole. Aborts if it never is. */
struct sim *sim_start(const struct sim_config *config);
void sim_destroy(struct sim *sim);

/* Counted from 0. Witnesses follow the founding metaservers. */
struct sim_node *sim_metaserver(struct sim *sim, size_t index);
struct sim_node *sim_chunkserver(struct sim *sim, size_t index);

/* Makes one more machine, and starts nothing on it. */
struct sim_node *sim_add(struct sim *sim, enum sim_kind kind);
/* Makes one more, and starts a client on it. */
struct sim_node *sim_mount(struct sim *sim);
/* Before a mount starts: gives it the chunkserver's host name, and sight of its files. */
void sim_put_beside(struct sim_node *mount, struct sim_node *chunkserver);

/* ---- What happens to them ---- */

void sim_advance(struct sim *sim, uint64_t delay_ns);

void sim_restart(struct sim_node *node);       /* crashes it first, if it runs */
void sim_start_if_down(struct sim_node *node); /* unless it is retired */
void sim_crash(struct sim_node *node);
void sim_cut_power(struct sim_node *node);
void sim_stop(struct sim_node *node);       /* in good order, as by SIGTERM or umount; takes time */
void sim_begin_stop(struct sim_node *node); /* the same, but returns at once */
void sim_wipe(struct sim_node *node);       /* crashes it, and gives it an empty disk */

void sim_cut_all_power(struct sim *sim);   /* of the mounts too */
void sim_restart_servers(struct sim *sim); /* those that are down and not retired */

/* ---- Looking on. These take no time and send nothing. ---- */

/* The newest map that a running metaserver has, or NULL. Valid until the world runs. */
struct map *sim_map(struct sim *sim);

/* The metaserver that leads the partition of this inode or slice, or NULL. */
struct sim_node *sim_primary(struct sim *sim, uint64_t id);
struct sim_node *sim_find(struct sim *sim, const char *name); /* "meta-1", "chunk-2"; or NULL */

/* NULL if every server that is not retired is up, and every partition is where the ring wants it.
 * Otherwise the first thing amiss, to be freed. */
char *sim_why_not_whole(struct sim *sim);

/* Runs until the cluster is whole. Says whether it is. */
bool sim_await_whole(struct sim *sim, uint64_t timeout_ns);

/* ---- Calling ---- */

typedef int sim_function(struct client *client, void *argument);

/* Runs `function` in a fiber of the mount, and the world until it returns. Gives its result. */
int sim_call(struct sim_node *mount, sim_function *function, void *argument);

/* The same in the background: the caller owns the job, and keeps it until it is done. */
struct sim_job {
    sim_function *function;
    void *argument;
    struct sim_node *mount;
    struct fiber *fiber; /* for fiber_interrupt(), until it is done */
    bool done;
    int result;
};

void sim_begin(struct sim_job *job, struct sim_node *mount, sim_function *function, void *argument);
bool sim_await(struct sim_job *job, uint64_t timeout_ns); /* says whether it is done */
