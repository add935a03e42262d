/* What one chunkserver's disks keep, lose and give back. */
#include "tests/unit/chunkserver/rig.h"

static char *two_disks[] = {"/one", "/two", NULL};

Test(store, a_crash_loses_nothing_acknowledged)
{
    struct rig *rig = rig_start(rig_create(1));
    for (uint64_t slice = 1; slice <= 4; slice++) {
        rig_put(rig, slice, "0", 30000 * slice, false);
        cr_assert_eq(rig_restart(rig, 0), 0);
    }
    machine_cut_power(rig->servers[0].machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    for (uint64_t slice = 1; slice <= 4; slice++)
        cr_assert_eq(rig_read(rig, slice, "0", 0, 30000 * slice), 0);
    rig_destroy(rig);
}

Test(store, a_power_cut_leaves_what_was_synced_and_a_good_prefix_of_the_rest)
{
    enum { SLICES = 24 };
    int shortened = 0;
    for (uint64_t seed = 0; seed < 40; seed++) {
        struct rig *rig = rig_create(seed);
        rig->servers[0].node.disks = seed % 2 ? two_disks : NULL;
        struct rng *rng = world_rng(rig_start(rig)->world);
        uint64_t lengths[SLICES], durable[SLICES];
        bool deleted[SLICES] = {0};
        for (uint64_t slice = 0; slice < SLICES; slice++) {
            lengths[slice] = rng_between(rng, 1, 40000);
            struct rig_write write = {slice, "0", lengths[slice], 9000, rng_chance(rng, 0.15)};
            cr_assert_eq(rig_write(rig, &write), 0);
            durable[slice] = write.sync ? lengths[slice] : rig_state(rig, 0, slice).durable;
            if ((deleted[slice] = rng_chance(rng, 0.15)))
                cr_assert_eq(rig_delete(rig, 0, slice, 1), 0);
            world_advance(rig->world, rng_below(rng, MILLISECONDS(200)));
            if (slice % 8 != 7)
                continue;

            machine_cut_power(rig->servers[0].machine);
            cr_assert_eq(rig_restart(rig, 0), 0);
            for (uint64_t old = 0; old <= slice; old++) {
                Pb__ChunkState state = rig_state(rig, 0, old);
                cr_assert_not(state.damaged);
                cr_assert(deleted[old] ? !state.present : state.length >= durable[old]);
                cr_assert(!state.length || rig_read(rig, old, "0", 0, state.length) == 0);
                shortened += !deleted[old] && state.length < lengths[old];
                durable[old] = state.durable;
            }
        }
        rig_destroy(rig);
    }
    cr_assert_gt(shortened, 0, "the cuts should have cost something");
}

Test(store, what_a_failed_sync_left_in_memory_is_saved_by_the_next_start)
{
    struct rig *rig = rig_start(rig_create(1));
    struct machine *machine = rig->servers[0].machine;
    machine_disk(machine)->loses_all_unsynced = true;
    rig_put(rig, 1, "0", 20000, false);
    machine_set_disk_fault(machine, DISK_READ_ONLY, ".");
    cr_assert_eq(rig_sync(rig, 1, "0", 20000), -EIO);
    machine_set_disk_fault(machine, DISK_HEALTHY, ".");
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_sync(rig, 1, "0", 20000), 0);
    machine_cut_power(machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 20000), 0);
    rig_destroy(rig);
}

Test(store, it_syncs_by_itself)
{
    struct rig *rig = rig_start(rig_create(1));
    machine_disk(rig->servers[0].machine)->loses_all_unsynced = true;
    world_advance(rig->world, SECONDS(5));
    rig_put(rig, 1, "0", 5000, false);
    cr_assert_eq(rig_state(rig, 0, 1).durable, 0);
    world_advance(rig->world, rig->config.sync_period_ns + MILLISECONDS(100));
    cr_assert_eq(rig_state(rig, 0, 1).durable, 5000);

    rig_put(rig, 2, "0", 5000, false);
    machine_cut_power(rig->servers[0].machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_sync(rig, 1, "0", 5000), 0);
    cr_assert_eq(rig_sync(rig, 2, "0", 5000), -ENODATA);
    rig_destroy(rig);
}

Test(store, rot_in_the_log_is_not_taken_for_its_end)
{
    struct rig *rig = rig_create(1);
    rig->config.sync_period_ns = SECONDS(3600);
    rig_start(rig);
    rig_put(rig, 1, "0", 10000, true);
    rig_put(rig, 2, "0", 10000, true);
    machine_cut_power(rig->servers[0].machine);
    rig_rot(rig, 0, 1, 5000);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert(rig_state(rig, 0, 1).damaged);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 10000), -EIO);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 4096), 0);
    cr_assert_eq(rig_read(rig, 2, "0", 0, 10000), 0);
    rig_destroy(rig);
}

