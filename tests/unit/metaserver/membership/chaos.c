/* Random faults. No two maps may share a version, no answered change may be lost, and the group
 * must become whole. RFS_CHAOS_SEEDS=FIRST:COUNT runs other seeds. */
#include <inttypes.h>
#include <stdio.h>

#include "metaserver/membership/next_map.h"
#include "tests/unit/metaserver/membership/group.h"

#define STEPS 60

struct chaos {
    struct group *group;
    GRand *random;
    GPtrArray *answered; /* the settings whose change was */
};

static size_t below(struct chaos *chaos, size_t limit)
{
    return (size_t)g_rand_int_range(chaos->random, 0, (int)limit);
}

static struct server *any_server(struct chaos *chaos)
{
    struct server *leader = group_leader(chaos->group);
    return leader && !below(chaos, 3) ? leader
                                      : &chaos->group->servers[below(chaos, chaos->group->count)];
}

static void heal(struct group *group)
{
    world_heal(group->world);
    for (size_t i = 0; i < group->count; i++) {
        struct server *server = &group->servers[i];
        machine_set_disk_fault(server->machine, DISK_HEALTHY, ".");
        machine_thaw(server->machine);
    }
    world_advance(group->world, MILLISECONDS(50));
    for (size_t i = 0; i < group->count; i++)
        if (!server_membership(&group->servers[i]))
            server_start(&group->servers[i]);
}

static void assert_heals(struct group *group)
{
    heal(group);
    cr_assert(group_await_whole(group, SECONDS(60)), "seed %" PRIu64 "\n%s", group->seed,
              group->log->str);
}

static void change_a_setting(struct chaos *chaos, int step)
{
    char *key = g_strdup_printf("key-%d", step);
    if (group_set(chaos->group, key, "1", MILLISECONDS(1 + below(chaos, 1500))) == 0)
        g_ptr_array_add(chaos->answered, g_steal_pointer(&key));
    g_free(key);
}

static void change_a_wish(struct chaos *chaos, const struct server *server)
{
    Pb__SetVoteWish wish = PB__SET_VOTE_WISH__INIT;
    wish.id = server_entry(server) ? server_entry(server)->id : 0;
    wish.wish = (Pb__VoteWish)below(chaos, 3);
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_VOTE_WISH;
    command.set_vote_wish = &wish;
    group_command(chaos->group, &command, MILLISECONDS(1 + below(chaos, 30)));
}

/* A disk is lost only from a whole group that can spare its vote and its copies. */
static void lose_a_disk(struct group *group, struct server *server)
{
    assert_heals(group);
    cr_assert_eq(group_set(group, "barrier", "1", SECONDS(60)), 0, "seed %" PRIu64 "\n%s",
                 group->seed, group->log->str);
    world_advance(group->world, SECONDS(8));
    if (group_count_voters(group) < 3 ||
        next_map_count_last_copies(group_map(group)->pb, server_entry(server)->id))
        return;
    server_wipe(server);
    assert_heals(group);
}

static void harm(struct chaos *chaos, int step)
{
    struct group *group = chaos->group;
    struct server *server = any_server(chaos);
    size_t choice = below(chaos, 40);
    if (choice < 3)
        machine_kill(server->machine);
    else if (choice < 6)
        machine_cut_power(server->machine);
    else if (choice < 9)
        server_start(server);
    else if (choice < 11)
        machine_freeze(server->machine);
    else if (choice < 13)
        machine_isolate(server->machine);
    else if (choice < 17)
        world_set_path(server->machine, any_server(chaos)->machine, 1 + below(chaos, 2));
    else if (choice < 18)
        machine_set_disk_fault(server->machine, 1 + below(chaos, 4), ".");
    else if (choice < 19 && group->count < 7)
        server_start(group_add(group, !below(chaos, 3)));
    else if (choice < 20)
        lose_a_disk(group, server);
    else if (choice < 25)
        change_a_wish(chaos, server);
    else if (choice < 33)
        change_a_setting(chaos, step);
    else
        heal(group);
}

static uint64_t run_seed(uint64_t seed)
{
    struct chaos chaos = {.random = g_rand_new_with_seed((guint32)seed),
                          .answered = g_ptr_array_new_with_free_func(g_free)};
    struct group *group = chaos.group = group_create(seed, 1 + below(&chaos, 5), below(&chaos, 3));
    struct weather *weather = world_weather(group->world);
    if (seed % 2)
        *weather =
            (struct weather){MICROSECONDS(50), MILLISECONDS(10), 0.05, 0.05, 0.05, SECONDS(3)};
    heal(group);
    for (int step = 0; step < STEPS; step++) {
        harm(&chaos, step);
        world_advance(group->world, MICROSECONDS(1) << (8 + below(&chaos, 15)));
    }

    assert_heals(group);
    for (guint i = 0; i < chaos.answered->len; i++)
        cr_assert(map_setting(group_map(group), chaos.answered->pdata[i]), "seed %" PRIu64, seed);
    uint64_t digest = world_digest(group->world);
    g_ptr_array_unref(chaos.answered);
    g_rand_free(chaos.random);
    group_destroy(group);
    return digest;
}

Test(chaos, the_voters_agree_through_any_faults)
{
    g_auto(GStrv) range = g_strsplit(g_getenv("RFS_CHAOS_SEEDS") ?: "0:100", ":", 2);
    uint64_t first = g_ascii_strtoull(range[0], NULL, 10);
    uint64_t count = range[1] ? g_ascii_strtoull(range[1], NULL, 10) : 1;
    for (uint64_t seed = first; seed < first + count; seed++)
        run_seed(seed);
}

Test(chaos, a_seed_replays)
{
    cr_assert_eq(run_seed(7), run_seed(7));
}
