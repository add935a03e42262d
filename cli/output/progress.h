/*
 * progress.h: says on standard error how far a long command is. A terminal gets one line that is
 * rewritten; anything else gets a line every five seconds, and so none from a short run.
 */
#pragma once
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include <glib.h>

/* Starts as zeros. The counts are for commands on files, and any thread may add to them. */
struct progress {
    _Atomic uint64_t found, done; /* names */
    _Atomic uint64_t copied, unchanged, removed, failed;
    _Atomic uint64_t bytes;         /* copied or read; holes are not counted */
    _Atomic uint64_t resumed_bytes; /* that an earlier run had copied */

    gboolean forced, quiet, json; /* the user's options */
    bool mute;                    /* progress_say() prints nothing either */

    GMutex lock;
    GCond stopped;
    GThread *thread;
    bool on_terminal, stopping, line_open;
    int64_t began_us, next_us;
};

/* The GOptionEntry rows for the options. */
// clang-format off
#define PROGRESS_OPTIONS(progress)                                                                 \
    {"progress", 0, 0, G_OPTION_ARG_NONE, &(progress)->forced,                                     \
     "Show progress each second, also without a terminal"},                                        \
    {"quiet", 'q', 0, G_OPTION_ARG_NONE, &(progress)->quiet, "Show no progress and no totals"},    \
    {"json", 0, 0, G_OPTION_ARG_NONE, &(progress)->json, "Print the result as JSON"}
// clang-format on

/* Shows this text, which must need no escaping, if it is time to. Cheap enough for every step. */
void progress_show(struct progress *progress, const char *format, ...) G_GNUC_PRINTF(2, 3);
/* In place of that, has a thread show the counts. */
void progress_start(struct progress *progress);
/* Ends either, and clears the line. */
void progress_stop(struct progress *progress);

/* Prints "rfs: PATH: TEXT" to standard error, with the path escaped. */
void progress_say(struct progress *progress, const char *path, const char *text);

/* Prints a line to standard output without tearing the line of progress. */
void progress_print(struct progress *progress, const char *line);

/* progress_stop(), and prints the totals. Returns the command's exit status. */
int progress_finish(struct progress *progress);
