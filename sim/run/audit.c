#include "sim/run/audit.h"

#include "client/fsck/fsck.h"
#include "client/session/session.h"

#define REPAIR_WITHIN_NS SECONDS(120)
#define FIRST_PAUSE_NS SECONDS(1)
#define PROBLEMS_SHOWN 8

static int run_fsck(struct client *client, void *argument)
{
    char **problems = argument;
    struct fsck_report report;
    struct rpc *rpc = client_rpc(client);
    int error = fsck_run(client->env, rpc, client_router(client), &report);
    if (error)
        return error;
    GString *text = g_string_new(NULL);
    for (guint i = 0; i < MIN(report.problems->len, PROBLEMS_SHOWN); i++)
        g_string_append_printf(text, "\n  %s", (char *)report.problems->pdata[i]);
    *problems = g_string_free(text, report.problems->len == 0);
    fsck_report_free(&report);
    return 0;
}

/* Repair may still be making copies, so what fsck finds gets time to go away. */
void audit_cluster(struct run *run)
{
    for (uint64_t pause_ns = FIRST_PAUSE_NS; !run->failure; pause_ns *= 2) {
        g_autofree char *problems = NULL;
        int error = sim_call(run->auditor, run_fsck, &problems);
        if (!error && !problems) {
            run_note(run, LINE_EVENT, "fsck", "is clean");
            return;
        }
        if (error)
            run_fail(run, "fsck cannot run: %s", sim_result_name(error));
        else if (pause_ns > REPAIR_WITHIN_NS / 2)
            run_fail(run, "fsck is not clean:%s", problems);
        else
            sim_advance(run->sim, pause_ns);
    }
}
