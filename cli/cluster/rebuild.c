#include "cli/watch/status.h"

/* Longer than status waits: a server that is taken for lost is removed for good. */
#define ANSWER_TIMEOUT_NS SECONDS(5)

struct options {
    gboolean yes, accept_loss;
};

static void print_plan(const struct survey *survey, const struct rebuild_plan *plan)
{
    g_autoptr(GPtrArray) servers = metaservers_by_name(plan->map);
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Metaserver *server = servers->pdata[i];
        printf("%s at %s: %s\n", server->name, server->address,
               survey_member(survey, server->id) ? "survives" : "will be REMOVED FOR GOOD");
    }
    puts("\nWARNING: the removed servers must never run again with their data. If they are only "
         "cut\n"
         "off, they go on as a second cluster, and both will delete each other's file data.\n"
         "WARNING: changes that the survivors had not received are lost.");
    if (plan->lost_partitions)
        printf("WARNING: no survivor has %zu of the %zu partitions in sync. The files and\n"
               "directories in them will be LOST, or go back to an older state.\n",
               plan->lost_partitions, plan->map->pb->n_partitions);
    fflush(stdout);
}

static int carry_out(const struct admin *admin, const struct rebuild_plan *plan,
                     const struct options *options)
{
    if (!options->yes || (plan->lost_partitions && !options->accept_loss))
        return cli_fail("nothing was changed; to go ahead, run this again with --yes%s",
                        plan->lost_partitions ? " --accept-loss" : "");
    g_autofree char *why = NULL;
    if (admin_rebuild(admin, plan, options->accept_loss, &why) != 0)
        return cli_fail("cannot rebuild: %s", why);
    puts(
        "\nThe cluster is rebuilt. Start metaservers with empty data folders in place of the lost\n"
        "ones (changes wait while there is only one), and then run `rfs fsck`.");
    return EXIT_SUCCESS;
}

static int rebuild(struct cli_cluster *cluster, void *context)
{
    struct survey survey;
    struct rebuild_plan plan = {0};
    g_autofree char *why = NULL;
    int status;
    if (survey_take(&cluster->admin, ANSWER_TIMEOUT_NS, &survey) != 0) {
        status = cli_fail("interrupted");
    } else if (admin_plan_rebuild(&survey, &plan, &why) != 0) {
        status = cli_fail("%s", why);
    } else {
        print_plan(&survey, &plan);
        status = carry_out(&cluster->admin, &plan, context);
    }
    rebuild_plan_clear(&plan);
    survey_clear(&survey);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct options options = {0};
    const GOptionEntry entries[] = {
        {"yes", 0, 0, G_OPTION_ARG_NONE, &options.yes, "Do it, and not only show what it would do"},
        {"accept-loss", 0, 0, G_OPTION_ARG_NONE, &options.accept_loss,
         "Give up the partitions that no survivor has"},
        {NULL},
    };
    const char *conf = cli_parse(command, entries, &argc, &argv);
    return cli_run(conf, rebuild, &options);
}

COMMAND(rebuild, .group = GROUP_CLUSTER, .takes_conf = true, .only_options = true,
        .arguments = "[-c CONF] [--yes] [--accept-loss]",
        .summary = "Go on with the survivors, when most of the voters are gone for good",
        .details =
            "A last resort. Start every metaserver that still has its data, first: each one that\n"
            "does not answer is removed for good, and changes that only those had are lost.\n"
            "Make sure that they are off and stay off. If they are merely cut off from here, they\n"
            "go on as a second cluster. Without --yes, this only shows what it would do.",
        .example = "rfs rebuild -c /srv/rfs/rfs.conf --yes", .run = run);
