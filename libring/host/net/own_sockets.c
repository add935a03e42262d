/*
 * The daemons link these three calls in place of glibc's, as they do getpid(), so that intake.h
 * hears what ZeroMQ's thread does with the connections to their port. ZeroMQ has no hook for that.
 */
#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "host/net/intake.h"

/* The thread that accepts a connection also reads and closes it. */
static _Thread_local bool is_zeromqs_thread;

static bool is_watched(int listening_fd)
{
    struct sockaddr_in6 own = {0}; /* an IPv4 address has its port in the same place */
    socklen_t size = sizeof own;
    return getsockname(listening_fd, (struct sockaddr *)&own, &size) == 0 &&
           (own.sin6_family == AF_INET || own.sin6_family == AF_INET6) &&
           intake_watches(ntohs(own.sin6_port));
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

int accept4(int listening_fd, __SOCKADDR_ARG peer, socklen_t *size, int flags)
{
    int fd = (int)syscall(SYS_accept4, listening_fd, peer.__sockaddr__, size, flags);
    if (fd < 0 || !is_watched(listening_fd))
        return fd;
    is_zeromqs_thread = true;
    if (intake_accepted(fd))
        return fd;
    close(fd);
    errno = ECONNABORTED;
    return -1;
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
