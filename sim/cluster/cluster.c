#include "sim/cluster/cluster.h"

#include <errno.h>

#include "metaserver/membership/membership.h"
#include "ring/ring.h"

#define LEAVE_NS SECONDS(5)
#define LOOK_EVERY_NS MILLISECONDS(50)

/* ---- Processes ---- */

static void destroy_logic(void *context)
{
    struct sim_node *node = context;
    g_clear_pointer(&node->metaserver, metaserver_destroy);
    g_clear_pointer(&node->chunkserver, chunkserver_destroy);
    g_clear_pointer(&node->client, client_destroy);
}

static void exit_if_refused(void *context)
{
    struct sim_node *node = context;
    if (node->start_error)
        sim_crash(node);
}

static void note_start(void *context, int error)
{
    struct sim_node *node = context;
    node->start_error = error;
    if (error)
        world_after(node->sim->world, 0, exit_if_refused, node);
}

/* A process reads its configuration when it starts, and so knows the servers added until then. */
static void read_configuration(struct sim_node *node)
{
    const GPtrArray *servers = node->sim->metaservers;
    g_strfreev(node->config.all_metaservers);
    char **next = node->config.all_metaservers = g_new0(char *, servers->len + 1);
    for (guint i = 0; i < servers->len; i++)
        if (!sim_metaserver(node->sim, i)->retired)
            *next++ = g_strdup(sim_metaserver(node->sim, i)->node.address);
}

void sim_restart(struct sim_node *node)
{
    sim_crash(node);
    read_configuration(node);
    for (char **disk = node->node.disks; disk && *disk; disk++)
        machine_make_folder(node->machine, *disk);
    struct env *env = machine_start(node->machine);
    machine_on_exit(node->machine, destroy_logic, node);
    node->start_error = 0;
    if (node->kind == SIM_CHUNKSERVER)
        node->chunkserver = chunkserver_create(env, &node->config, &node->node, note_start, node);
    else if (node->kind == SIM_METASERVER || node->kind == SIM_WITNESS)
        node->metaserver = metaserver_create(env, &node->config, &node->node, note_start, node);
    else
        node->client = client_new(env, &node->config, &node->node, NULL);
}

void sim_crash(struct sim_node *node)
{
    machine_kill(node->machine);
}

void sim_cut_power(struct sim_node *node)
{
    machine_cut_power(node->machine);
}

void sim_wipe(struct sim_node *node)
{
    sim_crash(node);
    machine_wipe(node->machine);
}

static void crash_now(void *node)
{
    sim_crash(node);
}

static void leave_and_exit(void *argument)
{
    struct sim_node *node = argument;
    struct env *env = machine_env(node->machine);
    if (env_stopping(env))
        return;
    if (node->metaserver)
        metaserver_leave(node->metaserver, LEAVE_NS);
    else if (node->chunkserver)
        chunkserver_leave(node->chunkserver, LEAVE_NS);
    else
        client_leave(node->client);
    if (!env_stopping(env))
        world_after(node->sim->world, 0, crash_now, node);
}

void sim_begin_stop(struct sim_node *node)
{
    if (machine_env(node->machine))
        machine_spawn(node->machine, leave_and_exit, node);
}

static bool has_exited(void *context)
{
    return !machine_env(((struct sim_node *)context)->machine);
}

void sim_stop(struct sim_node *node)
{
    sim_begin_stop(node);
    world_run_until(node->sim->world, has_exited, node, SIM_PATIENCE_NS);
    sim_crash(node);
}

static void for_each_server(struct sim *sim, void (*act)(struct sim_node *))
{
    for (guint i = 0; i < sim->metaservers->len; i++)
        act(sim->metaservers->pdata[i]);
    for (guint i = 0; i < sim->chunkservers->len; i++)
        act(sim->chunkservers->pdata[i]);
}

void sim_cut_all_power(struct sim *sim)
{
    for_each_server(sim, sim_cut_power);
    for (guint i = 0; i < sim->mounts->len; i++)
        sim_cut_power(sim->mounts->pdata[i]);
}

void sim_start_if_down(struct sim_node *node)
{
    if (!node->retired && !machine_env(node->machine))
        sim_restart(node);
}

void sim_restart_servers(struct sim *sim)
{
    for_each_server(sim, sim_start_if_down);
}

void sim_advance(struct sim *sim, uint64_t delay_ns)
{
    world_advance(sim->world, delay_ns);
}

/* ---- Making a cluster ---- */

static char **disk_folders(uint32_t count)
{
    char **folders = g_new0(char *, count + 2);
    for (uint32_t i = 0; i < count; i++)
        folders[i] = g_strdup_printf("/disk-%u", i + 1);
    if (!count)
        folders[0] = g_strdup(".");
    return folders;
}

