#include "sim/scenario/report.h"

#include <cjson/cJSON.h>
#include <inttypes.h>

#define ROWS_MAX 60

static const struct second *second_of(const struct tally *tally, guint index)
{
    return &g_array_index(tally->seconds, struct second, index);
}

static const struct script_event *event_of(const struct script *script, guint index)
{
    return &g_array_index(script->events, struct script_event, index);
}

static double seconds(uint64_t time_ns)
{
    return (double)time_ns / 1e9;
}

static double throughput(const struct script *script, const struct tally *tally)
{
    return (double)tally->succeeded / seconds(script->duration_ns);
}

static void add_row(GString *text, const struct script *script, const struct tally *tally,
                    guint first, guint end)
{
    struct second sum = {0};
    for (guint i = first; i < end; i++) {
        sum.succeeded += second_of(tally, i)->succeeded;
        sum.failed += second_of(tally, i)->failed;
        sum.longest_ns = MAX(sum.longest_ns, second_of(tally, i)->longest_ns);
    }
    g_string_append_printf(text, "%7u %10.1f %8" PRIu64 " %12.3f", first,
                           (double)sum.succeeded / (end - first), sum.failed,
                           seconds(sum.longest_ns));
    const char *separator = "  ";
    for (guint i = 0; i < script->events->len; i++) {
        if (event_of(script, i)->at_ns < SECONDS(first) ||
            event_of(script, i)->at_ns >= SECONDS(end))
            continue;
        g_autofree char *event = script_event_describe(event_of(script, i));
        g_string_append_printf(text, "%s%s", separator, event);
        separator = ", ";
    }
    g_string_append_c(text, '\n');
}

char *report_table(const struct script *script, const struct tally *tally)
{
    GString *text = g_string_new(" from s    calls/s   failed    longest s  events\n");
    guint count = tally->seconds->len, per_row = (count + ROWS_MAX - 1) / ROWS_MAX;
    for (guint first = 0; first < count; first += per_row)
        add_row(text, script, tally, first, MIN(first + per_row, count));

    g_string_append_printf(
        text, "\nthroughput     %.1f calls/s (%" PRIu64 " calls)\nfailed calls   %" PRIu64,
        throughput(script, tally), tally->succeeded, tally->failed);
    if (tally->failed)
        g_string_append_printf(text, " (the first: %s)", g_strerror(-tally->first_error));
    g_string_append_printf(text, "\nlongest pause  %.3f s\n", seconds(tally->longest_ns));
    if (tally->unfinished)
        g_string_append_printf(text, "unfinished     %" PRIu64 " calls were under way at the end\n",
                               tally->unfinished);
    if (tally->skipped)
        g_string_append_printf(text,
                               "skipped        %" PRIu64 " calls, while too many others waited\n",
                               tally->skipped);
    return g_string_free(text, FALSE);
}

static cJSON *add_object(cJSON *array)
{
    cJSON *object = cJSON_CreateObject();
    cJSON_AddItemToArray(array, object);
    return object;
}

char *report_json(const struct script *script, const struct tally *tally)
{
    cJSON *root = cJSON_CreateObject();
    cJSON_AddNumberToObject(root, "duration_s", seconds(script->duration_ns));
    cJSON_AddNumberToObject(root, "calls_per_s", throughput(script, tally));
    cJSON_AddNumberToObject(root, "succeeded", (double)tally->succeeded);
    cJSON_AddNumberToObject(root, "failed", (double)tally->failed);
    cJSON_AddNumberToObject(root, "unfinished", (double)tally->unfinished);
    cJSON_AddNumberToObject(root, "skipped", (double)tally->skipped);
    cJSON_AddNumberToObject(root, "longest_pause_s", seconds(tally->longest_ns));
    cJSON_AddNumberToObject(root, "messages", (double)tally->messages);

    cJSON *events = cJSON_AddArrayToObject(root, "events");
    for (guint i = 0; i < script->events->len; i++) {
        g_autofree char *description = script_event_describe(event_of(script, i));
        cJSON *event = add_object(events);
        cJSON_AddNumberToObject(event, "at_s", seconds(event_of(script, i)->at_ns));
        cJSON_AddStringToObject(event, "event", description);
    }
    cJSON *all = cJSON_AddArrayToObject(root, "seconds");
    for (guint i = 0; i < tally->seconds->len; i++) {
        cJSON *second = add_object(all);
        cJSON_AddNumberToObject(second, "succeeded", (double)second_of(tally, i)->succeeded);
        cJSON_AddNumberToObject(second, "failed", (double)second_of(tally, i)->failed);
        cJSON_AddNumberToObject(second, "longest_s", seconds(second_of(tally, i)->longest_ns));
    }
    char *printed = cJSON_Print(root);
    char *text = g_strconcat(printed, "\n", NULL);
    cJSON_free(printed);
    cJSON_Delete(root);
    return text;
}

static void mark_events(struct plot *plot, const struct script *script)
{
    for (guint i = 0; i < script->events->len; i++) {
        g_autofree char *description = script_event_describe(event_of(script, i));
        plot_mark(plot, seconds(event_of(script, i)->at_ns), description);
    }
}

void report_plot_calls(struct plot *plot, const char *title, const struct script *script,
                       const struct tally *tally)
{
    plot_panel(plot, title, "seconds", "calls a second");
    mark_events(plot, script);
    plot_series(plot, 0, STROKE_LINE, "succeeded");
    for (guint i = 0; i < tally->seconds->len; i++)
        plot_point(plot, i + 0.5, (double)second_of(tally, i)->succeeded);
    plot_series(plot, 1, STROKE_LINE, "failed");
    for (guint i = 0; i < tally->seconds->len; i++)
        plot_point(plot, i + 0.5, (double)second_of(tally, i)->failed);
}

char *report_svg(const struct script *script, const struct tally *tally)
{
    struct plot *plot = plot_create();
    report_plot_calls(plot, "Throughput", script, tally);
    plot_panel(plot, "Pauses", "the second in which the call began", "seconds");
    mark_events(plot, script);
    plot_series(plot, 2, STROKE_LINE, "longest call");
    for (guint i = 0; i < tally->seconds->len; i++)
        plot_point(plot, i + 0.5, seconds(second_of(tally, i)->longest_ns));
    return plot_finish(plot);
}
