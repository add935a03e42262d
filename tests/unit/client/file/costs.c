/* What the common calls send. These counts do not depend on the machine. */
#include "format/chunk.h"
#include "format/namespace.h"
#include "tests/unit/support/files.h"

Test(costs, a_small_file_takes_one_commit_and_is_read_with_its_lookup)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *writer = sim_mount(sim), *reader = sim_mount(sim);
    write_noise(writer, "/small", 1, 4 * KIB, 0);
    cr_assert_eq(sent(writer, &method_commit), 1);
    cr_assert_eq(sent(writer, &method_allocate) + sent(writer, &method_chunk_write), 0);

    cr_assert_eq(sim_stat(reader, "/", NULL), 0);
    sim_advance(sim, SECONDS(1));
    uint64_t before = sent(reader, &method_getattr);
    expect_noise(reader, "/small", 1, 4 * KIB);
    cr_assert_eq(sent(reader, &method_getattr), before);
    cr_assert_eq(sent(reader, &method_extents) + sent(reader, &method_chunk_read), 0);
    sim_destroy(sim);
}

Test(costs, a_larger_file_adds_only_a_write_to_each_copy)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *writer = sim_mount(sim);
    for (int i = 0; i < 60; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        write_noise(writer, path, i, 32 * KIB, 0);
    }
    sim_advance(sim, SECONDS(1));
    cr_assert_eq(sent(writer, &method_commit), 60);
    cr_assert_eq(sent(writer, &method_chunk_write), 3 * 60);
    cr_assert_leq(sent(writer, &method_allocate), 4);
    cr_assert_eq(sent(writer, &method_seal), 0);
    sim_destroy(sim);
}

Test(costs, the_extents_of_a_larger_file_come_with_its_lookup)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 7});
    struct sim_node *reader = sim_mount(sim);
    write_noise(sim_mount(sim), "/file", 1, 32 * KIB, 0);
    expect_noise(reader, "/file", 1, 32 * KIB);
    cr_assert_eq(sent(reader, &method_extents), 0);
    cr_assert_eq(sent(reader, &method_chunk_read), 1);
    sim_destroy(sim);
}

Test(costs, a_large_write_leaves_the_writer_once)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 8});
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/file", 1, 3 * MIB, 0);
    cr_assert_eq(sent(writer, &method_chunk_write), 3);
    sim_destroy(sim);
}

Test(costs, times_and_a_mode_set_after_a_write_share_its_commit)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct opened file = rig_open(sim_mount(sim), "/unpacked", O_WRONLY);
    struct client_setattr times = {
        .set_mtime = true, .mtime = {1234, 5}, .set_atime = true, .atime = {99, 1}};
    cr_assert_eq(rig_write(file, 0, span_of_text("from an archive")), 0);
    cr_assert_eq(rig_setattr(file, times), 0);
    cr_assert_eq(sent(file.mount, &method_commit), 0);
    cr_assert_eq(rig_setattr(file, (struct client_setattr){.set_mode = true, .mode = 0604}), 0);
    struct stat before = rig_stat(file), after;
    cr_assert_eq(sim_stat(sim_mount(sim), "/unpacked", &after), 0);
    cr_assert_eq(after.st_mode, S_IFREG | 0604);
    cr_assert_eq(rig_close(file), 0);
    cr_assert_eq(sent(file.mount, &method_commit), 1);
    cr_assert_eq(sent(file.mount, &method_setattr), 0);

    cr_assert_eq(sim_stat(sim_mount(sim), "/unpacked", &after), 0);
    cr_assert(after.st_mtim.tv_sec == 1234 && after.st_mtim.tv_nsec == 5);
    cr_assert_eq(after.st_atim.tv_sec, 99);
    cr_assert(memcmp(&before, &after, sizeof before) == 0, "the commit changed what stat shows");
    sim_destroy(sim);
}

Test(costs, many_scattered_writes_share_a_slice_and_a_commit)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct opened file = rig_open(sim_mount(sim), "/scattered", O_WRONLY);
    g_autoptr(GBytes) block = noise(1, 4 * KIB);
    for (uint64_t i = 0; i < 500; i++)
        cr_assert_eq(rig_write(file, (i * 7919 % 10000) * 4 * KIB, span_of_bytes(block)), 0);
    cr_assert_eq(rig_fsync(file), 0);
    cr_assert_eq(sent(file.mount, &method_commit), 1);
    cr_assert_eq(sent(file.mount, &method_settle_file), 0);
    cr_assert_eq(take_census(sim).slices, 1);
    sim_destroy(sim);
}

Test(costs, a_log_that_is_synced_after_each_record_stays_one_extent)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
    struct opened file = rig_open(sim_mount(sim), "/log", O_WRONLY | O_SYNC);
    g_autoptr(GBytes) record = noise(1, 5000);
    for (int i = 0; i < 50; i++)
        cr_assert_eq(rig_write(file, CLIENT_APPEND, span_of_bytes(record)), 0);
    cr_assert_eq(sent(file.mount, &method_commit), 50);
    cr_assert_eq(sent(file.mount, &method_settle_file), 0);
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), 1);
    sim_destroy(sim);
}

Test(costs, small_reads_in_sequence_fetch_large_pieces_and_need_no_call_for_extents)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    write_noise(sim_mount(sim), "/large", 1, 16 * MIB, 0);
    g_autoptr(GBytes) expected = noise(1, 16 * MIB);
    struct opened file = rig_open(sim_mount(sim), "/large", O_RDONLY);
    for (uint64_t at = 0; at < 16 * MIB; at += 64 * KIB) {
        g_autoptr(GBytes) got = NULL;
        cr_assert_eq(rig_read(file, at, 64 * KIB, &got), 0);
        cr_assert(
            span_equal(span_of_bytes(got), span_of(span_of_bytes(expected).data + at, 64 * KIB)));
    }
    cr_assert_eq(sent(file.mount, &method_extents), 0);
    cr_assert_leq(sent(file.mount, &method_chunk_read), 24);
    sim_destroy(sim);
}
