/* Random faults against replication alone. RFS_STORM=FIRST,COUNT runs other seeds than the usual.
 */
#include <stdio.h>

#include "tests/unit/metaserver/replication/rig.h"

#define FAULTS 14
#define SERVERS_MAX 7

static void crash(struct rig *rig, struct rig_server *server)
{
    if (server->metaserver)
        machine_kill(server->machine);
}

static void cut_power(struct rig *rig, struct rig_server *server)
{
    machine_cut_power(server->machine);
}

static void restart(struct rig *rig, struct rig_server *server)
{
    rig_restart(server);
}

static void reboot(struct rig *rig, struct rig_server *server)
{
    machine_cut_power(server->machine);
    rig_restart(server);
}

static void reboot_all(struct rig *rig, struct rig_server *unused)
{
    for (size_t i = 0; i < rig->count; i++)
        reboot(rig, &rig->servers[i]);
}

static void leave(struct rig *rig, struct rig_server *server)
{
    if (server->open && !machine_frozen(server->machine))
        rig_leave(server);
}

static void freeze(struct rig *rig, struct rig_server *server)
{
    if (server->metaserver)
        machine_freeze(server->machine);
}

static void isolate(struct rig *rig, struct rig_server *server)
{
    machine_isolate(server->machine);
}

static void cut_paths(struct rig *rig, struct rig_server *server)
{
    struct rng *rng = world_rng(rig->world);
    for (size_t i = 0; i < rig->count; i++) {
        enum path_state state = rng_chance(rng, 0.7) ? PATH_SILENT : PATH_REFUSING;
        if (rng_chance(rng, 0.4))
            world_set_path(server->machine, rig->servers[i].machine, state);
        if (rng_chance(rng, 0.4))
            world_set_path(rig->servers[i].machine, server->machine, state);
    }
}

static void spoil_disk(struct rig *rig, struct rig_server *server)
{
    static const char *const folders[] = {".", "journal", "store"};
    struct rng *rng = world_rng(rig->world);
    machine_set_disk_fault(server->machine, DISK_READ_ONLY + rng_below(rng, 4),
                           folders[rng_below(rng, G_N_ELEMENTS(folders))]);
}

static void join(struct rig *rig, struct rig_server *unused)
{
    if (rig->count < SERVERS_MAX)
        rig_restart(rig_add_server(rig, false));
}

static void mend(struct rig *rig, struct rig_server *server)
{
    machine_set_disk_fault(server->machine, DISK_HEALTHY, ".");
    machine_reconnect(server->machine);
    if (machine_frozen(server->machine))
        machine_thaw(server->machine);
    if (!server->metaserver || server->start_error)
        rig_restart(server);
}

static void mend_all(struct rig *rig, struct rig_server *unused)
{
    world_heal(rig->world);
    for (size_t i = 0; i < rig->count; i++)
        mend(rig, &rig->servers[i]);
}

#define FAULT(name)                                                                                \
    {                                                                                              \
#name, name                                                                                \
    }
static const struct {
    const char *name;
    void (*happen)(struct rig *rig, struct rig_server *server);
} faults[] = {
    FAULT(crash),      FAULT(cut_power),  FAULT(restart),  FAULT(reboot),
    FAULT(reboot_all), FAULT(leave),      FAULT(freeze),   FAULT(isolate),
    FAULT(cut_paths),  FAULT(spoil_disk), FAULT(join),     FAULT(mend),
    FAULT(mend),       FAULT(mend_all),   FAULT(mend_all), FAULT(mend_all),
};

static struct rig *draw_rig(uint64_t seed)
{
    size_t servers = 3 + seed % 3, witnesses = seed % 5 == 0 ? servers - 2 - seed % 2 : 0;
    struct rig *rig = rig_create(seed, servers, witnesses);
    struct rng *rng = world_rng(rig->world);
    rig->config.journal_bytes = 4 * KIB << rng_below(rng, 8);
    rig->config.meta_copies = rng_chance(rng, 0.8) ? 3 : 1 + rng_below(rng, 4);
    rig->config.replace_after_ns = SECONDS(2 + rng_below(rng, 20));
    rig->config.reboot_wait_ns = SECONDS(2 + rng_below(rng, 20));
    rig->sync_chance = rng_chance(rng, 0.5) ? 0.01 : 0.2;
    for (size_t i = 0; i < rig->count; i++)
        machine_set_drift(rig->servers[i].machine, (int32_t)rng_below(rng, 20000) - 10000);
    return rig;
}

static void storm(uint64_t seed)
{
    g_autoptr(test_rig) rig = draw_rig(seed);
    struct rng *rng = world_rng(rig->world);
    rig_boot(rig);
    rig_set_load(rig, MILLISECONDS(20 + rng_below(rng, 200)));
    struct weather calm = *world_weather(rig->world);
    if (rng_chance(rng, 0.6))
        *world_weather(rig->world) = (struct weather){
            MICROSECONDS(50),
            MILLISECONDS(1 + rng_below(rng, 20)),
            0.03,
            0.05,
            0.05,
            MILLISECONDS(10 << rng_below(rng, 10)),
        };

    for (size_t i = 0; i < FAULTS; i++) {
        world_advance(rig->world, rng_below(rng, MILLISECONDS(16 << rng_below(rng, 10))));
        size_t fault = rng_below(rng, G_N_ELEMENTS(faults));
        struct rig_server *server = &rig->servers[rng_below(rng, rig->count)];
        if (g_getenv("RFS_SIM_LOG"))
            fprintf(stderr, "== %s %s\n", faults[fault].name, server->node.name);
        faults[fault].happen(rig, server);
    }

    *world_weather(rig->world) = calm;
    for (int round = 0; round < 2; round++) { /* a start under way may yet fail of an old fault */
        mend_all(rig, NULL);
        world_advance(rig->world, SECONDS(3));
    }
    rig_check_whole(rig);
}

Test(storm, nothing_acknowledged_is_lost_and_the_copies_end_alike)
{
    const char *range = g_getenv("RFS_STORM");
    g_auto(GStrv) numbers = g_strsplit(range ? range : "1,60", ",", 2);
    cr_assert_eq(g_strv_length(numbers), 2, "RFS_STORM is FIRST,COUNT");
    uint64_t first = g_ascii_strtoull(numbers[0], NULL, 10);
    uint64_t count = g_ascii_strtoull(numbers[1], NULL, 10);
    for (uint64_t seed = first; seed < first + count; seed++)
        storm(seed);
}
