/* Figure 3: the share of lookups that fail, with 10 metaservers and 3 copies, when some of the
 * servers die at once and stay dead. */
#include <math.h>

#include "sim/env/rng.h"
#include "sim/paper/experiments.h"
#include "sim/scenario/play.h"

enum { SERVERS = 10, COPIES = 3, WITNESSES = 5 };
enum { SETTLED_S = 8, DURATION_S = 12 }; /* lookups count once the failover is over */
enum design { MASTER, IDEAL_RING, OWN_VOTERS, WITNESS_VOTERS, DESIGNS };

static const char *const design_names[] = {"one master", "the paper's ring",
                                           "RFS, 5 of the 10 vote", "RFS, 5 witnesses vote"};
static const double failure_chances[] = {0.05, 0.1, 0.2, 0.3, 0.4, 0.5};

static double choose(unsigned n, unsigned k)
{
    return k > n ? 0 : exp(lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1));
}

static double chance_of_dead(unsigned dead, double chance)
{
    return choose(SERVERS, dead) * pow(chance, dead) * pow(1 - chance, SERVERS - dead);
}

static void kill_some(struct script *script, unsigned dead)
{
    struct rng rng = {script->seed};
    for (unsigned server = 1; server <= SERVERS; server++) {
        struct script_event event = {
            .deed = DEED_KILL, .kind = TARGET_META, .first = server, .last = server};
        if (rng_below(&rng, SERVERS - server + 1) < dead - script->events->len)
            g_array_append_val(script->events, event);
    }
}

static char *try_once(enum design design, unsigned dead, uint64_t seed, double *failed_share)
{
    g_autoptr(scenario_script) script = script_create();
    script->seed = seed;
    script->metaservers = SERVERS;
    script->witnesses = design == WITNESS_VOTERS ? WITNESSES : 0;
    script->chunkservers = 1;
    script->config.partitions = 64;
    script->config.call_timeout_ns = SECONDS(1);
    script->work = WORK_LOOKUP;
    script->directories = 128;
    script->duration_ns = SECONDS(DURATION_S);
    kill_some(script, dead);

    char *why = NULL;
    g_autoptr(load_tally) tally = play_simulated(script, &why);
    double failed = 0, all = 0;
    for (guint i = SETTLED_S; tally && i < DURATION_S; i++) {
        const struct second *second = &g_array_index(tally->seconds, struct second, i);
        failed += (double)second->failed;
        all += (double)(second->failed + second->succeeded);
    }
    *failed_share = all > 0 ? failed / all : 1;
    return why;
}

static char *measure(const struct experiment_options *options, double shares[DESIGNS][SERVERS + 1])
{
    for (unsigned dead = 0; dead <= SERVERS; dead++) {
        shares[MASTER][dead] = (double)dead / SERVERS;
        shares[IDEAL_RING][dead] = choose(dead, COPIES) / choose(SERVERS, COPIES);
        for (enum design design = OWN_VOTERS; design < DESIGNS; design++) {
            for (uint64_t trial = 0; trial < options->trials; trial++) {
                double share;
                char *why = try_once(design, dead, trial * (SERVERS + 1) + dead, &share);
                if (why)
                    return why;
                shares[design][dead] += share / (double)options->trials;
            }
        }
    }
    return NULL;
}

static double share_at_chance(const double *shares, double chance)
{
    double sum = 0;
    for (unsigned dead = 0; dead <= SERVERS; dead++)
        sum += chance_of_dead(dead, chance) * shares[dead];
    return sum;
}

static void add_heading(GString *text, const char *first)
{
    g_string_append_printf(text, "\n| %s |", first);
    for (enum design design = 0; design < DESIGNS; design++)
        g_string_append_printf(text, " %s |", design_names[design]);
    g_string_append(text, "\n|---|---|---|---|---|\n");
}

static void tell(GString *text, double shares[DESIGNS][SERVERS + 1])
{
    g_string_append(text, "## Figure 3\n\nFailed lookups. The first two columns are computed, and "
                          "the last two measured.\n");
    add_heading(text, "servers dead");
    for (unsigned dead = 0; dead <= SERVERS; dead++) {
        g_string_append_printf(text, "| %u |", dead);
        for (enum design design = 0; design < DESIGNS; design++)
            g_string_append_printf(text, " %.1f%% |%s", 100 * shares[design][dead],
                                   design == DESIGNS - 1 ? "\n" : "");
    }
    add_heading(text, "each is dead with the chance");
    for (size_t i = 0; i < G_N_ELEMENTS(failure_chances); i++) {
        g_string_append_printf(text, "| %.2f |", failure_chances[i]);
        for (enum design design = 0; design < DESIGNS; design++)
            g_string_append_printf(text, " %.1f%% |%s",
                                   100 * share_at_chance(shares[design], failure_chances[i]),
                                   design == DESIGNS - 1 ? "\n" : "");
    }
}

static void draw(struct plot *plot, double shares[DESIGNS][SERVERS + 1])
{
    static const unsigned colours[] = {5, 2, 1, 0};
    plot_panel(plot, "Figure 3: failed lookups as servers fail", "servers dead, of 10",
               "% of lookups");
    for (enum design design = 0; design < DESIGNS; design++) {
        plot_series(plot, colours[design], design < OWN_VOTERS ? STROKE_DASHED : STROKE_DOTS,
                    design_names[design]);
        for (unsigned dead = 0; dead <= SERVERS; dead++)
            plot_point(plot, dead, 100 * shares[design][dead]);
    }
    plot_panel(plot, "The same, when each server fails independently",
               "the chance that a server is dead", "% of lookups");
    for (enum design design = 0; design < DESIGNS; design++) {
        plot_series(plot, colours[design], design < OWN_VOTERS ? STROKE_DASHED : STROKE_LINE,
                    design_names[design]);
        for (int percent = 0; percent <= 50; percent += 2)
            plot_point(plot, percent / 100.0,
                       100 * share_at_chance(shares[design], percent / 100.0));
    }
    plot_series(plot, 4, STROKE_DASHED, "the paper: below 10%");
    plot_point(plot, 0, 10);
    plot_point(plot, 0.5, 10);
}

char *experiment_figure_3(const struct experiment_options *options, GString *text,
                          struct plot *plot)
{
    double shares[DESIGNS][SERVERS + 1] = {0};
    char *why = measure(options, shares);
    if (!why) {
        tell(text, shares);
        draw(plot, shares);
    }
    return why;
}
