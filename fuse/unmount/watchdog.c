/*
 * watchdog.c: a process, rfs-guard, that ends the kernel's connection when the daemon dies.
 *
 * The kernel does that by itself once /dev/fuse is closed. But a thread that has it drop a page or
 * a name waits, beyond any signal, for a lock that an unanswered call holds. That thread would keep
 * the device open, the call would never fail, and all that touches the mount would hang.
 */
#include <fcntl.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "client/io/descriptor.h"
#include "fuse/proc/process.h"
#include "fuse/unmount/unmount.h"

/* The machine's fusectl if it is mounted, or else one that nobody sees. */
static int open_abort_file(dev_t device)
{
    g_autofree char *name = g_strdup_printf("%u/abort", minor(device));
    g_autofree char *path = g_strconcat("/sys/fs/fuse/connections/", name, NULL);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0)
        return fd;

    g_auto(descriptor) context = fsopen("fusectl", FSOPEN_CLOEXEC);
    if (context < 0)
        return -errno;
    g_auto(descriptor) root = fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0
                                  ? fsmount(context, FSMOUNT_CLOEXEC, 0)
                                  : -1;
    return root < 0 ? -errno : result_of(openat(root, name, O_WRONLY | O_CLOEXEC));
}

/* The signal comes when the daemon's main thread ends, whatever its others do. */
static _Noreturn void watch_daemon(pid_t daemon)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGRTMIN);
    prctl(PR_SET_PDEATHSIG, SIGRTMIN);
    while (getppid() == daemon && sigwaitinfo(&signals, NULL) < 0)
        ;
    _exit(write(STDIN_FILENO, "1", 1) != 1);
}

pid_t watchdog_start(dev_t device)
{
    int abort_fd = open_abort_file(device);
    if (abort_fd < 0)
        return abort_fd;
    pid_t daemon = getpid(), watchdog = process_start("rfs-guard", abort_fd);
    if (watchdog == 0)
        watch_daemon(daemon);
    return watchdog;
}
