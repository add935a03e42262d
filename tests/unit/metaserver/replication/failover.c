/* Stories of servers that die, freeze, are cut off, return and join. The rig checks every read. */
#include <errno.h>

#include "tests/unit/metaserver/replication/rig.h"

static uint64_t longest_pause_ns(const struct rig *rig)
{
    uint64_t longest_ns = 0, now_ns = world_now(rig->world);
    for (size_t i = 0; i < RIG_PARTITIONS; i++) {
        const struct rig_partition *model = &rig->partitions[i];
        longest_ns = MAX(longest_ns, MAX(model->longest_pause_ns, now_ns - model->last_change_ns));
    }
    return longest_ns;
}

static void cut(struct rig_server *a, struct rig_server *b)
{
    world_set_path(a->machine, b->machine, PATH_SILENT);
    world_set_path(b->machine, a->machine, PATH_SILENT);
}

static const struct store *store_of(const struct rig_server *server)
{
    return server->metaserver->replication->store;
}

static uint64_t sent(const struct rig_server *server, const struct rpc_method *method)
{
    g_autoptr(GArray) counters = rpc_counters(server->metaserver->runtime.rpc);
    for (guint i = 0; i < counters->len; i++)
        if (g_array_index(counters, struct rpc_counter, i).method == method)
            return g_array_index(counters, struct rpc_counter, i).sent;
    return 0;
}

static uint64_t copy_steps(const struct rig *rig)
{
    uint64_t steps = 0;
    for (size_t i = 0; i < rig->count; i++)
        steps += sent(&rig->servers[i], &method_copy_step);
    return steps;
}

Test(cost, a_batch_is_one_message_to_each_successor_and_no_sync)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *primary = rig_copy(rig, 0, 0), *successor = rig_copy(rig, 0, 1);
    uint64_t appends = sent(primary, &method_append), acks = sent(successor, &method_ack);
    uint64_t syncs = store_of(primary)->syncs + store_of(successor)->syncs;
    cr_assert_eq(rig_do(primary, 0, RIG_ADD, SECONDS(1)), 1);
    cr_assert_eq(sent(primary, &method_append), appends + 2);
    cr_assert_eq(sent(successor, &method_ack), acks + 1);
    cr_assert_eq(store_of(primary)->syncs + store_of(successor)->syncs, syncs);
}

Test(cost, a_hurried_sync_runs_on_all_copies_side_by_side)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *primary = rig_copy(rig, 0, 0);
    uint64_t appends = sent(primary, &method_append), syncs[3];
    for (size_t i = 0; i < 3; i++) {
        machine_disk(rig->servers[i].machine)->sync_ns = MILLISECONDS(50);
        syncs[i] = store_of(&rig->servers[i])->syncs;
    }
    machine_spawn(primary->machine, rig_do_in_fiber,
                  &(struct rig_deed){primary, 0, RIG_ADD_AND_SYNC});
    world_advance(rig->world, MILLISECONDS(2));
    for (size_t i = 0; i < 3; i++)
        cr_assert(store_of(&rig->servers[i])->sync_job.under_way);
    world_advance(rig->world, MILLISECONDS(150));
    cr_assert_eq(rig->partitions[0].synced, 1);
    cr_assert_eq(sent(primary, &method_append), appends + 2);
    for (size_t i = 0; i < 3; i++)
        cr_assert_eq(store_of(&rig->servers[i])->syncs, syncs[i] + 1);
}

Test(cost, an_idle_cluster_neither_appends_nor_syncs)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *primary = rig_copy(rig, 0, 0);
    rig_do(primary, 0, RIG_ADD, SECONDS(1));
    world_advance(rig->world, SECONDS(2));
    cr_assert_eq(partition_durable(rig_partition(primary, 0)), 1, "the periodic sync is reported");
    uint64_t appends = sent(primary, &method_append), syncs = store_of(primary)->syncs;
    world_advance(rig->world, SECONDS(60));
    cr_assert_eq(sent(primary, &method_append), appends);
    cr_assert_eq(store_of(primary)->syncs, syncs);
}

Test(failover, a_kill_is_a_pause_of_at_most_two_seconds)
{
    for (uint64_t seed = 0; seed < 15; seed++) {
        g_autoptr(test_rig) rig = rig_create(seed, 3, 0);
        rig_boot(rig);
        rig_set_load(rig, MILLISECONDS(20));
        world_advance(rig->world, MILLISECONDS(500 + 37 * seed));
        machine_kill(rig->servers[seed % 3].machine);
        world_advance(rig->world, SECONDS(4));
        cr_assert_leq(longest_pause_ns(rig), SECONDS(2), "seed %d", (int)seed);
    }
}

