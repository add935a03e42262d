/* Founding, failure detection, and changes of the voters. */
#include <errno.h>

#include "tests/unit/metaserver/membership/group.h"

#define SEEDS 20
#define assert_whole(group, ns)                                                                    \
    cr_assert(group_await_whole(group, ns), "seed %lu\n%s", (group)->seed, (group)->log->str)
#define assert_down(server, ns)                                                                    \
    cr_assert(server_await_down(server, ns), "seed %lu\n%s", (server)->group->seed,                \
              (server)->group->log->str)

Test(founding, clusters_of_every_small_size_have_the_right_voters)
{
    const size_t voters[] = {0, 1, 2, 3, 3, 5, 5, 5};
    for (size_t size = 1; size < G_N_ELEMENTS(voters); size++) {
        struct group *group = group_start(size, size, 0);
        cr_assert_eq(group_count_voters(group), voters[size]);
        cr_assert_eq(group_map(group)->pb->meta_copies, MIN(size, 3));
        cr_assert_eq(group_set(group, "colour", "green", SECONDS(1)), 0);
        group_destroy(group);
    }
}

Test(founding, waits_for_every_founder_in_any_order)
{
    for (size_t last = 0; last < 3; last++) {
        struct group *group = group_create(last, 3, 0);
        for (size_t i = 1; i < 3; i++) {
            server_start(&group->servers[(last + i) % 3]);
            world_advance(group->world, SECONDS(5));
        }
        cr_assert_null(group_map(group));
        cr_assert(strstr(group->log->str, group->servers[last].node.address));
        server_start(&group->servers[last]);
        assert_whole(group, SECONDS(1));
        group_destroy(group);
    }
}

Test(founding, a_first_founder_that_lost_its_disk_waits_for_the_others_and_replaces_itself)
{
    struct group *group = group_start(1, 3, 0);
    struct server *first = &group->servers[0];
    uint64_t old_id = server_entry(first)->id;
    for (size_t i = 0; i < 3; i++)
        machine_kill(group->servers[i].machine);
    server_wipe(first);
    server_start(first);
    world_advance(group->world, SECONDS(60));
    cr_assert_null(group_map(group));

    server_start(&group->servers[1]);
    server_start(&group->servers[2]);
    assert_whole(group, SECONDS(2));
    cr_assert_neq(server_entry(first)->id, old_id);
    cr_assert(server_entry(first)->voter);
    cr_assert_null(map_metaserver(group_map(group), old_id));
    group_destroy(group);
}

Test(founding, a_lone_founder_that_lost_its_disk_finds_those_that_joined_later)
{
    struct group *group = group_start(1, 1, 0);
    server_start(group_add(group, false));
    server_start(group_add(group, false));
    assert_whole(group, SECONDS(2));
    cr_assert_eq(group_map(group)->pb->meta_copies, 3);
    uint64_t founding = group_map(group)->pb->founding;
    server_wipe(&group->servers[0]);
    server_start(&group->servers[0]);
    world_advance(group->world, SECONDS(1));
    cr_assert_eq(server_membership(&group->servers[0])->map->pb->founding, founding);
    group_destroy(group);
}

Test(detection, a_killed_server_is_down_within_a_second_even_if_it_led)
{
    for (uint64_t seed = 0; seed < 2 * SEEDS; seed++) {
        struct group *group = group_start(seed, seed % 4 < 2 ? 3 : 5, 0);
        world_advance(group->world, SECONDS(1) + seed * MILLISECONDS(13));
        struct server *victim = seed % 2 ? group_leader(group) : group_follower(group);
        machine_kill(victim->machine);
        assert_down(victim, SECONDS(1));
        server_start(victim);
        assert_whole(group, SECONDS(1));
        group_destroy(group);
    }
}

