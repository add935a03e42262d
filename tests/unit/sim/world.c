/* The simulated world must be as harsh as it claims, or the tests built on it prove nothing. */
#include "sim/env/world.h"

#include <criterion/criterion.h>
#include <errno.h>

#include "base/overlay.h"

#define OLD_BYTES 1000
#define NEW_BYTES 8000

static void write_filled(struct env *env, struct env_file *file, uint64_t offset, char letter,
                         size_t size)
{
    g_autofree char *text = g_strnfill(size, letter);
    struct span part = span_of(text, size);
    cr_assert_eq(env->ops->write(env, file, offset, &part, 1), 0);
}

static void write_synced_and_unsynced(void *argument)
{
    struct env *env = argument;
    struct env_file *file;
    cr_assert_eq(env->ops->open(env, "log", ENV_CREATE, &file), 0);
    write_filled(env, file, 0, 'o', OLD_BYTES);
    cr_assert_eq(env->ops->sync(env, file), 0);
    cr_assert_eq(env->ops->sync_folder(env, "."), 0);
    write_filled(env, file, OLD_BYTES, 'n', NEW_BYTES);
    cr_assert_eq(env->ops->open(env, "unsynced-name", ENV_CREATE, &file), 0);
}

static struct machine *machine_that_wrote(struct world *world)
{
    struct machine *machine = machine_create(world, "a", "a:1", ROLE_SERVER);
    cr_assert(machine_call(machine, write_synced_and_unsynced, machine_start(machine), SECONDS(1)));
    return machine;
}

Test(world, a_kill_keeps_unsynced_writes)
{
    struct world *world = world_create(1);
    struct machine *machine = machine_that_wrote(world);
    machine_kill(machine);
    cr_assert_eq(machine_file_size(machine, "log"), OLD_BYTES + NEW_BYTES);
    cr_assert_eq(machine_file_size(machine, "unsynced-name"), 0);
    world_destroy(world);
}

Test(world, a_power_cut_keeps_what_is_synced_and_drops_or_tears_the_rest)
{
    int dropped = 0, torn = 0, kept = 0, names_lost = 0;
    for (uint64_t seed = 0; seed < 100; seed++) {
        struct world *world = world_create(seed);
        struct machine *machine = machine_that_wrote(world);
        machine_cut_power(machine);
        g_autoptr(GBytes) log = machine_read_file(machine, "log");
        struct span bytes = span_of_bytes(log);
        size_t old = 0, new = 0;
        for (size_t i = 0; i < bytes.size; i++) {
            old += bytes.data[i] == 'o';
            new += bytes.data[i] == 'n';
        }
        cr_assert_eq(old, OLD_BYTES);
        dropped += new == 0;
        kept += new == NEW_BYTES;
        torn += new > 0 && new < NEW_BYTES;
        names_lost += machine_file_size(machine, "unsynced-name") == -ENOENT;
        world_destroy(world);
    }
    cr_assert(dropped > 0 && torn > 0 && kept > 0 && names_lost > 0 && names_lost < 100);
}

struct saving {
    struct env *env;
    int result;
};

static void save_note(void *argument)
{
    struct saving *saving = argument;
    saving->result = env_save(saving->env, "note", span_of_text("kept"));
}

Test(world, disk_faults_reach_the_caller)
{
    struct world *world = world_create(1);
    struct machine *machine = machine_create(world, "a", NULL, ROLE_SERVER);
    struct saving saving = {machine_start(machine)};
    machine_set_disk_fault(machine, DISK_FULL, ".");
    machine_call(machine, save_note, &saving, SECONDS(1));
    cr_assert_eq(saving.result, -ENOSPC);

    machine_set_disk_fault(machine, DISK_READ_ONLY, ".");
    machine_call(machine, save_note, &saving, SECONDS(1));
    cr_assert_eq(saving.result, -EIO);

    machine_set_disk_fault(machine, DISK_HUNG, ".");
    machine_spawn(machine, save_note, &saving);
    world_advance(world, SECONDS(60));
    cr_assert_eq(saving.result, -EIO, "the call should still be waiting");
    machine_set_disk_fault(machine, DISK_DEAD, "elsewhere");
    world_advance(world, SECONDS(1));
    cr_assert_eq(saving.result, 0);
    world_destroy(world);
}

