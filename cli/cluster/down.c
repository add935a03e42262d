/* rfs down: stops what `rfs up` started. */
#include <unistd.h>

#include "cli/cli.h"
#include "cli/cluster/local.h"
#include "host/why.h"

/* Each goes while those that it has last words for still run. */
static bool take_down(struct local *local, char **why)
{
    if (access(local->conf_path, F_OK) != 0)
        return explain(why, "%s holds no cluster: it has no rfs.conf", local->folder);
    g_autofree char *mistake = NULL; /* in the file, which must not keep a cluster from stopping */
    local->conf = setup_read_conf(local->conf_path, &mistake);
    return mounts_take_down(local, why) && local_stop(local, DAEMON_CHUNKSERVER, why) &&
           local_stop(local, DAEMON_METASERVER, why);
}

static int run(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv, NULL);
    if (argc != 2)
        return cli_misuse(command, "name the cluster's folder");

    g_autofree char *why = NULL;
    struct local local;
    bool done = local_open(&local, argv[1], &why) && take_down(&local, &why);
    local_close(&local);
    return done ? EXIT_SUCCESS : cli_fail("%s", why);
}

COMMAND(down, .group = GROUP_CLUSTER, .arguments = "DIR",
        .summary = "Stop a cluster that `rfs up` started",
        .details = "Unmounts what `rfs up` mounted and stops the daemons. The data stays. If a\n"
                   "program is using such a mount, nothing is stopped.",
        .example = "rfs down /srv/rfs", .run = run);
