/* net.h: the env's links over ZeroMQ, as base/env.h describes them. */
#pragma once

#include "host/net/channel.h"

/* Takes the fields before `zmq` from `parts`. Gives NULL, and sets errno, if ZeroMQ cannot start.
 * Its thread starts with the first link. */
struct net *net_create(const struct net *parts);
void net_destroy(struct net *net); /* after env_stop() */
/* Hands what has arrived to the env. Returns whether there was any, or may be more. Call it before
 * the loop sleeps too: the descriptor of a socket that was sent on may stay quiet. */
bool net_read(struct net *net);

/* ---- dialer.c: the links that this process dials ----
 * Each attempt has a socket of its own, which never reconnects: ZeroMQ would do that unseen, and
 * pass messages to and from a peer that has proved nothing. A link that is down is tried again
 * only while it is in use, so an idle one costs nothing. */

struct dialer *dialer_create(struct net *net);
void dialer_destroy(struct dialer *dialer);
link_id dialer_dial(struct dialer *dialer, const char *address, enum lane lane);
/* Gives NULL for a link that was not dialled here. */
struct dialed *dialer_find(struct dialer *dialer, link_id id);
void dialed_send(struct dialed *link, GBytes *head, GBytes *data);
enum link_state dialed_state(struct dialed *link, const char **why);

/* ---- listener.c: a daemon's port. Each connection that another dials to it is a link. ---- */

/* Sets net->listener, which takes links at `listen` for the server that others dial as `address`.
 * Gives 0 or a negative errno. */
int listener_open(struct net *net, const char *listen, const char *address);
void listener_destroy(struct listener *listener);
/* Drops the message if the link has closed. */
void listener_send(struct listener *listener, link_id link, GBytes *head, GBytes *data);
bool listener_has(const struct listener *listener, link_id link);
void listener_admit_keys(struct listener *listener, const uint64_t *ids, size_t count);
uint64_t listener_key(const struct listener *listener, link_id link);
