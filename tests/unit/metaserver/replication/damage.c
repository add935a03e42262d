/* Stories of stores that rot in part, and mend themselves. */
#include <errno.h>

#include "tests/unit/metaserver/replication/rig.h"

/* Each partition has 21 keys in every store, between two superblocks of 5. */
#define STORED_KEYS (RIG_PARTITIONS * 21 + 10.0)
#define FIRST_KEY 5

static struct rig *start_filled(uint64_t seed, size_t servers)
{
    struct rig *rig = rig_create(seed, servers, 0);
    rig_boot(rig);
    for (uint32_t partition = 0; partition < RIG_PARTITIONS; partition++)
        for (int i = 0; i < 50; i++)
            cr_assert_gt(rig_do(rig_copy(rig, partition, 0), partition, RIG_ADD, SECONDS(1)), 0);
    world_advance(rig->world, SECONDS(15));
    return rig;
}

static void rot(struct rig_server *server, unsigned first, unsigned count)
{
    cr_assert(machine_rot_store(server->machine, (first + 0.5) / STORED_KEYS,
                                (first + count + 0.5) / STORED_KEYS));
}

static void restart_all(struct rig *rig)
{
    for (size_t i = 0; i < rig->count; i++)
        rig_restart(&rig->servers[i]);
}

static void leave_override(void *env)
{
    cr_assert_eq(env_save(env, "accept-loss", span_of_text("")), 0);
}

Test(damage, a_scrub_has_it_refilled_under_load_and_no_copy_is_dropped)
{
    g_autoptr(test_rig) rig = start_filled(1, 3);
    uint64_t version = rig_map(rig)->pb->version;
    rig->config.scrub_period_ns = SECONDS(1);
    rig_set_load(rig, MILLISECONDS(100));
    rot(&rig->servers[1], FIRST_KEY + 10, 40);
    world_advance(rig->world, SECONDS(3));
    rig_check_whole(rig);
    cr_assert_eq(rig->servers[1].metaserver->replication->store->flaws, 1);
    cr_assert_eq(rig_map(rig)->pb->version, version);
}

Test(damage, every_copy_of_a_partition_may_lose_other_keys)
{
    g_autoptr(test_rig) rig = start_filled(2, 3);
    for (unsigned i = 0; i < 3; i++)
        rot(&rig->servers[i], FIRST_KEY + 6 * i, 9);
    restart_all(rig);
    rig_check_whole(rig);
}

Test(damage, either_superblock_does_for_both)
{
    g_autoptr(test_rig) rig = start_filled(3, 1);
    for (int round = 0; round < 3; round++) {
        rot(&rig->servers[0], round % 2 ? (unsigned)STORED_KEYS - 5 : 0, 4);
        restart_all(rig);
        world_advance(rig->world, SECONDS(5));
        rig_check_whole(rig);
    }
}

Test(damage, a_power_cut_at_any_moment_of_the_mending_leaves_no_wrong_key)
{
    for (uint64_t delay_ms = 0; delay_ms < 60; delay_ms += 3) {
        g_autoptr(test_rig) rig = start_filled(delay_ms, 3);
        struct rig_server *victim = rig_copy(rig, 0, 0);
        rot(victim, FIRST_KEY, 30);
        cr_assert_eq(rig_do(victim, 0, RIG_READ, SECONDS(1)), -ERR_RUN_AGAIN);
        world_advance(rig->world, MILLISECONDS(delay_ms));
        machine_cut_power(victim->machine);
        rig_restart(victim);
        rig_check_whole(rig);
    }
}

Test(damage, keys_that_every_copy_has_lost_give_eio_and_the_rest_is_served)
{
    g_autoptr(test_rig) rig = start_filled(4, 3);
    for (unsigned i = 0; i < 3; i++)
        rot(&rig->servers[i], FIRST_KEY + 10, 11);
    restart_all(rig);
    world_advance(rig->world, SECONDS(10));
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_READ, SECONDS(1)), -EIO);
    cr_assert_eq(rig_do(rig_copy(rig, 1, 0), 1, RIG_ADD, SECONDS(1)), 51);

    struct machine *machine = rig->servers[2].machine;
    machine_call(machine, leave_override, machine_env(machine), SECONDS(1));
    cr_assert(rig_await_whole(rig, SECONDS(10)));
}

