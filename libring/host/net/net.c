#include "host/net/net.h"

#include "host/net/sorter.h"

#define SOCKETS_MAX 32768 /* a dialled link takes three */

struct net *net_create(const struct net *parts)
{
    void *zmq = zmq_ctx_new();
    if (!zmq)
        return NULL;
    zmq_ctx_set(zmq, ZMQ_MAX_SOCKETS, SOCKETS_MAX);
    struct net *net = g_memdup2(parts, sizeof *parts);
    net->zmq = zmq;
    net->dialer = dialer_create(net);
    return net;
}

void net_destroy(struct net *net)
{
    bool listened = net->listener;
    g_clear_pointer(&net->listener, listener_destroy);
    dialer_destroy(net->dialer);
    while (zmq_ctx_term(net->zmq) != 0 && errno == EINTR)
        ;
    if (listened)
        sorter_close();
    g_free(net);
}

bool net_read(struct net *net)
{
    bool any = false;
    for (guint left = net->unread.length; left && net->unread.head; left--)
        any |= channel_read(net->unread.head->data);
    return any || net->unread.head;
}
