/* What a data folder must be before its server takes part. */
#include <errno.h>

#include "metaserver/membership/member_file.h"
#include "tests/unit/metaserver/membership/group.h"

struct replacement {
    struct machine *machine;
    GBytes *content;
};

static void save_file(void *argument)
{
    const struct replacement *replacement = argument;
    int error = env_save(machine_env(replacement->machine), "membership",
                         span_of_bytes(replacement->content));
    g_assert(!error);
}

static void replace_file(struct server *server, GBytes *content)
{
    machine_kill(server->machine);
    machine_start(server->machine);
    machine_call(server->machine, save_file, &(struct replacement){server->machine, content},
                 SECONDS(1));
    machine_kill(server->machine);
}

static void assert_refused_untouched(struct server *server, int error, const char *words)
{
    g_autoptr(GBytes) before = machine_read_file(server->machine, "membership");
    server_start(server);
    world_advance(server->group->world, SECONDS(1));
    g_autoptr(GBytes) after = machine_read_file(server->machine, "membership");
    cr_assert_eq(server->start_error, error);
    cr_assert(strstr(server->group->log->str, words), "%s", server->group->log->str);
    cr_assert(before ? g_bytes_equal(before, after) : !after);
}

Test(identity, another_clusters_folder_is_refused_and_both_ids_are_named)
{
    struct group *group = group_start(1, 1, 0);
    machine_kill(group->servers[0].machine);
    group->servers[0].config.cluster_id = 0xc2;
    assert_refused_untouched(&group->servers[0], -EXDEV,
                             "00000000000000c1, and the configuration names 00000000000000c2");
    group_destroy(group);
}

Test(identity, a_newer_format_and_damage_are_refused)
{
    struct group *group = group_start(1, 1, 0);
    struct server *server = &group->servers[0];
    machine_kill(server->machine);
    machine_flip_bit(server->machine, "membership", 40);
    assert_refused_untouched(server, -EIO, "damaged");

    static const char newer[] = "RFS-META01234567\0\0\0\7";
    g_autoptr(GBytes) file = g_bytes_new_static(newer, sizeof newer);
    replace_file(server, file);
    assert_refused_untouched(server, -EPROTONOSUPPORT,
                             "has format 7, and this program knows formats up to 1");
    group_destroy(group);
}

Test(identity, a_folder_with_other_files_is_not_taken_for_a_new_one)
{
    struct group *group = group_create(1, 1, 0);
    machine_make_folder(group->servers[0].machine, "slices");
    assert_refused_untouched(&group->servers[0], -ENOTEMPTY, "\"slices\"");
    group_destroy(group);
}

static void assert_retires_until_emptied(struct server *server)
{
    struct group *group = server->group;
    for (int start = 0; start < 3; start++) {
        server_start(server);
        world_advance(group->world, SECONDS(4));
        cr_assert_eq(server_membership(server)->standing, PB__STANDING__STANDING_RETIRED);
        cr_assert(strstr(server_membership(server)->why, "old copy"));
        cr_assert_not(server_entry(server)->up);
    }
    server_wipe(server);
    server_start(server);
    cr_assert(group_await_whole(group, SECONDS(2)));
}

Test(identity, a_copy_from_before_the_last_run_retires)
{
    for (size_t i = 0; i < 4; i++) {
        struct group *group = group_start(1, 4, 0);
        struct server *server = &group->servers[i];
        g_autoptr(GBytes) copy = machine_read_file(server->machine, "membership");
        server_start(server);
        cr_assert(group_await_whole(group, SECONDS(3)));
        replace_file(server, copy);
        assert_retires_until_emptied(server);
        group_destroy(group);
    }
}

Test(identity, a_copy_taken_during_the_last_run_retires_if_it_forgot_votes)
{
    struct group *group = group_start(1, 3, 0);
    struct server *server = group_follower(group);
    g_autoptr(GBytes) copy = machine_read_file(server->machine, "membership");
    cr_assert_eq(group_set(group, "a", "1", SECONDS(1)), 0);
    world_advance(group->world, SECONDS(1));
    replace_file(server, copy);
    assert_retires_until_emptied(server);
    group_destroy(group);
}

