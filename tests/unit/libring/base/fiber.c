#include <criterion/criterion.h>
#include <errno.h>

#include "sim/env/world.h"

static struct world *world;
static struct machine *machine;
static struct env *env;
static struct waitq queue;
static GString *trace;

static void set_up(void)
{
    world = world_create(1);
    machine = machine_create(world, "a", NULL, ROLE_CLIENT);
    env = machine_start(machine);
    trace = g_string_new(NULL);
}

static void tear_down(void)
{
    world_destroy(world);
    g_string_free(trace, TRUE);
}

TestSuite(fiber, .init = set_up, .fini = tear_down);

static void sleep_and_sign(void *name)
{
    fiber_sleep(env, MILLISECONDS(((char *)name)[1] - '0'));
    g_string_append_c(trace, *(char *)name);
}

Test(fiber, sleepers_wake_by_deadline_and_then_in_order_of_arrival)
{
    machine_spawn(machine, sleep_and_sign, "a3");
    machine_spawn(machine, sleep_and_sign, "b1");
    machine_spawn(machine, sleep_and_sign, "c3");
    machine_spawn(machine, sleep_and_sign, "d2");
    world_advance(world, SECONDS(1));
    cr_assert_str_eq(trace->str, "bdac");
}

static void wait_twice(void *results)
{
    ((int *)results)[0] = waitq_wait(env, &queue, NEVER);
    ((int *)results)[1] = waitq_wait(env, &queue, env_after(env, SECONDS(1)));
}

Test(fiber, an_interrupt_ends_this_wait_and_the_next)
{
    int results[2] = {1, 1};
    struct fiber *fiber = machine_spawn(machine, wait_twice, results);
    world_advance(world, MILLISECONDS(1));
    fiber_interrupt(fiber);
    machine_wake(machine);
    world_advance(world, MILLISECONDS(1));
    cr_assert(results[0] == -EINTR && results[1] == -EINTR);
}

static void wait_twice_shielded(void *results)
{
    fiber_shield(true);
    wait_twice(results);
}

Test(fiber, a_shielded_wait_ends_only_when_woken_or_late)
{
    int results[2] = {1, 1};
    struct fiber *fiber = machine_spawn(machine, wait_twice_shielded, results);
    world_advance(world, MILLISECONDS(1));
    fiber_interrupt(fiber);
    waitq_wake_all(&queue);
    machine_wake(machine);
    world_advance(world, SECONDS(2));
    cr_assert(results[0] == 0 && results[1] == -ETIMEDOUT);
}

static void run_group(void *results)
{
    struct fiber_group group = {0};
    fiber_group_spawn(env, &group, wait_twice, results);
    fiber_group_join(env, &group);
    g_string_append(trace, "joined");
}

Test(fiber, stopping_unwinds_a_group_from_its_members_up)
{
    int results[2] = {1, 1};
    machine_spawn(machine, run_group, results);
    world_advance(world, SECONDS(1));
    cr_assert_str_eq(trace->str, "");
    machine_kill(machine);
    cr_assert(results[0] == -ECANCELED && results[1] == -ECANCELED);
    cr_assert_str_eq(trace->str, "joined");
}
