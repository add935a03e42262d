#include "client/fsck/fsck.h"
#include "base/log.h"
#include "cli/cli.h"
#include "cli/output/progress.h"
#include "client/admin/health.h"

#define VERDICT_PATIENCE_NS SECONDS(10)

static void print_json(const struct fsck_report *report)
{
    g_autoptr(cJSON) object = cJSON_CreateObject();
    cJSON_AddBoolToObject(object, "clean", report->problems->len == 0);
    json_add_count(object, "directories", report->directories);
    json_add_count(object, "files", report->files);
    json_add_count(object, "orphans", report->orphans);
    cJSON *problems = cJSON_AddArrayToObject(object, "problems");
    for (guint i = 0; i < report->problems->len; i++)
        cJSON_AddItemToArray(problems, cJSON_CreateString(report->problems->pdata[i]));
    json_print(object);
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

struct watch {
    struct progress line;
    size_t partitions;
};

static void show_progress(void *context, const struct fsck_progress *progress)
{
    struct watch *watch = context;
    progress_show(&watch->line, "%s%s: %u of %zu partitions, %" PRIu64 " inodes",
                  progress->pass > 1 ? "looking again; " : "",
                  progress->comparing ? "comparing copies" : "reading the tree",
                  progress->partitions_done, watch->partitions, progress->inodes);
}

/* Copies that are just being counted or made are worth a short wait. */
static bool is_repairing(void *unused, const struct health *health)
{
    return health->passing || !health->data.complete ||
           (!health->data.away_slices && health->data.short_slices && !health->lasting);
}

/* A server that is gone, once its copies have been made again, leaves what is stored clean. */
static void take_problems(const struct health *health, struct fsck_report *report)
{
    for (guint i = 0; i < health->problems->len; i++) {
        const char *problem = health->problems->pdata[i];
        g_autofree char *text = text_escape(span_of_text(problem));
        if (g_ptr_array_find(health->asides, problem, NULL))
            (void)fprintf(stderr, "rfs status also says: %s\n", text);
        else
            g_ptr_array_add(report->problems, g_steal_pointer(&text));
    }
    if (!report->problems->len && (!health->data.complete || health->data.away_slices))
        g_ptr_array_add(report->problems,
                        g_strdup("not every copy of file data is confirmed; see `rfs status`"));
}

static int add_verdict(const struct admin *admin, struct fsck_report *report)
{
    struct health health;
    uint64_t deadline_ns = env_after(admin->env, report->problems->len ? 0 : VERDICT_PATIENCE_NS);
    int error = health_await(admin, deadline_ns, is_repairing, NULL, &health);
    if (!error)
        take_problems(&health, report);
    health_clear(&health);
    return error;
}

static int check(struct cli_cluster *cluster, void *as_json)
{
    /* This has the chunkservers look over their disks, before they are asked what they hold. */
    struct health health;
    int error = health_check(&cluster->admin, &health);
    health_clear(&health);
    if (error)
        return cli_fail("interrupted");

    struct fsck_report report;
    struct watch watch = {{0}, router_map(cluster->router)->pb->n_partitions};
    error = fsck_run(cluster->env, cluster->rpc, cluster->router, show_progress, &watch, &report);
    progress_stop(&watch.line);
    if (error)
        return cli_fail("cannot read every partition (%s); see rfs status", error_text(error));

    if (add_verdict(&cluster->admin, &report) != 0) {
        fsck_report_free(&report);
        return cli_fail("interrupted");
    }
    (*(gboolean *)as_json ? print_json : print_text)(&report);
    int status = report.problems->len ? EXIT_FAILURE : EXIT_SUCCESS;
    fsck_report_free(&report);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry options[] = {JSON_OPTION(&as_json), {NULL}};
    const char *conf = cli_parse(command, options, &argc, &argv);
    if (argc > 1)
        return cli_misuse(command, "it checks the whole cluster, and takes no path");
    return cli_run_with_map(conf, SECONDS(10), check, &as_json);
}

COMMAND(fsck, .group = GROUP_WATCH, .takes_conf = true, .arguments = "[--json]",
        .summary = "Check the tree, link counts, references and that copies agree",
        .details = "It changes nothing, and may run while the cluster is in use. It exits 0 only "
                   "if all is clean,\nand every copy is confirmed, as for `rfs status`.",
        .example = "rfs fsck -c /srv/rfs/rfs.conf", .run = run);
