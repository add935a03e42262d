/* What the primaries do for stored data by themselves. */
#include "metaserver/data/upkeep/upkeep.h"
#include "tests/unit/support/files.h"

enum { FILES = 12 };
#define FILE_BYTES (256 * KIB)

static void each_file(struct sim_node *mount, int count, bool write)
{
    for (int i = 0; i < count; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        if (write)
            write_noise(mount, path, i, FILE_BYTES, 0);
        else
            expect_noise(mount, path, i, FILE_BYTES);
    }
}

static uint64_t short_slices(struct sim *sim)
{
    uint64_t count = 0;
    for (guint i = 0; i < sim->metaservers->len; i++)
        count += upkeep_health(upkeep_of(sim_metaserver(sim, i)->metaserver->engine)).short_slices;
    return count;
}

Test(repair, a_server_that_stays_away_is_replaced_and_its_return_leaves_no_extras)
{
    struct config settings = config_defaults();
    settings.replace_after_ns = SECONDS(30);
    struct sim *sim =
        sim_start(&(struct sim_config){.seed = 1, .chunkservers = 4, .settings = &settings});
    struct sim_node *mount = sim_mount(sim);
    each_file(mount, FILES, true);
    sim_advance(sim, SECONDS(30)); /* for any balancing to end */
    uint64_t before = disk_use(sim);

    sim_crash(sim_chunkserver(sim, 0));
    sim_advance(sim, SECONDS(20));
    cr_assert_leq(disk_use(sim), before + FILE_BYTES / 2, "a short absence should move no data");
    sim_advance(sim, SECONDS(30));
    cr_assert_eq(take_census(sim).fewest_copies, 3);

    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(60));
    struct census census = take_census(sim);
    cr_assert(census.fewest_copies == 3 && census.most_copies == 3 && !census.partial_copies);
    cr_assert_leq(disk_use(sim), before + 3 * FILE_BYTES);
    each_file(sim_mount(sim), FILES, false);
    sim_destroy(sim);
}

Test(repair, a_server_that_comes_back_empty_is_refilled)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    each_file(sim_mount(sim), FILES, true);
    sim_wipe(sim_chunkserver(sim, 0));
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(30));
    cr_assert_eq(short_slices(sim), 0);
    sim_crash(sim_chunkserver(sim, 1));
    sim_crash(sim_chunkserver(sim, 2));
    each_file(sim_mount(sim), FILES, false);
    sim_destroy(sim);
}

Test(repair, a_new_primary_finds_the_slices_that_are_short)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    sim_crash(sim_chunkserver(sim, 0));
    each_file(sim_mount(sim), FILES, true);
    sim_restart(sim_primary(sim, ROOT_INO));
    sim_advance(sim, SECONDS(20));
    cr_assert_eq(short_slices(sim), FILES);
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(20));
    cr_assert_eq(short_slices(sim), 0);
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    sim_destroy(sim);
}

Test(repair, copies_in_one_rack_spread_when_another_is_added)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 12, .racks = 1});
    each_file(sim_mount(sim), 3, true);
    struct sim_node *added = sim_add(sim, SIM_CHUNKSERVER);
    g_free(added->node.rack);
    added->node.rack = g_strdup("annex");
    sim_restart(added);
    sim_advance(sim, SECONDS(30));
    cr_assert_eq(take_census(sim).most_copies, 3);
    for (size_t i = 0; i < 3; i++)
        sim_crash(sim_chunkserver(sim, i));
    each_file(sim_mount(sim), 3, false);
    sim_destroy(sim);
}

Test(copies, a_new_number_takes_effect_on_stored_data)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4, .chunkservers = 5});
    struct sim_node *mount = sim_mount(sim);
    write_noise(mount, "/file", 1, MIB, 0);
    struct opened file = rig_open(mount, "/file", O_RDONLY);
    const uint32_t numbers[] = {5, 1, 2};
    for (size_t i = 0; i < G_N_ELEMENTS(numbers); i++) {
        rig_set_copies(file, numbers[i], false);
        sim_advance(sim, SECONDS(15));
        struct census census = take_census(sim);
        cr_assert(census.fewest_copies == numbers[i] && census.most_copies == numbers[i]);
        expect_noise(mount, "/file", 1, MIB);
    }
    sim_destroy(sim);
}

Test(copies, a_lazy_file_is_acknowledged_with_one_and_gets_the_rest_later)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
    sim->config.park_bytes = 0;
    struct sim_node *mount = sim_mount(sim);
    rig_set_copies(rig_open(mount, "/scratch", O_RDONLY), 0, true);
    write_noise(mount, "/scratch", 1, 64 * KIB, 0);
    cr_assert_eq(take_census(sim).most_copies, 1);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    sim_destroy(sim);
}

Test(balance, a_new_server_gets_its_share)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    each_file(sim_mount(sim), 100, true);
    sim_restart(sim_add(sim, SIM_CHUNKSERVER));
    sim_advance(sim, SECONDS(120));
    struct census census = take_census(sim);
    cr_assert(census.fewest_copies == 3 && census.most_copies == 3);
    uint64_t mean = 3 * census.bytes / 4;
    for (size_t i = 0; i < 4; i++)
        cr_assert(census.held_bytes[i] > mean * 9 / 10 && census.held_bytes[i] < mean * 11 / 10,
                  "chunkserver %zu holds %zu bytes; the mean is %zu", i,
                  (size_t)census.held_bytes[i], (size_t)mean);
    each_file(sim_mount(sim), 100, false);
    sim_destroy(sim);
}

