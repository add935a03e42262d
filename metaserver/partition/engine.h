/*
 * engine.h: runs operations (op.h) on the partitions of which this server is the primary.
 *
 * The floors above are built on it, and it knows none of them. It carries a pointer for each, so
 * that a handler finds its floor's state from the op alone. Only a floor's own header gives that
 * pointer a type, as sessions_of() does, so a floor cannot reach one whose header it may not read.
 */
#pragma once
#include "metaserver/partition/hooks.h"
#include "metaserver/replication/replication.h"

enum floor {
    FLOOR_LEASES,
    FLOOR_COMMIT,
    FLOOR_CELLS,
    FLOOR_ROOM,
    FLOOR_DATA,
    FLOOR_UPKEEP,
    FLOOR_HISTORY,
    FLOOR_NAMESPACE,
    FLOOR_TREES,
    FLOOR_FETCH,
    FLOOR_COUNT,
};

/* What a floor keeps in memory for each term: see term_state(). When a term ends, its state is
 * cleared, zeroed and initialized again in the same place. Either function may be NULL. */
struct term_state_type {
    size_t size;
    void (*init)(void *state);
    void (*clear)(void *state);
};

#define ENGINE_DIRECTORY_SLOTS (1 << 18)

struct engine {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct rpc *rpc;
    struct router *router;
    struct membership *membership;   /* NULL until engine_start() */
    struct replication *replication; /* the same */

    void *floors[FLOOR_COUNT]; /* each NULL until its floor has started */
    struct term_state_type term_states[FLOOR_COUNT];
    struct engine_hooks hooks;

    GPtrArray *terms;      /* by partition */
    uint64_t *directories; /* inode numbers by path hash, as guesses: see inode_load_by_path() */
    GPtrArray *allocations;
    GPtrArray *tasks;
    struct task *stored_tasks[STORED_COUNT], *find_stored;
};

struct engine *engine_create(const struct runtime *runtime);

/* Begins to follow the partitions' terms. The floors above must start before the next wait. */
void engine_start(struct engine *engine, struct membership *membership,
                  struct replication *replication);

void engine_destroy(struct engine *engine); /* after env_stop() */

/* Zeroed memory that lasts as long as the engine. */
void *engine_alloc(struct engine *engine, size_t size);
