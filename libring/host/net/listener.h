/* listener.h: a daemon's port, and the links that others dial to it. Each connection is a link. */
#pragma once
#include "host/net/channel.h"

struct listener *listener_create(struct net *net);
void listener_destroy(struct listener *listener);

/* As net_listen(). */
int listener_open(struct listener *listener, const char *listen, const char *address);

/* Drops the message if the link has closed. */
void listener_send(struct listener *listener, link_id link, GBytes *head, GBytes *data);

bool listener_has(const struct listener *listener, link_id link);

/* The env's admit_keys and link_key. */
void listener_admit_keys(struct listener *listener, const uint64_t *ids, size_t count);
uint64_t listener_key(const struct listener *listener, link_id link);
