/* A client that was away: what it keeps, what it loses, and what never reaches a file. */
#include "format/session.h"
#include "metaserver/membership/membership.h"
#include "metaserver/partition/op.h"
#include "rpc/router.h"
#include "tests/unit/metaserver/leases/stories.h"

/* Mounts `a` and `b` have a lock file and a data file open, which different servers keep. */
struct story {
    struct sim *sim;
    struct sim_node *a, *b;
    char directory[16], data[32];
    struct opened a_lock, a_data, b_lock, b_data;
    uint64_t lock_ino;
};

static int do_lock(struct client *client, void *argument)
{
    struct opened *opened = argument;
    return client_setlock(opened->file, &opened->lock, opened->wait);
}

static int lock_as(struct opened *opened, int type, bool wait)
{
    opened->lock = (struct client_lock){.owner = 1, .is_flock = true, .type = type};
    opened->wait = wait;
    return sim_call(opened->mount, do_lock, opened);
}

static int set_lock(struct opened *opened, int type)
{
    return lock_as(opened, type, false);
}

static int do_write(struct client *client, void *argument)
{
    struct opened *opened = argument;
    return client_write(opened->file, 0, span_of_text(opened->mount->node.name));
}

static int do_fsync(struct client *client, void *argument)
{
    return client_fsync(((struct opened *)argument)->file);
}

static int do_read(struct client *client, void *argument)
{
    g_autoptr(GBytes) bytes = NULL;
    return client_read(((struct opened *)argument)->file, 0, 100, &bytes);
}

static int call(sim_function *function, struct opened *opened)
{
    return sim_call(opened->mount, function, opened);
}

static struct story begin_story(uint64_t seed, unsigned metaservers)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = seed, .metaservers = metaservers});
    struct story story = {sim, settled_mount(sim), settled_mount(sim)};
    story.a_lock = open_file(story.a, "/lock");
    story.b_lock = open_file(story.b, "/lock");
    story.lock_ino = sim_ino(story.a, "/lock");
    for (unsigned i = 0; !i || sim_primary(sim, sim_ino(story.a, story.directory)) ==
                                   sim_primary(sim, story.lock_ino);
         i++) {
        g_snprintf(story.directory, sizeof story.directory, "/d%u", i);
        cr_assert_eq(sim_mkdir(story.a, story.directory), 0);
    }
    g_snprintf(story.data, sizeof story.data, "%s/data", story.directory);
    story.a_data = open_file(story.a, story.data);
    story.b_data = open_file(story.b, story.data);
    sim_advance(sim, SECONDS(3));
    return story;
}

static void a_writes_under_the_lock(struct story *story)
{
    cr_assert_eq(set_lock(&story->a_lock, F_WRLCK), 0);
    cr_assert_eq(call(do_write, &story->a_data), 0);
}

static struct story begin_with_a_frozen_holder(uint64_t seed)
{
    struct story story = begin_story(seed, 3);
    a_writes_under_the_lock(&story);
    machine_freeze(story.a->machine);
    return story;
}

static void b_takes_the_lock_and_writes(struct story *story)
{
    cr_assert_eq(lock_as(&story->b_lock, F_WRLCK, true), 0);
    cr_assert_eq(call(do_write, &story->b_data), 0);
    cr_assert_eq(call(do_fsync, &story->b_data), 0);
    cr_assert_eq(set_lock(&story->b_lock, F_UNLCK), 0);
}

static void end_with_a_told_of_its_loss(struct story *story)
{
    cr_assert_eq(call(do_fsync, &story->a_data), -EIO);
    cr_assert_eq(call(do_write, &story->a_data), -EIO);
    cr_assert_eq(set_lock(&story->a_lock, F_UNLCK), -EIO);
    sim_advance(story->sim, SECONDS(5));
    cr_assert_str_eq(sim_read_text(story->a, story->data), story->b->node.name);
    cr_assert_eq(sim_write(story->a, "/new", span_of_text("works"), 0), 0);
    sim_destroy(story->sim);
}

static void end_with_a_going_on(struct story *story)
{
    cr_assert_eq(call(do_fsync, &story->a_data), 0);
    cr_assert_str_eq(sim_read_text(story->b, story->data), story->a->node.name);
    cr_assert_eq(set_lock(&story->b_lock, F_WRLCK), -EAGAIN);
    cr_assert_eq(set_lock(&story->a_lock, F_UNLCK), 0);
    cr_assert_eq(set_lock(&story->b_lock, F_WRLCK), 0);
    sim_destroy(story->sim);
}

static void outwait_timeout(struct sim *sim)
{
    sim_advance(sim, 3 * sim->config.client_timeout_ns);
}

