#include "sim/seed/health.h"

#include "client/admin/health.h"
#include "client/table.h"
#include "format/limits.h"
#include "sim/check/slices.h"
#include "sim/faults/faults.h"

#define WELL_WITHIN_NS SECONDS(110)
#define RENEWALS_MAX 4

static int await_all_well(struct client *client, void *argument)
{
    struct run *run = argument;
    struct env *env = machine_env(run->auditor->machine);
    struct admin admin = {env, &run->auditor->config, client->rpc, client_router(client)};
    struct health health;
    int error = health_await(&admin, env_after(env, WELL_WITHIN_NS), NULL, NULL, &health);
    if (!error && !health_is_whole(&health))
        run_fail(run, "the cluster does not get well after the faults stopped: %s",
                 (char *)health.problems->pdata[0]);
    health_clear(&health);
    return error;
}

static void check_verdict(struct run *run)
{
    int error = sim_call(run->auditor, await_all_well, run);
    if (error)
        run_fail(run, "there is no verdict on health (%s)", sim_result_name(error));
    run_note(run, LINE_EVENT, "cluster", "says that all is well");
    g_autofree char *why = run->failure ? NULL : slices_why_short(run->sim, COPIES_MAX);
    if (why)
        run_fail(run, "the cluster says that all is well, but %s", why);
}

void check_health(struct run *run)
{
    for (int renewals = 0; !run->failure; renewals++) {
        check_verdict(run);
        if (renewals == RENEWALS_MAX || !faults_renew_a_server(run->faults))
            return;
    }
}