/* ---- Space ---- */

Test(space, what_is_deleted_while_a_server_is_down_goes_when_it_returns)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 7});
    struct sim_node *mount = sim_mount(sim);
    uint64_t empty = disk_use(sim);
    write_noise(mount, "/large", 1, 8 * MIB, 0);
    sim_crash(sim_chunkserver(sim, 2));
    cr_assert_eq(sim_unlink(mount, "/large"), 0);
    sim_advance(sim, SECONDS(60));
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(30));
    cr_assert_lt(disk_use(sim), empty + MIB);
    cr_assert_eq(count_keys(sim, KEY_GARBAGE, 0), 0);
    sim_destroy(sim);
}

Test(space, the_slices_of_a_dead_writer_are_taken_back)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 8});
    sim->config.park_bytes = 0;
    struct sim_node *mount = sim_mount(sim);
    write_noise(mount, "/kept", 1, 64 * KIB, 0);
    cr_assert_gt(count_keys(sim, KEY_WRITING, 0), 0);
    sim_crash(mount);
    sim_advance(sim, SECONDS(50));
    cr_assert_eq(count_keys(sim, KEY_WRITING, 0), 0);
    cr_assert_eq(count_keys(sim, KEY_SLICE, 0), 1);
    expect_noise(sim_mount(sim), "/kept", 1, 64 * KIB);
    sim_destroy(sim);
}

Test(space, a_truncated_slice_is_rewritten_under_a_reader)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 9});
    struct sim_node *mount = sim_mount(sim), *reader = sim_mount(sim);
    write_noise(mount, "/file", 1, 4 * MIB, 0);
    cr_assert_eq(rig_truncate(rig_open(mount, "/file", O_WRONLY), 100 * KIB), 0);
    expect_noise(reader, "/file", 1, 100 * KIB);
    sim_advance(sim, SECONDS(40));
    cr_assert_eq(take_census(sim).bytes, 100 * KIB);
    expect_noise(reader, "/file", 1, 100 * KIB);
    sim_destroy(sim);
}

Test(space, random_overwrites_neither_grow_nor_fragment_a_file_without_bound)
{
    enum { BLOCKS = 1024, BLOCK_BYTES = 4096, SIZE = BLOCKS * BLOCK_BYTES };
    struct sim *sim = sim_start(&(struct sim_config){.seed = 10});
    struct sim_node *mount = sim_mount(sim);
    write_noise(mount, "/table", 1, SIZE, 0);
    gsize size;
    g_autofree uint8_t *model = g_bytes_unref_to_data(noise(1, SIZE), &size);
    struct opened file = rig_open(mount, "/table", O_WRONLY);
    struct rng rng = {1};
    for (int i = 0; i < 6000; i++) {
        uint8_t *block = model + rng_below(&rng, BLOCKS) * BLOCK_BYTES;
        memset(block, i, BLOCK_BYTES);
        cr_assert_eq(rig_write(file, block - model, span_of(block, BLOCK_BYTES)), 0);
        sim_advance(sim, MILLISECONDS(20));
        if (i % 500 == 0)
            cr_assert_lt(take_census(sim).bytes, 4 * (uint64_t)SIZE);
    }
    cr_assert_eq(rig_close(file), 0);
    sim_advance(sim, SECONDS(60));
    cr_assert_lt(take_census(sim).bytes, (uint64_t)SIZE * 3 / 2);
    cr_assert_lt(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), BLOCKS / 4);
    expect_content(sim_mount(sim), "/table", span_of(model, SIZE));
    sim_destroy(sim);
}

/* Leaves slices whose records a power cut took, 90 s into a grace of 100 s. */
static struct sim *leave_strays(uint64_t *empty)
{
    struct config settings = config_defaults();
    settings.stray_grace_ns = SECONDS(100);
    settings.sync_period_ns = SECONDS(5);
    struct sim *sim = sim_start(&(struct sim_config){.seed = 11, .settings = &settings});
    struct sim_node *mount = sim_mount(sim);
    *empty = disk_use(sim);
    write_noise(mount, "/first", 1, KIB, O_SYNC);
    write_noise(mount, "/forgotten", 1, 4 * MIB, 0);
    sim_crash(mount);
    make_forgetful(sim->metaservers);
    for (size_t i = 0; i < 3; i++) {
        sim_cut_power(sim_metaserver(sim, i));
        sim_crash(sim_chunkserver(sim, i));
    }
    sim_restart_servers(sim);

    sim_advance(sim, SECONDS(90));
    cr_assert_eq(count_keys(sim, KEY_SLICE, 0), 0, "the cut should have taken the record");
    return sim;
}

Test(space, a_slice_with_no_record_is_kept_for_the_whole_grace)
{
    uint64_t empty;
    struct sim *sim = leave_strays(&empty);
    cr_assert_gt(disk_use(sim), empty + 12 * MIB - MIB);
    sim_advance(sim, SECONDS(120));
    cr_assert_lt(disk_use(sim), empty + MIB);
    sim_destroy(sim);
}

Test(space, a_clock_that_is_set_back_a_year_keeps_no_stray_so_long)
{
    uint64_t empty;
    struct sim *sim = leave_strays(&empty);
    for (size_t i = 0; i < 3; i++)
        machine_shift_wall(sim_metaserver(sim, i)->machine, -(int64_t)SECONDS(365 * 24 * 3600));
    sim_advance(sim, SECONDS(200));
    cr_assert_lt(disk_use(sim), empty + MIB);
    sim_destroy(sim);
}
