/*
 * host.h: the real env: an event loop on the calling thread, ZeroMQ, LevelDB, files and clocks.
 *
 * A program loads its setup, creates a host, creates its logic on the host's env, and runs:
 *
 *     struct host *host = host_create(setup, &why);
 *     struct logic *logic = logic_create(host_env(host), setup->config);
 *     host_on_signal(host, SIGTERM, on_term, logic);
 *     host_run(host);
 *     logic_destroy(logic);
 *     host_destroy(host);
 *
 * Log lines go to standard error. A host does not survive fork(), so fork first. Everything here
 * is for the loop's thread alone.
 */
#pragma once
#include "host/setup.h"

struct host;
typedef void host_callback(void *context);

/*
 * A daemon's host listens, and makes and locks its data folder; a client's has no files or store.
 * `setup` must outlive it. On failure nothing is touched, and *why is set as in setup.h.
 */
struct host *host_create(const struct setup *setup, char **why);
void host_destroy(struct host *host);

struct env *host_env(struct host *host);

/* Runs until host_quit(), and then stops the env: on return no fiber is left. */
void host_run(struct host *host);
void host_quit(struct host *host);

/* Calls back, outside any fiber, at each turn of the loop while `fd` is readable or has failed.
 * The fibers that the callback starts or wakes run before the loop sleeps again. */
void host_watch(struct host *host, int fd, host_callback *readable, void *context);
void host_unwatch(struct host *host, int fd);

/* Blocks the signal, and calls back on the loop, outside any fiber. Call it before host_run(), and
 * before making threads. SIGPIPE is always ignored. */
void host_on_signal(struct host *host, int number, host_callback *caught, void *context);

/*
 * Runs `work` on another thread, and waits, in a fiber, until it has returned, even if the env
 * stops meanwhile. Returns its result, or -ECANCELED if the env was already stopping. Work of one
 * `pool` (any name) shares a few threads, and never holds up that of another.
 */
typedef int64_t host_work(void *argument);
int64_t host_offload(struct host *host, const char *pool, host_work *work, void *argument);

/* Sends later log lines to syslog, for a program that has left its terminal. */
void host_log_to_syslog(struct host *host, const char *program);

/* Drops log lines below this level, for a command whose output is its own. */
void host_log_from(struct host *host, enum log_level level);
