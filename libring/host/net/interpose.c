/*
 * interpose.c: all the calls that the daemons link in place of glibc's, for ZeroMQ's sake. A
 * library must not link them: they are its program's.
 */
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/sanitizer.h"
#include "host/net/intake.h"
#include "host/net/sorter.h"

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

/*
 * ZeroMQ's threads wake each other through eventfds, and for each message poll those four times in
 * vain. Counting what is written and read shows that one is empty without asking the kernel. The
 * kernel is asked about one that is only written in another way, as by eventfd_write(). None may be
 * written in both ways, or closed other than by close().
 */

#define BELLS_MAX 4096

struct bell {
    atomic_bool is_open;
    _Atomic uint64_t written, taken; /* sums of values */
};

static struct bell bells[BELLS_MAX]; /* by descriptor */

#if WITH_ASAN
#define REPLACED(name) __asm__("__interceptor_" #name)
#else
#define REPLACED(name) __asm__("__" #name)
#endif
ssize_t replaced_read(int fd, void *to, size_t size) REPLACED(read);
ssize_t replaced_write(int fd, const void *from, size_t size) REPLACED(write);
int replaced_poll(struct pollfd *watched, nfds_t count, int timeout_ms) REPLACED(poll);

static struct bell *bell_at(int fd)
{
    return fd >= 0 && fd < BELLS_MAX && bells[fd].is_open ? &bells[fd] : NULL;
}

static void forget_bell(int fd)
{
    if (bell_at(fd))
        bells[fd].is_open = false;
}

static uint64_t value_in(const void *bytes)
{
    uint64_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

int eventfd(unsigned value, int flags)
{
    int fd = (int)syscall(SYS_eventfd2, value, flags);
    if (fd >= 0 && fd < BELLS_MAX) {
        bells[fd].written = bells[fd].taken = 0;
        bells[fd].is_open = value == 0;
    }
    return fd;
}

ssize_t write(int fd, const void *from, size_t size)
{
    struct bell *bell = bell_at(fd);
    if (bell && size >= sizeof(uint64_t))
        bell->written += value_in(from); /* first, since the reader may wake before we return */
    return replaced_write(fd, from, size);
}

ssize_t read(int fd, void *to, size_t size)
{
    ssize_t got = replaced_read(fd, to, size);
    struct bell *bell = got == sizeof(uint64_t) ? bell_at(fd) : NULL;
    if (bell)
        bell->taken += value_in(to);
    return got;
}

/* Under another name, since glibc declares that poll() only writes to its array. */
int counted_poll(struct pollfd *watched, nfds_t count, int timeout_ms) __asm__("poll");

int counted_poll(struct pollfd *watched, nfds_t count, int timeout_ms)
{
    bool is_glance = count == 1 && timeout_ms == 0 && watched->events == POLLIN;
    struct bell *bell = is_glance ? bell_at(watched->fd) : NULL;
    uint64_t taken = bell ? bell->taken : 0;
    if (!taken || bell->written != taken)
        return replaced_poll(watched, count, timeout_ms);
    watched->revents = 0;
    return 0;
}

/*
 * accept4, connect, recv and close tell intake.h what ZeroMQ's thread does with its connections,
 * since ZeroMQ has no hook for that. intake_prove() finds out at each start whether they still do.
 * accept4 also takes each connection to the listener that it is meant for; see sorter.h.
 */

/* The thread that accepts or dials a connection also reads and closes it. */
static _Thread_local bool is_zeromqs_thread;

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
    forget_bell(fd);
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

static void begin_child(void)
{
    learn_own_pid();
    for (int fd = 0; fd < BELLS_MAX; fd++)
        forget_bell(fd); /* its parent's writes are not counted here */
}

__attribute__((constructor)) static void watch_forks(void)
{
    if (pthread_atfork(NULL, NULL, begin_child) == 0)
        learn_own_pid();
}

pid_t getpid(void)
{
    return own_pid ? own_pid : (pid_t)syscall(SYS_getpid);
}
