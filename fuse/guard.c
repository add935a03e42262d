#include "fuse/guard.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

/* The machine's fusectl if it is mounted, or else one that nobody sees. */
static int open_abort_file(dev_t device)
{
    g_autofree char *name = g_strdup_printf("%u/abort", minor(device));
    g_autofree char *path = g_strconcat("/sys/fs/fuse/connections/", name, NULL);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0)
        return fd;

    int context = fsopen("fusectl", FSOPEN_CLOEXEC);
    if (context < 0)
        return -errno;
    int root = fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0
                   ? fsmount(context, FSMOUNT_CLOEXEC, 0)
                   : -1;
    fd = root < 0 ? -1 : openat(root, name, O_WRONLY | O_CLOEXEC);
    int result = fd < 0 ? -errno : fd;
    if (root >= 0)
        close(root);
    close(context);
    return result;
}

/* The child of a process with threads, so it makes only system calls. The signal comes when the
 * daemon's main thread ends, whatever its others do. */
static _Noreturn void stand_guard(pid_t daemon, int abort_fd)
{
    sigset_t signals;
    sigfillset(&signals);
    sigprocmask(SIG_SETMASK, &signals, NULL);
    dup2(abort_fd, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    setsid();
    G_GNUC_UNUSED int moved = chdir("/");
    prctl(PR_SET_NAME, "rfs-guard");
    prctl(PR_SET_PDEATHSIG, SIGRTMIN);

    sigemptyset(&signals);
    sigaddset(&signals, SIGRTMIN);
    while (getppid() == daemon && sigwaitinfo(&signals, NULL) < 0)
        ;
    _exit(write(STDIN_FILENO, "1", 1) != 1);
}

pid_t guard_start(dev_t device)
{
    int abort_fd = open_abort_file(device);
    if (abort_fd < 0)
        return abort_fd;
    pid_t daemon = getpid(), guard = _Fork();
    if (guard == 0)
        stand_guard(daemon, abort_fd);
    int result = guard < 0 ? -errno : guard;
    close(abort_fd);
    return result;
}

void guard_stop(pid_t guard)
{
    if (guard > 0 && kill(guard, SIGKILL) == 0)
        waitpid(guard, NULL, 0);
}