Test(detection, a_frozen_server_is_down_soon_after_dead_after_even_if_it_led)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct group *group = group_start(seed, 3, 0);
        world_advance(group->world, SECONDS(1) + seed * MILLISECONDS(13));
        struct server *victim = seed % 2 ? group_leader(group) : group_follower(group);
        machine_freeze(victim->machine);
        cr_assert_not(server_await_down(victim, MILLISECONDS(2500)));
        assert_down(victim, MILLISECONDS(1000));
        machine_thaw(victim->machine);
        assert_whole(group, SECONDS(1));
        group_destroy(group);
    }
}

Test(detection, copies_that_fail_moments_apart_all_stay_in_sync)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct group *group = group_start(seed, 3, 5);
        for (size_t i = 0; i < 3; i++) {
            if (seed >> i & 1)
                machine_kill(group->servers[i].machine);
            else
                machine_cut_power(group->servers[i].machine);
            world_advance(group->world, seed * MILLISECONDS(3));
        }
        for (size_t i = 0; i < 3; i++)
            assert_down(&group->servers[i], SECONDS(4));
        cr_assert_eq(map_partition(group_map(group), 0)->n_copies, 3, "%s", group->log->str);
        group_destroy(group);
    }
}

Test(detection, a_pause_of_the_whole_machine_marks_nobody_down)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct group *group = group_start(seed, 4, 0);
        uint64_t version = group_map(group)->pb->version;
        for (size_t i = 0; i < 4; i++)
            machine_freeze(group->servers[i].machine);
        world_advance(group->world, SECONDS(20));
        for (size_t i = 0; i < 4; i++) {
            machine_thaw(group->servers[(seed + i) % 4].machine);
            world_advance(group->world, MILLISECONDS(500));
        }
        world_advance(group->world, SECONDS(10));
        cr_assert_eq(group_map(group)->pb->version, version, "%s", group->log->str);
        group_destroy(group);
    }
}

Test(detection, slow_disks_everywhere_delay_changes_but_mark_nobody_down)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct group *group = group_start(seed, 3, 0);
        for (size_t i = 0; i < 3; i++)
            machine_disk(group->servers[i].machine)->sync_ns = MILLISECONDS(250);
        cr_assert_eq(group_set(group, "a", "1", SECONDS(30)), 0, "%s", group->log->str);
        cr_assert_null(strstr(group->log->str, "is down"), "%s", group->log->str);
        struct server *leader = group_leader(group);
        machine_kill(leader->machine);
        assert_down(leader, SECONDS(30));
        group_destroy(group);
    }
}

Test(detection, a_leader_whose_disk_fails_or_hangs_is_succeeded)
{
    const enum disk_fault faults[] = {DISK_READ_ONLY, DISK_FULL, DISK_HUNG};
    for (size_t i = 0; i < G_N_ELEMENTS(faults); i++) {
        struct group *group = group_start(i, 3, 0);
        struct server *leader = group_leader(group);
        machine_set_disk_fault(leader->machine, faults[i], ".");
        cr_assert_eq(group_set(group, "a", "1", SECONDS(8)), 0, "%s", group->log->str);
        if (faults[i] != DISK_HUNG) {
            assert_down(leader, SECONDS(1));
            cr_assert(strstr(server_entry(leader)->trouble, "cannot write"));
        }
        machine_set_disk_fault(leader->machine, DISK_HEALTHY, ".");
        assert_whole(group, SECONDS(3));
        group_destroy(group);
    }
}

Test(detection, reported_trouble_takes_a_server_down_until_it_is_withdrawn)
{
    struct group *group = group_start(1, 3, 0);
    struct server *victims[] = {group_leader(group), group_follower(group)};
    for (size_t i = 0; i < 2; i++) {
        membership_report_trouble(server_membership(victims[i]), "on fire");
        machine_wake(victims[i]->machine);
        assert_down(victims[i], MILLISECONDS(100));
        world_advance(group->world, SECONDS(5));
        cr_assert_str_eq(server_entry(victims[i])->trouble, "on fire");
        membership_report_trouble(server_membership(victims[i]), NULL);
        machine_wake(victims[i]->machine);
        assert_whole(group, MILLISECONDS(100));
    }
    group_destroy(group);
}

