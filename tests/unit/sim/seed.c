#include "sim/seed/seed.h"

#include <criterion/criterion.h>

static void keep_line(void *timeline, enum line_kind kind, const char *line)
{
    g_string_append_printf(timeline, "%s\n", line);
}

static char *timeline_of(uint64_t seed)
{
    GString *timeline = g_string_new(NULL);
    struct run_options options = {seed, UINT64_MAX, UINT64_MAX, true, keep_line, timeline};
    cr_assert(seed_play(&options), "seed %d fails", (int)seed);
    return g_string_free(timeline, FALSE);
}

/* In one process, so that the second run finds memory at other addresses. */
Test(seed, a_seed_gives_the_same_timeline_every_time)
{
    for (uint64_t seed = 1; seed <= 6; seed++) {
        g_autofree char *first = timeline_of(seed);
        g_autofree char *second = timeline_of(seed);
        cr_assert(strcmp(first, second) == 0, "seed %d went two ways", (int)seed);
    }
}
