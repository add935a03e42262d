/* rfs mount: becomes rfs-fuse. */
#include "cli/cli.h"
#include "cli/cluster/local.h"

static int run(const struct command *command, int argc, char **argv)
{
    g_autofree char *why = NULL;
    char **lists = NULL;
    const GOptionEntry options[] = {
        {"options", 'o', 0, G_OPTION_ARG_FILENAME_ARRAY, &lists,
         "Mount options, with commas between; `rfs-fuse --help` lists them", "OPTIONS"},
        {0},
    };
    const char *conf = cli_parse(command, options, &argc, &argv);
    if (argc != 2)
        return cli_misuse(command, "name one mount point");

    g_autofree char *program = program_find("rfs-fuse", &why);
    if (!program)
        return cli_fail("%s", why);
    g_autofree char *conf_path = setup_conf_path(conf);
    g_autofree char *mount_point = g_strconcat(*argv[1] == '-' ? "./" : "", argv[1], NULL);
    g_autofree char *joined = lists ? g_strjoinv(",", lists) : NULL;
    execl(program, program, "-c", conf_path, mount_point, joined ? "-o" : NULL, joined, NULL);
    return cli_fail("cannot run %s: %s", program, g_strerror(errno));
}

COMMAND(mount, .group = GROUP_CLUSTER, .takes_conf = true,
        .arguments = "[-c CONF] PATH [-o OPTIONS]", .summary = "Mount a cluster",
        .details = "Returns when it is mounted. `umount PATH` ends it.",
        .example = "rfs mount -c /srv/rfs/rfs.conf /mnt/rfs -o timeout=60", .run = run);
