/* Orders of events that seeds seldom reach, as stories. */
#include <criterion/criterion.h>

#include "sim/cluster/verbs.h"

/* In a seed, somebody's fsync nearly always puts the release on disk first. */
Test(rare, a_file_that_a_power_cut_brings_back_still_has_its_data)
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
