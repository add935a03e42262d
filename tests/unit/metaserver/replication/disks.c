/* Stories of a metaserver's disk that fails, fills, hangs or is damaged. */
#include <errno.h>

#include "tests/unit/metaserver/replication/rig.h"

static const Pb__Metaserver *entry_of(struct rig *rig, const struct rig_server *server)
{
    return map_metaserver(rig_map(rig), server->metaserver->replication->id);
}

static void go_on_without_and_recover(enum disk_fault fault, const char *under, size_t place)
{
    g_autoptr(test_rig) rig = rig_create(7, 3, 0);
    rig->config.journal_bytes = 32 * KIB;
    rig->sync_chance = 0.1;
    rig_boot(rig);
    rig_set_load(rig, MILLISECONDS(20));
    struct rig_server *victim = rig_copy(rig, 0, place);
    machine_set_disk_fault(victim->machine, fault, under);
    world_advance(rig->world, SECONDS(12));
    cr_assert_not(entry_of(rig, victim)->up);
    cr_assert_str_not_empty(entry_of(rig, victim)->trouble);
    cr_assert_gt(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD_AND_SYNC, SECONDS(1)), 0);

    machine_set_disk_fault(victim->machine, DISK_HEALTHY, ".");
    rig_check_whole(rig);
    for (size_t i = 0; i < 3; i++)
        machine_cut_power(rig->servers[i].machine);
    for (size_t i = 0; i < 3; i++)
        rig_restart(&rig->servers[i]);
    rig_check_whole(rig);
}

Test(disks, a_server_that_cannot_write_is_left_out_until_it_can)
{
    go_on_without_and_recover(DISK_READ_ONLY, ".", 0);
    go_on_without_and_recover(DISK_READ_ONLY, "journal", 1);
    go_on_without_and_recover(DISK_READ_ONLY, "store", 1);
}

Test(disks, a_server_whose_disk_is_full_is_left_out_until_there_is_room)
{
    go_on_without_and_recover(DISK_FULL, ".", 0);
}

Test(disks, a_server_whose_store_hangs_is_left_out_until_it_moves)
{
    go_on_without_and_recover(DISK_HUNG, "store", 0);
    go_on_without_and_recover(DISK_HUNG, "store", 1);
}

Test(disks, a_server_whose_syncs_crawl_is_left_out)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *victim = rig_copy(rig, 0, 1);
    machine_disk(victim->machine)->sync_ns = SECONDS(60);
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD_AND_SYNC, SECONDS(10)), 1);
    cr_assert_str_not_empty(entry_of(rig, victim)->trouble);
}

Test(disks, nobody_is_left_out_when_every_disk_crawls)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    uint64_t version = rig_map(rig)->pb->version;
    for (size_t i = 0; i < 3; i++) {
        machine_disk(rig->servers[i].machine)->sync_ns = SECONDS(20);
        machine_disk(rig->servers[i].machine)->steady = true;
    }
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD_AND_SYNC, SECONDS(60)), 1);
    cr_assert_eq(rig_map(rig)->pb->version, version);
}

Test(disks, nothing_is_acknowledged_that_a_copy_did_not_store)
{
    for (size_t place = 0; place < 2; place++) {
        g_autoptr(test_rig) rig = rig_start(3, 0);
        machine_set_disk_fault(rig_copy(rig, 0, place)->machine, DISK_READ_ONLY, "journal");
        uint64_t epoch = map_partition(rig_map(rig), 0)->epoch;
        int64_t result = rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(5));
        cr_assert_eq(result, place ? 1 : -ERR_NOT_PRIMARY);
        cr_assert_gt(map_partition(rig_map(rig), 0)->epoch, epoch, "not before it was dropped");
    }
}

Test(disks, a_successor_short_of_space_makes_the_primary_so)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    const struct replication *primary = rig_copy(rig, 0, 0)->metaserver->replication;
    struct disk_model *disk = machine_disk(rig_copy(rig, 0, 1)->machine);
    cr_assert_not(replication_short_of_space(primary));
    disk->capacity_bytes = rig->config.reserve_bytes;
    world_advance(rig->world, SECONDS(2));
    cr_assert(replication_short_of_space(primary));
    disk->capacity_bytes *= 2;
    world_advance(rig->world, SECONDS(2));
    cr_assert_not(replication_short_of_space(primary));
}

Test(disks, a_read_of_a_damaged_store_goes_to_another_copy)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *victim = rig_copy(rig, 0, 0);
    rig_do(victim, 0, RIG_ADD, SECONDS(1));
    world_advance(rig->world, SECONDS(15));
    machine_damage_store(victim->machine);
    cr_assert_eq(rig_do(victim, 0, RIG_READ, SECONDS(1)), -ERR_RUN_AGAIN);
    cr_assert_eq(rig_do(victim, 0, RIG_READ, SECONDS(2)), -ERR_NOT_PRIMARY);
    world_advance(rig->world, SECONDS(1));
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_READ, SECONDS(2)), 1);
    world_advance(rig->world, SECONDS(30));
    cr_assert_not(entry_of(rig, victim)->up);
}

static void leave_override(void *argument)
{
    cr_assert_eq(env_save(argument, "accept-loss", span_of_text("")), 0);
}

Test(disks, a_damaged_journal_of_the_only_server_is_refused_until_the_operator_accepts_the_loss)
{
    g_autoptr(test_rig) rig = rig_start(1, 0);
    struct rig_server *victim = &rig->servers[0];
    cr_assert_eq(rig_do(victim, 0, RIG_ADD_AND_SYNC, SECONDS(1)), 1);
    machine_kill(victim->machine);
    machine_flip_bit(victim->machine, "journal/0", 50);
    for (int tries = 0; tries < 2; tries++) {
        rig_restart(victim);
        world_advance(rig->world, SECONDS(1));
        cr_assert_eq(victim->start_error, -EIO);
    }
    machine_call(victim->machine, leave_override, machine_env(victim->machine), SECONDS(1));
    rig_restart(victim);
    cr_assert(rig_await_whole(rig, SECONDS(10)));
    cr_assert_eq(machine_file_size(victim->machine, "accept-loss"), -ENOENT);
}

Test(disks, a_loss_that_was_accepted_on_the_last_copy_counts_as_a_cut)
{
    g_autoptr(test_rig) rig = rig_start(1, 0);
    struct rig_server *only = &rig->servers[0];
    cr_assert_eq(rig_do(only, 0, RIG_ADD_AND_SYNC, SECONDS(1)), 1);
    machine_call(only->machine, leave_override, machine_env(only->machine), SECONDS(1));
    machine_kill(only->machine);
    machine_flip_bit(only->machine, "journal/0", 50);
    rig_restart(only);
    cr_assert(rig_await_whole(rig, SECONDS(10)));
    cr_assert_eq(partition_position(rig_partition(only, 0)), 0);
    cr_assert_gt(map_partition(rig_map(rig), 0)->cut_epoch, 0, "so that no id is given out twice");
}
