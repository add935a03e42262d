#include "cli/cluster/local.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/pidfd.h>
#include <unistd.h>

#include "client/io/descriptor.h"
#include "host/files.h"

#define PORT_PATIENCE_US (2 * G_TIME_SPAN_SECOND)
#define STOP_PATIENCE_US (20 * G_TIME_SPAN_SECOND)

bool local_open(struct local *local, const char *folder, char **why)
{
    *local = (struct local){.lock = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
    char path[PATH_MAX];
    if (local->lock < 0 || flock(local->lock, LOCK_EX) != 0 || !realpath(folder, path))
        return explain(why, "cannot open %s: %s", folder, g_strerror(errno));
    local->folder = g_strdup(path);
    local->conf_path = g_build_filename(path, "rfs.conf", NULL);
    return true;
}

void local_close(struct local *local)
{
    descriptor_close(local->lock);
    conf_destroy(local->conf);
    g_free(local->folder);
    g_free(local->conf_path);
}

char *local_path(const struct local *local, const char *name, const char *file)
{
    return g_build_filename(local->folder, name, file, NULL);
}

GPtrArray *local_list(const struct local *local, const char *file)
{
    GPtrArray *names = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GDir) folder = g_dir_open(local->folder, 0, NULL);
    for (const char *name; folder && (name = g_dir_read_name(folder));) {
        /* Anything else may be a mount point, and looking into that could hang. */
        g_autofree char *path = local_path(local, name, file);
        bool is_ours = g_regex_match_simple("^(meta|witness|chunk|mount)-[0-9]+$", name, 0, 0) ||
                       (local->conf && conf_find_daemon(local->conf, name));
        if (is_ours && access(path, F_OK) == 0)
            g_ptr_array_add(names, g_strdup(name));
    }
    return names;
}

static struct process_mark mark_of(const struct local *local, enum daemon_kind kind,
                                   const char *name)
{
    const char *program = kind == DAEMON_METASERVER ? "rfs-metaserver" : "rfs-chunkserver";
    return (struct process_mark){program, local->conf_path, name};
}

bool local_runs(const struct local *local, const struct conf_daemon *daemon)
{
    g_autofree char *pid_file = local_path(local, daemon->node.name, "pid");
    struct process_mark mark = mark_of(local, daemon->kind, daemon->node.name);
    g_auto(descriptor) pidfd = process_open(pid_file, &mark);
    return pidfd >= 0;
}

bool local_port_is_free(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    g_auto(descriptor) fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    return bind(fd, (struct sockaddr *)&address, sizeof address) == 0;
}

static bool data_is_locked(const struct local *local, const struct conf_daemon *daemon)
{
    g_autofree char *path = setup_data_folder(local->conf_path, daemon);
    g_auto(descriptor) fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd >= 0 && flock(fd, LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK;
}

/* A daemon that was just killed holds its port and folder a moment longer than its pid counts. */
static void await_release(const struct local *local, const struct conf_daemon *daemon)
{
    gint64 deadline_us = g_get_monotonic_time() + PORT_PATIENCE_US;
    uint16_t port = 0;
    conf_parse_address(daemon->listen ?: daemon->node.address, NULL, &port);
    while ((!local_port_is_free(port) || data_is_locked(local, daemon)) &&
           g_get_monotonic_time() < deadline_us)
        g_usleep(20 * G_TIME_SPAN_MILLISECOND);
}

bool local_start(const struct local *local, const struct conf_daemon *daemon, GPid *pid, char **why)
{
    const char *name = daemon->node.name;
    *pid = 0;
    await_release(local, daemon);
    if (data_is_locked(local, daemon))
        return true;

    g_autofree char *folder = local_path(local, name, NULL);
    g_autofree char *log = local_path(local, name, "log");
    g_autofree char *pid_file = local_path(local, name, "pid");
    int error = files_make_folders(folder, 0755);
    if (error)
        return explain(why, "cannot make %s: %s", folder, g_strerror(-error));
    g_autofree char *program = program_find(mark_of(local, daemon->kind, name).program, why);
    if (!program || !program_start((const char *[]){program, "-c", local->conf_path, name, NULL},
                                   log, pid, why))
        return false;

    g_autofree char *text = g_strdup_printf("%d\n", *pid);
    if (files_replace(pid_file, text, 0644, why))
        return true;
    kill(*pid, SIGKILL); /* nothing could stop it later */
    return false;
}

static bool await_stop(int pidfd, gint64 deadline_us)
{
    if (process_await_end(pidfd, deadline_us))
        return true;
    pidfd_send_signal(pidfd, SIGKILL, NULL, 0);
    return process_await_end(pidfd, g_get_monotonic_time() + STOP_PATIENCE_US);
}

bool local_stop(const struct local *local, enum daemon_kind kind, char **why)
{
    g_autoptr(GPtrArray) names = local_list(local, "pid");
    g_autofree int *pidfds = g_new(int, names->len + 1);
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *pid_file = local_path(local, names->pdata[i], "pid");
        struct process_mark mark = mark_of(local, kind, names->pdata[i]);
        pidfds[i] = process_open(pid_file, &mark);
        if (pidfds[i] >= 0) {
            pidfd_send_signal(pidfds[i], SIGTERM, NULL, 0);
            pidfd_send_signal(pidfds[i], SIGCONT, NULL, 0);
        }
    }

    bool stopped = true;
    gint64 deadline_us = g_get_monotonic_time() + STOP_PATIENCE_US;
    for (guint i = 0; i < names->len; i++) {
        if (pidfds[i] < 0)
            continue;
        g_autofree char *pid_file = local_path(local, names->pdata[i], "pid");
        if (await_stop(pidfds[i], deadline_us))
            unlink(pid_file);
        else if (stopped)
            stopped = explain(why, "cannot stop %s: it is another user's, or its disk hangs",
                              (char *)names->pdata[i]);
        close(pidfds[i]);
    }
    return stopped;
}
