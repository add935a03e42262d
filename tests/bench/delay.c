/*
 * rfs-delay DEVICE MICROSECONDS: gives each IP packet that is routed into a tun device back to the
 * kernel that much later. It stands in for netem, which not every kernel has. It neither drops nor
 * reorders, and limits no bandwidth; but it copies each packet twice, and needs a processor for it.
 */
#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#define READS_AT_ONCE 64

struct packet {
    gint64 due_us;
    size_t size;
    char bytes[];
};

static void take_in(int tun, GQueue *held, gint64 delay_us)
{
    static char bytes[1 << 16];
    ssize_t size;
    for (int i = 0; i < READS_AT_ONCE && (size = read(tun, bytes, sizeof bytes)) > 0; i++) {
        struct packet *packet = g_malloc(sizeof *packet + size);
        *packet = (struct packet){g_get_monotonic_time() + delay_us, size};
        memcpy(packet->bytes, bytes, size);
        g_queue_push_tail(held, packet);
    }
}

/* Returns the microseconds until the next is due, or -1 if none is held. */
static gint64 give_back(int tun, GQueue *held)
{
    for (struct packet *packet; (packet = g_queue_peek_head(held));) {
        gint64 left_us = packet->due_us - g_get_monotonic_time();
        if (left_us > 0)
            return left_us;
        if (write(tun, packet->bytes, packet->size) < 0)
            perror("rfs-delay: lost a packet");
        g_free(g_queue_pop_head(held));
    }
    return -1;
}

int main(int argc, char **argv)
{
    gint64 delay_us;
    if (argc != 3 || !g_ascii_string_to_signed(argv[2], 10, 0, 999999, &delay_us, NULL)) {
        fputs("usage: rfs-delay DEVICE MICROSECONDS\n", stderr);
        return 2;
    }
    struct ifreq device = {.ifr_flags = IFF_TUN | IFF_NO_PI};
    g_strlcpy(device.ifr_name, argv[1], sizeof device.ifr_name);
    int tun = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (tun < 0 || ioctl(tun, TUNSETIFF, &device) != 0) {
        perror("rfs-delay: cannot open the device");
        return 1;
    }
    prctl(PR_SET_TIMERSLACK, 1000);

    GQueue held = G_QUEUE_INIT;
    for (;;) {
        gint64 left_us = give_back(tun, &held);
        struct timespec left = {.tv_nsec = left_us * 1000};
        if (ppoll(&(struct pollfd){tun, POLLIN}, 1, left_us < 0 ? NULL : &left, NULL) > 0)
            take_in(tun, &held, delay_us);
    }
}
