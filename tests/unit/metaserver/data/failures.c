/* Chunkservers that die under a writer, and power cuts under provisional bytes. */
#include "client/trees/trees.h"
#include "tests/unit/support/files.h"

/* Nothing reaches a chunkserver's disk unless somebody asks for that. */
static struct sim *start_forgetful(uint64_t seed)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    settings.park_bytes = 0;
    struct sim *sim = sim_start(&(struct sim_config){.seed = seed, .settings = &settings});
    make_forgetful(sim->chunkservers);
    return sim;
}

/* The metaservers keep their power, so that the commits outlive their bytes. */
static void cut_chunkservers(struct sim *sim, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sim_cut_power(sim_chunkserver(sim, i));
    sim_restart_servers(sim);
}

static void overwrite(struct opened file, uint64_t offset, uint64_t seed, size_t size)
{
    g_autoptr(GBytes) bytes = noise(seed, size);
    cr_assert_eq(rig_write(file, offset, span_of_bytes(bytes)), 0);
    cr_assert_eq(rig_flush(file), 0);
}

Test(provisional, lost_overwrites_and_growth_fall_back_to_the_synced_bytes)
{
    struct sim *sim = start_forgetful(1);
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/file", 1, 100 * KIB, O_SYNC);
    struct opened file = rig_open(writer, "/file", O_WRONLY);
    overwrite(file, 10 * KIB, 2, 50 * KIB);
    overwrite(file, 30 * KIB, 3, 90 * KIB);
    overwrite(file, 120 * KIB, 4, 10 * KIB);
    cut_chunkservers(sim, 3);

    expect_noise(sim_mount(sim), "/file", 1, 100 * KIB);
    cr_assert_eq(rig_fsync(file), -EIO, "the writer must learn of the loss");
    cr_assert_eq(rig_fsync(file), -EIO, "and trying again must not hide it");
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(take_census(sim).slices, 1);
    sim_destroy(sim);
}

Test(provisional, synced_inline_bytes_outlive_a_lost_growth)
{
    struct sim *sim = start_forgetful(2);
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/file", 1, 3 * KIB, O_SYNC);
    overwrite(rig_open(writer, "/file", O_WRONLY), 0, 2, 50 * KIB);
    cut_chunkservers(sim, 3);
    expect_noise(sim_mount(sim), "/file", 1, 3 * KIB);
    sim_destroy(sim);
}

Test(provisional, a_loss_does_not_bring_back_what_was_truncated)
{
    struct sim *sim = start_forgetful(3);
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/file", 1, 100 * KIB, O_SYNC);
    struct opened file = rig_open(writer, "/file", O_WRONLY);
    overwrite(file, 0, 2, 100 * KIB);
    cr_assert_eq(rig_truncate(file, 40 * KIB), 0);
    cut_chunkservers(sim, 3);
    expect_noise(sim_mount(sim), "/file", 1, 40 * KIB);
    sim_destroy(sim);
}

Test(provisional, hundreds_of_lost_appends_leave_no_zeros)
{
    struct sim *sim = start_forgetful(4);
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/log", 1, 5000, O_SYNC);
    struct opened file = rig_open(writer, "/log", O_WRONLY);
    for (int i = 0; i < 300; i++)
        overwrite(file, CLIENT_APPEND, 2, 10);
    cut_chunkservers(sim, 3);
    sim_advance(sim, SECONDS(10));
    expect_noise(sim_mount(sim), "/log", 1, 5000);
    sim_destroy(sim);
}

Test(provisional, one_copy_that_kept_its_power_saves_the_write)
{
    struct sim *sim = start_forgetful(5);
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY);
    overwrite(file, 0, 1, 200 * KIB);
    machine_freeze(sim_chunkserver(sim, 2)->machine);
    cut_chunkservers(sim, 2);
    sim_advance(sim, SECONDS(20));
    machine_thaw(sim_chunkserver(sim, 2)->machine);

    cr_assert_eq(rig_fsync(file), 0);
    sim_advance(sim, SECONDS(20));
    sim_crash(sim_chunkserver(sim, 2));
    expect_noise(sim_mount(sim), "/file", 1, 200 * KIB);
    sim_destroy(sim);
}

Test(provisional, a_write_outlives_a_long_absence_of_the_only_copies_that_have_it)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    settings.replace_after_ns = SECONDS(3);
    struct sim *sim = sim_start(&(struct sim_config){.seed = 12, .settings = &settings});
    make_forgetful(sim->chunkservers);
    write_noise(sim_mount(sim), "/file", 1, 200 * KIB, 0);
    sim_crash(sim_chunkserver(sim, 1));
    sim_crash(sim_chunkserver(sim, 2));
    sim_cut_power(sim_chunkserver(sim, 0));
    sim_restart(sim_chunkserver(sim, 0));
    sim_advance(sim, SECONDS(30));

    sim_restart_servers(sim);
    expect_noise(sim_mount(sim), "/file", 1, 200 * KIB);
    sim_destroy(sim);
}

Test(provisional, fsync_covers_what_another_handle_closed)
{
    struct sim *sim = start_forgetful(6);
    make_forgetful(sim->metaservers);
    write_noise(sim_mount(sim), "/file", 1, 200 * KIB, 0);
    cr_assert_eq(rig_fsync(rig_open(sim_mount(sim), "/file", O_RDONLY)), 0);
    sim_cut_all_power(sim);
    sim_restart_servers(sim);
    expect_noise(sim_mount(sim), "/file", 1, 200 * KIB);
    sim_destroy(sim);
}

/* ---- Chains ---- */

enum { STREAM_MIB = 24 };

