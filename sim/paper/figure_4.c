/* Figure 4: a steady load while one metaserver of three dies, then a second, and both return. */
#include <inttypes.h>

#include "sim/paper/experiments.h"
#include "sim/scenario/play.h"
#include "sim/scenario/report.h"

/* The paper's rate and times. It does not say which calls it made, so reads and changes both run.
 */
static const char scenario[] = "metaservers 3\n"
                               "witnesses 2\n"
                               "rate 150\n"
                               "duration 90s\n"
                               "at 20s kill meta-1\n"
                               "at 30s kill meta-2\n"
                               "at 60s start all\n";

static void tell(GString *text, const char *title, const struct script *script,
                 const struct tally *tally)
{
    g_string_append_printf(text, "| %s |", title);
    guint from = 0;
    for (guint i = 0; i <= script->events->len; i++) {
        guint to = i < script->events->len
                       ? g_array_index(script->events, struct script_event, i).at_ns / SECONDS(1)
                       : tally->seconds->len;
        struct second sum = {0};
        for (guint at = from; at < to; at++) {
            const struct second *second = &g_array_index(tally->seconds, struct second, at);
            sum.succeeded += second->succeeded;
            if (at + 1 < to || i == script->events->len) /* or the next event may have caught it */
                sum.longest_ns = MAX(sum.longest_ns, second->longest_ns);
        }
        g_string_append_printf(text, " %.0f/s, %.2f s |", (double)sum.succeeded / (to - from),
                               (double)sum.longest_ns / 1e9);
        from = to;
    }
    g_string_append_printf(text, " %" PRIu64 " |\n", tally->failed);
}

static char *play(enum work work, bool real, GString *text, struct plot *plot)
{
    char *why = NULL;
    g_autoptr(scenario_script) script = script_parse(span_of_text(scenario), "Figure 4", &why);
    g_assert(script);
    script->work = work;
    g_autoptr(load_tally) tally = real ? play_real(script, &why) : play_simulated(script, &why);
    if (!tally)
        return why;
    g_autofree char *name = g_strdup_printf("%s, %s", work == WORK_LOOKUP ? "lookups" : "creates",
                                            real ? "real processes" : "simulated");
    g_autofree char *title = g_strconcat("Figure 4: ", name, NULL);
    tell(text, name, script, tally);
    report_plot_calls(plot, title, script, tally);
    return NULL;
}

char *experiment_figure_4(const struct experiment_options *options, GString *text,
                          struct plot *plot)
{
    g_string_append(
        text,
        "## Figure 4\n\nCalls that succeeded, and the longest call.\n\n"
        "| | three up | two up | one up | three again | failed calls |\n|---|---|---|---|---|---|\n"
        "| the paper | 150/s | no decline | a drop | steady again | |\n");
    char *why = NULL;
    for (int real = 0; real <= options->real && !why; real++) {
        why = play(WORK_LOOKUP, real, text, plot);
        if (!why)
            why = play(WORK_CREATE, real, text, plot);
    }
    return why;
}
