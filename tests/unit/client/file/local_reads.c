/* A mount that reads the files of a chunkserver on its own machine. */
#include "format/chunk.h"
#include "tests/unit/support/files.h"

#define SEGMENT "slices/00000001"

static struct sim_node *mount_beside(struct sim *sim, size_t chunkserver)
{
    struct sim_node *mount = sim_add(sim, SIM_MOUNT);
    sim_put_beside(mount, sim_chunkserver(sim, chunkserver));
    sim_restart(mount);
    return mount;
}

static void expect_range(struct opened file, GBytes *content, uint64_t offset, size_t size)
{
    g_autoptr(GBytes) got = NULL;
    cr_assert_eq(rig_read(file, offset, size, &got), 0);
    cr_assert(span_equal(span_of_bytes(got), span_of(span_of_bytes(content).data + offset, size)));
}

Test(local, random_reads_of_any_alignment_send_nothing)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1, .disks = 2});
    write_noise(sim_mount(sim), "/large", 1, 3 * MIB + 77, 0);
    g_autoptr(GBytes) content = noise(1, 3 * MIB + 77);
    struct opened file = rig_open(mount_beside(sim, 1), "/large", O_RDONLY);
    struct rng rng = {1};
    expect_range(file, content, 0, 1);
    expect_range(file, content, MIB - 1, 2 * MIB + 78);
    for (int i = 0; i < 200; i++)
        expect_range(file, content, rng_below(&rng, 3 * MIB - 9000), 1 + rng_below(&rng, 9000));
    cr_assert_eq(sent(file.mount, &method_chunk_locate), 1);
    cr_assert_eq(sent(file.mount, &method_chunk_read), 0);
    sim_destroy(sim);
}

Test(local, small_files_share_one_question)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    sim->config.park_bytes = 0;
    struct sim_node *writer = sim_mount(sim), *reader = mount_beside(sim, 0);
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; i < 40; i++) {
            g_autofree char *path = g_strdup_printf("/file-%d", i);
            if (pass)
                expect_noise(reader, path, i, 32 * KIB);
            else
                write_noise(writer, path, i, 32 * KIB, 0);
        }
    cr_assert_eq(sent(reader, &method_chunk_locate), 1);
    cr_assert_eq(sent(reader, &method_chunk_read), 0);
    sim_destroy(sim);
}

Test(local, a_slice_that_has_grown_is_located_again)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    sim->config.park_bytes = 0;
    struct opened log = rig_open(sim_mount(sim), "/log", O_WRONLY | O_SYNC);
    struct sim_node *reader = mount_beside(sim, 0);
    g_autoptr(GBytes) content = noise(1, 25000);
    for (size_t at = 0; at < 25000; at += 5000) {
        cr_assert_eq(rig_write(log, at, span_of(span_of_bytes(content).data + at, 5000)), 0);
        expect_content(reader, "/log", span_of(span_of_bytes(content).data, at + 5000));
    }
    cr_assert_eq(sent(reader, &method_chunk_read), 0);
    sim_destroy(sim);
}

Test(local, the_setting_switches_it_off)
{
    struct config settings = config_defaults();
    settings.local_reads = false;
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4, .settings = &settings});
    sim->config.park_bytes = 0;
    struct sim_node *mount = mount_beside(sim, 0);
    write_noise(mount, "/file", 1, 32 * KIB, 0);
    expect_noise(mount, "/file", 1, 32 * KIB);
    cr_assert_eq(sent(mount, &method_chunk_locate), 0);
    cr_assert_eq(sent(mount, &method_chunk_read), 1);
    sim_destroy(sim);
}

