#include <criterion/criterion.h>

#include "base/fiber.h"
#include "base/log.h"
#include "sim/env/world.h"

static void keep_line(void *kept, struct machine *machine, enum log_level level, const char *line)
{
    g_ptr_array_add(kept, g_strdup(line));
}

Test(log, a_name_cannot_forge_a_line)
{
    g_autofree char *text = text_escape(span_of("a\nb\\\xff\0\xc3\xa9", 8));
    cr_assert_str_eq(text, "a\\x0ab\\x5c\\xff\\x00\xc3\xa9");
}

static GPtrArray *lines;
static struct world *world;
static struct env *env;

static void begin(void)
{
    lines = g_ptr_array_new_with_free_func(g_free);
    world = world_create(1);
    world_set_logger(world, keep_line, lines, false);
    env = machine_start(machine_create(world, "a", NULL, ROLE_CLIENT));
}

static void end(void)
{
    world_destroy(world);
    g_ptr_array_unref(lines);
}

static void complain_for_an_hour(void *unused)
{
    for (int second = 0; second < 3600; second++) {
        log_warning(env, "meta-2 does not answer");
        fiber_sleep(env, SECONDS(1));
    }
}

Test(log, an_hour_of_one_complaint_is_a_few_counted_lines, .init = begin, .fini = end)
{
    fiber_spawn(env, complain_for_an_hour, NULL);
    world_advance(world, SECONDS(3600));
    cr_assert_eq(lines->len, 9);
    cr_assert_str_eq(lines->pdata[0], "meta-2 does not answer");
    cr_assert_str_eq(lines->pdata[1], "meta-2 does not answer (10 times)");

    world_advance(world, SECONDS(3600));
    cr_assert_eq(lines->len, 10);
    cr_assert(strstr(lines->pdata[9], "(1049 times, the last "), "%s", (char *)lines->pdata[9]);
}

static void flap(void *unused)
{
    log_warning(env, "meta-2 is down");
    log_info(env, "meta-2 is back");
    fiber_sleep(env, SECONDS(3));
    log_warning(env, "meta-2 is down");
}

Test(log, a_repeat_that_was_held_back_is_told_later, .init = begin, .fini = end)
{
    fiber_spawn(env, flap, NULL);
    world_advance(world, SECONDS(60));
    cr_assert_eq(lines->len, 3);
    cr_assert(g_str_has_prefix(lines->pdata[2], "meta-2 is down ("));
    cr_assert(g_str_has_suffix(lines->pdata[2], " s ago)"));
}

static void flood(void *unused)
{
    for (int slice = 0; slice < 10000; slice++)
        log_warning(env, "slice %d is damaged", slice);
    log_error(env, "the disk has failed");
}

Test(log, a_flood_of_like_lines_is_counted_and_hides_no_other, .init = begin, .fini = end)
{
    fiber_spawn(env, flood, NULL);
    world_advance(world, SECONDS(60));
    cr_assert_eq(lines->len, 203);
    cr_assert_str_eq(lines->pdata[201], "the disk has failed");
    cr_assert_str_eq(lines->pdata[202], "slice 9999 is damaged (and 9798 more like it)");
}
