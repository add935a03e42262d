/* programs.c: finds and starts the other RFS programs. Errors are told as in host/setup.h. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/pidfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/cluster/local.h"

char *program_find(const char *name, char **why)
{
    static const char *const places[] = {".", "../metaserver/daemon", "../chunkserver/daemon",
                                         "../fuse"};
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *folder = g_path_get_dirname(self ?: "/");
    for (size_t i = 0; i < G_N_ELEMENTS(places); i++) {
        g_autofree char *path = g_build_filename(folder, places[i], name, NULL);
        if (access(path, X_OK) == 0)
            return g_canonicalize_filename(path, NULL);
    }
    char *path = g_find_program_in_path(name);
    if (!path)
        explain(why, "cannot find %s, in %s or along $PATH", name, folder);
    return path;
}

static void unblock_signals(void *unused)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

static void detach(void *unused)
{
    unblock_signals(NULL);
    setsid();
}

bool program_start(const char *const *argv, const char *log, GPid *pid, char **why)
{
    int output = open(log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0640);
    if (output < 0)
        return explain(why, "cannot write %s: %s", log, g_strerror(errno));
    g_autoptr(GError) error = NULL;
    bool started = g_spawn_async_with_fds("/", (char **)argv, NULL, G_SPAWN_DO_NOT_REAP_CHILD,
                                          detach, NULL, pid, -1, output, output, &error);
    close(output);
    return started || explain(why, "%s", error->message);
}

bool program_run(const char *const *argv, char **why)
{
    g_autofree char *output = NULL, *errors = NULL;
    g_autoptr(GError) error = NULL;
    int status;
    if (!g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_SEARCH_PATH, unblock_signals, NULL,
                      &output, &errors, &status, &error))
        return explain(why, "%s", error->message);
    if (g_spawn_check_wait_status(status, &error))
        return true;
    g_autofree char *printed = g_strchomp(g_strconcat(output, errors, NULL));
    return explain(why, "%s", *printed ? printed : error->message);
}

static bool same_file(const char *a, const char *b)
{
    struct stat first, second;
    return stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

static bool bears_mark(int pid, const struct process_mark *mark)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/cmdline", pid);
    g_autofree char *cwd = g_strdup_printf("/proc/%d/cwd", pid);
    g_autofree char *words = NULL;
    gsize size;
    if (!g_file_get_contents(path, &words, &size, NULL))
        return false;

    bool has_program = false, has_conf = false, has_argument = false;
    const char *before = "";
    for (const char *word = words; word < words + size; before = word, word += strlen(word) + 1) {
        has_program |= g_str_has_suffix(word, mark->program);
        has_argument |= strcmp(word, mark->argument) == 0;
        if (strcmp(before, "-c") == 0) {
            g_autofree char *conf = g_build_filename(*word == '/' ? "/" : cwd, word, NULL);
            has_conf = same_file(conf, mark->conf);
        }
    }
    return has_program && has_conf && has_argument;
}

int process_open(const char *pid_file, const struct process_mark *mark)
{
    g_autofree char *text = NULL;
    guint64 pid;
    if (!g_file_get_contents(pid_file, &text, NULL, NULL) ||
        !g_ascii_string_to_unsigned(g_strstrip(text), 10, 1, G_MAXINT, &pid, NULL))
        return -1;
    int pidfd = pidfd_open((pid_t)pid, 0);
    if (pidfd < 0 || bears_mark((int)pid, mark))
        return pidfd;
    close(pidfd);
    return -1;
}

bool process_await_end(int pidfd, gint64 deadline_us)
{
    gint64 left_ms = MAX(deadline_us - g_get_monotonic_time(), 0) / 1000;
    return poll(&(struct pollfd){.fd = pidfd, .events = POLLIN}, 1, (int)left_ms) > 0;
}
