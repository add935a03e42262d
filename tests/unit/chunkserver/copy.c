/* Copying, mending and scrubbing. */
#include "tests/unit/chunkserver/rig.h"

Test(copy, a_copy_is_whole_and_on_disk_when_it_is_answered)
{
    struct rig *rig = rig_start(rig_create(1));
    machine_disk(rig->servers[1].machine)->loses_all_unsynced = true;
    cr_assert_eq(rig_write(rig, &(struct rig_write){1, "0", 3 * MIB, 700001}), 0);
    cr_assert_eq(rig_copy(rig, 1, 1, "0", 1000, 1), 0);
    cr_assert_eq(rig_copy(rig, 1, 1, "20", 3 * MIB, 1), 0);
    machine_cut_power(rig->servers[1].machine);
    cr_assert_eq(rig_restart(rig, 1), 0);
    cr_assert_eq(rig_read(rig, 1, "1", 0, 3 * MIB), 0);
    cr_assert_eq(rig_copy(rig, 2, 1, "01", 3 * MIB + 1, 1), -ENODATA);
    rig_destroy(rig);
}

Test(copy, two_damaged_copies_mend_each_other)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "01", 2 * MIB, true);
    rig_put(rig, 2, "01", 1000, true);
    rig_rot(rig, 0, 1, MIB + 100);
    rig_rot(rig, 1, 1, MIB + 9000);
    for (int server = 0; server < 2; server++) {
        Pb__ChunkScrubReply found = rig_scrub(rig, server);
        cr_assert(found.checked_slices == 2 && found.damaged_slices == 1);
        cr_assert(rig_state(rig, server, 1).damaged);
    }
    for (int server = 0; server < 2; server++) {
        cr_assert_eq(rig_copy(rig, server, 1, "01", 2 * MIB, 1), 0);
        cr_assert_not(rig_state(rig, server, 1).damaged);
        cr_assert_eq(rig_scrub(rig, server).damaged_slices, 0);
    }
    rig_destroy(rig);
}

Test(copy, rot_in_a_tail_that_was_never_committed_is_reported_only_once)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "0", 64 * KIB, true);
    cr_assert_eq(rig_copy(rig, 1, 1, "0", 16 * KIB, 1), 0);
    rig_rot(rig, 0, 1, 16 * KIB);
    cr_assert_eq(rig_scrub(rig, 0).damaged_slices, 1);
    cr_assert_eq(rig_copy(rig, 0, 1, "1", 16 * KIB, 1), 0);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_scrub(rig, 0).damaged_slices, 0);

    rig_rot(rig, 0, 1, 12 * KIB);
    cr_assert_eq(rig_scrub(rig, 0).damaged_slices, 1);
    rig_destroy(rig);
}

Test(copy, with_no_good_source_the_damaged_copy_is_kept)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "01", 64 * KIB, true);
    rig_rot(rig, 0, 1, 5000);
    rig_rot(rig, 1, 1, 5000);
    cr_assert_eq(rig_copy(rig, 0, 1, "1", 64 * KIB, 1), -EIO);
    cr_assert_eq(rig_copy(rig, 2, 1, "01", 64 * KIB, 1), -EIO);
    cr_assert_eq(rig_read(rig, 1, "0", 8 * KIB, 56 * KIB), 0);
    rig_destroy(rig);
}

Test(copy, a_missing_segment_is_damage_and_is_mended)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "01", 100000, true);
    world_advance(rig->world, SECONDS(3));
    machine_kill(rig->servers[0].machine);
    cr_assert_eq(machine_remove_file(rig->servers[0].machine, "slices/00000001"), 0);
    cr_assert_eq(rig_restart(rig, 0), 0);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 100000), -EIO);
    cr_assert_eq(rig_copy(rig, 0, 1, "1", 100000, 1), 0);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 100000), 0);
    rig_destroy(rig);
}

Test(copy, late_deletes_and_late_copies_lose_to_newer_orders)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "01", 10000, false);
    cr_assert_eq(rig_delete(rig, 1, 1, 5), 0);
    cr_assert_eq(rig_copy(rig, 1, 1, "0", 10000, 4), -ESTALE);
    cr_assert_eq(rig_copy(rig, 1, 1, "0", 10000, 5), 0);
    cr_assert_eq(rig_restart(rig, 1), 0);
    cr_assert_eq(rig_delete(rig, 1, 1, 5), 0);
    cr_assert_eq(rig_read(rig, 1, "1", 0, 10000), 0);
    cr_assert_eq(rig_delete(rig, 1, 1, 6), 0);
    cr_assert_not(rig_state(rig, 1, 1).present);
    rig_destroy(rig);
}

Test(copy, it_keeps_to_the_rate)
{
    struct rig *rig = rig_create(1);
    rig->config.repair_bytes_per_second = MIB;
    rig_put(rig_start(rig), 1, "0", 4 * MIB, false);
    uint64_t began_ns = world_now(rig->world);
    cr_assert_eq(rig_copy(rig, 1, 1, "0", 4 * MIB, 1), 0);
    uint64_t took_ns = world_now(rig->world) - began_ns;
    cr_assert(took_ns >= SECONDS(3) && took_ns < SECONDS(4));
    rig_destroy(rig);
}

Test(copy, the_background_scrub_resumes_after_restarts)
{
    struct rig *rig = rig_create(1);
    rig->config.scrub_period_ns = SECONDS(100);
    rig->config.scrub_bytes_per_second = 32 * KIB;
    rig_start(rig);
    for (uint64_t slice = 1; slice <= 60; slice++)
        rig_put(rig, slice << 16, "0", 32 * KIB, true);
    rig_rot(rig, 0, 60 << 16, 100);
    world_advance(rig->world, SECONDS(100));
    for (int run = 0; run < 7; run++) { /* none of which is long enough for a pass */
        cr_assert(run > 2 || rig->reported->len == 0);
        world_advance(rig->world, SECONDS(15));
        cr_assert_eq(rig_restart(rig, 0), 0);
    }
    cr_assert(rig_state(rig, 0, 60 << 16).damaged);
    rig_destroy(rig);
}
