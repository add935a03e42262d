#include "tests/unit/metaserver/replication/rig.h"

#include <errno.h>
#include <inttypes.h>

#define KEYS 40 /* batch N puts key N % KEYS, and deletes the one halfway round */

static const struct span count_key = {(const uint8_t *)"count", 5};

/* ---- Counting ---- */

static GBytes *value_of(const struct rig *rig, uint64_t count)
{
    uint8_t *value = g_malloc0(rig->value_bytes);
    put_big_endian(value, count, 8);
    return g_bytes_new_take(value, rig->value_bytes);
}

static int read_count(struct partition *partition, uint64_t *out)
{
    g_autoptr(GBytes) value = NULL;
    int error = partition_get(partition, count_key, &value);
    *out = error ? 0 : get_big_endian(span_of_bytes(value).data, 8);
    return error == -ENOENT ? 0 : error;
}

static uint64_t submit_count(const struct rig *rig, struct partition *partition, uint64_t count)
{
    g_autoptr(GBytes) value = value_of(rig, count);
    uint8_t put = count % KEYS, deleted = (count + KEYS / 2) % KEYS;
    struct overlay *changes = overlay_create();
    overlay_put(changes, count_key, span_of_bytes(value));
    overlay_put(changes, span_of(&put, 1), span_of_bytes(value));
    overlay_delete(changes, span_of(&deleted, 1));
    uint64_t position = partition_submit(partition, changes);
    overlay_destroy(changes);
    return position;
}

static void check_and_lease(struct rig_server *server, uint32_t index, uint64_t count)
{
    struct rig *rig = server->rig;
    struct rig_partition *model = &rig->partitions[index];
    struct replication *replication = server->metaserver->replication;
    uint64_t now_ns = world_now(rig->world);
    uint64_t cut_epoch = map_partition(replication->map, index)->cut_epoch;
    if (cut_epoch > model->cut_epoch) {
        model->cut_epoch = cut_epoch;
        model->acknowledged = model->synced;
    }
    cr_assert(count >= model->acknowledged,
              "seed %" PRIu64 ": %s has partition %u at %" PRIu64 ", not %" PRIu64, rig->seed,
              server->node.name, index, count, model->acknowledged);
    cr_assert(model->lessor == server || now_ns >= model->leased_until_ns,
              "seed %" PRIu64 ": %s serves partition %u under another's lease", rig->seed,
              server->node.name, index);

    uint64_t end_ns = replication_lease_end_ns(replication), own_ns = env_now(replication->env);
    model->lessor = server;
    if (end_ns > own_ns)
        model->leased_until_ns = MAX(model->leased_until_ns, now_ns + (end_ns - own_ns));
}

static int give_up_lease(void *context, struct partition *partition)
{
    struct rig_server *server = context;
    struct rig_partition *model = &server->rig->partitions[partition_index(partition)];
    if (model->lessor == server)
        model->leased_until_ns = 0;
    return 0;
}

static void acknowledge(struct rig *rig, uint32_t index, uint64_t count, enum rig_action action,
                        uint64_t cut_epoch)
{
    struct rig_partition *model = &rig->partitions[index];
    if (cut_epoch == model->cut_epoch)
        model->acknowledged = MAX(model->acknowledged, count);
    if (action == RIG_ADD_AND_SYNC)
        model->synced = MAX(model->synced, count);
    if (action == RIG_READ)
        return;
    uint64_t now_ns = world_now(rig->world);
    model->longest_pause_ns = MAX(model->longest_pause_ns, now_ns - model->last_change_ns);
    model->last_change_ns = now_ns;
}

static int64_t act(struct rig_server *server, uint32_t index, enum rig_action action)
{
    struct rig *rig = server->rig;
    struct partition *partition = rig_partition(server, index);
    uint64_t count;
    int error = partition ? partition_await(partition, action != RIG_READ) : -ERR_NOT_PRIMARY;
    if (!error)
        error = read_count(partition, &count);
    if (error)
        return error;
    check_and_lease(server, index, count);

    uint64_t term = partition_term(partition), cut_epoch = rig->partitions[index].cut_epoch;
    if (action != RIG_READ)
        cr_assert_eq(submit_count(rig, partition, count + 1), count + 1);
    count += action != RIG_READ;
    error = action == RIG_ADD_AND_SYNC ? partition_await_durable(partition, term, count, true)
                                       : partition_await_replicated(partition, term, count);
    if (!error && action != RIG_READ)
        error = partition_await_copies(partition, term);
    if (error)
        return error;
    acknowledge(rig, index, count, action, cut_epoch);
    return (int64_t)count;
}

