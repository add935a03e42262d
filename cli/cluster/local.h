/*
 * local.h: a cluster on this machine, as `rfs up` and `rfs down` keep it in a folder:
 *
 *   rfs.conf, keys/
 *   meta-1/, witness-1/, chunk-1/, ...   pid, log, data/
 *   mount-1/, ...                        pid, log, path
 *
 * Errors are told as in host/setup.h.
 */
#pragma once
#include <glib.h>
#include <stdbool.h>

#include "host/setup.h"

struct local {
    char *folder, *conf_path; /* absolute */
    struct conf *conf;        /* NULL until it is read or made */
    int lock;
};

/* Waits for any other `rfs up` or `rfs down` of the folder, which must exist. Reads nothing. */
bool local_open(struct local *local, const char *folder, char **why);
void local_close(struct local *local);

/* Gives FOLDER/`name`/`file`, which the caller frees. */
char *local_path(const struct local *local, const char *name, const char *file);

/* Gives the names in the folder that have such a `file`. */
GPtrArray *local_list(const struct local *local, const char *file);

bool local_runs(const struct local *local, const struct conf_daemon *daemon);

/* *pid is 0 if the daemon turns out to be running, with no pid file. */
bool local_start(const struct local *local, const struct conf_daemon *daemon, GPid *pid,
                 char **why);

/* Stops all daemons of a kind at once, and waits. Goes by the pid files, and not by rfs.conf. */
bool local_stop(const struct local *local, enum daemon_kind kind, char **why);

/* Could a daemon listen on this port of the loopback address now? */
bool local_port_is_free(uint16_t port);

/* ---- layout.c ---- */

#define AS_BEFORE (-1)

/* What `rfs up` was asked for. A count may be AS_BEFORE. */
struct layout {
    int metaservers, witnesses, chunkservers, racks;
    char **changes; /* "KEY=VALUE" or "DAEMON.KEY=VALUE"; or NULL */
};

/* Makes or extends rfs.conf and the keys, and sets local->conf. Writes nothing that is wrong.
 * Sets *more_copies if `copies` grew with the number of chunkservers. */
bool layout_apply(struct local *local, const struct layout *layout, bool *more_copies, char **why);

/* Replaces *text, that of rfs.conf, with one that has a change of that form. */
bool layout_change(const char *conf_path, char **text, const char *assignment, char **why);

/* ---- mounts.c ---- */

/* Mounts `path` (unless NULL), and again each earlier one whose client is gone. */
bool mounts_bring_up(const struct local *local, const char *path, char **why);

/* Unmounts and forgets them all. Fails at one that is in use. */
bool mounts_take_down(const struct local *local, char **why);

/* ---- programs.c ---- */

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

/* ---- retire.c ---- */

/* Takes the daemons of these names out of the list of founders and, with `sections`, out of the
 * file. Says in *changed whether there was anything to do. Errors are told as in host/setup.h. */
bool retire_from_conf(const struct setup *setup, const GPtrArray *names, bool sections,
                      bool *changed, char **why);
