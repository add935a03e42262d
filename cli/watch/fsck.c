#include <cjson/cJSON.h>
#include <inttypes.h>
#include <stdio.h>

#include "cli/cli.h"
#include "client/fsck/fsck.h"

static void print_json(const struct fsck_report *report)
{
    cJSON *object = cJSON_CreateObject();
    cJSON_AddBoolToObject(object, "clean", report->problems->len == 0);
    cJSON_AddNumberToObject(object, "directories", (double)report->directories);
    cJSON_AddNumberToObject(object, "files", (double)report->files);
    cJSON_AddNumberToObject(object, "orphans", (double)report->orphans);
    cJSON *problems = cJSON_AddArrayToObject(object, "problems");
    for (guint i = 0; i < report->problems->len; i++)
        cJSON_AddItemToArray(problems, cJSON_CreateString(report->problems->pdata[i]));
    char *text = cJSON_Print(object);
    puts(text);
    cJSON_free(text);
    cJSON_Delete(object);
}

static void print_text(const struct fsck_report *report)
{
    for (guint i = 0; i < report->problems->len; i++)
        puts(report->problems->pdata[i]);
    printf("%" PRIu64 " directories, %" PRIu64 " files, %" PRIu64 " being removed: ",
           report->directories, report->files, report->orphans);
    if (report->problems->len)
        printf("%u problem%s\n", report->problems->len, report->problems->len == 1 ? "" : "s");
    else
        puts("clean");
}

static int check(struct cli_cluster *cluster, void *as_json)
{
    if (cli_await_map(cluster, SECONDS(10)))
        return EXIT_FAILURE;
    struct fsck_report report;
    int error = fsck_run(cluster->env, cluster->rpc, cluster->router, &report);
    if (error)
        return cli_fail("cannot read every partition (%s); see rfs status", g_strerror(-error));

    (*(gboolean *)as_json ? print_json : print_text)(&report);
    int status = report.problems->len ? EXIT_FAILURE : EXIT_SUCCESS;
    fsck_report_free(&report);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    g_autofree char *conf = NULL;
    const GOptionEntry options[] = {
        {"json", 0, 0, G_OPTION_ARG_NONE, &as_json, "Print JSON", NULL},
        {NULL},
    };
    cli_parse(command, options, &argc, &argv, &conf);
    if (argc > 1)
        return cli_misuse(command, "it checks the whole cluster, and takes no path");
    return cli_run(conf, check, &as_json);
}

COMMAND(fsck, .group = GROUP_WATCH, .arguments = "[--json]",
        .summary = "Check the tree, link counts, references and that copies agree",
        .details = "It changes nothing, and may run while the cluster is in use. It exits 0 only "
                   "if all is clean.",
        .example = "rfs fsck -c /srv/rfs/rfs.conf", .run = run);
