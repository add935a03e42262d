/* What the common calls send. These counts do not depend on the machine. */
#include "format/chunk.h"
#include "format/namespace.h"
#include "format/replication.h"
#include "metaserver/daemon/metaserver.h"
#include "tests/unit/support/files.h"

/* What the whole cluster has done for changes. */
struct bill {
    uint64_t requests;       /* of the mount, one after another */
    uint64_t appends, moves; /* from metaservers: to their successors, and to chunkservers */
    uint64_t meta_syncs, chunk_syncs;
};

static uint64_t count_syncs(const GPtrArray *nodes)
{
    uint64_t syncs = 0;
    for (guint i = 0; i < nodes->len; i++)
        syncs += machine_disk(((struct sim_node *)nodes->pdata[i])->machine)->syncs;
    return syncs;
}

static struct bill bill_of(struct sim_node *mount)
{
    const struct rpc_method *methods[] = {&method_create,   &method_commit,      &method_rename,
                                          &method_setattr,  &method_settle_file, &method_seal,
                                          &method_allocate, &method_chunk_write};
    struct sim *sim = mount->sim;
    struct bill bill = {.meta_syncs = count_syncs(sim->metaservers),
                        .chunk_syncs = count_syncs(sim->chunkservers)};
    for (size_t i = 0; i < G_N_ELEMENTS(methods); i++)
        bill.requests += sent(mount, methods[i]);
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct rpc *rpc = sim_metaserver(sim, i)->metaserver->engine->rpc;
        bill.appends += sent_by(rpc, &method_append);
        bill.moves += sent_by(rpc, &method_chunk_write);
    }
    return bill;
}

/* Compares what was added since *last, and moves that on. */
static void expect_bill(struct sim_node *mount, struct bill *last, struct bill expected)
{
    struct bill now = bill_of(mount);
    struct bill added = {now.requests - last->requests, now.appends - last->appends,
                         now.moves - last->moves, now.meta_syncs - last->meta_syncs,
                         now.chunk_syncs - last->chunk_syncs};
    cr_expect(memcmp(&added, &expected, sizeof added) == 0,
              "%d requests, %d appends, %d moves, %d and %d syncs", (int)added.requests,
              (int)added.appends, (int)added.moves, (int)added.meta_syncs, (int)added.chunk_syncs);
    *last = now;
}

/* Of a cluster that is at rest, and syncs only when it is asked to. */
static struct sim_node *quiet_mount(void)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    struct sim *sim = sim_start(&(struct sim_config){.seed = 9, .settings = &settings});
    struct sim_node *mount = settled_mount(sim);
    write_noise(mount, "/old", 1, 64 * KIB, O_SYNC);
    sim_advance(sim, SECONDS(10));
    return mount;
}

static void make_file(struct sim_node *mount, const char *path)
{
    g_autoptr(GBytes) content = noise(2, 64 * KIB);
    struct opened file = rig_open(mount, path, O_WRONLY);
    cr_assert_eq(rig_write(file, 0, span_of_bytes(content)), 0);
    cr_assert_eq(rig_close(file), 0);
}

Test(costs, a_file_of_64_kib_takes_two_rounds_and_moves_with_its_neighbours)
{
    struct sim_node *mount = quiet_mount();
    struct bill bill = bill_of(mount);
    for (int i = 0; i < 20; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        make_file(mount, path);
        expect_bill(mount, &bill, (struct bill){.requests = 2, .appends = 4});
    }
    sim_advance(mount->sim, SECONDS(1));
    struct bill later = bill_of(mount);
    cr_assert_eq(later.moves - bill.moves, 3 * 20);
    cr_assert_eq(later.meta_syncs, bill.meta_syncs);
    cr_assert_leq(later.chunk_syncs - bill.chunk_syncs, 3 * 3, "they should share their syncs");
    sim_destroy(mount->sim);
}

Test(costs, a_small_fsync_takes_one_synced_round_at_any_offset)
{
    struct opened file = rig_open(quiet_mount(), "/old", O_WRONLY);
    g_autoptr(GBytes) record = noise(1, 4 * KIB);
    const uint64_t offsets[] = {CLIENT_APPEND, CLIENT_APPEND, 0, 10000, GIB, CLIENT_APPEND};
    struct bill bill = bill_of(file.mount);
    for (size_t i = 0; i < G_N_ELEMENTS(offsets); i++) {
        cr_assert_eq(rig_write(file, offsets[i], span_of_bytes(record)), 0);
        cr_assert_eq(rig_fsync(file), 0);
        expect_bill(file.mount, &bill, (struct bill){.requests = 1, .appends = 2, .meta_syncs = 3});
    }
    sim_advance(file.mount->sim, SECONDS(10));
    cr_assert_eq(bill_of(file.mount).moves - bill.moves, 3, "they should share a slice");
    sim_destroy(file.mount->sim);
}

Test(costs, a_file_of_64_kib_replaces_another_without_a_sync)
{
    struct sim_node *mount = quiet_mount();
    struct bill bill = bill_of(mount);
    make_file(mount, "/new");
    cr_assert_eq(sim_rename(mount, "/new", "/old"), 0);
    expect_bill(mount, &bill, (struct bill){.requests = 3, .appends = 6});
    sim_destroy(mount->sim);
}

Test(costs, a_small_rewrite_takes_its_truncation_and_one_synced_round)
{
    struct sim_node *mount = quiet_mount();
    struct bill bill = bill_of(mount);
    write_noise(mount, "/old", 2, 64 * KIB, 0);
    expect_bill(mount, &bill, (struct bill){.requests = 2, .appends = 4, .meta_syncs = 3});
    sim_destroy(mount->sim);
}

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

Test(costs, a_larger_file_adds_only_a_write_to_its_chain)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *writer = sim_mount(sim);
    for (int i = 0; i < 60; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        write_noise(writer, path, i, 64 * KIB + 1, 0);
    }
    sim_advance(sim, SECONDS(1));
    cr_assert_eq(sent(writer, &method_commit), 60);
    cr_assert_eq(sent(writer, &method_chunk_write), 60);
    cr_assert_leq(sent(writer, &method_allocate), 4);
    cr_assert_eq(sent(writer, &method_seal), 0);
    sim_destroy(sim);
}

Test(costs, the_extents_of_a_larger_file_come_with_its_lookup)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 7});
    write_noise(sim_mount(sim), "/file", 1, 32 * KIB, 0);
    for (uint64_t moved = 0; moved < 2; moved++) {
        struct sim_node *reader = sim_mount(sim);
        expect_noise(reader, "/file", 1, 32 * KIB);
        cr_assert_eq(sent(reader, &method_extents), 0);
        cr_assert_eq(sent(reader, &method_chunk_read), moved, "parked bytes come with it too");
        sim_advance(sim, SECONDS(1));
    }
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
