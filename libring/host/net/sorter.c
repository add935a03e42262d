#include "host/net/sorter.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/syscall.h>

#include "host/net/express.h"

static atomic_int read_end = -1, write_end = -1;

int sorter_open(void)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return -errno;
    write_end = ends[1];
    read_end = ends[0];
    return ends[0];
}

void sorter_close(void)
{
    if (write_end >= 0)
        close(write_end);
    read_end = write_end = -1;
}

void sorter_prepare_port(int listening_fd)
{
    if (write_end >= 0)
        setsockopt(listening_fd, IPPROTO_TCP, TCP_DEFER_ACCEPT, &(int){1}, sizeof(int));
}

bool sorter_divert(int fd)
{
    /* The signature of ZMTP (RFC 23), which a peer sends without waiting for the other's. */
    static const uint8_t wanted[] = {0xff, 0, 0, 0, 0, 0, 0, 0, EXPRESS_ROUTE_BYTES + 1, 0x7f};
    uint8_t first[sizeof wanted];
    /* Not recv(), which would count the bytes twice. */
    return write_end >= 0 &&
           syscall(SYS_recvfrom, fd, first, sizeof first, MSG_PEEK | MSG_DONTWAIT, NULL, NULL) ==
               sizeof first &&
           memcmp(first, wanted, sizeof first) == 0 &&
           write(write_end, &fd, sizeof fd) == sizeof fd;
}

int sorter_accept(int listening_fd)
{
    int fd;
    if (listening_fd == read_end && read(listening_fd, &fd, sizeof fd) == sizeof fd)
        return fd;
    errno = listening_fd == read_end ? EAGAIN : ENOTSOCK;
    return -1;
}