static void cut_power_of_metaservers(struct sim *sim)
{
    for (size_t i = 0; i < sim->metaservers->len; i++) {
        machine_disk(sim_metaserver(sim, i)->machine)->loses_all_unsynced = true;
        sim_cut_power(sim_metaserver(sim, i));
    }
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
}

static void set_paths(struct sim_node *one, struct sim_node *other, enum path_state state)
{
    world_set_path(one->machine, other->machine, state);
    world_set_path(other->machine, one->machine, state);
}

/* ---- Nobody wanted its lock ---- */

Test(absent_client, a_frozen_client_goes_on)
{
    struct story story = begin_with_a_frozen_holder(1);
    outwait_timeout(story.sim);
    sim_restart(sim_primary(story.sim, story.lock_ino));
    outwait_timeout(story.sim);
    machine_thaw(story.a->machine);
    end_with_a_going_on(&story);
}

Test(absent_client, one_metaserver_cannot_end_a_session)
{
    struct story story = begin_story(2, 3);
    struct opened removed = open_file(story.a, "/removed");
    cr_assert_eq(sim_unlink(story.a, "/removed"), 0);
    a_writes_under_the_lock(&story);
    set_paths(story.a, sim_primary(story.sim, story.lock_ino), PATH_SILENT);
    outwait_timeout(story.sim);
    cr_assert_eq(set_lock(&story.b_lock, F_WRLCK), -EAGAIN);
    world_heal(story.sim->world);
    cr_assert_eq(call(do_write, &removed), 0);
    cr_assert_eq(call(do_fsync, &removed), 0);
    end_with_a_going_on(&story);
}

Test(absent_client, a_lock_that_a_power_cut_lost_is_claimed_before_a_waiter_gets_it)
{
    struct story story = begin_story(3, 3);
    a_writes_under_the_lock(&story);
    cut_power_of_metaservers(story.sim);
    cr_assert_eq(set_lock(&story.b_lock, F_WRLCK), -EAGAIN);
    end_with_a_going_on(&story);
}

Test(absent_client, a_lock_that_a_power_cut_lost_is_claimed_long_after)
{
    struct story story = begin_with_a_frozen_holder(4);
    cut_power_of_metaservers(story.sim);
    struct opened other = open_file(story.b, "/other");
    cr_assert_eq(set_lock(&other, F_WRLCK), 0);
    outwait_timeout(story.sim);
    machine_thaw(story.a->machine);
    end_with_a_going_on(&story);
}

Test(absent_client, a_lock_outlives_a_cut_that_brings_back_the_holder_before)
{
    struct story story = begin_story(5, 3);
    cr_assert_eq(set_lock(&story.b_lock, F_WRLCK), 0);
    sim_advance(story.sim, SECONDS(3));
    cr_assert_eq(set_lock(&story.b_lock, F_UNLCK), 0);
    a_writes_under_the_lock(&story);
    machine_freeze(story.b->machine);
    cut_power_of_metaservers(story.sim);
    sim_advance(story.sim, SECONDS(5));
    machine_thaw(story.b->machine);
    end_with_a_going_on(&story);
}

/* ---- Another took it ---- */

Test(absent_client, buffered_writes_to_another_server_are_refused)
{
    struct story story = begin_with_a_frozen_holder(6);
    b_takes_the_lock_and_writes(&story);
    machine_thaw(story.a->machine);
    end_with_a_told_of_its_loss(&story);
}

Test(absent_client, a_fence_outlasts_a_power_cut)
{
    struct story story = begin_with_a_frozen_holder(7);
    b_takes_the_lock_and_writes(&story);
    cut_power_of_metaservers(story.sim);
    machine_thaw(story.a->machine);
    end_with_a_told_of_its_loss(&story);
}

Test(absent_client, a_lock_that_another_had_since_a_power_cut_is_lost)
{
    struct story story = begin_with_a_frozen_holder(8);
    cut_power_of_metaservers(story.sim);
    b_takes_the_lock_and_writes(&story);
    cut_power_of_metaservers(story.sim);
    machine_thaw(story.a->machine);
    end_with_a_told_of_its_loss(&story);
}

static int do_replace(struct client *client, void *argument)
{
    return path_rename(client, "/next", ((struct story *)argument)->data, 0);
}

Test(absent_client, a_rename_that_was_under_way_is_refused)
{
    struct story story = begin_story(9, 6);
    cr_assert_eq(sim_write(story.a, "/next", span_of_text("stale"), O_SYNC), 0);
    a_writes_under_the_lock(&story);
    cr_assert_eq(sim_stat(story.a, story.data, NULL), 0);
    machine_isolate(story.a->machine);
    struct sim_job rename;
    sim_begin(&rename, story.a, do_replace, &story);
    b_takes_the_lock_and_writes(&story);
    sim_crash(sim_primary(story.sim, story.lock_ino));
    sim_advance(story.sim, SECONDS(10));
    machine_reconnect(story.a->machine);
    cr_assert(sim_await(&rename, SECONDS(10)));
    cr_assert_eq(rename.result, -EIO);
    end_with_a_told_of_its_loss(&story);
}