Test(failover, a_freeze_is_a_pause_of_at_most_five_seconds)
{
    for (uint64_t seed = 0; seed < 15; seed++) {
        g_autoptr(test_rig) rig = rig_create(seed, 3, 0);
        rig_boot(rig);
        rig_set_load(rig, MILLISECONDS(20));
        world_advance(rig->world, MILLISECONDS(500 + 37 * seed));
        machine_freeze(rig->servers[seed % 3].machine);
        world_advance(rig->world, SECONDS(7));
        cr_assert_leq(longest_pause_ns(rig), SECONDS(5), "seed %d", (int)seed);
        machine_thaw(rig->servers[seed % 3].machine);
        rig_check_whole(rig);
    }
}

Test(failover, a_short_freeze_is_no_failover)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    rig_set_load(rig, MILLISECONDS(20));
    uint64_t epoch = map_partition(rig_map(rig), 0)->epoch;
    machine_freeze(rig_copy(rig, 0, 0)->machine);
    world_advance(rig->world, SECONDS(2));
    machine_thaw(rig_copy(rig, 0, 0)->machine);
    world_advance(rig->world, SECONDS(5));
    cr_assert_eq(map_partition(rig_map(rig), 0)->epoch, epoch);
}

Test(failover, a_cut_off_primary_neither_reads_nor_commits)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *old = rig_copy(rig, 0, 0);
    machine_isolate(old->machine);
    cr_assert_eq(rig_do(old, 0, RIG_ADD, SECONDS(6)), -EINTR);
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(1)), 1);
    cr_assert_eq(rig_do(old, 0, RIG_READ, SECONDS(1)), -EINTR);

    machine_reconnect(old->machine);
    rig_check_whole(rig);
    cr_assert_gt(copy_steps(rig), 0, "its batch 1 is not theirs, so it is copied afresh");
}

Test(failover, a_successor_that_is_ahead_takes_over)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *old = rig_copy(rig, 0, 0), *behind = rig_copy(rig, 0, 1);
    world_set_path(old->machine, behind->machine, PATH_SILENT);
    cr_assert_eq(rig_do(old, 0, RIG_ADD, MILLISECONDS(50)), -EINTR);
    machine_kill(old->machine);
    world_advance(rig->world, SECONDS(2));
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_READ, MILLISECONDS(10)), 1);
    cr_assert_eq(partition_position(rig_partition(behind, 0)), 1);
}

Test(failover, a_primary_that_hears_no_successor_steps_aside)
{
    g_autoptr(test_rig) rig = rig_start(5, 2);
    struct rig_server *old = rig_copy(rig, 0, 0);
    cut(old, rig_copy(rig, 0, 1));
    cut(old, rig_copy(rig, 0, 2));
    world_advance(rig->world, SECONDS(10));
    cr_assert_neq(rig_copy(rig, 0, 0), old);
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(1)), 1);
}

Test(failover, the_last_copy_reads_but_takes_no_change)
{
    g_autoptr(test_rig) rig = rig_start(5, 2);
    struct rig_server *last = rig_copy(rig, 0, 0), *second = rig_copy(rig, 0, 1);
    machine_kill(rig_copy(rig, 0, 2)->machine);
    world_advance(rig->world, SECONDS(3));
    machine_kill(second->machine);
    cr_assert_eq(rig_do(last, 0, RIG_ADD, SECONDS(5)), -EINTR);
    cr_assert_eq(rig_do(last, 0, RIG_READ, SECONDS(1)), 1);
    cr_assert_eq(rig_do(last, 0, RIG_ADD, SECONDS(5)), -EINTR);

    rig_restart(second);
    world_advance(rig->world, SECONDS(3));
    cr_assert_eq(rig_do(last, 0, RIG_ADD, SECONDS(1)), 2);
}

Test(failover, a_spare_server_stands_in_as_the_second_copy)
{
    g_autoptr(test_rig) rig = rig_start(5, 0);
    struct rig_server *last = rig_copy(rig, 0, 0), *second = rig_copy(rig, 0, 1);
    machine_kill(rig_copy(rig, 0, 2)->machine);
    machine_kill(second->machine);
    world_advance(rig->world, SECONDS(4));
    cr_assert_eq(rig_do(last, 0, RIG_ADD, SECONDS(1)), 1);
}

