/* net.h: the env's links, over ZeroMQ. The calls on links are those of base/env.h. */
#pragma once
#include "base/config/conf.h"
#include "host/loop/workers.h"
#include "host/net/keys.h"

struct net;

/* What it points to must outlive the net. */
struct net_setup {
    struct env *env;
    struct loop *loop;
    struct workers *workers;
    const struct keys *keys;
    uint64_t cluster_id;
    enum encryption encryption;
};

/* Gives NULL, and sets errno, if ZeroMQ cannot start. Its thread starts with the first link. */
struct net *net_create(const struct net_setup *setup);
void net_destroy(struct net *net); /* after env_stop() */

/* Takes links at `listen`, for the server that others dial as `address`. Gives 0 or -errno. */
int net_listen(struct net *net, const char *listen, const char *address);

/* Hands what has arrived to the env. Returns whether there was any, or may be more. Call it before
 * the loop sleeps too: the descriptor of a socket that was sent on may stay quiet. */
bool net_read(struct net *net);

link_id net_dial(struct net *net, const char *address, enum lane lane);
void net_send(struct net *net, link_id link, GBytes *head, GBytes *data);
enum link_state net_link_state(struct net *net, link_id link, const char **why);
void net_admit_keys(struct net *net, const uint64_t *ids, size_t count);
uint64_t net_link_key(struct net *net, link_id link);