Test(store, space_comes_back_around_the_slices_that_stay)
{
    struct rig *rig = rig_start(rig_create(1));
    struct machine *machine = rig->servers[0].machine;
    for (uint64_t slice = 0; slice < 200; slice++)
        rig_put(rig, slice, "0", slice % 50 ? 3000 : 500000, false);
    for (uint64_t slice = 0; slice < 200; slice++)
        if (slice % 70 != 1)
            cr_assert_eq(rig_delete(rig, 0, slice, 1), 0);
    world_advance(rig->world, SECONDS(3));
    cr_assert_lt(machine_disk_used(machine), 100 * KIB);
    for (uint64_t slice = 1; slice < 200; slice += 70) {
        cr_assert_eq(rig_read(rig, slice, "0", 0, 3000), 0);
        cr_assert_eq(rig_delete(rig, 0, slice, 1), 0);
    }
    cr_assert_eq(rig_restart(rig, 0), 0);
    world_advance(rig->world, SECONDS(3));
    cr_assert_eq(machine_file_size(machine, "slices/00000001"), -ENOENT);
    cr_assert_eq(rig->servers[0].heartbeat->usage->disks[0]->used_bytes, 0);
    rig_destroy(rig);
}

Test(store, a_slice_may_span_segments)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "0", SLICE_BYTES_MAX, true);
    machine_cut_power(rig->servers[0].machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_read(rig, 1, "0", 61 * MIB, 3 * MIB), 0);
    cr_assert_eq(rig_delete(rig, 0, 1, 1), 0);
    world_advance(rig->world, SECONDS(3));
    cr_assert_lt(machine_disk_used(rig->servers[0].machine), 100 * KIB);
    rig_destroy(rig);
}

Test(store, a_late_write_does_not_bring_a_slice_back)
{
    struct rig *rig = rig_start(rig_create(1));
    cr_assert_eq(rig_delete(rig, 0, 1, 1), 0);
    machine_cut_power(rig->servers[0].machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_write(rig, &(struct rig_write){1, "0", 100}), -ESTALE);
    cr_assert_not(rig_state(rig, 0, 1).present);
    rig_destroy(rig);
}

Test(store, capacity_and_reserve_give_enospc_until_there_is_room)
{
    struct rig *rig = rig_create(1);
    rig->servers[0].node.capacity_bytes = 2 * MIB;
    machine_disk(rig->servers[1].machine)->capacity_bytes = rig->config.reserve_bytes + 2 * MIB;
    rig_start(rig);
    for (int server = 0; server < 2; server++) {
        const char *chain = server ? "21" : "20";
        rig_put(rig, 1, chain, MIB, false);
        struct rig_write write = {2, chain, MIB};
        cr_assert_eq(rig_write(rig, &write), -ENOSPC);
        cr_assert_eq(write.failed, rig->servers[server].id);
        cr_assert_eq(rig_read(rig, 1, chain + 1, 0, MIB), 0);
        cr_assert_eq(rig_delete(rig, server, 1, 1), 0);
        world_advance(rig->world, SECONDS(1));
        rig_put(rig, 3, chain, MIB, false);
    }
    rig_destroy(rig);
}

static int count_readable(struct rig *rig, uint64_t from, uint64_t to)
{
    int count = 0;
    for (uint64_t slice = from; slice < to; slice++)
        count += rig_read(rig, slice, "0", 0, 1000) == 0;
    return count;
}

static struct rig *rig_with_two_used_disks(void)
{
    struct rig *rig = rig_create(1);
    rig->servers[0].node.disks = two_disks;
    rig_start(rig);
    for (uint64_t slice = 0; slice < 20; slice++)
        rig_put(rig, slice, "0", 1000, true);
    return rig;
}

Test(store, a_dead_disk_takes_only_itself_out)
{
    struct rig *rig = rig_with_two_used_disks();
    machine_set_disk_fault(rig->servers[0].machine, DISK_DEAD, "/one");
    for (uint64_t slice = 20; slice < 30; slice++)
        rig_write(rig, &(struct rig_write){slice, "0", 1000});
    for (uint64_t slice = 30; slice < 40; slice++)
        rig_put(rig, slice, "0", 1000, true);
    int left = count_readable(rig, 0, 20);
    cr_assert(left > 0 && left < 20);
    world_advance(rig->world, SECONDS(1));
    cr_assert_eq(rig->servers[0].heartbeat->n_disks, 1);
    cr_assert(strstr(rig->servers[0].heartbeat->trouble, "/one"));

    machine_set_disk_fault(rig->servers[0].machine, DISK_HEALTHY, ".");
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(count_readable(rig, 0, 20), 20);
    rig_destroy(rig);
}