static void store_a_key(void *argument)
{
    struct env *env = argument;
    struct overlay *changes = overlay_create();
    overlay_put(changes, span_of_text("key"), span_of_text("value"));
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    cr_assert_eq(env->ops->store_write(env, changes), 0);
    overlay_destroy(changes);
}

static void find_the_key(void *argument)
{
    struct env *env = argument;
    g_autoptr(GBytes) value = NULL;
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    cr_assert_eq(env->ops->store_get(env, span_of_text("key"), &value), 0);
    cr_assert(span_equal(span_of_bytes(value), span_of_text("value")));
}

Test(world, the_store_outlives_a_power_cut_and_the_boot_id_does_not)
{
    struct world *world = world_create(1);
    struct machine *machine = machine_create(world, "a", NULL, ROLE_SERVER);
    struct env *env = machine_start(machine);
    uint64_t boot = env->ops->boot_id(env);
    cr_assert(machine_call(machine, store_a_key, env, SECONDS(1)));
    machine_cut_power(machine);
    env = machine_start(machine);
    cr_assert_neq(env->ops->boot_id(env), boot);
    cr_assert(machine_call(machine, find_the_key, env, SECONDS(1)));
    world_destroy(world);
}

struct pair {
    struct world *world;
    struct machine *caller, *echo;
    link_id link;
    int answers;
};

static void echo_back(void *context, link_id link, enum role role, GBytes *head, GBytes *data)
{
    struct env *env = context;
    cr_assert_eq(role, ROLE_CLIENT);
    env->ops->send(env, link, head, data);
}

static void count_answer(void *context, link_id link, enum role role, GBytes *head, GBytes *data)
{
    struct pair *pair = context;
    cr_assert_eq(link, pair->link);
    pair->answers++;
}

static void pair_start(struct pair *pair)
{
    *pair = (struct pair){.world = world_create(1)};
    pair->caller = machine_create(pair->world, "caller", NULL, ROLE_CLIENT);
    pair->echo = machine_create(pair->world, "echo", "echo:1", ROLE_SERVER);
    struct env *echo = machine_start(pair->echo), *caller = machine_start(pair->caller);
    echo->receiver = echo_back;
    echo->receiver_context = echo;
    caller->receiver = count_answer;
    caller->receiver_context = pair;
    pair->link = caller->ops->dial(caller, "echo:1", LANE_CONTROL);
}

static enum link_state ping(struct pair *pair)
{
    struct env *env = machine_env(pair->caller);
    g_autoptr(GBytes) head = g_bytes_new("ping", 4);
    env->ops->send(env, pair->link, head, NULL);
    world_advance(pair->world, SECONDS(1));
    return env->ops->link_state(env, pair->link, NULL);
}

Test(world, links_tell_a_dead_process_from_a_dead_machine)
{
    struct pair pair;
    pair_start(&pair);
    cr_assert_eq(ping(&pair), LINK_UP);
    machine_kill(pair.echo);
    cr_assert_eq(ping(&pair), LINK_REFUSED);
    machine_cut_power(pair.echo);
    cr_assert_eq(ping(&pair), LINK_UNKNOWN);
    cr_assert_eq(pair.answers, 1);
    world_destroy(pair.world);
}

Test(world, a_frozen_process_answers_when_it_thaws)
{
    struct pair pair;
    pair_start(&pair);
    machine_freeze(pair.echo);
    cr_assert_eq(ping(&pair), LINK_UP);
    cr_assert_eq(pair.answers, 0);
    machine_thaw(pair.echo);
    world_advance(pair.world, SECONDS(1));
    cr_assert_eq(pair.answers, 1);
    world_destroy(pair.world);
}

Test(world, a_path_can_be_cut_one_way)
{
    struct pair pair;
    pair_start(&pair);
    world_set_path(pair.echo, pair.caller, PATH_SILENT);
    ping(&pair);
    cr_assert_eq(machine_traffic(pair.echo).received, 1);
    cr_assert_eq(pair.answers, 0);
    world_destroy(pair.world);
}

Test(world, clocks_drift)
{
    struct pair pair;
    pair_start(&pair);
    uint64_t before_ns = env_now(machine_env(pair.echo));
    machine_set_drift(pair.echo, -1000);
    world_advance(pair.world, SECONDS(10));
    cr_assert_eq(env_now(machine_env(pair.echo)) - before_ns, MILLISECONDS(9990));
    world_destroy(pair.world);
}