Test(voters, one_that_stays_away_is_replaced_by_a_spare)
{
    struct group *group = group_start(1, 4, 0);
    struct server *victim = group_follower(group);
    machine_kill(victim->machine);
    world_advance(group->world, SECONDS(10));
    cr_assert(server_entry(victim)->voter);
    world_advance(group->world, SECONDS(15));
    cr_assert(server_entry(victim)->out && !server_entry(victim)->voter);

    machine_kill(group_leader(group)->machine);
    cr_assert_eq(group_set(group, "a", "1", SECONDS(3)), 0, "%s", group->log->str);
    group_destroy(group);
}

Test(voters, two_witnesses_let_one_metaserver_of_three_go_on)
{
    struct group *group = group_start(1, 3, 2);
    for (size_t i = 0; i < 2; i++) {
        machine_kill(group->servers[i].machine);
        assert_down(&group->servers[i], SECONDS(2));
    }
    for (uint32_t i = 0; i < group->config.partitions; i++)
        cr_assert_eq(map_primary(group_map(group), i), server_entry(&group->servers[2]));
    group_destroy(group);
}

Test(voters, a_leader_can_be_removed_and_then_takes_no_part)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct group *group = group_start(seed, 3, 2);
        while (!group_leader(group)->node.witness) {
            server_start(group_leader(group));
            assert_whole(group, SECONDS(3));
        }
        struct server *leader = group_leader(group);
        cr_assert_eq(group_remove(group, leader, false), 0, "%s", group->log->str);
        leader->retired = true;
        assert_whole(group, SECONDS(1));
        cr_assert_eq(group_count_voters(group), 3);
        server_start(leader);
        world_advance(group->world, SECONDS(2));
        cr_assert_null(server_entry(leader));
        cr_assert_eq(server_membership(leader)->standing, PB__STANDING__STANDING_RETIRED);
        group_destroy(group);
    }
}

Test(voters, nothing_changes_without_a_majority)
{
    struct group *group = group_start(1, 3, 0);
    uint64_t version = group_map(group)->pb->version;
    machine_kill(group_follower(group)->machine);
    machine_kill(group_follower(group)->machine);
    cr_assert_eq(group_set(group, "a", "1", SECONDS(10)), -ETIMEDOUT);
    cr_assert_eq(group_map(group)->pb->version, version);
    group_destroy(group);
}

Test(rebuild, one_survivor_goes_on_and_the_lost_never_come_back)
{
    struct group *group = group_start(1, 3, 0);
    cr_assert_eq(group_set(group, "a", "1", SECONDS(1)), 0);
    cr_assert_eq(group_rebuild(group, true), -EBUSY);
    machine_kill(group->servers[0].machine);
    machine_kill(group->servers[1].machine);
    server_start(&group->servers[2]);
    world_advance(group->world, SECONDS(5));

    cr_assert_eq(group_rebuild(group, false), 0);
    group->servers[0].retired = group->servers[1].retired = true;
    assert_whole(group, SECONDS(1));
    cr_assert_str_eq(map_setting(group_map(group), "a"), "1");

    server_start(&group->servers[0]);
    server_wipe(&group->servers[1]);
    server_start(&group->servers[1]);
    group->servers[1].retired = false;
    assert_whole(group, SECONDS(2));
    world_advance(group->world, SECONDS(2));
    cr_assert_eq(server_membership(&group->servers[0])->standing, PB__STANDING__STANDING_RETIRED);
    group_destroy(group);
}

Test(rebuild, partitions_are_given_up_only_on_request)
{
    struct group *group = group_start(1, 5, 0);
    for (size_t i = 0; i < 4; i++) {
        machine_kill(group->servers[i].machine);
        group->servers[i].retired = true;
    }
    world_advance(group->world, SECONDS(5));
    cr_assert_eq(group_rebuild(group, false), -ENODATA);
    cr_assert_eq(group_rebuild(group, true), 0);
    assert_whole(group, SECONDS(1));
    group_destroy(group);
}