struct sim_node *sim_add(struct sim *sim, enum sim_kind kind)
{
    static const char *const prefixes[] = {"meta", "witness", "chunk", "mount", "admin"};
    uint32_t index = sim->made[kind]++, racks = sim->shape.racks;
    bool server = kind < SIM_MOUNT;
    char *name = g_strdup_printf("%s-%u", prefixes[kind], index + 1);

    struct sim_node *node = g_new(struct sim_node, 1);
    *node = (struct sim_node){.sim = sim, .kind = kind, .config = sim->config};
    node->node = (struct node_config){
        .name = name,
        .address = server ? g_strconcat(name, ":7000", NULL) : NULL,
        .host = g_strdup(name),
        .rack = server && racks ? g_strdup_printf("rack-%u", index % racks + 1) : g_strdup(""),
        .witness = kind == SIM_WITNESS,
        .disks = kind == SIM_CHUNKSERVER ? disk_folders(sim->shape.disks) : NULL,
    };
    if (!server)
        memset(node->config.token_secret, 0, sizeof node->config.token_secret);
    enum role role = server ? ROLE_SERVER : kind == SIM_ADMIN ? ROLE_ADMIN : ROLE_CLIENT;
    node->machine = machine_create(sim->world, name, node->node.address, role);
    g_ptr_array_add(!server                   ? sim->mounts
                    : kind == SIM_CHUNKSERVER ? sim->chunkservers
                                              : sim->metaservers,
                    node);
    return node;
}

struct sim_node *sim_mount(struct sim *sim)
{
    struct sim_node *mount = sim_add(sim, SIM_MOUNT);
    sim_restart(mount);
    return mount;
}

void sim_put_beside(struct sim_node *mount, struct sim_node *chunkserver)
{
    g_free(mount->node.host);
    mount->node.host = g_strdup(chunkserver->node.host);
    machine_set_neighbour(mount->machine, chunkserver->machine);
}

static void node_free(void *item)
{
    struct sim_node *node = item;
    g_free(node->node.name);
    g_free(node->node.address);
    g_free(node->node.host);
    g_free(node->node.rack);
    g_free(node->node.cell);
    g_strfreev(node->node.disks);
    g_strfreev(node->config.all_metaservers);
    g_free(node->text);
    g_free(node);
}

struct sim *sim_create(const struct sim_config *config)
{
    struct sim *sim = g_new(struct sim, 1);
    *sim = (struct sim){
        .world = world_create(config->seed),
        .shape = *config,
        .config = config->settings ? *config->settings : config_defaults(),
        .metaservers = g_ptr_array_new_with_free_func(node_free),
        .chunkservers = g_ptr_array_new_with_free_func(node_free),
        .mounts = g_ptr_array_new_with_free_func(node_free),
    };
    uint32_t metaservers = config->metaservers ? config->metaservers : 3;
    uint32_t founders = metaservers + config->witnesses;
    sim->config.partitions = config->partitions ? config->partitions : 8;
    sim->config.cluster_id = rng_next(world_rng(sim->world)) | 1;
    sim->config.metaservers = g_new0(char *, founders + 1);
    for (size_t i = 0; i < SECRET_BYTES; i++)
        sim->config.token_secret[i] = (uint8_t)rng_next(world_rng(sim->world));

    for (uint32_t i = 0; i < founders; i++) {
        struct sim_node *founder = sim_add(sim, i < metaservers ? SIM_METASERVER : SIM_WITNESS);
        sim->config.metaservers[i] = g_strdup(founder->node.address);
    }
    for (uint32_t i = 0; i < (config->chunkservers ? config->chunkservers : 3); i++)
        sim_add(sim, SIM_CHUNKSERVER);
    return sim;
}

struct sim *sim_start(const struct sim_config *config)
{
    struct sim *sim = sim_create(config);
    sim_restart_servers(sim);
    if (!sim_await_whole(sim, SIM_PATIENCE_NS))
        g_error("a new cluster did not become whole: %s", sim_why_not_whole(sim));
    return sim;
}

void sim_destroy(struct sim *sim)
{
    world_destroy(sim->world);
    g_ptr_array_unref(sim->metaservers);
    g_ptr_array_unref(sim->chunkservers);
    g_ptr_array_unref(sim->mounts);
    g_clear_pointer(&sim->ring, ring_destroy);
    g_strfreev(sim->config.metaservers);
    g_free(sim);
}

/* ---- Looking on ---- */

struct sim_node *sim_metaserver(struct sim *sim, size_t index)
{
    g_assert(index < sim->metaservers->len);
    return sim->metaservers->pdata[index];
}

struct sim_node *sim_chunkserver(struct sim *sim, size_t index)
{
    g_assert(index < sim->chunkservers->len);
    return sim->chunkservers->pdata[index];
}