void rig_do_in_fiber(void *argument)
{
    struct rig_deed *deed = argument;
    deed->result = act(deed->server, deed->partition, deed->action);
}

int64_t rig_do(struct rig_server *server, uint32_t partition, enum rig_action action,
               uint64_t timeout_ns)
{
    struct rig_deed deed = {server, partition, action, -EINTR};
    machine_call(server->machine, rig_do_in_fiber, &deed, timeout_ns);
    return deed.result;
}

/* ---- Load ---- */

static void run_load(void *argument)
{
    g_autofree struct rig_deed *deed = argument;
    struct rig *rig = deed->server->rig;
    struct env *env = deed->server->metaserver->runtime.env;
    while (rig->load_pause_ns &&
           fiber_sleep(env, 1 + env_random(env) % (2 * rig->load_pause_ns)) == 0) {
        bool sync = deed->action == RIG_ADD && rng_chance(world_rng(rig->world), rig->sync_chance);
        if (act(deed->server, deed->partition, sync ? RIG_ADD_AND_SYNC : deed->action) ==
            -ERR_NOT_PRIMARY)
            fiber_sleep(env, MILLISECONDS(20));
    }
}

/* Two writers and a reader for each partition. */
static void start_load(struct rig_server *server)
{
    for (uint32_t i = 0; !server->node.witness && i < 3 * RIG_PARTITIONS; i++) {
        struct rig_deed *deed = g_new(struct rig_deed, 1);
        *deed = (struct rig_deed){server, i / 3, i % 3 ? RIG_ADD : RIG_READ};
        machine_spawn(server->machine, run_load, deed);
    }
}

void rig_set_load(struct rig *rig, uint64_t pause_ns)
{
    bool starting = pause_ns && !rig->load_pause_ns;
    rig->load_pause_ns = pause_ns;
    for (size_t i = 0; starting && i < RIG_PARTITIONS; i++) {
        rig->partitions[i].last_change_ns = world_now(rig->world);
        rig->partitions[i].longest_pause_ns = 0;
    }
    for (size_t i = 0; starting && i < rig->count; i++)
        if (rig->servers[i].open)
            start_load(&rig->servers[i]);
}

/* ---- Servers ---- */

static void open_server(void *argument)
{
    struct rig_server *server = argument;
    struct metaserver *metaserver = server->metaserver;
    server->start_error = membership_open(&metaserver->runtime, &metaserver->membership);
    if (!server->start_error)
        server->start_error = replication_open(&metaserver->runtime, metaserver->membership,
                                               &metaserver->replication);
    if (server->start_error)
        return;
    replication_watch(metaserver->replication,
                      &(struct partition_watcher){.yielding = give_up_lease, .context = server});
    membership_join(metaserver->membership);
    server->open = true;
    if (server->rig->load_pause_ns)
        start_load(server);
}

static void destroy_server(void *context)
{
    struct rig_server *server = context;
    g_autofree struct metaserver *metaserver = g_steal_pointer(&server->metaserver);
    server->open = false;
    g_clear_pointer(&metaserver->replication, replication_destroy);
    g_clear_pointer(&metaserver->membership, membership_destroy);
    router_destroy(metaserver->runtime.router);
    rpc_destroy(metaserver->runtime.rpc);
}

void rig_restart(struct rig_server *server)
{
    if (server->metaserver)
        machine_kill(server->machine);
    struct env *env = machine_start(server->machine);
    server->start_error = 0;
    server->metaserver = g_new(struct metaserver, 1);
    *server->metaserver = (struct metaserver){.runtime = {env, &server->rig->config, &server->node,
                                                          rpc_create(env, server->node.address)}};
    server->metaserver->runtime.router =
        router_create(env, server->metaserver->runtime.rpc, &server->rig->config);
    machine_on_exit(server->machine, destroy_server, server);
    machine_spawn(server->machine, open_server, server);
}

