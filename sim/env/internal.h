/* internal.h: what the files of the simulated env share. */
#pragma once
#include "sim/env/tree.h"
#include "sim/env/world.h"

struct world {
    uint64_t now_ns, digest;
    struct rng rng;
    GArray *events; /* a binary heap */
    uint64_t events_made;

    GPtrArray *machines;
    GHashTable *listeners; /* address -> machine */
    struct weather weather;
    world_filter *filter;
    void *filter_context;

    world_logger *logger;
    void *logger_context;
    bool debug;
};

struct clock {
    uint64_t world_base_ns, base_ns; /* at that true time it showed this */
    int32_t drift_ppm;
    int64_t wall_shift_ns;
};

struct disk {
    struct disk_model model;
    struct tree *tree;
    struct overlay *store;
    bool store_damaged;
    GBytes *rot_from, *rot_to; /* keys of the store that cannot be read, or NULL */
    bool rot_found;
    enum disk_fault fault;
    char *fault_under;
};

struct process {
    struct env env; /* first, so that an env leads here */
    struct machine *machine;
    uint64_t number; /* among its machine's */
    struct rng rng;
    uint64_t wake_ns; /* true time of the earliest turn that is scheduled */
    bool frozen;
    bool stuck; /* in write_now on a hung disk */
    world_action *destroy;
    void *destroy_context;

    GPtrArray *links;     /* link_id - 1 -> struct link */
    GHashTable *dialled;  /* "lane address" -> struct link */
    GHashTable *accepted; /* the set of struct link, by far end */
    GQueue inbox;

    GQueue files;
    struct waitq disk_waiters;
    char *store_path; /* once it is open */
};

struct machine {
    struct world *world;
    uint32_t index;
    char *name, *address;
    enum role role;
    struct rng rng;

    bool powered;
    uint64_t boot_id, starts;
    struct clock clock;
    struct disk disk;
    struct machine *neighbour; /* whose files it reads with ENV_READ_ONLY, or NULL */
    struct process *process;

    GByteArray *paths; /* enum path_state, by the receiver's index; open beyond its end */
    bool isolated;
    uint64_t message_cost_ns, busy_until_ns;
    struct traffic traffic;
};

static inline struct process *process_of(struct env *env)
{
    return (struct process *)env;
}

/* world.c. `discard`, unless NULL, frees the context of an event that never comes. */
void world_schedule(struct world *world, uint64_t at_ns, world_action *action,
                    world_action *discard, void *context);

/* machine.c */
void machine_destroy(struct machine *machine);

/* network.c */
void network_attach(struct process *process);
void network_detach(struct process *process);
void network_deliver(struct process *process);
link_id network_dial(struct env *env, const char *address, enum lane lane);
void network_send(struct env *env, link_id id, GBytes *head, GBytes *data);
enum link_state network_link_state(struct env *env, link_id id, const char **why);

/* disk.c */
void disk_init(struct disk *disk);
void disk_clear(struct disk *disk);
void disk_detach(struct process *process);
int disk_open(struct env *env, const char *path, int flags, struct env_file **out);
void disk_close(struct env *env, struct env_file *file);
int64_t disk_read(struct env *env, struct env_file *file, uint64_t offset, void *to, size_t size);
int disk_write(struct env *env, struct env_file *file, uint64_t offset, const struct span *parts,
               size_t count);
int disk_write_now(struct env *env, struct env_file *file, uint64_t offset,
                   const struct span *parts, size_t count);
int disk_sync(struct env *env, struct env_file *file);
int64_t disk_size(struct env *env, struct env_file *file);
int disk_truncate(struct env *env, struct env_file *file, uint64_t size);
int disk_punch(struct env *env, struct env_file *file, uint64_t offset, uint64_t size);
int disk_rename(struct env *env, const char *from, const char *to);
int disk_remove(struct env *env, const char *path);
int disk_make_folder(struct env *env, const char *path);
int disk_sync_folder(struct env *env, const char *path);
int disk_list(struct env *env, const char *path, GPtrArray **out);
int disk_space(struct env *env, const char *path, struct env_space *out);
int disk_store_open(struct env *env, const char *path);
int disk_store_get(struct env *env, struct span key, GBytes **out);
int disk_store_scan(struct env *env, struct span from, struct span to, scan_visitor *visit,
                    void *context);
int disk_store_write(struct env *env, const struct overlay *changes);
uint64_t disk_store_bytes(struct env *env);
int64_t disk_store_check(struct env *env, uint64_t step, env_range_visitor *flawed, void *context);
int disk_store_excise(struct env *env);
int disk_store_compact(struct env *env, bool fully);
int disk_store_reset(struct env *env, const char *path, enum store_reset how);
