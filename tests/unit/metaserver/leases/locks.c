#include "tests/unit/metaserver/leases/stories.h"

static int do_lock(struct client *client, void *argument)
{
    struct opened *opened = argument;
    return client_setlock(opened->file, &opened->lock, opened->wait);
}

static int do_write_and_flush(struct client *client, void *argument)
{
    struct opened *opened = argument;
    int error = client_write(opened->file, 0, span_of_text(opened->mount->node.host));
    return error ? error : client_flush(opened->file);
}

static int set_lock(struct opened *opened, int type)
{
    opened->lock = (struct client_lock){.owner = 1, .is_flock = true, .type = type};
    opened->wait = false;
    return sim_call(opened->mount, do_lock, opened);
}

static void begin_wait(struct sim_job *job, struct opened *opened)
{
    opened->lock = (struct client_lock){.owner = 1, .is_flock = true, .type = F_WRLCK};
    opened->wait = true;
    sim_begin(job, opened->mount, do_lock, opened);
}

static void interrupt(struct sim_job *job)
{
    fiber_interrupt(job->fiber);
    machine_wake(job->mount->machine);
    cr_assert(sim_await(job, MILLISECONDS(1)));
    cr_assert_eq(job->result, -EINTR);
}

struct story {
    struct sim *sim;
    struct opened a, b;
};

/* Two mounts have one file open. */
static struct story begin_story(uint64_t seed)
{
    struct story story = {sim_start(&(struct sim_config){.seed = seed})};
    story.a = open_file(settled_mount(story.sim), "/f");
    story.b = open_file(settled_mount(story.sim), "/f");
    return story;
}

Test(locks, waiters_are_served_in_order_and_at_once)
{
    struct story story = begin_story(1);
    struct opened c = open_file(settled_mount(story.sim), "/f");
    struct sim_job first, second, again;
    cr_assert_eq(set_lock(&story.a, F_WRLCK), 0);
    begin_wait(&first, &story.b);
    sim_advance(story.sim, MILLISECONDS(100));
    begin_wait(&second, &c);
    sim_advance(story.sim, SECONDS(5));

    cr_assert_eq(set_lock(&story.a, F_UNLCK), 0);
    begin_wait(&again, &story.a);
    cr_assert(sim_await(&first, MILLISECONDS(20)));
    cr_assert_eq(set_lock(&story.b, F_UNLCK), 0);
    cr_assert(sim_await(&second, MILLISECONDS(20)));
    cr_assert_not(again.done);
    cr_assert_eq(sim_call(c.mount, do_close, &c), 0);
    cr_assert(sim_await(&again, MILLISECONDS(20)));
    cr_assert(!first.result && !second.result && !again.result);
    sim_destroy(story.sim);
}

Test(locks, two_shared_flocks_can_both_become_exclusive)
{
    struct story story = begin_story(2);
    cr_assert_eq(set_lock(&story.a, F_RDLCK), 0);
    cr_assert_eq(set_lock(&story.b, F_RDLCK), 0);
    struct sim_job first, second;
    begin_wait(&first, &story.a);
    sim_advance(story.sim, MILLISECONDS(100));
    begin_wait(&second, &story.b);
    cr_assert(sim_await(&second, SECONDS(1)));
    cr_assert_eq(set_lock(&story.b, F_UNLCK), 0);
    cr_assert(sim_await(&first, SECONDS(1)));
    sim_destroy(story.sim);
}

Test(locks, one_granted_after_an_interrupt_is_given_back)
{
    struct story story = begin_story(3);
    world_set_path(sim_primary(story.sim, ROOT_INO)->machine, story.a.mount->machine, PATH_SILENT);
    struct sim_job job;
    begin_wait(&job, &story.a);
    sim_advance(story.sim, MILLISECONDS(100));
    interrupt(&job);
    cr_assert_eq(set_lock(&story.b, F_WRLCK), -EAGAIN);

    world_heal(story.sim->world);
    sim_advance(story.sim, SECONDS(3));
    cr_assert_eq(set_lock(&story.b, F_WRLCK), 0);
    sim_destroy(story.sim);
}

Test(locks, a_lock_and_its_waiter_outlast_failover_and_a_long_outage)
{
    struct story story = begin_story(4);
    struct sim *sim = story.sim;
    struct sim_job waiter;
    cr_assert_eq(set_lock(&story.a, F_WRLCK), 0);
    begin_wait(&waiter, &story.b);
    sim_crash(sim_primary(sim, ROOT_INO));
    sim_advance(sim, SECONDS(10));
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));

    for (size_t i = 0; i < 3; i++)
        machine_isolate(sim_metaserver(sim, i)->machine);
    sim_advance(sim, 3 * sim->config.client_timeout_ns);
    world_heal(sim->world);
    sim_advance(sim, SECONDS(10));

    cr_assert_not(waiter.done);
    cr_assert_eq(sim_call(story.a.mount, do_write_and_flush, &story.a), 0);
    cr_assert_eq(set_lock(&story.a, F_UNLCK), 0);
    cr_assert(sim_await(&waiter, SECONDS(1)));
    cr_assert_eq(waiter.result, 0);
    sim_destroy(sim);
}

static int do_write(struct client *client, void *argument)
{
    return client_write(((struct opened *)argument)->file, 0, span_of_text("stale stale stale"));
}

Test(locks, a_holder_that_wakes_too_late_is_fenced)
{
    struct story story = begin_story(5);
    struct sim *sim = story.sim;
    cr_assert_eq(set_lock(&story.a, F_WRLCK), 0);
    cr_assert_eq(sim_call(story.a.mount, do_write, &story.a), 0);
    machine_freeze(story.a.mount->machine);

    struct sim_job waiter;
    begin_wait(&waiter, &story.b);
    cr_assert_not(sim_await(&waiter, sim->config.client_timeout_ns - SECONDS(1)));
    cr_assert(sim_await(&waiter, SECONDS(3)));
    cr_assert_eq(sim_call(story.b.mount, do_write_and_flush, &story.b), 0);

    machine_thaw(story.a.mount->machine);
    cr_assert_eq(sim_call(story.a.mount, do_write_and_flush, &story.a), -EIO);
    sim_advance(sim, SECONDS(5));
    cr_assert_str_eq(sim_read_text(story.a.mount, "/f"), story.b.mount->node.host);

    struct opened again = open_file(story.a.mount, "/f");
    cr_assert_eq(set_lock(&story.b, F_UNLCK), 0);
    cr_assert_eq(set_lock(&story.a, F_WRLCK), -EIO);
    cr_assert_eq(set_lock(&again, F_WRLCK), 0);
    sim_destroy(sim);
}

static void cut_power_of_metaservers(struct sim *sim)
{
    for (size_t i = 0; i < 3; i++) {
        machine_disk(sim_metaserver(sim, i)->machine)->loses_all_unsynced = true;
        sim_cut_power(sim_metaserver(sim, i));
    }
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    sim_advance(sim, SECONDS(5));
}

Test(locks, an_unlock_that_a_power_cut_lost_is_made_again)
{
    struct story story = begin_story(6);
    cr_assert_eq(set_lock(&story.a, F_WRLCK), 0);
    sim_advance(story.sim, SECONDS(3));
    cr_assert_eq(set_lock(&story.a, F_UNLCK), 0);
    cut_power_of_metaservers(story.sim);
    cr_assert_eq(set_lock(&story.b, F_WRLCK), 0);
    sim_destroy(story.sim);
}
