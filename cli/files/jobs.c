#include "cli/files/jobs.h"

void jobs_parse(const struct command *command, const GOptionEntry *entries, int *argc, char ***argv,
                int *jobs)
{
    for (char **word = *argv + 1; *word && !g_str_equal(*word, "--"); word++) {
        if (g_str_has_prefix(*word, "-j") && g_ascii_isdigit((*word)[2])) {
            g_autofree char *long_form = g_strconcat("--jobs=", *word + 2, NULL);
            *word = (char *)g_intern_string(long_form);
        }
    }
    g_autofree char *unused_conf = NULL;
    *jobs = WALK_JOBS;
    cli_parse(command, entries, argc, argv, &unused_conf);
    if (*jobs < 1 || *jobs > WALK_JOBS_MAX)
        exit(cli_misuse(command, "--jobs takes a number from 1 to %d", WALK_JOBS_MAX));
}