static void stream_through(struct sim *sim, void (*fault)(struct machine *), uint64_t limit_ns)
{
    struct opened file = rig_open(sim_mount(sim), "/stream", O_WRONLY);
    g_autoptr(GBytes) all = noise(1, STREAM_MIB * MIB);
    uint64_t began_ns = world_now(sim->world);
    for (uint64_t at = 0; at < STREAM_MIB * MIB; at += MIB) {
        if (at == 18 * MIB)
            fault(sim_chunkserver(sim, 1)->machine);
        cr_assert_eq(rig_write(file, at, span_of(span_of_bytes(all).data + at, MIB)), 0);
    }
    cr_assert_eq(rig_close(file), 0);
    cr_assert_lt(world_now(sim->world) - began_ns, limit_ns);
    expect_noise(sim_mount(sim), "/stream", 1, STREAM_MIB * MIB);
}

Test(chains, a_killed_member_costs_a_pause_and_gets_its_copies_later)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 7});
    stream_through(sim, machine_kill, SECONDS(2));
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(take_census(sim).fewest_copies, 2);
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(20));
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    sim_destroy(sim);
}

Test(chains, a_frozen_member_costs_a_pause)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 8, .chunkservers = 4});
    stream_through(sim, machine_freeze, SECONDS(5));
    sim_destroy(sim);
}

static void set_capacities(struct sim *sim, uint64_t bytes)
{
    for (size_t i = 0; i < 3; i++)
        machine_disk(sim_chunkserver(sim, i)->machine)->capacity_bytes = bytes;
}

static struct sim *start_small(uint64_t seed)
{
    struct config settings = config_defaults();
    settings.reserve_bytes = MIB;
    struct sim *sim = sim_create(&(struct sim_config){.seed = seed, .settings = &settings});
    set_capacities(sim, 24 * MIB);
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    return sim;
}

static int do_free_mib(struct client *client, void *unused)
{
    struct statvfs space;
    return trees_statfs(client, ROOT_INO, &space) ?: (int)(space.f_bavail * space.f_frsize / MIB);
}

static void await_free_mib(struct sim *sim, struct sim_node *mount, int least, int most)
{
    for (int tries = 0; tries < 6000; tries++) {
        int free_mib = sim_call(mount, do_free_mib, NULL);
        if (free_mib >= least && free_mib <= most)
            return;
        sim_advance(sim, MILLISECONDS(10));
    }
    cr_assert_fail("df never showed %d to %d MiB", least, most);
}

Test(chains, a_full_cluster_says_so_and_recovers)
{
    struct sim *sim = start_small(9);
    struct sim_node *mount = sim_mount(sim);
    write_noise(mount, "/early", 1, MIB, 0);

    g_autoptr(GBytes) flood = noise(2, 32 * MIB);
    cr_assert_eq(sim_write(mount, "/flood", span_of_bytes(flood), 0), -ENOSPC);
    expect_noise(mount, "/early", 1, MIB);
    sim_advance(sim, SECONDS(2));
    uint64_t before_ns = world_now(sim->world);
    cr_assert_eq(sim_write(mount, "/more", span_of_bytes(flood), 0), -ENOSPC);
    cr_assert_lt(world_now(sim->world) - before_ns, MILLISECONDS(500), "a refusal should be quick");

    cr_assert_eq(sim_unlink(mount, "/flood"), 0);
    sim_advance(sim, SECONDS(50));
    write_noise(mount, "/late", 3, 8 * MIB, 0);
    sim_destroy(sim);
}

Test(chains, room_that_df_shows_can_be_written_at_once)
{
    g_autoptr(GBytes) flood = noise(2, 32 * MIB);
    for (uint64_t seed = 1; seed <= 3; seed++) {
        struct sim *sim = start_small(seed);
        struct sim_node *mount = sim_mount(sim);
        cr_assert_eq(sim_write(mount, "/flood", span_of_bytes(flood), 0), -ENOSPC);
        await_free_mib(sim, mount, 0, 2);
        set_capacities(sim, 48 * MIB);
        await_free_mib(sim, mount, 16, 48);
        write_noise(mount, "/late", 3, MIB, 0);
        sim_destroy(sim);
    }
}

Test(chains, a_write_that_timed_out_is_reported_once)
{
    struct config settings = config_defaults();
    settings.call_timeout_ns = SECONDS(10);
    struct sim *sim = sim_start(&(struct sim_config){.seed = 10, .settings = &settings});
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY);
    for (size_t i = 0; i < 3; i++)
        sim_crash(sim_chunkserver(sim, i));
    cr_assert_eq(rig_write(file, MIB, span_of_text("doomed")), 0);
    sim_advance(sim, SECONDS(15));
    sim_restart_servers(sim);
    cr_assert_eq(rig_write(file, 0, span_of_text("next")), -ETIMEDOUT);
    cr_assert_eq(rig_write(file, 0, span_of_text("next")), 0);
    cr_assert_eq(rig_close(file), 0);
    cr_assert_str_eq(sim_read_text(file.mount, "/file"), "next");
    sim_destroy(sim);
}

static int write_synchronously(struct client *client, void *file)
{
    return client_write(file, MIB, span_of_text("waiting"));
}

Test(chains, a_signal_interrupts_a_synchronous_write_that_waits_for_servers)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 11});
    sim->config.park_bytes = 0;
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY | O_SYNC);
    for (size_t i = 0; i < 3; i++)
        sim_crash(sim_chunkserver(sim, i));
    struct sim_job job;
    sim_begin(&job, file.mount, write_synchronously, file.file);
    cr_assert_not(sim_await(&job, SECONDS(10)));
    fiber_interrupt(job.fiber);
    machine_wake(file.mount->machine);
    cr_assert(sim_await(&job, MILLISECONDS(10)));
    cr_assert_eq(job.result, -EINTR);
    sim_destroy(sim);
}
