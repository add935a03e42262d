/* programs.h: finds and starts the other RFS programs. Errors are told as in host/setup.h. */
#pragma once
#include <glib.h>
#include <stdbool.h>

/* Looks beside `rfs`, then in its build folder, then along $PATH. The caller frees the path. */
char *program_find(const char *name, char **why);

/* Starts argv[0], a path, in a session of its own, with its output added to the file `log`. */
bool program_start(const char *const *argv, const char *log, GPid *pid, char **why);

/* Runs argv[0] to its end. If it fails, *why has all that it printed. */
bool program_run(const char *const *argv, char **why);

/* What a process must be for its pid file to count, since pids are used again. */
struct process_mark {
    const char *program;  /* "rfs-metaserver" */
    const char *conf;     /* the file that it was given */
    const char *argument; /* another of its arguments */
};

/* Gives a pidfd for the process of the pid file, if that runs and bears the mark, or else -1. */
int process_open(const char *pid_file, const struct process_mark *mark);

/* Waits until g_get_monotonic_time() is `deadline_us`. Returns whether the process has ended. */
bool process_await_end(int pidfd, gint64 deadline_us);
