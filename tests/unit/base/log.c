#include <criterion/criterion.h>

#include "base/log.h"
#include "sim/env/world.h"

static void keep_line(void *lines, struct machine *machine, enum log_level level, const char *line)
{
    g_ptr_array_add(lines, g_strdup(line));
}

Test(log, a_name_cannot_forge_a_line)
{
    g_autofree char *text = text_escape(span_of("a\nb\\\xff\0\xc3\xa9", 8));
    cr_assert_str_eq(text, "a\\x0ab\\x5c\\xff\\x00\xc3\xa9");
}

Test(log, an_hour_of_one_complaint_is_a_few_counted_lines)
{
    g_autoptr(GPtrArray) lines = g_ptr_array_new_with_free_func(g_free);
    struct world *world = world_create(1);
    world_set_logger(world, keep_line, lines, false);
    struct env *env = machine_start(machine_create(world, "a", NULL, ROLE_CLIENT));
    for (int second = 0; second < 3600; second++) {
        log_warning(env, "meta-2 does not answer");
        world_advance(world, SECONDS(1));
    }
    world_destroy(world);
    cr_assert_eq(lines->len, 9);
    cr_assert_str_eq(lines->pdata[0], "meta-2 does not answer");
    cr_assert_str_eq(lines->pdata[1], "meta-2 does not answer (10 times)");
}
