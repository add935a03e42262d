/* rfs: finds the subcommand, and runs it. */
#include <locale.h>

#include "cli/cli.h"

/* The bounds of the section that COMMAND() fills. */
extern const struct command *const first_command[] __asm__("__start_rfs_commands");
extern const struct command *const end_of_commands[] __asm__("__stop_rfs_commands");

static const char *const group_titles[] = {
    [GROUP_CLUSTER] = "Run a cluster",
    [GROUP_WATCH] = "See what it is doing",
    [GROUP_FILES] = "Files",
    [GROUP_SLICES] = "Change files without moving their bytes",
    [GROUP_TREES] = "Trees, transactions, snapshots and backups",
    [GROUP_KEYS] = "Keys",
};

static gint by_group_and_name(gconstpointer left, gconstpointer right)
{
    const struct command *a = *(void *const *)left, *b = *(void *const *)right;
    return a->group != b->group ? (int)a->group - (int)b->group : strcmp(a->name, b->name);
}

static void print_help(FILE *to)
{
    g_autoptr(GPtrArray) commands = g_ptr_array_new();
    for (const struct command *const *at = first_command; at != end_of_commands; at++)
        g_ptr_array_add(commands, (void *)*at);
    g_ptr_array_sort(commands, by_group_and_name);
    (void)fputs("usage: rfs COMMAND [ARGUMENT...]\n", to);
    const struct command *last = NULL;
    for (guint i = 0; i < commands->len; i++) {
        const struct command *command = commands->pdata[i];
        if (!last || last->group != command->group)
            (void)fprintf(to, "\n%s:\n", group_titles[command->group]);
        (void)fprintf(to, "  %-9s %s\n", command->name, command->summary);
        last = command;
    }
    (void)fputs("\n`rfs COMMAND --help` tells more, with an example.\n", to);
}

static int dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
    }
    if (argc == 3 && strcmp(argv[1], "help") == 0) {
        argv[1] = argv[2];
        argv[2] = "--help";
    }
    const char *name = argv[1];
    if (g_strv_contains((const char *[]){"--help", "-h", "help", NULL}, name)) {
        print_help(stdout);
        return EXIT_SUCCESS;
    }
    if (strcmp(name, "--version") == 0) {
        puts("rfs " RFS_VERSION);
        return EXIT_SUCCESS;
    }
    for (const struct command *const *command = first_command; command != end_of_commands;
         command++)
        if (strcmp((*command)->name, name) == 0)
            return (*command)->run(*command, argc - 1, argv + 1);
    cli_fail("there is no command \"%s\"", name);
    print_help(stderr);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    (void)setlocale(LC_CTYPE, ""); /* for GLib's messages; numbers keep their one form */
    int status = dispatch(argc, argv);
    if (fflush(stdout) != 0 && errno != EPIPE)
        return cli_fail("cannot write the output: %s", g_strerror(errno));
    return status;
}
