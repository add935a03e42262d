/*
 * rig.h: metaservers that are only membership and replication, in a simulated world.
 *
 * Each partition holds a count, and batch N leaves keys that follow from N alone. Whenever a server
 * reads or adds to a count, the rig checks that it is not behind what was acknowledged, and that no
 * other server's lease is still running.
 */
#pragma once
#include <criterion/criterion.h>

#include "metaserver/daemon/metaserver.h"
#include "metaserver/replication/state.h"
#include "sim/env/world.h"

enum { RIG_SERVERS_MAX = 9, RIG_PARTITIONS = 4 };

struct rig_server {
    struct rig *rig;
    struct machine *machine;
    struct node_config node;
    struct metaserver *metaserver; /* NULL while no process runs */
    bool open;
    int start_error;
};

struct rig_partition {
    uint64_t acknowledged, synced;
    uint64_t cut_epoch; /* the last that the rig has allowed for */
    const struct rig_server *lessor;
    uint64_t leased_until_ns;
    uint64_t last_change_ns, longest_pause_ns;
};

struct rig {
    uint64_t seed;
    struct world *world;
    struct config config;
    size_t count;
    struct rig_server servers[RIG_SERVERS_MAX];
    struct rig_partition partitions[RIG_PARTITIONS];
    size_t value_bytes;
    uint64_t load_pause_ns; /* between the batches of each partition; 0 for no load */
    double sync_chance;     /* that the load asks for a sync */
};

/* The last `witnesses` of the servers hold nothing. The config may be changed until rig_boot(). */
struct rig *rig_create(uint64_t seed, size_t servers, size_t witnesses);
void rig_boot(struct rig *rig); /* returns when it is whole */
struct rig *rig_start(size_t servers, size_t witnesses);
void rig_destroy(struct rig *rig);
typedef struct rig test_rig;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(test_rig, rig_destroy)

struct rig_server *rig_add_server(struct rig *rig, bool witness); /* does not start it */
void rig_restart(struct rig_server *server);                      /* kills it first, if it runs */
void rig_leave(struct rig_server *server);                        /* in good order */

const struct map *rig_map(struct rig *rig); /* the newest anywhere */
/* The server at that place of the partition's in-sync set, or NULL. */
struct rig_server *rig_copy(struct rig *rig, uint32_t partition, size_t place);
struct partition *rig_partition(const struct rig_server *server, uint32_t partition);

enum rig_action { RIG_READ, RIG_ADD, RIG_ADD_AND_SYNC };

/* Runs the world until it is done. Gives the count, or an error: -EINTR if the time ran out. */
int64_t rig_do(struct rig_server *server, uint32_t partition, enum rig_action action,
               uint64_t timeout_ns);

/* The same as a fiber's function, for a story that does not wait. */
struct rig_deed {
    struct rig_server *server;
    uint32_t partition;
    enum rig_action action;
    int64_t result;
};

void rig_do_in_fiber(void *deed);

/* Has every primary add to its counts in the background, with this pause; 0 stops that. */
void rig_set_load(struct rig *rig, uint64_t pause_ns);

/* Stops the load, waits until all is where the ring wants it, and checks every key of each copy. */
void rig_check_whole(struct rig *rig);
bool rig_await_whole(struct rig *rig, uint64_t timeout_ns);
