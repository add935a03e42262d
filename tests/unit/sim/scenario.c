#include <criterion/criterion.h>
#include <math.h>

#include "sim/paper/availability.h"
#include "sim/scenario/play.h"
#include "sim/scenario/report.h"

static struct script *parse(const char *text)
{
    g_autofree char *why = NULL;
    struct script *script = script_parse(span_of_text(text), "test", &why);
    cr_assert_not_null(script, "%s", why);
    return script;
}

static void assert_refused(const char *text, const char *start)
{
    g_autofree char *why = NULL;
    cr_assert_null(script_parse(span_of_text(text), "test", &why), "%s", text);
    cr_assert(g_str_has_prefix(why, start), "%s", why);
}

Test(script, takes_the_ways_that_people_write)
{
    g_autoptr(scenario_script) script = parse("\xef\xbb\xbfMetaservers = 5\r\n"
                                              "rate: 1,500/s # a comment\r\n"
                                              "Dead after = 2 s\r\n"
                                              "1 min: restart meta2\r\n"
                                              "at 20 s, crash meta-2..3 and chunk-1\r\n");
    cr_assert_eq(script->metaservers, 5);
    cr_assert_eq(script->rate, 1500);
    cr_assert_eq(script->config.dead_after_ns, SECONDS(2));
    cr_assert_eq(script->duration_ns, SECONDS(90));
    const char *const expected[] = {"kill meta-2..3", "kill chunk-1", "start meta-2"};
    cr_assert_eq(script->events->len, G_N_ELEMENTS(expected));
    for (guint i = 0; i < script->events->len; i++) {
        g_autofree char *event =
            script_event_describe(&g_array_index(script->events, struct script_event, i));
        cr_assert_str_eq(event, expected[i]);
    }
}

Test(script, an_error_names_its_line_and_cause)
{
    assert_refused("\nmetaserver 3", "test:2: \"metaserver\" is no setting");
    assert_refused("metaservers 0", "test:1: metaservers takes 1 to 200");
    assert_refused("at 5s explode meta-1", "test:1: \"explode\" is no event");
    assert_refused("at soon kill meta-1", "test:1: an event starts with a time");
    assert_refused("at 5s kill", "test:1: kill what?");
    assert_refused("at 5s kill meta-3..2", "test:1: \"meta-3..2\" names nothing");
    assert_refused("at 5s kill rack-1\nrate 5", "test:1: there is no rack-1");
    assert_refused("duration 5s\nat 5s kill all", "test:2: this would come after the end");
}

static struct tally *play(const char *text)
{
    g_autoptr(scenario_script) script = parse(text);
    g_autofree char *why = NULL;
    struct tally *tally = play_simulated(script, &why);
    cr_assert_not_null(tally, "%s", why);
    return tally;
}

#define SMALL "partitions 16\ndirectories 16\nrate 50\nduration 10s\n"

Test(scenario, whichever_metaserver_is_killed_calls_pause_for_at_most_two_seconds)
{
    for (int victim = 1; victim <= 3; victim++) {
        g_autofree char *text = g_strdup_printf(SMALL "at 2s kill meta-%d", victim);
        g_autoptr(load_tally) tally = play(text);
        cr_assert_eq(tally->failed + tally->skipped, 0);
        cr_assert_gt(tally->longest_ns, MILLISECONDS(300), "the kill should have been felt");
        cr_assert_leq(tally->longest_ns, SECONDS(2));
    }
}

Test(scenario, whichever_metaserver_freezes_or_is_cut_off_calls_pause_for_at_most_five_seconds)
{
    for (int i = 0; i < 6; i++) {
        g_autofree char *text =
            g_strdup_printf(SMALL "at 2s %s meta-%d", i < 3 ? "freeze" : "cut", i % 3 + 1);
        g_autoptr(load_tally) tally = play(text);
        cr_assert_eq(tally->failed, 0);
        cr_assert_leq(tally->longest_ns, SECONDS(5), "%s", text);
    }
}

Test(scenario, calls_that_outwait_their_timeout_are_reported_as_failed)
{
    g_autoptr(scenario_script) script = parse(SMALL "call_timeout 1s\nat 5s kill all");
    g_autofree char *why = NULL;
    g_autoptr(load_tally) tally = play_simulated(script, &why);
    cr_assert_eq(tally->succeeded + tally->failed + tally->unfinished, 500);
    cr_assert(tally->succeeded <= 250 && tally->succeeded >= 249 && tally->failed >= 190);

    g_autofree char *table = report_table(script, tally);
    g_autofree char *svg = report_svg(script, tally);
    cr_assert(strstr(table, "kill all") && strstr(table, "timed out"));
    GMarkupParseContext *xml = g_markup_parse_context_new(&(GMarkupParser){0}, 0, NULL, NULL);
    cr_assert(g_markup_parse_context_parse(xml, svg, -1, NULL) &&
              g_markup_parse_context_end_parse(xml, NULL));
    g_markup_parse_context_free(xml);
}

Test(availability, monte_carlo_agrees_with_what_can_be_solved_exactly)
{
    const double down = 1.0 / (10 + 1);
    for (uint64_t servers = 1; servers <= 3; servers++) {
        struct estimate all_down =
            availability_monte_carlo(&(struct failing_ring){servers, servers, 10, 1}, 200000);
        cr_assert_lt(fabs(all_down.share - pow(down, (double)servers)), 4 * all_down.error);
    }
}
