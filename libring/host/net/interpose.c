/*
 * interpose.c: all the calls that the daemons link in place of glibc's, for ZeroMQ's sake. A
 * library must not link them: they are its program's.
 */
#include <errno.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "host/net/intake.h"
#include "host/net/sorter.h"

/*
 * accept4, connect, recv and close tell intake.h what ZeroMQ's thread does with its connections,
 * since ZeroMQ has no hook for that. intake_prove() finds out at each start whether they still do.
 * accept4 also takes each connection to the listener that it is meant for; see sorter.h.
 */

/* The thread that accepts or dials a connection also reads and closes it. */
static _Thread_local bool is_zeromqs_thread;

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

int accept4(int listening_fd, __SOCKADDR_ARG peer, socklen_t *size, int flags)
{
    int fd = (int)syscall(SYS_accept4, listening_fd, peer.__sockaddr__, size, flags);
    if (fd < 0 && errno == ENOTSOCK)
        return sorter_accept(listening_fd);
    if (fd < 0 || !intake_watches(listening_fd))
        return fd;
    is_zeromqs_thread = true;
    if (!intake_accepted(fd))
        close(fd);
    else if (!sorter_divert(fd))
        return fd;
    errno = ECONNABORTED;
    return -1;
}

/* The name tells ZeroMQ's thread from others that connect, as a resolver's plug-in may. */
int connect(int fd, __CONST_SOCKADDR_ARG peer, socklen_t size)
{
    char thread[16] = "";
    const struct sockaddr *address = peer.__sockaddr__;
    if (address && (address->sa_family == AF_INET || address->sa_family == AF_INET6) &&
        prctl(PR_GET_NAME, thread) == 0 && g_str_has_prefix(thread, "ZMQ")) {
        is_zeromqs_thread = true;
        intake_dialled(fd);
    }
    return (int)syscall(SYS_connect, fd, address, size);
}

ssize_t recv(int fd, void *to, size_t size, int flags)
{
    ssize_t got = syscall(SYS_recvfrom, fd, to, size, flags, NULL, NULL);
    if (got <= 0 || !is_zeromqs_thread || intake_received(fd, span_of(to, (size_t)got)))
        return got;
    errno = ECONNRESET;
    return -1;
}

int close(int fd)
{
    if (is_zeromqs_thread)
        intake_closing(fd);
    return (int)syscall(SYS_close, fd);
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

/*
 * ZeroMQ calls getpid() at every hand-off between threads, to notice a fork, and glibc asks the
 * kernel each time: a third of a busy daemon's system calls. Only speed depends on this one.
 */

static pid_t own_pid; /* 0 until the constructor has run */

static void learn_own_pid(void)
{
    own_pid = (pid_t)syscall(SYS_getpid);
}

__attribute__((constructor)) static void watch_forks(void)
{
    if (pthread_atfork(NULL, NULL, learn_own_pid) == 0)
        learn_own_pid();
}

pid_t getpid(void)
{
    return own_pid ? own_pid : (pid_t)syscall(SYS_getpid);
}
