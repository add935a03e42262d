#include <errno.h>
#include <stdio.h>

#include "base/config/conf.h"
#include "sim/cli/commands.h"
#include "sim/paper/availability.h"
#include "sim/paper/experiments.h"

#define TRIALS_MAX 1000
#define TIME_MAX_NS (SECONDS(24 * 3600) * 36500)

/* The availability model's flags, as given. */
typedef struct {
    char *mtbf, *recovery, *period, *servers, *copies, *failures;
} model_flags;

static void model_flags_clear(model_flags *flags)
{
    g_free(flags->mtbf);
    g_free(flags->recovery);
    g_free(flags->period);
    g_free(flags->servers);
    g_free(flags->copies);
    g_free(flags->failures);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(model_flags, model_flags_clear)

static bool parse_days(const char *option, const char *text, double *days)
{
    uint64_t time_ns = 0;
    if (text && (conf_parse_duration(text, &time_ns) != 0 || !time_ns || time_ns > TIME_MAX_NS)) {
        complain("%s takes a time above 0 and up to 100 years, such as 6h or 30d, not \"%s\"",
                 option, text);
        return false;
    }
    *days = text ? (double)time_ns / (double)SECONDS(24 * 3600) : *days;
    return true;
}

static bool parse_model(const model_flags *flags, struct availability_model *model)
{
    *model = availability_of_the_paper();
    if (!parse_days("--mtbf", flags->mtbf, &model->mtbf_days) ||
        !parse_days("--recovery", flags->recovery, &model->recovery_days) ||
        !parse_days("--period", flags->period, &model->period_days) ||
        !parse_number("--servers", flags->servers, 1, AVAILABILITY_SERVERS_MAX, &model->servers) ||
        !parse_number("--copies", flags->copies, 1, model->servers, &model->copies) ||
        !parse_number("--failures", flags->failures, 1000, UINT32_MAX, &model->failures))
        return false;
    if (model->copies > model->servers)
        complain("there must be at least as many --servers as --copies, which is 3 by default");
    else if (model->period_days >= model->mtbf_days || model->recovery_days >= model->mtbf_days)
        complain("the model needs --period and --recovery to be shorter than --mtbf");
    else
        return true;
    return false;
}

int command_availability(int argc, char **argv)
{
    g_auto(model_flags) flags = {0};
    const GOptionEntry options[] = {
        {"mtbf", 0, 0, G_OPTION_ARG_STRING, &flags.mtbf, "Between a server's failures (30d)",
         "TIME"},
        {"recovery", 0, 0, G_OPTION_ARG_STRING, &flags.recovery, "For a single master, Rg (6h)",
         "TIME"},
        {"period", 0, 0, G_OPTION_ARG_STRING, &flags.period, "That f is the chance for, t (1d)",
         "TIME"},
        {"servers", 0, 0, G_OPTION_ARG_STRING, &flags.servers, "In the ring, m (10)", "COUNT"},
        {"copies", 0, 0, G_OPTION_ARG_STRING, &flags.copies, "Of the metadata, r (3)", "COUNT"},
        {"failures", 0, 0, G_OPTION_ARG_STRING, &flags.failures,
         "For Monte Carlo to draw (40000000)", "COUNT"},
        {0},
    };
    const struct usage usage = {
        .summary = "Prints the paper's availability, its formula's, and a Monte Carlo value.",
        .description = "Example:\n  rfs-sim availability --mtbf 90d --servers 20 --copies 2\n",
        .options = options,
    };
    struct availability_model model;
    if (!parse_options(&usage, &argc, &argv) || !parse_model(&flags, &model))
        return EXIT_USAGE;
    g_autofree char *text = availability_report(&model);
    printf("%s", text);
    return 0;
}

static int run_experiment(experiment *run, const struct experiment_options *options,
                          const char *folder, const char *name)
{
    struct plot *plot = plot_create();
    g_autoptr(GString) text = g_string_new(NULL);
    g_autofree char *why = run(options, text, plot);
    g_autofree char *svg = plot_finish(plot);
    g_autofree char *path = g_build_filename(folder, name, NULL);
    if (why)
        return complain("%s", why);
    if (!write_file(path, svg))
        return EXIT_USAGE;
    printf("\n%s\nPlot: %s\n", text->str, path);
    (void)fflush(stdout);
    return 0;
}

int command_paper(int argc, char **argv)
{
    gboolean simulated_only = FALSE;
    g_autofree char *folder = NULL, *trials = NULL;
    const GOptionEntry options[] = {
        {"out", 'o', 0, G_OPTION_ARG_FILENAME, &folder, "The folder for the plots (.)", "FOLDER"},
        {"trials", 0, 0, G_OPTION_ARG_STRING, &trials, "Clusters for each point of Figure 3 (8)",
         "COUNT"},
        {"simulated-only", 0, 0, G_OPTION_ARG_NONE, &simulated_only,
         "Start no real daemons for Figure 4"},
        {0},
    };
    const struct usage usage = {
        .summary = "Computes the RFS paper's availability model, Table 1, Figure 3 and Figure 4.\n"
                   "It takes a few minutes, and twice runs a real cluster, in a temporary folder.",
        .description = "`rfs-sim availability` takes other parameters for the model.\n\n"
                       "Example:\n  rfs-sim paper --out plots\n",
        .options = options,
    };
    struct experiment_options chosen = {.trials = 8};
    if (!parse_options(&usage, &argc, &argv) ||
        !parse_number("--trials", trials, 1, TRIALS_MAX, &chosen.trials))
        return EXIT_USAGE;
    chosen.real = !simulated_only;
    const char *out = folder ? folder : ".";
    if (g_mkdir_with_parents(out, 0777) != 0)
        return complain("cannot make the folder %s: %s", out, g_strerror(errno));

    struct availability_model model = availability_of_the_paper();
    g_autofree char *availability = availability_report(&model);
    printf("## Availability\n\n%s", availability);
    int status = run_experiment(experiment_table_1, &chosen, out, "table-1.svg");
    if (!status)
        status = run_experiment(experiment_figure_3, &chosen, out, "figure-3.svg");
    return status ? status : run_experiment(experiment_figure_4, &chosen, out, "figure-4.svg");
}
