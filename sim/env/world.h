/*
 * world.h: machines, a network and disks in memory, on simulated time. All of it follows from the
 * seed. A machine runs one process at a time, and a process is a `struct env`.
 *
 *     struct world *world = world_create(7);
 *     struct machine *machine = machine_create(world, "a", "a:1", ROLE_SERVER);
 *     struct env *env = machine_start(machine);
 *     machine_on_exit(machine, thing_destroy, thing_create(env));
 *     machine_call(machine, use_thing, &story, SECONDS(10));
 *     machine_cut_power(machine);
 *     world_destroy(world);
 *
 * Calls that run the world or end a process must be made outside any fiber.
 * With RFS_SIM_LOG=1 in the environment (2 for debug lines) the logs go to standard error.
 */
#pragma once
#include "base/fiber.h"
#include "sim/env/rng.h"

struct world;
struct machine;

typedef void world_action(void *context);
typedef bool world_condition(void *context);

/* ---- Time ---- */

struct world *world_create(uint64_t seed);
void world_destroy(struct world *world); /* kills every process first */

uint64_t world_now(const struct world *world); /* true time, from 0 */
struct rng *world_rng(struct world *world);

/* A hash of every message so far and its time: equal for two runs that went alike. */
uint64_t world_digest(const struct world *world);

void world_advance(struct world *world, uint64_t delay_ns);

/* Runs until the condition holds, which is asked after every event. Says whether it does. */
bool world_run_until(struct world *world, world_condition *condition, void *context,
                     uint64_t timeout_ns);

/* Does it later, outside any fiber. It may kill processes, but must not run the world. */
void world_after(struct world *world, uint64_t delay_ns, world_action *action, void *context);

typedef void world_logger(void *context, struct machine *machine, enum log_level level,
                          const char *line);
/* `debug` holds for processes that start from now on. */
void world_set_logger(struct world *world, world_logger *logger, void *context, bool debug);

/* ---- Machines ---- */

/* `address` is NULL for one that takes no connections. `role` is what its key allows. */
struct machine *machine_create(struct world *world, const char *name, const char *address,
                               enum role role);
const char *machine_name(const struct machine *machine);

/* Powers it on if need be, and starts a process. The env lasts until that process ends. */
struct env *machine_start(struct machine *machine);
struct env *machine_env(const struct machine *machine); /* NULL if no process runs */

/* Has `destroy` called once, when this process ends: after env_stop(), before env_destroy(). */
void machine_on_exit(struct machine *machine, world_action *destroy, void *context);

/* Starts a fiber in its process. From a fiber of another machine too. */
struct fiber *machine_spawn(struct machine *machine, fiber_function *function, void *argument);

/* Gives its fibers a turn. Needed after waking one from an action or from another machine. */
void machine_wake(struct machine *machine);

/* Runs the world until `function` has returned in a fiber of this machine. If the time runs out
 * first, it interrupts the fiber (and kills the process if that does not help) and gives false. */
bool machine_call(struct machine *machine, fiber_function *function, void *argument,
                  uint64_t timeout_ns);

/* kill -9: what was written stays, synced or not, and connections are refused. */
void machine_kill(struct machine *machine);

/* Kills it, drops or tears what is not synced, and changes the boot id. Until it is started again,
 * the machine does not answer at all. */
void machine_cut_power(struct machine *machine);

/* SIGSTOP and SIGCONT: its clock goes on, and messages queue up. */
void machine_freeze(struct machine *machine);
void machine_thaw(struct machine *machine);
bool machine_frozen(const struct machine *machine);

/* Its monotonic clock gains so many parts per million from now on; its wall clock jumps. */
void machine_set_drift(struct machine *machine, int32_t drift_ppm);
void machine_shift_wall(struct machine *machine, int64_t shift_ns);

/* The time that it needs to take in a message: 0 at first. More than that queues up. */
void machine_set_message_cost(struct machine *machine, uint64_t cost_ns);

struct traffic {
    uint64_t sent, received, sent_bytes;
};
struct traffic machine_traffic(const struct machine *machine);

/* ---- The network ---- */

/* At first 50 to 250 microseconds, in order on each link, and nothing lost. */
struct weather {
    uint64_t delay_min_ns, delay_max_ns;
    double loss, repeats; /* the chance for each message */
    double late;          /* the chance of being held for up to late_max_ns, and overtaken */
    uint64_t late_max_ns;
};

struct weather *world_weather(struct world *world); /* change it at any time */

enum path_state {
    PATH_OPEN,
    PATH_SILENT,   /* messages vanish */
    PATH_REFUSING, /* they vanish, and links say LINK_REFUSED though the peer may live */
};

/* One direction only. */
void world_set_path(struct machine *from, struct machine *to, enum path_state state);
/* Silences both directions between it and every other machine; and undoes that. */
void machine_isolate(struct machine *machine);
void machine_reconnect(struct machine *machine);
/* Opens every path. */
void world_heal(struct world *world);

/* Sees each message as it is sent, and returns whether it may pass. NULL removes it. */
typedef bool world_filter(void *context, struct machine *from, struct machine *to, GBytes *head,
                          GBytes *data);
void world_set_filter(struct world *world, world_filter *filter, void *context);

/* ---- Disks. Relative paths lie in the data folder, and absolute ones outside it. ---- */

enum disk_fault {
    DISK_HEALTHY,
    DISK_READ_ONLY, /* writes and syncs give -EIO; what a failed sync covered is never saved */
    DISK_DEAD,      /* reads as well */
    DISK_FULL,      /* whatever needs room gives -ENOSPC */
    DISK_HUNG,      /* calls wait until the fault is lifted; write_now stops the whole process */
};

/* One fault at a time, for all below the folder `under` ("." for everything). */
void machine_set_disk_fault(struct machine *machine, enum disk_fault fault, const char *under);

struct disk_model {
    uint64_t call_ns, sync_ns; /* typical: 100 microseconds and 2 ms at first */
    uint64_t capacity_bytes;   /* 1 TiB at first */
    /* At a power cut, nothing unsynced survives. Otherwise the seed picks what does. */
    bool loses_all_unsynced;
    bool steady;    /* every call takes the typical time */
    uint64_t syncs; /* so far */
};

struct disk_model *machine_disk(struct machine *machine); /* change it at any time */
uint64_t machine_disk_used(const struct machine *machine);

/* What it opens with ENV_READ_ONLY are the neighbour's files, as if both were one machine. */
void machine_set_neighbour(struct machine *machine, struct machine *neighbour);

/* An empty disk in place of the old one. No process may run. */
void machine_wipe(struct machine *machine);

/* Reads of the key-value store give -EIO from now on, until it is emptied. */
void machine_damage_store(struct machine *machine);

/* The same for a run of its keys, given as parts of 1 by their number, until they are cut out.
 * Returns false if that is no key, or another run is still there. */
bool machine_rot_store(struct machine *machine, double from, double to);

/* These act at once and durably, behind the process's back. */
void machine_make_folder(struct machine *machine, const char *path);
GPtrArray *machine_files(struct machine *machine); /* every file's path, sorted; frees them */
GBytes *machine_read_file(struct machine *machine, const char *path); /* or NULL */
int64_t machine_file_size(struct machine *machine, const char *path); /* or -ENOENT */
int machine_flip_bit(struct machine *machine, const char *path, uint64_t offset);
int machine_remove_file(struct machine *machine, const char *path);