Test(local, a_rotten_copy_is_passed_over_and_mended_and_then_found_in_its_new_place)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
    struct sim_node *mount = mount_beside(sim, 0);
    write_noise(mount, "/file", 1, 200 * KIB, O_SYNC);
    expect_noise(mount, "/file", 1, 200 * KIB);
    cr_assert_eq(machine_flip_bit(sim_chunkserver(sim, 0)->machine, SEGMENT, 100 * KIB), 0);
    expect_noise(mount, "/file", 1, 200 * KIB);
    cr_assert_gt(sent(mount, &method_chunk_read), 0);
    expect_noise(mount, "/file", 1, 200 * KIB);

    sim_advance(sim, SECONDS(30));
    sim_crash(sim_chunkserver(sim, 1));
    sim_crash(sim_chunkserver(sim, 2));
    expect_noise(mount, "/file", 1, 200 * KIB);
    uint64_t reads = sent(mount, &method_chunk_read);
    expect_noise(mount, "/file", 1, 200 * KIB);
    cr_assert_eq(sent(mount, &method_chunk_read), reads);
    sim_destroy(sim);
}

Test(local, other_bytes_in_a_known_place_are_not_taken)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    sim->config.park_bytes = 0;
    struct sim_node *mount = mount_beside(sim, 0);
    write_noise(mount, "/first", 1, 64 * KIB, O_SYNC);
    expect_noise(mount, "/first", 1, 64 * KIB);

    /* The same path now leads to a log that begins with another slice. */
    struct sim *other = sim_start(&(struct sim_config){.seed = 7});
    other->config.park_bytes = 0;
    write_noise(sim_mount(other), "/second", 2, 64 * KIB, O_SYNC);
    sim_advance(sim, SECONDS(5));
    machine_set_neighbour(mount->machine, sim_chunkserver(other, 0)->machine);
    expect_noise(mount, "/first", 1, 64 * KIB);
    cr_assert_eq(sent(mount, &method_chunk_read), 1);
    sim_destroy(sim);
    sim_destroy(other);
}

Test(local, a_folder_that_is_out_of_reach_is_asked_for_once)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 8});
    sim->config.park_bytes = 0;
    struct sim_node *mount = mount_beside(sim, 0);
    machine_set_neighbour(mount->machine, NULL);
    write_noise(mount, "/file", 1, 32 * KIB, 0);
    for (int i = 0; i < 5; i++)
        expect_noise(mount, "/file", 1, 32 * KIB);
    cr_assert_eq(sent(mount, &method_chunk_locate), 1);
    sim_destroy(sim);
}

Test(local, a_disk_that_hangs_is_left_behind)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 9});
    struct sim_node *mount = mount_beside(sim, 0);
    write_noise(mount, "/file", 1, 32 * KIB, O_SYNC);
    expect_noise(mount, "/file", 1, 32 * KIB);
    machine_set_disk_fault(sim_chunkserver(sim, 0)->machine, DISK_HUNG, NULL);
    expect_noise(mount, "/file", 1, 32 * KIB);
    expect_noise(mount, "/file", 1, 32 * KIB);

    machine_set_disk_fault(sim_chunkserver(sim, 0)->machine, DISK_HEALTHY, NULL);
    sim_advance(sim, SECONDS(10));
    uint64_t reads = sent(mount, &method_chunk_read);
    expect_noise(mount, "/file", 1, 32 * KIB);
    cr_assert_eq(sent(mount, &method_chunk_read), reads);
    sim_destroy(sim);
}

Test(local, a_file_that_was_compacted_is_read_from_its_new_slice)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 10});
    struct sim_node *writer = sim_mount(sim), *reader = mount_beside(sim, 0);
    write_noise(writer, "/file", 1, MIB, O_SYNC);
    struct opened file = rig_open(writer, "/file", O_WRONLY);
    cr_assert_eq(rig_truncate(file, 100 * KIB), 0);
    g_autoptr(GBytes) content = noise(1, MIB);
    struct opened held = rig_open(reader, "/file", O_RDONLY);
    expect_range(held, content, 0, 100 * KIB);

    sim_advance(sim, SECONDS(60));
    cr_assert_eq(take_census(sim).bytes, 100 * KIB);
    expect_range(held, content, 0, 100 * KIB);
    cr_assert_eq(take_census(sim).partial_copies, 0);
    sim_destroy(sim);
}