static void leave(void *argument)
{
    struct metaserver *metaserver = argument;
    replication_leave(metaserver->replication, env_after(metaserver->runtime.env, SECONDS(5)));
}

void rig_leave(struct rig_server *server)
{
    machine_call(server->machine, leave, server->metaserver, SECONDS(10));
    if (server->metaserver)
        machine_kill(server->machine);
}

struct rig_server *rig_add_server(struct rig *rig, bool witness)
{
    cr_assert_lt(rig->count, RIG_SERVERS_MAX);
    struct rig_server *server = &rig->servers[rig->count++];
    char *name = g_strdup_printf("meta-%zu", rig->count);
    server->rig = rig;
    server->node = (struct node_config){name, g_strconcat(name, ":1", NULL), name, "", witness};
    server->machine = machine_create(rig->world, name, server->node.address, ROLE_SERVER);
    return server;
}

struct rig *rig_create(uint64_t seed, size_t servers, size_t witnesses)
{
    struct rig *rig = g_new(struct rig, 1);
    *rig = (struct rig){seed, world_create(seed), config_defaults(), .value_bytes = 100};
    rig->config.cluster_id = 1;
    rig->config.partitions = RIG_PARTITIONS;
    rig->config.metaservers = g_new0(char *, servers + 1);
    for (size_t i = 0; i < servers; i++)
        rig->config.metaservers[i] = rig_add_server(rig, i >= servers - witnesses)->node.address;
    return rig;
}

void rig_boot(struct rig *rig)
{
    for (size_t i = 0; i < rig->count; i++)
        rig_restart(&rig->servers[i]);
    cr_assert(rig_await_whole(rig, SECONDS(30)), "seed %" PRIu64 ": never started", rig->seed);
}

struct rig *rig_start(size_t servers, size_t witnesses)
{
    struct rig *rig = rig_create(7, servers, witnesses);
    rig_boot(rig);
    return rig;
}

void rig_destroy(struct rig *rig)
{
    world_destroy(rig->world);
    for (size_t i = 0; i < rig->count; i++) {
        g_free(rig->servers[i].node.name);
        g_free(rig->servers[i].node.address);
    }
    g_free(rig->config.metaservers);
    g_free(rig);
}

/* ---- Looking on ---- */

struct partition *rig_partition(const struct rig_server *server, uint32_t partition)
{
    return server->open ? replication_partition(server->metaserver->replication, partition) : NULL;
}

const struct map *rig_map(struct rig *rig)
{
    const struct map *newest = NULL;
    for (size_t i = 0; i < rig->count; i++) {
        const struct map *map =
            rig->servers[i].open ? router_map(rig->servers[i].metaserver->runtime.router) : NULL;
        if (map && (!newest || map->pb->version > newest->pb->version))
            newest = map;
    }
    return newest;
}

struct rig_server *rig_copy(struct rig *rig, uint32_t partition, size_t place)
{
    const struct map *map = rig_map(rig);
    if (!map || place >= map_partition(map, partition)->n_copies)
        return NULL;
    const char *name = map_metaserver(map, map_partition(map, partition)->copies[place])->name;
    for (size_t i = 0; i < rig->count; i++)
        if (strcmp(rig->servers[i].node.name, name) == 0)
            return &rig->servers[i];
    return NULL;
}

static bool partition_is_whole(struct rig *rig, uint32_t index)
{
    struct rig_server *primary = rig_copy(rig, index, 0);
    const struct partition *partition = primary ? rig_partition(primary, index) : NULL;
    if (!partition || !partition_may_read(partition) || partition->planned ||
        partition->replication->map->pb->version != rig_map(rig)->pb->version)
        return false;
    struct copy_set wanted = partition_wanted(partition);
    return wanted.count == partition->copies.count &&
           memcmp(wanted.ids, partition->copies.ids, wanted.count * sizeof(uint64_t)) == 0;
}