Test(identity, runs_that_never_reached_the_map_are_no_sign_of_an_old_copy)
{
    struct group *group = group_start(1, 3, 0);
    struct server *server = &group->servers[0];
    machine_isolate(server->machine);
    for (int start = 0; start < 100; start++) {
        server_start(server);
        world_advance(group->world, MILLISECONDS(100));
    }
    machine_reconnect(server->machine);
    cr_assert(group_await_whole(group, SECONDS(3)), "%s", group->log->str);
    group_destroy(group);
}

Test(identity, a_folder_moved_to_another_address_keeps_its_id)
{
    struct group *group = group_start(1, 3, 0);
    struct server *old = &group->servers[0], *new = group_add(group, false);
    uint64_t id = server_entry(old)->id;
    machine_kill(old->machine);
    old->retired = true;
    g_autoptr(GBytes) file = machine_read_file(old->machine, "membership");
    replace_file(new, file);
    server_start(new);
    cr_assert(group_await_whole(group, SECONDS(3)), "%s", group->log->str);
    cr_assert_eq(group_map(group)->pb->n_metaservers, 3);
    cr_assert_str_eq(map_metaserver(group_map(group), id)->address, new->node.address);
    group_destroy(group);
}

Test(identity, a_new_server_cannot_take_the_name_of_one_that_is_up)
{
    struct group *group = group_start(1, 3, 0);
    uint64_t id = server_entry(&group->servers[0])->id;
    struct server *impostor = group_add(group, false);
    strcpy(impostor->node.name, group->servers[0].node.name);
    server_start(impostor);
    world_advance(group->world, SECONDS(5));
    cr_assert_eq(server_entry(&group->servers[0])->id, id);
    cr_assert(strstr(group->log->str, "another server with its name is up"));
    group_destroy(group);
}

static void mark_clean_stop(void *membership)
{
    int error = membership_mark_clean_stop(membership);
    g_assert(!error);
}

Test(identity, a_reboot_counts_only_without_a_clean_stop)
{
    for (int clean = 0; clean < 2; clean++) {
        struct group *group = group_start(1, 1, 0);
        struct server *server = &group->servers[0];
        if (clean)
            machine_call(server->machine, mark_clean_stop, server_membership(server), SECONDS(1));
        machine_cut_power(server->machine);
        server_start(server);
        cr_assert(group_await_whole(group, SECONDS(1)));
        const Pb__Partition *partition = map_partition(group_map(group), 0);
        cr_assert_eq(partition->rebooted, !clean);
        cr_assert_eq(partition->cut_epoch, clean ? 0 : partition->epoch);
        cr_assert_eq(partition->primary_since, partition->epoch);
        group_destroy(group);
    }
}

Test(identity, an_empty_folder_does_not_replace_the_only_copy)
{
    struct group *group = group_create(1, 3, 0);
    for (size_t i = 0; i < 3; i++) {
        group->servers[i].config.meta_copies = 1;
        server_start(&group->servers[i]);
    }
    cr_assert(group_await_whole(group, SECONDS(1)));
    struct server *server = &group->servers[1];
    g_autoptr(GBytes) unmounted = machine_read_file(server->machine, "membership");
    uint64_t id = server_entry(server)->id;
    server_wipe(server);
    server_start(server);
    world_advance(group->world, SECONDS(10));
    cr_assert(server_entry(server)->id == id && !server_entry(server)->up);
    cr_assert(strstr(server_membership(server)->why, "only copy"));

    replace_file(server, unmounted);
    server_start(server);
    cr_assert(group_await_whole(group, SECONDS(5)), "%s", group->log->str);
    cr_assert_eq(server_entry(server)->id, id);

    server_wipe(server);
    server_start(server);
    cr_assert(server_await_down(server, SECONDS(5)));
    cr_assert_eq(group_remove(group, server, true), 0);
    cr_assert(group_await_whole(group, SECONDS(2)));
    group_destroy(group);
}