Test(absent_client, the_locks_that_nobody_took_are_kept)
{
    struct story story = begin_story(10, 3);
    struct opened kept = open_file(story.a, "/kept"), rival = open_file(story.b, "/kept");
    cr_assert_eq(set_lock(&kept, F_WRLCK), 0);
    a_writes_under_the_lock(&story);
    machine_freeze(story.a->machine);
    b_takes_the_lock_and_writes(&story);
    machine_thaw(story.a->machine);
    outwait_timeout(story.sim);
    cr_assert_eq(set_lock(&rival, F_WRLCK), -EAGAIN);
    cr_assert_eq(call(do_read, &kept), 0);
    cr_assert_eq(set_lock(&kept, F_UNLCK), 0);
    cr_assert_eq(set_lock(&rival, F_WRLCK), 0);
    end_with_a_told_of_its_loss(&story);
}

Test(absent_client, what_was_written_under_a_lock_lands_before_it_is_released)
{
    struct story story = begin_story(11, 3);
    a_writes_under_the_lock(&story);
    cr_assert_eq(set_lock(&story.a_lock, F_UNLCK), 0);
    cr_assert_str_eq(sim_read_text(story.b, story.data), story.a->node.name);
    sim_destroy(story.sim);
}

static void fill_the_list_of_fences(void *argument)
{
    struct sim_node *server = argument;
    g_autofree Pb__Fence *fences = g_new(Pb__Fence, FENCES_MAX);
    g_autofree Pb__Fence **pointers = g_new(Pb__Fence *, FENCES_MAX);
    for (size_t i = 0; i < FENCES_MAX; i++) {
        pb__fence__init(pointers[i] = &fences[i]);
        fences[i].client = 2 * (i + 1);
        fences[i].life = 1;
    }
    Pb__Fences list = PB__FENCES__INIT;
    list.fences = pointers;
    list.n_fences = FENCES_MAX;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_FENCE;
    command.fence = &list;
    membership_propose(server->metaserver->membership, &command, NEVER);
}

Test(absent_client, a_fence_that_the_map_has_forgotten_still_holds)
{
    struct story story = begin_with_a_frozen_holder(12);
    b_takes_the_lock_and_writes(&story);
    struct sim_node *server = sim_metaserver(story.sim, 0);
    cr_assert(machine_call(server->machine, fill_the_list_of_fences, server, SECONDS(10)));
    sim_advance(story.sim, SECONDS(1));
    cr_assert_null(map_fence(sim_map(story.sim), router_client_id(client_router(story.a->client))));
    machine_thaw(story.a->machine);
    end_with_a_told_of_its_loss(&story);
}

static int put_locks_of_the_dead(struct op *op, const void *argument)
{
    const struct story *story = argument;
    Pb__LockRange range = PB__LOCK_RANGE__INIT, *ranges[] = {&range};
    range.end = INT64_MAX;
    Pb__LockTable table = PB__LOCK_TABLE__INIT;
    size_t count = 2 * FENCES_MAX + 1;
    table.sets = op_alloc(op, count * sizeof(Pb__LockSet *));
    while (table.n_sets < count) {
        Pb__LockSet *set = table.sets[table.n_sets++] = op_alloc(op, sizeof *set);
        pb__lock_set__init(set);
        set->client = 2 * table.n_sets;
        set->life = 1;
        set->is_flock = true;
        set->ranges = ranges;
        set->n_ranges = 1;
    }
    struct key key = key_record(KEY_LOCKS, story->lock_ino);
    op_put_message(op, &key, &table);
    return 0;
}

static void let_a_crowd_die_with_the_lock(void *argument)
{
    const struct story *story = argument;
    op_run(sim_primary(story->sim, story->lock_ino)->metaserver->engine,
           id_partition(story->lock_ino), put_locks_of_the_dead, story);
}

Test(absent_client, a_lock_is_taken_from_more_holders_than_the_map_has_fences)
{
    struct story story = begin_story(13, 3);
    struct sim_node *primary = sim_primary(story.sim, story.lock_ino);
    cr_assert(machine_call(primary->machine, let_a_crowd_die_with_the_lock, &story, SECONDS(10)));
    cr_assert_eq(set_lock(&story.b_lock, F_WRLCK), -EAGAIN);
    outwait_timeout(story.sim);
    for (int tries = 1; set_lock(&story.b_lock, F_WRLCK) != 0; tries++)
        cr_assert_lt(tries, 3);
    sim_destroy(story.sim);
}