Test(store, a_stuck_disk_is_named_and_passed_over_until_it_answers)
{
    struct rig *rig = rig_with_two_used_disks();
    machine_set_disk_fault(rig->servers[0].machine, DISK_HUNG, "/one");
    world_advance(rig->world, SECONDS(10));
    cr_assert_str_eq(rig->servers[0].heartbeat->trouble, "/one is stuck");
    for (uint64_t slice = 20; slice < 30; slice++)
        rig_put(rig, slice, "0", 1000, true);

    machine_set_disk_fault(rig->servers[0].machine, DISK_HEALTHY, ".");
    world_advance(rig->world, SECONDS(1));
    cr_assert_str_empty(rig->servers[0].heartbeat->trouble);
    cr_assert_eq(count_readable(rig, 0, 30), 30);
    rig_destroy(rig);
}

Test(store, a_stuck_sync_is_refused_rather_than_shown_as_under_way)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "0", 1000, false);
    machine_set_disk_fault(rig->servers[0].machine, DISK_HUNG, "slices");
    world_advance(rig->world, SECONDS(10));
    Pb__ChunkStateRequest body = PB__CHUNK_STATE_REQUEST__INIT;
    body.server = rig->servers[0].id;
    body.slices = &(uint64_t){1};
    body.n_slices = body.sync = 1;
    cr_assert_eq(rig_call(rig, 0, &(struct rpc_request){&method_chunk_state, &body}, NULL), -EBUSY);
    rig_destroy(rig);
}

Test(store, its_own_empty_disks_may_lie_in_a_new_data_folder)
{
    struct rig *rig = rig_create(1);
    rig->servers[0].node.disks = two_disks;
    machine_make_folder(rig->servers[0].machine, "/one");
    machine_make_folder(rig->servers[1].machine, "membership");
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_restart(rig, 1), -ERR_FOREIGN_STORE);
    rig_destroy(rig);
}

static char *fingerprint(struct machine *machine)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_MD5);
    g_autoptr(GPtrArray) files = machine_files(machine);
    for (guint i = 0; i < files->len; i++) {
        g_autoptr(GBytes) content = machine_read_file(machine, files->pdata[i]);
        g_checksum_update(sum, files->pdata[i], -1);
        g_checksum_update(sum, span_of_bytes(content).data, (gssize)span_of_bytes(content).size);
    }
    return g_strdup(g_checksum_get_string(sum));
}

static void assert_refused_untouched(struct rig *rig)
{
    machine_kill(rig->servers[0].machine);
    g_autofree char *before = fingerprint(rig->servers[0].machine);
    cr_assert_eq(rig_restart(rig, 0), -ERR_FOREIGN_STORE);
    world_advance(rig->world, SECONDS(5));
    g_autofree char *after = fingerprint(rig->servers[0].machine);
    cr_assert_str_eq(before, after);
}

Test(store, strangers_and_newer_formats_are_refused_untouched)
{
    struct rig *rig = rig_start(rig_create(1));
    struct machine *machine = rig->servers[0].machine;
    rig_put(rig, 1, "0", 1000, true);
    rig->config.cluster_id++;
    assert_refused_untouched(rig);
    rig->config.cluster_id--;

    machine_flip_bit(machine, "disk", 12); /* in the format's version */
    assert_refused_untouched(rig);
    machine_remove_file(machine, "disk");
    assert_refused_untouched(rig);
    machine_remove_file(machine, "identity");
    assert_refused_untouched(rig);
    rig_destroy(rig);
}

Test(store, the_inventory_follows_a_start)
{
    struct rig *rig = rig_start(rig_create(1));
    for (uint64_t i = 0; i < 600; i++)
        rig_put(rig, i << 16 | i % 2, "0", 10, false);
    world_advance(rig->world, SECONDS(15));
    cr_assert_eq(rig->inventory->len, 600);
    rig_destroy(rig);
}

Test(store, small_syncs_go_into_zeros_written_ahead_and_survive_a_power_cut)
{
    enum { SLICES = 200 };
    struct rig *rig = rig_start(rig_create(1));
    struct machine *machine = rig->servers[0].machine;
    int growths = 0;
    for (uint64_t slice = 0; slice < SLICES; slice++) {
        int64_t before = machine_file_size(machine, "slices/00000001");
        rig_put(rig, slice, "0", 4 * KIB, true);
        growths += machine_file_size(machine, "slices/00000001") != before;
    }
    cr_assert_lt(growths, 20);

    machine_cut_power(machine);
    cr_assert_eq(rig_restart(rig, 0), 0);
    for (uint64_t slice = 0; slice < SLICES; slice++)
        cr_assert_eq(rig_read(rig, slice, "0", 0, 4 * KIB), 0);
    world_advance(rig->world, SECONDS(5));
    cr_assert_lt(machine_disk_used(machine), 4500 * (uint64_t)SLICES, "the zeros are given back");
    rig_destroy(rig);
}
