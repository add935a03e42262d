#include "host/loop/loop.h"

#include <errno.h>
#include <glib.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/units.h"

#define EVENTS_MAX 64
/* epoll's clock stops while the machine is suspended, and the env's does not. */
#define SLEEP_MAX_NS SECONDS(10)

struct watch {
    loop_callback *call;
    void *context;
};

struct loop {
    int epoll_fd, signal_fd;
    GArray *watches; /* by descriptor */
    sigset_t signals;
    struct watch on_signal[NSIG];
};

struct loop *loop_create(void)
{
    struct loop *loop = g_new0(struct loop, 1);
    loop->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (loop->epoll_fd < 0)
        g_error("cannot make an epoll descriptor: %s", g_strerror(errno));
    loop->signal_fd = -1;
    loop->watches = g_array_new(FALSE, TRUE, sizeof(struct watch));
    sigemptyset(&loop->signals);
    return loop;
}

void loop_destroy(struct loop *loop)
{
    if (loop->signal_fd >= 0)
        close(loop->signal_fd);
    close(loop->epoll_fd);
    g_array_unref(loop->watches);
    g_free(loop);
}

void loop_watch(struct loop *loop, int fd, loop_callback *readable, void *context)
{
    struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};
    if (epoll_ctl(loop->epoll_fd, EPOLL_CTL_ADD, fd, &event) != 0)
        g_error("cannot watch descriptor %d: %s", fd, g_strerror(errno));
    if ((guint)fd >= loop->watches->len)
        g_array_set_size(loop->watches, fd + 1);
    g_array_index(loop->watches, struct watch, fd) = (struct watch){readable, context};
}

void loop_unwatch(struct loop *loop, int fd)
{
    if ((guint)fd >= loop->watches->len)
        return;
    epoll_ctl(loop->epoll_fd, EPOLL_CTL_DEL, fd, NULL);
    g_array_index(loop->watches, struct watch, fd) = (struct watch){0};
}

static void take_signals(void *context)
{
    struct loop *loop = context;
    struct signalfd_siginfo info;
    while (read(loop->signal_fd, &info, sizeof info) == sizeof info)
        loop->on_signal[info.ssi_signo].call(loop->on_signal[info.ssi_signo].context);
}

void loop_on_signal(struct loop *loop, int number, loop_callback *caught, void *context)
{
    loop->on_signal[number] = (struct watch){caught, context};
    sigaddset(&loop->signals, number);
    pthread_sigmask(SIG_BLOCK, &loop->signals, NULL);
    int fd = signalfd(loop->signal_fd, &loop->signals, SFD_CLOEXEC | SFD_NONBLOCK);
    if (fd < 0)
        g_error("cannot catch signal %d: %s", number, g_strerror(errno));
    if (loop->signal_fd < 0)
        loop_watch(loop, fd, take_signals, loop);
    loop->signal_fd = fd;
}

void loop_poll(struct loop *loop, uint64_t timeout_ns)
{
    struct epoll_event events[EVENTS_MAX];
    uint64_t timeout_ms = (MIN(timeout_ns, SLEEP_MAX_NS) + MILLISECONDS(1) - 1) / MILLISECONDS(1);
    int count = epoll_wait(loop->epoll_fd, events, EVENTS_MAX, (int)timeout_ms);
    /* A process that was stopped takes in what has arrived before any timer fires. */
    if (count < 0 && errno == EINTR)
        count = epoll_wait(loop->epoll_fd, events, EVENTS_MAX, 0);
    for (int i = 0; i < count; i++) {
        struct watch watch = g_array_index(loop->watches, struct watch, events[i].data.fd);
        if (watch.call)
            watch.call(watch.context);
    }
}
