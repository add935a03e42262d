/* progress.h: what a long command on files has done so far, shown on standard error as it goes. */
#pragma once
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <glib.h>

/* Any thread may add to the counts. */
struct progress {
    _Atomic uint64_t found, done; /* names */
    _Atomic uint64_t copied, unchanged, removed, failed;
    _Atomic uint64_t bytes;         /* copied or read; holes are not counted */
    _Atomic uint64_t resumed_bytes; /* that an earlier run had copied */

    gboolean forced, quiet, json; /* the user's options */

    GMutex lock;
    GCond stopped;
    GThread *thread;
    bool on_terminal, stopping, line_open;
    int64_t began_us;
};

/* The GOptionEntry rows for the options. */
#define PROGRESS_OPTIONS(progress)                                                                  \
    {"progress",                                                                                    \
     0,                                                                                             \
     0,                                                                                             \
     G_OPTION_ARG_NONE,                                                                             \
     &(progress)->forced,                                                                           \
     "Show progress each second, also without a terminal"},                                         \
        {"quiet", 'q', 0, G_OPTION_ARG_NONE, &(progress)->quiet, "Show no progress and no totals"}, \
    {                                                                                               \
        "json", 0, 0, G_OPTION_ARG_NONE, &(progress)->json, "Print the result as JSON"              \
    }

/* Counting and progress_say() work without these two, on a struct that began as zeros. */
void progress_start(struct progress *progress);
void progress_stop(struct progress *progress);

/* Prints "rfs: PATH: TEXT" to standard error, with the path escaped. */
void progress_say(struct progress *progress, const char *path, const char *text);

/* Prints a line to standard output without tearing the line of progress. */
void progress_print(struct progress *progress, const char *line);

/* progress_stop(), and prints the totals. Returns the command's exit status. */
int progress_finish(struct progress *progress);
