#include "host/net/net.h"

#include "host/net/dialer.h"
#include "host/net/listener.h"

#define SOCKETS_MAX 32768 /* a dialled link takes three */

struct net *net_create(const struct net_setup *setup)
{
    void *zmq = zmq_ctx_new();
    if (!zmq)
        return NULL;
    zmq_ctx_set(zmq, ZMQ_MAX_SOCKETS, SOCKETS_MAX);
    struct net *net = g_new(struct net, 1);
    *net = (struct net){.env = setup->env, .setup = *setup, .zmq = zmq};
    net->dialer = dialer_create(net);
    return net;
}

void net_destroy(struct net *net)
{
    g_clear_pointer(&net->listener, listener_destroy);
    dialer_destroy(net->dialer);
    while (zmq_ctx_term(net->zmq) != 0 && errno == EINTR)
        ;
    g_free(net);
}

int net_listen(struct net *net, const char *listen, const char *address)
{
    net->listener = listener_create(net);
    return listener_open(net->listener, listen, address);
}

bool net_read(struct net *net)
{
    bool any = false;
    for (guint left = net->unread.length; left && net->unread.head; left--)
        any |= channel_read(net->unread.head->data);
    return any || net->unread.head;
}

link_id net_dial(struct net *net, const char *address, enum lane lane)
{
    return dialer_dial(net->dialer, address, lane);
}

void net_send(struct net *net, link_id link, GBytes *head, GBytes *data)
{
    struct dialed *dialed = dialer_find(net->dialer, link);
    if (dialed)
        dialed_send(dialed, head, data);
    else if (net->listener)
        listener_send(net->listener, link, head, data);
}

enum link_state net_link_state(struct net *net, link_id link, const char **why)
{
    struct dialed *dialed = dialer_find(net->dialer, link);
    if (dialed)
        return dialed_state(dialed, why);
    bool open = net->listener && listener_has(net->listener, link);
    if (why)
        *why = open ? "connected" : "the connection was closed";
    return open ? LINK_UP : LINK_REFUSED;
}

void net_admit_keys(struct net *net, const uint64_t *ids, size_t count)
{
    if (net->listener)
        listener_admit_keys(net->listener, ids, count);
}

uint64_t net_link_key(struct net *net, link_id link)
{
    return listener_key(net->listener, link);
}