Test(damage, a_damaged_journal_is_left_alone_until_the_other_copies_are_back)
{
    g_autoptr(test_rig) rig = rig_start(5, 2);
    for (uint32_t i = 0; i < RIG_PARTITIONS; i++)
        cr_assert_eq(rig_do(rig_copy(rig, i, 0), i, RIG_ADD_AND_SYNC, SECONDS(1)), 1);
    for (size_t i = 0; i < rig->count; i++)
        machine_kill(rig->servers[i].machine);
    struct rig_server *victim = &rig->servers[0];
    machine_flip_bit(victim->machine, "journal/0", 50);
    g_autoptr(GBytes) before = machine_read_file(victim->machine, "journal/0");

    rig_restart(victim);
    rig_restart(&rig->servers[3]);
    rig_restart(&rig->servers[4]);
    world_advance(rig->world, SECONDS(60));
    g_autoptr(GBytes) after = machine_read_file(victim->machine, "journal/0");
    cr_assert(g_bytes_equal(before, after));
    cr_assert_not_null(victim->metaserver->replication->store->trouble);

    rig_restart(&rig->servers[1]);
    rig_restart(&rig->servers[2]);
    rig_check_whole(rig);
}

Test(damage, a_store_that_cannot_be_read_at_all_is_filled_anew)
{
    g_autoptr(test_rig) rig = start_filled(5, 3);
    machine_damage_store(rig->servers[0].machine);
    machine_damage_store(rig->servers[1].machine);
    restart_all(rig);
    rig_check_whole(rig);
}

/* `last` ends as the only copy in sync. The other has one batch more, which changed the count. */
static struct rig *leave_a_dropped_copy_ahead(struct rig_server **last)
{
    struct rig *rig = rig_create(6, 5, 3);
    rig->config.meta_copies = 2;
    rig_boot(rig);
    struct rig_server *ahead = rig_copy(rig, 0, 0);
    *last = rig_copy(rig, 0, 1);
    for (uint32_t partition = 0; partition < RIG_PARTITIONS; partition++)
        for (int i = 0; i < 50; i++)
            cr_assert_gt(rig_do(rig_copy(rig, partition, 0), partition, RIG_ADD, SECONDS(1)), 0);
    world_advance(rig->world, SECONDS(15));
    machine_isolate(ahead->machine);
    cr_assert_eq(rig_do(ahead, 0, RIG_ADD, MILLISECONDS(100)), -EINTR);
    world_advance(rig->world, SECONDS(15));
    return rig;
}

static void reunite(struct rig *rig, struct rig_server *last)
{
    rig_restart(last);
    world_advance(rig->world, SECONDS(5));
    for (size_t i = 0; i < rig->count; i++)
        machine_reconnect(rig->servers[i].machine);
    world_advance(rig->world, SECONDS(10));
}

Test(damage, a_dropped_copy_that_went_ahead_refills_the_keys_that_it_left_alone)
{
    struct rig_server *last;
    g_autoptr(test_rig) rig = leave_a_dropped_copy_ahead(&last);
    rot(last, FIRST_KEY + 1, 5);
    reunite(rig, last);
    rig_check_whole(rig);
}

Test(damage, it_gives_the_others_only_when_the_loss_is_accepted)
{
    struct rig_server *last;
    g_autoptr(test_rig) rig = leave_a_dropped_copy_ahead(&last);
    rot(last, FIRST_KEY + 20, 1);
    reunite(rig, last);
    cr_assert_eq(rig_do(last, 0, RIG_READ, SECONDS(1)), -EIO);
    machine_call(last->machine, leave_override, machine_env(last->machine), SECONDS(1));
    cr_assert(rig_await_whole(rig, SECONDS(30)));
    g_autoptr(GBytes) count = NULL;
    cr_assert_eq(partition_get(rig_partition(last, 0), span_of_text("count"), &count), 0);
    cr_assert_eq(get_big_endian(span_of_bytes(count).data, 8), 51);
}

Test(damage, a_hole_stays_listed_until_its_keys_are_on_disk)
{
    g_autoptr(test_rig) rig = start_filled(7, 3);
    struct rig_server *victim = &rig->servers[1];
    const struct store *store = victim->metaserver->replication->store;
    rig->config.scrub_period_ns = SECONDS(1);
    machine_set_disk_fault(victim->machine, DISK_FULL, "store");
    for (unsigned flaws = 1; flaws <= 2; flaws++) {
        rot(victim, FIRST_KEY + 21 * flaws, 9);
        world_advance(rig->world, SECONDS(3));
        cr_assert_eq(store->flaws, flaws);
    }
    machine_kill(victim->machine);
    machine_set_disk_fault(victim->machine, DISK_HEALTHY, NULL);
    rig_restart(victim);
    rig_check_whole(rig);
}
