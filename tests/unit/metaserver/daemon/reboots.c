/* What metaservers keep through a loss of power, in orders of events that seeds seldom reach. */
#include <criterion/criterion.h>

#include "sim/cluster/verbs.h"

/* In a seed, somebody's fsync nearly always puts the release on disk first. */
Test(reboots, a_file_that_a_power_cut_brings_back_still_has_its_data)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    settings.client_timeout_ns = SECONDS(2);
    settings.inline_bytes = 0;
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1, .settings = &settings});
    struct sim_node *mount = sim_mount(sim);
    cr_assert_eq(sim_write(mount, "/notes", span_of_text("keep me"), O_SYNC), 0);
    sim_advance(sim, SECONDS(130));
    cr_assert_eq(sim_write(mount, "/other", span_of_text(""), O_SYNC), 0);

    cr_assert_eq(sim_unlink(mount, "/notes"), 0);
    sim_advance(sim, SECONDS(15));
    for (size_t i = 0; i < sim->metaservers->len; i++)
        machine_disk(sim_metaserver(sim, i)->machine)->loses_all_unsynced = true;
    sim_cut_all_power(sim);
    sim_restart_servers(sim);

    cr_assert_str_eq(sim_read_text(sim_mount(sim), "/notes"), "keep me");
    sim_destroy(sim);
}

/* The two are back, and greet the leader, before the map shows that they have rebooted. */
Test(reboots, copies_that_rebooted_wait_for_the_one_that_was_only_killed)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    for (uint64_t seed = 1; seed <= 24; seed++) {
        struct sim *sim =
            sim_start(&(struct sim_config){.seed = seed, .witnesses = 2, .settings = &settings});
        struct sim_node *mount = sim_mount(sim), *survivor = sim_metaserver(sim, seed % 3);
        cr_assert_eq(sim_write(mount, "/notes", span_of_text("keep me"), 0), 0);
        sim_crash(survivor);
        struct sim_node *others[] = {sim_metaserver(sim, (seed + 1) % 3),
                                     sim_metaserver(sim, (seed + 2) % 3)};
        for (size_t i = 0; i < G_N_ELEMENTS(others); i++) {
            machine_disk(others[i]->machine)->loses_all_unsynced = true;
            machine_disk(others[i]->machine)->sync_ns = MILLISECONDS(50);
            sim_cut_power(others[i]);
        }
        sim_advance(sim, MILLISECONDS(20 * seed));
        sim_restart(others[0]);
        sim_restart(others[1]);
        sim_advance(sim, SECONDS(5));
        sim_restart(survivor);
        cr_assert_str_eq(sim_read_text(sim_mount(sim), "/notes"), "keep me", "seed %d", (int)seed);
        sim_destroy(sim);
    }
}

static int await_map(struct client *client, void *unused)
{
    return router_await_map(client_router(client), 1, NEVER);
}

Test(reboots, a_new_mount_finds_the_cluster_through_a_server_that_was_added_later)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    sim_restart(sim_add(sim, SIM_METASERVER));
    cr_assert(sim_await_whole(sim, SECONDS(90)));

    struct sim_node *mount = sim_add(sim, SIM_MOUNT);
    for (size_t i = 0; i < 3; i++)
        world_set_path(mount->machine, sim_metaserver(sim, i)->machine, PATH_REFUSING);
    sim_restart(mount);
    cr_assert_eq(sim_call(mount, await_map, NULL), 0);
    sim_destroy(sim);
}
