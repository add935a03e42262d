/* cli.h: what the subcommands of `rfs` share. Each is a file in its group's folder. */
#pragma once
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/output/json.h"
#include "client/admin/admin.h"
#include "host/host.h"

enum { EXIT_USAGE = 2 }; /* beside EXIT_SUCCESS and EXIT_FAILURE */

/* In the order of `rfs --help`. */
enum command_group {
    GROUP_CLUSTER,
    GROUP_WATCH,
    GROUP_FILES,
    GROUP_SLICES,
    GROUP_TREES,
    GROUP_KEYS
};

struct command {
    enum command_group group;
    const char *name;      /* "status" */
    const char *arguments; /* "[--json] [--wait SECONDS]"; a line for each form */
    const char *summary;   /* one line, for `rfs --help` */
    const char *details;   /* more for `rfs NAME --help`, or NULL */
    const char *example;   /* "rfs status -c /srv/rfs/rfs.conf --wait 30" */
    bool takes_conf;       /* the option -c */
    bool only_options;     /* any other argument is a mistake */
                           /* argv[0] is the command's name. Returns the exit status. */
    int (*run)(const struct command *command, int argc, char **argv);
};

/* Defines a command, which the linker adds to main.c's list:
 * COMMAND(status, .group = GROUP_WATCH, .summary = "...", .run = run); */
#define COMMAND(name_, ...)                                                                        \
    static const struct command command_##name_ = {.name = #name_, __VA_ARGS__};                   \
    static const struct command *const listed_##name_                                              \
        __attribute__((used, section("rfs_commands"))) = &command_##name_

/*
 * Takes the options (`entries` may be NULL) out of argv, which keeps the command's name and its
 * other arguments. Returns the path that -c gave, or NULL. Exits after --help, and with EXIT_USAGE
 * after a wrong option. Use G_OPTION_ARG_FILENAME for any text, since that keeps its bytes. Nobody
 * frees the values.
 */
const char *cli_parse(const struct command *command, const GOptionEntry *entries, int *argc,
                      char ***argv);

/* A row of those entries, for a gboolean. */
// clang-format off
#define JSON_OPTION(flag) {"json", 0, 0, G_OPTION_ARG_NONE, flag, "Print JSON"}
// clang-format on

/* A name, escaped so that it cannot steer the terminal. It lasts until the command ends. */
const char *printable(const char *name);
/* "1.5 GiB", which lasts as long. */
const char *size_text(uint64_t bytes);

/* Print "rfs: ..." to standard error, and return EXIT_FAILURE, or the usage and EXIT_USAGE. */
int cli_fail(const char *format, ...) G_GNUC_PRINTF(1, 2);
int cli_misuse(const struct command *command, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* A command's way to the cluster. */
struct cli_cluster {
    struct host *host;
    struct env *env;
    const struct config *config;
    const struct setup *setup;
    struct rpc *rpc;
    struct router *router; /* has a map only under cli_run_with_map() */
    struct admin admin;    /* made of the above */
    struct client *client; /* NULL until cli_client() */
};

/* Runs in a fiber, and returns the exit status. SIGINT and SIGTERM interrupt it. */
typedef int cli_task(struct cli_cluster *cluster, void *context);

/* Loads `conf` (from cli_parse) and the admin key, runs the task, and stops the env. Returns the
 * task's exit status, or says why it could not run and returns EXIT_FAILURE. */
int cli_run(const char *conf, cli_task *task, void *context);
/* The same, once a metaserver has given a map. If none does, it says what became of each. */
int cli_run_with_map(const char *conf, uint64_t timeout_ns, cli_task *task, void *context);

/* Has the leader carry the command out. Returns an exit status, after saying why not. */
int cli_change_map(struct cli_cluster *cluster, const Pb__Command *command);

/* A client of the filesystem, made at the first call. It takes its leave when the task ends. */
struct client *cli_client(struct cli_cluster *cluster);
