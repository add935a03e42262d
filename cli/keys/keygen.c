/* rfs keygen: the secrets of a cluster whose rfs.conf is written by hand. */
#include "cli/cli.h"

static int run(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv);
    if (argc != 2 || !*argv[1])
        return cli_misuse(command, "name one folder for the keys");

    g_autofree char *folder = g_canonicalize_filename(argv[1], NULL);
    g_autofree char *why = NULL;
    if (!keys_generate(folder, &why))
        return cli_fail("%s", why);
    printf("[cluster]\nid = %016" PRIx64 "\n", setup_new_cluster_id());
    return EXIT_SUCCESS;
}

COMMAND(keygen, .group = GROUP_KEYS, .arguments = "FOLDER",
        .summary = "Make the keys of a new cluster",
        .details = "Writes server.key, admin.key and client.key, and prints the first lines of an\n"
                   "rfs.conf, with a new cluster id. It never replaces a key.",
        .example = "rfs keygen /etc/rfs/keys > /etc/rfs/rfs.conf", .run = run);
