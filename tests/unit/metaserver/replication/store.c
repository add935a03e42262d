/* The store by itself: what a restart brings back, and what a reader sees meanwhile. */
#include <criterion/criterion.h>
#include <errno.h>

#include "metaserver/replication/store.h"
#include "sim/env/world.h"

struct desk {
    struct world *world;
    struct machine *machine;
    struct config config;
    struct store *store;
    struct copy *copy;
    void (*story)(struct desk *desk);
};

static void ignore_sync(void *context, struct copy *copy)
{
}

static void open_and_tell(void *argument)
{
    struct desk *desk = argument;
    struct store_events events = {.synced = ignore_sync};
    cr_assert_eq(store_open(machine_env(desk->machine), &desk->config, &events, &desk->store), 0);
    machine_on_exit(desk->machine, (world_action *)store_destroy, desk->store);
    desk->copy = store_copy(desk->store, 3);
    desk->story(desk);
}

/* Tells each story in a run of its own, and cuts the power after each. */
static void tell(uint64_t journal_bytes, void (*first)(struct desk *), void (*then)(struct desk *))
{
    struct desk desk = {world_create(7), .config = config_defaults()};
    desk.config.journal_bytes = journal_bytes;
    desk.machine = machine_create(desk.world, "a", NULL, ROLE_SERVER);
    for (desk.story = first; desk.story; desk.story = desk.story == then ? NULL : then) {
        machine_start(desk.machine);
        cr_assert(machine_call(desk.machine, open_and_tell, &desk, SECONDS(100)));
        machine_cut_power(desk.machine);
    }
    world_destroy(desk.world);
}

/* One batch, at epoch 5, that gives a key a value; or deletes it, if that is 0. */
static void set_key(struct desk *desk, uint16_t number, uint8_t value)
{
    uint8_t key[2];
    put_big_endian(key, number, sizeof key);
    struct overlay *changes = overlay_create();
    if (value)
        overlay_put(changes, span_of(key, sizeof key), span_of(&value, 1));
    else
        overlay_delete(changes, span_of(key, sizeof key));
    Pb__Record head = PB__RECORD__INIT;
    head.partition = desk->copy->index;
    head.epoch = 5;
    head.position = desk->copy->position + 1;
    head.previous_epoch = desk->copy->epoch;
    g_auto(record) batch = {0};
    record_make(&batch, &head, changes);
    store_write(desk->store, &batch);
    overlay_destroy(changes);
}

static void fill(struct desk *desk)
{
    for (uint16_t key = 0; key < 3000; key++) {
        set_key(desk, key, 1);
        while (store_congested(desk->store))
            fiber_sleep(desk->store->env, MILLISECONDS(1));
    }
    cr_assert_eq(store_sync(desk->store, NEVER), 0);
}

static bool add_value(void *context, struct span key, struct span value)
{
    *(size_t *)context += value.data[0];
    return true;
}

static size_t sum_of(struct desk *desk, struct copy *copy)
{
    size_t sum = 0;
    cr_assert_eq(store_walk(desk->store, copy, add_value, &sum), 0);
    return sum;
}

static void expect_filled(struct desk *desk)
{
    cr_assert_eq(desk->copy->position, 3000);
    cr_assert_eq(sum_of(desk, desk->copy), 3000);
    cr_assert_eq(sum_of(desk, store_copy(desk->store, 2)), 0);
    cr_assert_eq(sum_of(desk, store_copy(desk->store, PARTITIONS_MAX - 1)), 0);
}

static void fill_within_bounds(struct desk *desk)
{
    fill(desk);
    cr_assert_gt(desk->store->checkpoints, 2 * JOURNAL_FILES);
    cr_assert_lt(desk->store->tails.bytes, 3 * desk->config.journal_bytes);
    cr_assert_lt(machine_file_size(desk->machine, "journal/0"),
                 3 * (int64_t)desk->config.journal_bytes);
}

Test(store, memory_and_journal_stay_bounded_and_nothing_is_lost)
{
    tell(16 * KIB, fill_within_bounds, expect_filled);
}

static void fill_and_checkpoint(struct desk *desk)
{
    fill(desk);
    fiber_sleep(desk->store->env, SECONDS(15));
    cr_assert_eq(overlay_count(desk->store->active), 0);
}

static void expect_tail(struct desk *desk)
{
    cr_assert(copy_continues(desk->copy, 0, 0));
    cr_assert(copy_continues(desk->copy, 5, 2990));
    cr_assert_not(copy_continues(desk->copy, 4, 2990), "that is another history");
    cr_assert_not(copy_continues(desk->copy, 5, 3001));
}

Test(store, the_tail_outlives_a_checkpoint_and_a_restart)
{
    tell(16 * MIB, fill_and_checkpoint, expect_tail);
}

static void erase_a_part(struct desk *desk)
{
    fill(desk);
    cr_assert_eq(store_erase_some(desk->store, desk->copy), -EAGAIN);
    cr_assert_eq(store_sync(desk->store, NEVER), 0);
}

static void erase_the_rest(struct desk *desk)
{
    cr_assert(desk->copy->partial);
    cr_assert_eq(desk->copy->position, 0);
    cr_assert_eq(store_erase_some(desk->store, desk->copy), -EAGAIN);
    cr_assert_eq(store_erase_some(desk->store, desk->copy), 0);
    cr_assert_eq(sum_of(desk, desk->copy), 0);
}

Test(store, a_half_erased_copy_is_known_as_such_after_a_crash)
{
    tell(16 * MIB, erase_a_part, erase_the_rest);
}

static void meddle(void *argument)
{
    set_key(argument, 2500, 0);
    set_key(argument, 2600, 100);
    set_key(argument, 2600, 50);
    set_key(argument, 5000, 7);
}

static void walk_under_changes(struct desk *desk)
{
    fill(desk);
    fiber_spawn(desk->store->env, meddle, desk);
    cr_assert_eq(sum_of(desk, desk->copy), 3000);
    cr_assert_eq(desk->copy->position, 3004, "the changes came during the walk");
    cr_assert_eq(sum_of(desk, desk->copy), 3000 - 1 + 49 + 7);
}

Test(store, a_walk_sees_the_copy_as_it_was_when_it_began)
{
    tell(16 * MIB, walk_under_changes, NULL);
}
