/* Bytes that travel in their commits, and move to chunkservers afterwards. */
#include "client/file/copies.h"
#include "format/chunk.h"
#include "metaserver/data/slices.h"
#include "metaserver/data/upkeep/upkeep.h"
#include "tests/unit/support/files.h"

#define SIZE (32 * KIB)

static struct sim *sim;
static struct sim_node *writer;

static void begin(void)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    sim = sim_start(&(struct sim_config){.seed = 1, .chunkservers = 4, .settings = &settings});
    make_forgetful(sim->chunkservers);
    make_forgetful(sim->metaservers);
    writer = settled_mount(sim);
}

static void end(void)
{
    sim_destroy(sim);
}

TestSuite(parked, .init = begin, .fini = end);

static size_t count_pieces(void)
{
    return count_keys(sim, KEY_PARKED, 0);
}

static void expect_moved(size_t slices, size_t copies)
{
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(count_pieces(), 0);
    struct census census = take_census(sim);
    cr_assert_eq(census.slices, slices);
    cr_assert(census.fewest_copies == copies && census.most_copies == copies);
}

static bool is_among(const GPtrArray *nodes, const struct machine *machine)
{
    for (guint i = 0; i < nodes->len; i++)
        if (((struct sim_node *)nodes->pdata[i])->machine == machine)
            return true;
    return false;
}

static bool is_no_move(void *unused, struct machine *from, struct machine *to, GBytes *head,
                       GBytes *data)
{
    return !data || g_bytes_get_size(data) < SIZE || !is_among(sim->metaservers, from) ||
           !is_among(sim->chunkservers, to);
}

static void write_at(struct opened file, uint64_t offset, uint64_t seed, size_t size)
{
    g_autoptr(GBytes) bytes = noise(seed, size);
    cr_assert_eq(rig_write(file, offset, span_of_bytes(bytes)), 0);
}

Test(parked, synced_bytes_outlive_a_power_cut_before_their_move_and_after_it)
{
    write_noise(writer, "/file", 1, SIZE, O_SYNC);
    for (int cuts = 0; cuts < 2; cuts++) {
        cr_assert_eq(count_pieces(), !cuts);
        sim_cut_all_power(sim);
        sim_restart_servers(sim);
        expect_noise(sim_mount(sim), "/file", 1, SIZE);
        cr_assert(sim_await_whole(sim, SECONDS(60)));
        expect_moved(1, 3);
    }
}

Test(parked, a_power_cut_after_a_move_does_not_let_the_slice_change)
{
    struct opened file = rig_open(writer, "/file", O_WRONLY);
    write_at(file, 0, 1, 5000);
    cr_assert_eq(rig_fsync(file), 0);
    write_at(file, 5000, 2, 5000);
    cr_assert_eq(rig_close(file), 0);
    sim_advance(sim, SECONDS(1));
    cr_assert_eq(count_pieces(), 0);
    sim_cut_all_power(sim);
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    expect_moved(1, 3);
}

Test(parked, they_are_read_while_no_chunkserver_is_there)
{
    write_noise(writer, "/file", 1, SIZE, 0);
    for (guint i = 0; i < sim->chunkservers->len; i++)
        sim_crash(sim_chunkserver(sim, i));
    sim_advance(sim, SECONDS(10));
    expect_noise(sim_mount(sim), "/file", 1, SIZE);
    sim_restart_servers(sim);
    expect_moved(1, 3);
}

Test(parked, a_move_goes_round_a_dead_server)
{
    machine_freeze(sim_chunkserver(sim, 0)->machine);
    for (int i = 0; i < 10; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        write_noise(writer, path, i, SIZE, 0);
    }
    cr_assert_eq(count_pieces(), 10);
    expect_moved(10, 3);
}

Test(parked, a_partition_that_falls_behind_takes_no_more_than_its_limit)
{
    enum { FITTING = PARTITION_PARKED_BYTES_MAX / PARK_BYTES_MAX };
    world_set_filter(sim->world, is_no_move, NULL);
    for (int i = 0; i < FITTING + 10; i++) {
        g_autofree char *path = g_strdup_printf("/file-%d", i);
        write_noise(writer, path, i, PARK_BYTES_MAX, 0);
    }
    cr_assert_eq(count_pieces(), FITTING);
    cr_assert_eq(sent(writer, &method_chunk_write), 3 * 10);
    cr_assert_eq(sent(writer, &method_commit), FITTING + 10 + 1, "one refusal is enough");

    world_set_filter(sim->world, NULL, NULL);
    expect_moved(FITTING + 10, 3);
    write_noise(writer, "/later", 1, PARK_BYTES_MAX, 0);
    cr_assert_eq(count_pieces(), 1);
}