struct sim_node *sim_find(struct sim *sim, const char *name)
{
    const GPtrArray *lists[] = {sim->metaservers, sim->chunkservers, sim->mounts};
    for (size_t list = 0; list < G_N_ELEMENTS(lists); list++) {
        for (guint i = 0; i < lists[list]->len; i++) {
            struct sim_node *node = lists[list]->pdata[i];
            if (strcmp(node->node.name, name) == 0)
                return node;
        }
    }
    return NULL;
}

struct map *sim_map(struct sim *sim)
{
    struct map *newest = NULL;
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct metaserver *server = sim_metaserver(sim, i)->metaserver;
        struct map *map = server ? router_map(server->runtime.router) : NULL;
        if (map && (!newest || map->pb->version > newest->pb->version))
            newest = map;
    }
    return newest;
}

struct sim_node *sim_primary(struct sim *sim, uint64_t id)
{
    struct map *map = sim_map(sim);
    const Pb__Metaserver *primary = map ? map_primary(map, id_partition(id)) : NULL;
    return primary ? sim_find(sim, primary->name) : NULL;
}

static bool is_up(struct sim_node *node, const struct map *map)
{
    if (node->chunkserver) {
        const Pb__Chunkserver *entry = map_chunkserver(map, node->chunkserver->id);
        return entry && entry->up && !entry->out;
    }
    if (!node->metaserver || !node->metaserver->running ||
        !membership_registered(node->metaserver->membership))
        return false;
    const Pb__Metaserver *entry = map_metaserver(map, membership_id(node->metaserver->membership));
    return entry && entry->up && !entry->out;
}

static char *why_not_all_up(const GPtrArray *nodes, const struct map *map)
{
    for (guint i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[i];
        if (!node->retired && node->start_error)
            return g_strdup_printf("%s refused to start: %s", node->node.name,
                                   g_strerror(-node->start_error));
        if (!node->retired && !is_up(node, map))
            return g_strdup_printf("%s is not up", node->node.name);
    }
    return NULL;
}

static char *why_misplaced(const struct map *map, struct ring *ring, uint32_t index)
{
    const Pb__Partition *partition = map_partition(map, index);
    const uint64_t *wanted;
    size_t count = ring_wanted(ring, index, &wanted), found = 0;
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < partition->n_copies; j++)
            found += partition->copies[j] == wanted[i];
    if (found != count || partition->n_copies != count)
        return g_strdup_printf("partition %u has %zu copies, %zu of the %zu wanted", index,
                               partition->n_copies, found, count);
    if (count && partition->copies[0] != wanted[0])
        return g_strdup_printf("partition %u is not led by the server that should", index);
    if (partition->rebooted)
        return g_strdup_printf("partition %u has a rebooted copy that is not confirmed", index);
    return NULL;
}

char *sim_why_not_whole(struct sim *sim)
{
    struct map *map = sim_map(sim);
    if (!map)
        return g_strdup("no metaserver has a map");
    char *why = why_not_all_up(sim->metaservers, map);
    if (!why)
        why = why_not_all_up(sim->chunkservers, map);
    if (why)
        return why;
    ring_update(&sim->ring, map->pb);
    for (uint32_t index = 0; !why && index < map->pb->n_partitions; index++)
        why = why_misplaced(map, sim->ring, index);
    return why;
}

bool sim_await_whole(struct sim *sim, uint64_t timeout_ns)
{
    for (uint64_t waited_ns = 0;; waited_ns += LOOK_EVERY_NS) {
        g_autofree char *why = sim_why_not_whole(sim);
        if (!why || waited_ns >= timeout_ns)
            return !why;
        sim_advance(sim, LOOK_EVERY_NS);
    }
}

/* ---- Calling ---- */

static void run_job(void *argument)
{
    struct sim_job *job = argument;
    bool stopping = env_stopping(machine_env(job->mount->machine));
    job->result = stopping ? -ECANCELED : job->function(job->mount->client, job->argument);
    job->fiber = NULL;
    job->done = true;
}

void sim_begin(struct sim_job *job, struct sim_node *mount, sim_function *function, void *argument)
{
    *job = (struct sim_job){.function = function, .argument = argument, .mount = mount};
    job->fiber = machine_spawn(mount->machine, run_job, job);
}

static bool is_done(void *job)
{
    return ((struct sim_job *)job)->done;
}

bool sim_await(struct sim_job *job, uint64_t timeout_ns)
{
    return world_run_until(job->mount->sim->world, is_done, job, timeout_ns);
}

int sim_call(struct sim_node *mount, sim_function *function, void *argument)
{
    struct sim_job job = {.function = function, .argument = argument, .mount = mount};
    return machine_call(mount->machine, run_job, &job, SIM_PATIENCE_NS) ? job.result : -ETIMEDOUT;
}