Test(failover, a_server_that_leaves_hands_over_without_a_lease_wait)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    rig_set_load(rig, MILLISECONDS(5));
    world_advance(rig->world, SECONDS(1));
    struct rig_server *old = rig_copy(rig, 0, 0);
    rig_leave(old);
    cr_assert_neq(rig_copy(rig, 0, 0), old);
    cr_assert_lt(longest_pause_ns(rig), MILLISECONDS(200));
}

static void leave_in_fiber(void *argument)
{
    replication_leave(argument, NEVER);
}

Test(failover, a_cluster_that_stops_at_once_moves_nothing_and_loses_nothing_at_a_reboot)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(1)), 1);
    uint64_t version = rig_map(rig)->pb->version;
    for (size_t i = 0; i < 3; i++)
        machine_spawn(rig->servers[i].machine, leave_in_fiber,
                      rig->servers[i].metaserver->replication);
    world_advance(rig->world, MILLISECONDS(200));
    cr_assert_eq(rig_map(rig)->pb->version, version);

    for (size_t i = 0; i < 3; i++) {
        machine_disk(rig->servers[i].machine)->loses_all_unsynced = true;
        machine_cut_power(rig->servers[i].machine);
        rig_restart(&rig->servers[i]);
    }
    rig_check_whole(rig);
    cr_assert_eq(map_partition(rig_map(rig), 0)->cut_epoch, 0);
    cr_assert_eq(rig->partitions[0].acknowledged, 2);
}

Test(power, a_copy_that_did_not_reboot_is_waited_for)
{
    g_autoptr(test_rig) rig = rig_start(3, 0);
    struct rig_server *copies[] = {rig_copy(rig, 0, 0), rig_copy(rig, 0, 1), rig_copy(rig, 0, 2)};
    cr_assert_eq(rig_do(copies[0], 0, RIG_ADD, SECONDS(1)), 1);
    machine_freeze(copies[2]->machine);
    for (size_t i = 0; i < 2; i++) {
        machine_disk(copies[i]->machine)->loses_all_unsynced = true;
        machine_cut_power(copies[i]->machine);
        rig_restart(copies[i]);
    }
    world_advance(rig->world, SECONDS(15));
    machine_thaw(copies[2]->machine);
    rig_check_whole(rig);
    cr_assert_eq(rig->partitions[0].acknowledged, 2);
}

Test(power, what_was_synced_survives_a_cut_of_all)
{
    for (uint64_t seed = 0; seed < 10; seed++) {
        g_autoptr(test_rig) rig = rig_create(seed, 3, 0);
        rig->config.journal_bytes = 64 * KIB;
        rig->sync_chance = 0.02;
        rig_boot(rig);
        rig_set_load(rig, MILLISECONDS(10));
        world_advance(rig->world, SECONDS(2));
        for (size_t i = 0; i < 3; i++)
            machine_cut_power(rig->servers[i].machine);
        for (size_t i = 0; i < 3; i++)
            rig_restart(&rig->servers[i]);
        cr_assert_gt(rig->partitions[0].synced, 0);
        rig_check_whole(rig);
    }
}

static void miss_some_and_return(struct rig *rig)
{
    rig_boot(rig);
    rig_set_load(rig, MILLISECONDS(10));
    machine_kill(rig->servers[0].machine);
    world_advance(rig->world, SECONDS(5));
    rig_restart(&rig->servers[0]);
    cr_assert(rig_await_whole(rig, SECONDS(10)), "it catches up while the writes go on");
    rig_check_whole(rig);
}

Test(catch_up, a_short_absence_is_made_up_from_the_tail)
{
    g_autoptr(test_rig) rig = rig_create(7, 3, 0);
    miss_some_and_return(rig);
    cr_assert_eq(copy_steps(rig), 0);
}

Test(catch_up, a_long_absence_is_made_up_by_a_copy)
{
    g_autoptr(test_rig) rig = rig_create(7, 3, 0);
    rig->config.journal_bytes = 8 * KIB;
    miss_some_and_return(rig);
    cr_assert_gt(copy_steps(rig), RIG_PARTITIONS);
}

