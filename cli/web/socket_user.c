#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>

#include "cli/web/gate.h"
#include "client/io/descriptor.h"

union endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static void put_endpoint(const union endpoint *endpoint, __be16 *port, __be32 address[4])
{
    if (endpoint->any.sa_family == AF_INET) {
        *port = endpoint->v4.sin_port;
        address[0] = endpoint->v4.sin_addr.s_addr;
    } else {
        *port = endpoint->v6.sin6_port;
        memcpy(address, &endpoint->v6.sin6_addr, sizeof endpoint->v6.sin6_addr);
    }
}

static int ask_kernel(int netlink, const struct inet_diag_req_v2 *wanted, uid_t *out)
{
    struct {
        struct nlmsghdr head;
        struct inet_diag_req_v2 body;
    } request = {{sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST}, *wanted};
    struct {
        struct nlmsghdr head;
        struct inet_diag_msg body;
    } reply; /* the attributes that follow are cut off */
    if (send(netlink, &request, sizeof request, 0) < 0)
        return -errno;
    ssize_t size = recv(netlink, &reply, sizeof reply, MSG_DONTWAIT);
    if (size < 0)
        return -errno;
    /* With no such connection the kernel gives a listener on that port. And a socket that has been
     * closed has no inode, and passes for root's. */
    if (size != sizeof reply || reply.head.nlmsg_type != SOCK_DIAG_BY_FAMILY ||
        reply.body.idiag_state == TCP_LISTEN || !reply.body.idiag_inode)
        return -ENOENT;
    *out = reply.body.idiag_uid;
    return 0;
}

int socket_user(int connection, uid_t *out)
{
    union endpoint ours = {0}, theirs = {0};
    if (getsockname(connection, &ours.any, &(socklen_t){sizeof ours}) != 0 ||
        getpeername(connection, &theirs.any, &(socklen_t){sizeof theirs}) != 0)
        return -errno;
    struct inet_diag_req_v2 wanted = {
        .sdiag_family = (__u8)theirs.any.sa_family,
        .sdiag_protocol = IPPROTO_TCP,
        .idiag_states = ~0U,
        .id.idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE},
    };
    put_endpoint(&theirs, &wanted.id.idiag_sport, wanted.id.idiag_src);
    put_endpoint(&ours, &wanted.id.idiag_dport, wanted.id.idiag_dst);

    g_auto(descriptor) netlink = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    return netlink < 0 ? -errno : ask_kernel(netlink, &wanted, out);
}