Test(parked, a_metaserver_that_is_short_of_space_takes_none)
{
    struct opened file = rig_open(writer, "/file", O_WRONLY);
    write_at(file, 0, 1, SIZE);
    for (guint i = 0; i < sim->metaservers->len; i++)
        machine_disk(sim_metaserver(sim, i)->machine)->capacity_bytes = sim->config.reserve_bytes;
    sim_advance(sim, MILLISECONDS(700));
    cr_assert_eq(rig_close(file), 0);
    cr_assert_eq(count_pieces(), 0);
    expect_noise(sim_mount(sim), "/file", 1, SIZE);
}

Test(parked, a_file_has_as_many_copies_as_it_asks_for)
{
    struct opened raised = rig_open(writer, "/raised", O_RDONLY);
    rig_set_copies(rig_open(writer, "/precious", O_RDONLY), 4, false);
    write_noise(writer, "/precious", 1, SIZE, 0);
    cr_assert_eq(sent(writer, &method_chunk_write), 4);
    write_noise(writer, "/raised", 2, SIZE, 0);
    rig_set_copies(raised, 4, false);
    cr_assert_eq(count_pieces(), 1);
    expect_moved(2, 4);
}

Test(parked, bytes_that_are_given_up_first_are_never_moved)
{
    uint64_t before = disk_use(sim);
    write_noise(writer, "/file", 1, SIZE, O_SYNC);
    cr_assert_eq(rig_truncate(rig_open(writer, "/file", O_WRONLY), 0), 0);
    cr_assert_eq(count_pieces() + count_keys(sim, KEY_SLICE, 0), 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_lt(disk_use(sim), before + SIZE);
}

Test(parked, none_follow_bytes_that_may_yet_be_lost)
{
    write_noise(writer, "/log", 1, SIZE, O_SYNC);
    sim_advance(sim, SECONDS(10));
    struct opened large = rig_open(writer, "/log", O_WRONLY);
    struct opened small = rig_open(settled_mount(sim), "/log", O_WRONLY);
    write_at(large, CLIENT_APPEND, 2, 100 * KIB);
    cr_assert_eq(rig_close(large), 0);
    write_at(small, CLIENT_APPEND, 3, 100);
    cr_assert_eq(rig_close(small), 0);
    for (guint i = 0; i < sim->chunkservers->len; i++)
        sim_cut_power(sim_chunkserver(sim, i));
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(10));
    expect_noise(sim_mount(sim), "/log", 1, SIZE);
}

Test(parked, a_long_slice_is_read_in_parts_around_holes_and_overwrites)
{
    enum { RECORD = 50000, RECORDS = 20, END = RECORD * RECORDS - 777 };
    g_autofree uint8_t *expected = g_bytes_unref_to_data(noise(1, END + 777), &(size_t){0});
    struct opened file = rig_open(writer, "/file", O_WRONLY | O_SYNC);
    for (size_t at = 0; at < END; at += RECORD)
        cr_assert_eq(rig_write(file, at, span_of(expected + at, RECORD)), 0);
    memset(expected + 300001, 'x', 9000);
    cr_assert_eq(rig_write(file, 300001, span_of(expected + 300001, 9000)), 0);
    memset(expected + 49000, 0, 2000);
    cr_assert_eq(rig_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 49000, 2000), 0);
    cr_assert_eq(rig_truncate(file, END), 0);

    struct opened opened = rig_open(sim_mount(sim), "/file", O_RDONLY);
    g_autoptr(GBytes) middle = NULL;
    cr_assert_eq(rig_read(opened, 612345, 200000, &middle), 0);
    cr_assert(span_equal(span_of_bytes(middle), span_of(expected + 612345, 200000)));
    cr_assert_eq(rig_seek(opened, 0, SEEK_HOLE), 49000);
    cr_assert_eq(rig_seek(opened, 51000, SEEK_HOLE), END);
    expect_content(opened.mount, "/file", span_of(expected, END));
    cr_assert_eq(count_pieces(), RECORDS + 1);
    expect_moved(1, 3);
    expect_content(sim_mount(sim), "/file", span_of(expected, END));
}

static int keep_rewriting(struct client *client, void *file)
{
    int error = 0;
    while (!error)
        error = client_write(file, MIB, span_of_text("again"));
    return error;
}