Test(catch_up, a_server_that_stays_away_is_replaced_and_the_stand_in_erased_later)
{
    g_autoptr(test_rig) rig = rig_create(7, 4, 0);
    rig->config.replace_after_ns = SECONDS(10);
    rig_boot(rig);
    rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(1));
    struct rig_server *away = rig_copy(rig, 0, 1), *spare = rig->servers;
    while (partition_position(rig_partition(spare, 0)))
        spare++;
    machine_kill(away->machine);
    world_advance(rig->world, SECONDS(15));
    cr_assert_not_null(rig_copy(rig, 0, 2));
    cr_assert_eq(partition_position(rig_partition(spare, 0)), 1);

    rig_restart(away);
    rig_check_whole(rig);
    cr_assert_eq(partition_position(rig_partition(spare, 0)), 1, "it is in no hurry");
    world_advance(rig->world, SECONDS(40));
    g_autoptr(GBytes) value = NULL;
    cr_assert_eq(partition_get(rig_partition(spare, 0), span_of_text("count"), &value), -ENOENT);
    cr_assert_not(partition_is_extra(rig_partition(spare, 0)));
}

struct removal {
    struct membership *membership;
    Pb__SetLeaving leaving;
};

static void propose_removal(void *argument)
{
    struct removal *removal = argument;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_LEAVING;
    command.set_leaving = &removal->leaving;
    cr_assert_eq(membership_propose(removal->membership, &command, NEVER), 0);
}

static void set_leaving(struct rig_server *through, const struct rig_server *server, bool leaving)
{
    struct removal removal = {through->metaserver->membership, PB__SET_LEAVING__INIT};
    removal.leaving.id = server->metaserver->replication->id;
    removal.leaving.leaving = leaving;
    cr_assert(machine_call(through->machine, propose_removal, &removal, SECONDS(5)));
}

Test(catch_up, a_primary_with_a_full_set_of_copies_makes_room_by_handing_over)
{
    g_autoptr(test_rig) rig = rig_create(7, COPIES_MAX + 1, 0);
    rig->config.meta_copies = COPIES_MAX;
    rig_boot(rig);
    struct rig_server *old = rig_copy(rig, 0, 0);
    set_leaving(old, old, true);
    world_advance(rig->world, SECONDS(5));
    cr_assert_neq(rig_copy(rig, 0, 0), old);
    cr_assert_not_null(rig_copy(rig, 0, COPIES_MAX - 1));
    cr_assert_lt(map_partition(rig_map(rig), 0)->epoch, 10);
}

static bool lose_acks(void *context, struct machine *from, struct machine *to, GBytes *head,
                      GBytes *data)
{
    const struct rig_server *learner = context;
    struct span packed = span_of_bytes(head);
    autofree_message(Pb__Envelope) envelope =
        message_unpack(&pb__envelope__descriptor, span_of(packed.data + 8, packed.size - 8));
    return from != learner->machine || envelope->method != method_ack.number ||
           !partition_position(rig_partition(learner, 0));
}

Test(catch_up, a_learner_that_was_given_up_erases_its_copy)
{
    g_autoptr(test_rig) rig = rig_create(7, 4, 0);
    rig->config.replace_after_ns = SECONDS(1);
    rig_boot(rig);
    rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(1));
    struct rig_server *spare = rig->servers;
    while (partition_position(rig_partition(spare, 0)))
        spare++;
    world_set_filter(rig->world, lose_acks, spare);
    struct rig_server *wanted = rig_copy(rig, 0, 2);
    set_leaving(rig_copy(rig, 0, 0), wanted, true);
    world_advance(rig->world, SECONDS(1));
    cr_assert_eq(partition_position(rig_partition(spare, 0)), 1);

    set_leaving(rig_copy(rig, 0, 0), wanted, false);
    world_advance(rig->world, SECONDS(60));
    cr_assert_eq(partition_position(rig_partition(spare, 0)), 0);
}

Test(catch_up, batches_of_eight_mebibytes_get_through)
{
    g_autoptr(test_rig) rig = rig_create(7, 3, 0);
    rig->value_bytes = 4 * MIB;
    rig_boot(rig);
    for (int64_t count = 1; count <= 5; count++)
        cr_assert_eq(rig_do(rig_copy(rig, 0, 0), 0, RIG_ADD, SECONDS(2)), count);
    machine_kill(rig->servers[0].machine);
    machine_wipe(rig->servers[0].machine);
    rig_restart(&rig->servers[0]);
    rig_check_whole(rig);
}