static bool is_whole(struct rig *rig)
{
    for (size_t i = 0; i < rig->count; i++) {
        const struct rig_server *server = &rig->servers[i];
        if (!server->metaserver)
            continue;
        const struct replication *replication = server->metaserver->replication;
        if (!server->open || !replication->map || replication->store->trouble ||
            !map_metaserver(replication->map, replication->id)->up ||
            !replication->maintenance.scrubbed)
            return false;
        for (uint32_t index = 0; index < RIG_PARTITIONS; index++)
            if (replication->partitions[index].copy->holes.length)
                return false;
    }
    for (uint32_t i = 0; i < RIG_PARTITIONS; i++)
        if (!partition_is_whole(rig, i))
            return false;
    return true;
}

bool rig_await_whole(struct rig *rig, uint64_t timeout_ns)
{
    uint64_t deadline_ns = world_now(rig->world) + timeout_ns;
    while (!is_whole(rig) && world_now(rig->world) < deadline_ns)
        world_advance(rig->world, MILLISECONDS(50));
    return is_whole(rig);
}

static void check_keys(struct rig *rig, struct partition *partition, uint64_t count)
{
    uint64_t found;
    cr_assert_eq(read_count(partition, &found), 0);
    cr_assert(found == count && partition_position(partition) == count,
              "seed %" PRIu64 ": copies of partition %u differ", rig->seed, partition->index);
    for (uint64_t age = 0; age < KEYS; age++) {
        uint8_t key = (count + KEYS - age) % KEYS;
        g_autoptr(GBytes) value = NULL;
        int error = partition_get(partition, span_of(&key, 1), &value);
        g_autoptr(GBytes) expected = value_of(rig, count - age);
        bool right = age < KEYS / 2 && age < count ? !error && g_bytes_equal(value, expected)
                                                   : error == -ENOENT;
        cr_assert(right, "seed %" PRIu64 ": key %u of partition %u is wrong", rig->seed, key,
                  partition->index);
    }
}

static void describe_server(GString *text, const struct rig_server *server)
{
    const struct replication *replication = server->open ? server->metaserver->replication : NULL;
    g_string_append_printf(text, "\n%s:", server->node.name);
    if (!replication || !replication->map) {
        g_string_append(text, replication ? " not registered" : " not running");
        return;
    }
    g_string_append_printf(text, " map %" PRIu64 ", %s, trouble: %s", replication->map->pb->version,
                           map_metaserver(replication->map, replication->id)->up ? "up" : "down",
                           replication->store->trouble ? replication->store->trouble : "none");
    for (uint32_t i = 0; i < RIG_PARTITIONS; i++) {
        const struct partition *partition = &replication->partitions[i];
        if (!partition->leading)
            continue;
        g_string_append_printf(
            text, "\n  leads %u at epoch %" PRIu64 ", position %" PRIu64 ", rebooted %x%s%s", i,
            partition->epoch, partition->copy->position, partition->rebooted,
            partition->active ? ", active" : "", partition->planned ? ", planned" : "");
        for (size_t j = 0; j < partition->successor_count; j++) {
            const struct successor *successor = partition->successors[j];
            g_string_append_printf(
                text, "; %s%s in stage %d at %" PRIu64, successor->in_sync ? "" : "learner ",
                successor->peer->entry->name, successor->stage, successor->acked);
        }
    }
}

static void expect_whole(struct rig *rig)
{
    bool whole = rig_await_whole(rig, SECONDS(120));
    g_autoptr(GString) text = g_string_new("");
    for (size_t i = 0; i < rig->count; i++)
        describe_server(text, &rig->servers[i]);
    cr_assert(whole, "seed %" PRIu64 ": not whole%s", rig->seed, text->str);
}

void rig_check_whole(struct rig *rig)
{
    rig_set_load(rig, 0);
    expect_whole(rig);
    world_advance(rig->world, SECONDS(1));
    expect_whole(rig);
    for (uint32_t i = 0; i < RIG_PARTITIONS; i++) {
        int64_t count = rig_do(rig_copy(rig, i, 0), i, RIG_ADD_AND_SYNC, SECONDS(5));
        cr_assert_gt(count, 0, "seed %" PRIu64 ": partition %u takes no change", rig->seed, i);
        for (size_t place = 0; rig_copy(rig, i, place); place++)
            check_keys(rig, rig_partition(rig_copy(rig, i, place), i), count);
    }
}
