/* The daemons' poll() must say of an eventfd what the kernel would. */
#include <criterion/criterion.h>
#include <glib.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { RINGS = 100000 };

static bool is_ready(int fd)
{
    struct pollfd watched = {.fd = fd, .events = POLLIN, .revents = POLLERR};
    int count = poll(&watched, 1, 0);
    cr_assert_eq(watched.revents, count ? POLLIN : 0);
    return count;
}

static void ring(int fd, uint64_t value)
{
    if (write(fd, &value, sizeof value) != sizeof value)
        g_error("cannot write an eventfd");
}

static uint64_t take(int fd)
{
    uint64_t value;
    return read(fd, &value, sizeof value) == sizeof value ? value : 0;
}

Test(polls, an_eventfd_is_ready_from_a_write_until_it_is_read)
{
    int fd = eventfd(0, EFD_NONBLOCK);
    cr_assert_not(is_ready(fd));
    ring(fd, 1);
    ring(fd, 2);
    cr_assert(is_ready(fd));
    cr_assert_eq(take(fd), 3);
    cr_assert_not(is_ready(fd));
    cr_assert_eq(take(fd), 0);
    ring(fd, 1);
    cr_assert(is_ready(fd));
}

Test(polls, the_kernel_is_not_asked_about_one_that_is_empty)
{
    int fd = eventfd(0, EFD_NONBLOCK);
    ring(fd, 1);
    cr_assert_eq(take(fd), 1);
    cr_assert_eq(syscall(SYS_close, fd), 0); /* so that the kernel would say POLLNVAL */
    cr_assert_not(is_ready(fd));
}

Test(polls, one_that_is_written_in_another_way_is_left_to_the_kernel)
{
    cr_assert(is_ready(eventfd(1, 0)));
    int fd = eventfd(0, EFD_NONBLOCK);
    for (int i = 0; i < 2; i++) {
        cr_assert_eq(eventfd_write(fd, 1), 0);
        cr_assert(is_ready(fd));
        cr_assert_eq(take(fd), 1);
        cr_assert_not(is_ready(fd));
    }
}

Test(polls, a_descriptor_that_is_used_again_begins_afresh)
{
    int fd = eventfd(0, 0), ends[2];
    ring(fd, 1);
    cr_assert_eq(take(fd), 1);
    close(fd);
    cr_assert(pipe(ends) == 0 && ends[0] == fd);
    ring(ends[1], 1);
    cr_assert(is_ready(fd));
}

static void *keep_ringing(void *fd)
{
    for (int i = 0; i < RINGS; i++)
        ring(*(int *)fd, 1);
    return NULL;
}

Test(polls, no_write_of_another_thread_is_missed)
{
    int fd = eventfd(0, EFD_NONBLOCK);
    GThread *thread = g_thread_new("ringer", keep_ringing, &fd);
    for (uint64_t taken = 0; taken < RINGS;) {
        if (!is_ready(fd)) {
            cr_assert_eq(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, -1), 1);
            cr_assert(is_ready(fd));
        }
        uint64_t value = take(fd);
        cr_assert_gt(value, 0);
        taken += value;
    }
    g_thread_join(thread);
    cr_assert_not(is_ready(fd));
}
