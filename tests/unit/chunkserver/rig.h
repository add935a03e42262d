/* rig.h: real chunkservers and a slice client in a simulated world, under a map that never changes.
 * A stand-in for the metaserver takes their heartbeats and reports. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "chunkserver/chunkserver.h"
#include "sim/env/world.h"
#include "slice/slice.h"

#define RIG_SERVERS 3

struct rig_server {
    struct rig *rig;
    struct machine *machine;
    struct node_config node;
    struct chunkserver *logic;
    int start_result; /* 1 until it is known */
    uint64_t id;
    Pb__CellHeartbeat *heartbeat; /* the last */
};

struct rig {
    struct world *world;
    struct config config;
    struct rig_server servers[RIG_SERVERS];
    GBytes *map;

    struct machine *machine; /* of the client and the stand-in */
    struct env *env;
    struct rpc *rpc;
    struct router *router;
    struct slice_client *client;
    GArray *reported, *inventory; /* of Pb__ChunkState */
};

/* rig_create() starts nothing, so that `config` and each `node` may be changed first. */
struct rig *rig_create(uint64_t seed);
struct rig *rig_start(struct rig *rig);
void rig_destroy(struct rig *rig);

/* Kills it if it runs, starts it, and returns the result of that. */
int rig_restart(struct rig *rig, int server);

/* Its copies are the servers whose digits are in `servers`, such as "012". */
struct slice_ref rig_ref(struct rig *rig, uint64_t slice, const char *servers);

/* What every slice holds at each offset. */
void rig_fill(uint64_t slice, uint64_t offset, uint8_t *to, size_t size);

struct rig_write {
    uint64_t slice;
    const char *servers;
    size_t length, step; /* appends of `step` bytes, or one */
    bool sync;
    uint64_t stored, failed; /* results */
};

int rig_write(struct rig *rig, struct rig_write *write);
void rig_put(struct rig *rig, uint64_t slice, const char *servers, size_t length, bool sync);

/* The first two fail the test if they succeed with a wrong result. */
int rig_read(struct rig *rig, uint64_t slice, const char *servers, uint64_t offset, size_t size);
int rig_sum(struct rig *rig, uint64_t slice, const char *servers, uint64_t offset, size_t size);
int rig_sync(struct rig *rig, uint64_t slice, const char *servers, uint64_t length);

int rig_call(struct rig *rig, int server, const struct rpc_request *request, rpc_reply *reply);
Pb__ChunkState rig_state(struct rig *rig, int server, uint64_t slice);
int rig_delete(struct rig *rig, int server, uint64_t slice, uint64_t position);
int rig_copy(struct rig *rig, int server, uint64_t slice, const char *sources, uint64_t length,
             uint64_t position);
Pb__ChunkScrubReply rig_scrub(struct rig *rig, int server);

/* Flips a bit of the stored copy, at this offset of the slice. */
void rig_rot(struct rig *rig, int server, uint64_t slice, uint64_t offset);