static int locate(struct client *client, void *ino)
{
    g_autoptr(GBytes) packed = NULL;
    int error = copies_locate(client_router(client), *(uint64_t *)ino, MIB, &packed);
    autofree_message(Pb__Locations) found =
        error ? NULL : message_unpack(&pb__locations__descriptor, span_of_bytes(packed));
    cr_assert(found && found->n_ranges == 1 && found->ranges[0]->n_holders == 3);
    cr_assert(found->ranges[0]->slice && found->ranges[0]->holders[2]->whole);
    return 0;
}

/* A mount of the last release asks in the same way. */
Test(parked, one_who_needs_them_on_chunkservers_gets_past_a_busy_writer)
{
    struct opened file = rig_open(writer, "/file", O_WRONLY | O_SYNC);
    struct sim_node *reader = settled_mount(sim);
    struct sim_job writing, locating;
    sim_begin(&writing, writer, keep_rewriting, file.file);
    sim_advance(sim, MILLISECONDS(100));
    cr_assert_gt(count_pieces(), 0);
    sim_begin(&locating, reader, locate, &file.ino);
    cr_assert(sim_await(&locating, MILLISECONDS(200)));
    cr_assert_not(writing.done);
    sim_crash(writer);
}

/* ---- Damage that no other copy could make good, and whose loss was accepted ---- */

struct loss {
    uint64_t ino;
    enum key_kind kind;
};

static bool note_key(void *out, struct span key, struct span value)
{
    *(struct key *)out = key_copy(key);
    return false;
}

static int delete_first_key(struct op *op, const void *argument)
{
    const struct loss *loss = argument;
    struct key from = key_kind_start(loss->kind), to = key_kind_end(loss->kind), first = {0};
    cr_assert(op_scan(op, &from, &to, note_key, &first) == 0 && first.size);
    op_delete(op, &first);
    return 0;
}

static void run_loss(void *argument)
{
    const struct loss *loss = argument;
    struct engine *engine = sim_primary(sim, loss->ino)->metaserver->engine;
    cr_assert_eq(op_run(engine, id_partition(loss->ino), delete_first_key, loss), 0);
}

/* Gives a file of two pieces, in the only slice of its partition, which has lost a key. */
static struct opened write_and_lose(enum key_kind kind)
{
    struct opened file = rig_open(writer, "/damaged", O_RDWR | O_SYNC);
    write_at(file, MIB, 1, SIZE);
    write_at(file, 2 * MIB, 2, SIZE);
    struct loss loss = {file.ino, kind};
    cr_assert(machine_call(sim_primary(sim, file.ino)->machine, run_loss, &loss, SECONDS(1)));
    return file;
}

static uint64_t count_lost(uint64_t ino)
{
    return upkeep_health(upkeep_of(sim_primary(sim, ino)->metaserver->engine)).lost_slices;
}

Test(parked, a_lost_piece_holds_up_no_other_slice_and_is_reported)
{
    struct opened file = write_and_lose(KEY_PARKED);
    sim_advance(sim, SECONDS(10));
    write_noise(writer, "/sound", 3, SIZE, 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(count_pieces(), 1, "what is left of the damaged slice");
    cr_assert_eq(count_lost(file.ino), 1);

    cr_assert_eq(rig_truncate(file, 0), 0);
    expect_moved(1, 3);
    cr_assert_eq(count_lost(file.ino), 0);
}

Test(parked, a_lost_record_holds_up_no_other_slice)
{
    write_and_lose(KEY_SLICE);
    write_noise(writer, "/sound", 3, SIZE, 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(take_census(sim).fewest_copies, 3);
}

Test(parked, a_lost_piece_fails_only_the_reads_that_need_it)
{
    write_and_lose(KEY_PARKED);
    struct opened file = rig_open(sim_mount(sim), "/damaged", O_RDONLY);
    g_autoptr(GBytes) hole = NULL, lost = NULL, kept = NULL, expected = noise(2, SIZE);
    cr_assert_eq(rig_read(file, 0, SIZE, &hole), 0);
    cr_assert_eq(rig_read(file, MIB, SIZE, &lost), -EIO);
    cr_assert_eq(rig_read(file, 2 * MIB, SIZE, &kept), 0);
    cr_assert(g_bytes_equal(kept, expected));
}

static int fail_to_locate(struct client *client, void *ino)
{
    g_autoptr(GBytes) packed = NULL;
    cr_assert_eq(copies_locate(client_router(client), *(uint64_t *)ino, MIB, &packed), -EIO);
    return 0;
}

Test(parked, nobody_waits_for_the_move_of_a_lost_piece)
{
    struct opened file = write_and_lose(KEY_PARKED);
    struct sim_job locating;
    sim_begin(&locating, writer, fail_to_locate, &file.ino);
    cr_assert(sim_await(&locating, SECONDS(1)));
}
