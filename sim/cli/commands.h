/* commands.h: the commands of rfs-sim. Each returns the exit status. */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

enum { EXIT_BROKEN = 1, EXIT_USAGE = 2 };

int command_run(int argc, char **argv);
int command_scenario(int argc, char **argv);
int command_crowd(int argc, char **argv);
int command_scale(int argc, char **argv);
int command_availability(int argc, char **argv);
int command_paper(int argc, char **argv);

/* Prints "rfs-sim: ..." to standard error, and returns EXIT_USAGE. */
int complain(const char *format, ...) G_GNUC_PRINTF(1, 2);

struct usage {
    const char *arguments; /* after the options, or NULL */
    int argument_count;
    const char *summary, *description;
    const GOptionEntry *options;
};

/* Takes the options out of argv, or handles --help and exits. Complains if it returns false. */
bool parse_options(const struct usage *usage, int *argc, char ***argv);

/* Leaves *out as it is if `text` is NULL. Complains if it returns false. */
bool parse_number(const char *option, const char *text, uint64_t least, uint64_t most,
                  uint64_t *out);

/* Complains if it returns false. */
bool write_file(const char *path, const char *text);
