/* rfs: finds the subcommand, and runs it. */
#include <errno.h>
#include <locale.h>
#include <stdio.h>

#include "cli/cli.h"

/* In the order of `rfs --help`. */
#define COMMANDS(X)                                                                                \
    X(up)                                                                                          \
    X(down)                                                                                        \
    X(mount)                                                                                       \
    X(status)                                                                                      \
    X(node)                                                                                        \
    X(rebuild)                                                                                     \
    X(clients)                                                                                     \
    X(fsck)                                                                                        \
    X(copies)                                                                                      \
    X(locate)                                                                                      \
    X(scrub)                                                                                       \
    X(tune)                                                                                        \
    X(keygen)

#define DECLARE(name) extern const struct command command_##name;
#define POINT_TO(name) &command_##name,
COMMANDS(DECLARE)
static const struct command *const commands[] = {COMMANDS(POINT_TO) NULL};

static void print_help(FILE *to)
{
    (void)fputs("usage: rfs COMMAND [ARGUMENT...]\n\n", to);
    for (const struct command *const *command = commands; *command; command++)
        (void)fprintf(to, "  %-9s %s\n", (*command)->name, (*command)->summary);
    (void)fputs("\n`rfs COMMAND --help` tells more, with an example.\n", to);
}

static int dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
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
    for (const struct command *const *command = commands; *command; command++)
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
