/* jobs.h: the option that says how many threads a walk has. */
#pragma once
#include "cli/cli.h"
#include "cli/files/walk.h"

#define JOBS_OPTION(jobs)                                                                          \
    {                                                                                              \
        "jobs", 'j', 0, G_OPTION_ARG_INT, jobs, "How many at a time (default: 16)", "N"            \
    }

/* cli_parse() for entries that have JOBS_OPTION(jobs). It also takes -j8, and checks the number. */
void jobs_parse(const struct command *command, const GOptionEntry *entries, int *argc, char ***argv,
                int *jobs);
