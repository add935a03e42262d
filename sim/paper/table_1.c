/* Table 1: what a read and a write cost as the servers (m) and the copies (r) grow. A cluster can
 * do as much as its busiest server, so throughput is the inverse of that server's load per call. */
#include "sim/paper/experiments.h"
#include "sim/scenario/play.h"

static const uint64_t server_counts[] = {1, 2, 3, 4, 6, 8, 12, 16};
enum { SIZES = G_N_ELEMENTS(server_counts), COPIES = 3, RATE = 500, DURATION_S = 8 };

struct cost {
    double rpcs, busiest_load; /* for each call; the load is in messages received */
};

struct row {
    struct cost read, write;
};

static struct cost cost_over_idle(const struct tally *busy, const struct tally *idle)
{
    double calls = (double)busy->succeeded, most = 0;
    for (guint i = 0; i < busy->received->len; i++)
        most = MAX(most, (double)g_array_index(busy->received, uint64_t, i) -
                             (double)g_array_index(idle->received, uint64_t, i));
    return (struct cost){((double)busy->messages - (double)idle->messages) / 2 / calls,
                         most / calls};
}

static char *measure(uint64_t servers, uint32_t copies, struct row *out)
{
    g_autoptr(scenario_script) script = script_create();
    script->metaservers = servers;
    script->chunkservers = 1;
    script->config.meta_copies = copies;
    script->config.partitions = 256;
    script->directories = 1024;
    script->duration_ns = SECONDS(DURATION_S);

    char *why = NULL;
    script->rate = 0;
    g_autoptr(load_tally) idle = play_simulated(script, &why);
    script->rate = RATE;
    script->work = WORK_LOOKUP;
    g_autoptr(load_tally) reads = why ? NULL : play_simulated(script, &why);
    script->work = WORK_CREATE;
    g_autoptr(load_tally) writes = why ? NULL : play_simulated(script, &why);
    if (!why)
        *out = (struct row){cost_over_idle(reads, idle), cost_over_idle(writes, idle)};
    return why;
}

static void plot_gains(struct plot *plot, struct row rows[COPIES][SIZES], bool writes)
{
    plot_panel(plot, writes ? "Table 1: write throughput" : "Table 1: read throughput",
               "metaservers, m", "times that of one server");
    for (unsigned r = 1; r <= COPIES; r++) {
        g_autofree char *measured = g_strdup_printf("measured, r = %u", r);
        g_autofree char *predicted =
            writes ? g_strdup_printf("the paper: m / %u", r) : g_strdup("the paper: m");
        plot_series(plot, r - 1, STROKE_DOTS, measured);
        for (size_t i = r - 1; i < SIZES; i++)
            plot_point(plot, (double)server_counts[i],
                       writes ? rows[0][0].write.busiest_load / rows[r - 1][i].write.busiest_load
                              : rows[0][0].read.busiest_load / rows[r - 1][i].read.busiest_load);
        if (!writes && r < COPIES)
            continue;
        plot_series(plot, writes ? r - 1 : 5, STROKE_DASHED, predicted);
        for (size_t i = 0; i < SIZES; i++)
            plot_point(plot, (double)server_counts[i], (double)server_counts[i] / (writes ? r : 1));
    }
}

char *experiment_table_1(const struct experiment_options *options, GString *text, struct plot *plot)
{
    struct row rows[COPIES][SIZES] = {0};
    g_string_append(text, "## Table 1\n\nThe paper's values are in brackets. A load is the "
                          "messages that the busiest server gets for each call.\n\n"
                          "| r | m | RPCs for a read | for a write | load of a read | of a write | "
                          "read throughput | write throughput |\n"
                          "|---|---|---|---|---|---|---|---|\n");
    for (unsigned r = 1; r <= COPIES; r++) {
        for (size_t i = r - 1; i < SIZES; i++) {
            struct row *row = &rows[r - 1][i];
            double m = (double)server_counts[i];
            char *why = measure(server_counts[i], r, row);
            if (why)
                return why;
            g_string_append_printf(text,
                                   "| %u | %.0f | %.2f (1) | %.2f (%u) | %.3f | %.3f | %.1f R "
                                   "(%.0f) | %.1f W (%.1f) |\n",
                                   r, m, row->read.rpcs, row->write.rpcs, r, row->read.busiest_load,
                                   row->write.busiest_load,
                                   rows[0][0].read.busiest_load / row->read.busiest_load, m,
                                   rows[0][0].write.busiest_load / row->write.busiest_load, m / r);
        }
    }
    plot_gains(plot, rows, false);
    plot_gains(plot, rows, true);
    return NULL;
}
