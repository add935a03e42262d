/*
 * rfs txn: runs a program in a transaction. The mount shows that under a hidden name, which is
 * bound over the mount point in a mount namespace of the program's own. It lasts while we keep it
 * open.
 */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sysexits.h>

#include "cli/files/inode.h"
#include "cli/trees/ask.h"
#include "cli/trees/review.h"

enum { EXIT_NOT_RUN = 126, EXIT_NOT_FOUND = 127, EXIT_BY_SIGNAL = 128 }; /* as a shell's */

static volatile sig_atomic_t child, signalled;

static void pass_on(int signal_number)
{
    signalled = signal_number;
    if (child > 0 && signal_number != SIGINT &&
        signal_number != SIGQUIT) /* a terminal's reach it */
        kill(child, signal_number);
}

static bool write_proc(const char *path, const char *text)
{
    g_auto(descriptor) fd = open(path, O_WRONLY | O_CLOEXEC);
    return fd >= 0 && write(fd, text, strlen(text)) >= 0;
}

/* An ordinary user needs a user namespace for that, in which it stays itself. Only the mount can
 * map all of its groups there. */
static bool leave_mount_namespace(int control)
{
    g_autofree char *users = g_strdup_printf("%u %u 1", geteuid(), geteuid());
    g_autofree char *groups = g_strdup_printf("%u %u 1", getegid(), getegid());
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__MAP_GROUPS);
    if (unshare(CLONE_NEWNS) == 0)
        return true;
    return unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0 &&
           write_proc("/proc/self/setgroups", "deny") && write_proc("/proc/self/uid_map", users) &&
           (control_call(control, &request, NULL) == 0 || write_proc("/proc/self/gid_map", groups));
}

static _Noreturn void run_child(int control, const char *top, const char *view, char **argv)
{
    g_autofree char *here = getcwd(NULL, 0);
    if (!leave_mount_namespace(control)) {
        cli_fail(
            "cannot make a private mount namespace: %s; this machine may not allow users their own",
            g_strerror(errno));
        _exit(EXIT_NOT_RUN);
    }
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) != 0 ||
        mount(view, top, NULL, MS_BIND, NULL) != 0 || !here || chdir(here) != 0) {
        ask_outcome("show the transaction at", top, -errno);
        _exit(EXIT_NOT_RUN);
    }
    execvp(argv[0], argv);
    int error = errno;
    ask_outcome("run", argv[0], -error);
    _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_NOT_RUN);
}

/* Returns the program's exit status. */
static int run_program(int control, const char *top, const char *view, char **argv)
{
    pid_t pid = fork();
    if (pid < 0)
        return cli_fail("cannot start a process: %s", g_strerror(errno));
    if (pid == 0)
        run_child(control, top, view, argv);
    child = pid;
    int status = 0;
    while (waitpid(pid, &status, 0) < 0 && errno == EINTR)
        ;
    child = 0;
    if (WIFSIGNALED(status) || signalled)
        return EXIT_BY_SIGNAL + (WIFSIGNALED(status) ? WTERMSIG(status) : signalled);
    return WEXITSTATUS(status);
}

static int commit(int control, bool *conflict)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__COMMIT);
    int error = control_call(control, &request, NULL);
    *conflict = error == -EAGAIN;
    if (!error || *conflict)
        return error ? EX_TEMPFAIL : EXIT_SUCCESS;
    if (error == -ETIMEDOUT || error == -EINTR || error == -ENOTCONN || error == -ECONNABORTED)
        return cli_fail(
            "the commit got no answer (%s): either all its changes have happened, or none",
            g_strerror(-error));
    return cli_fail("nothing was changed, since the commit failed: %s",
                    error == -E2BIG ? "the transaction is too large" : g_strerror(-error));
}

static int try_once(const char *top, char **argv, bool review, bool *conflict)
{
    *conflict = false;
    g_auto(descriptor) control = open(top, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__BEGIN);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = control < 0 ? -errno : control_call(control, &request, &reply);
    int status = ask_outcome("begin a transaction in", top, error);
    if (reply) {
        g_autofree char *name = text_of_field(reply->name);
        g_autofree char *view = g_build_filename(top, name, NULL);
        status = run_program(control, top, view, argv);
        if (status == EXIT_SUCCESS && review) {
            status = review_changes(control, top, &signalled);
            status = signalled ? EXIT_BY_SIGNAL + signalled : status;
        }
        if (status == EXIT_SUCCESS)
            status = commit(control, conflict);
    }
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    int own_count = 1;
    while (own_count < argc && strcmp(argv[own_count], "--") != 0)
        own_count++;
    char **program = own_count + 1 < argc ? argv + own_count + 1 : NULL;
    argv[own_count] = NULL;
    char *given = NULL;
    gint retries = 0;
    gboolean review = FALSE;
    const GOptionEntry entries[] = {
        {"mount", 0, 0, G_OPTION_ARG_FILENAME, &given,
         "The mount, if it is not the one that you are in", "PATH"},
        {"retries", 0, 0, G_OPTION_ARG_INT, &retries,
         "After a conflict, run the command again so often", "N"},
        {"review", 0, 0, G_OPTION_ARG_NONE, &review, "List the changes, and ask before the commit"},
        {NULL}};
    cli_parse(command, entries, &own_count, &argv);
    if (!program || own_count > 1 || retries < 0)
        return cli_misuse(command, "give the command after --");
    g_autofree char *top = mount_top_of(given ? given : ".");
    if (!top)
        return ask_outcome("find", given ? given : ".", -errno);
    const int signals[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};
    for (size_t i = 0; i < G_N_ELEMENTS(signals); i++)
        sigaction(signals[i], &(struct sigaction){.sa_handler = pass_on}, NULL);

    for (int tries = 0;; tries++) {
        bool conflict;
        int status = try_once(top, program, review, &conflict);
        if (conflict && tries >= retries)
            cli_fail(
                "conflict: something that the command saw has been changed meanwhile, so none of "
                "its own changes were made");
        if (!conflict || tries >= retries)
            return status;
        g_usleep(g_random_int_range(0, 10000 << MIN(tries, 6)));
    }
}

COMMAND(txn, .group = GROUP_TREES,
        .arguments = "[--mount PATH] [--retries N] [--review] -- COMMAND [ARGUMENT...]",
        .summary = "Run a command whose changes happen all at once, and only if it succeeds",
        .details =
            "The command sees the mount that it is started in at the same paths, with its own "
            "changes.\n"
            "Nobody else sees those before the commit. The exit status is the command's, or 75\n"
            "after a conflict, or 1 if the commit fails or you decline it.",
        .example = "rfs txn -- sh -c 'mv staging/* live/ && date >live/updated'", .run = run);
