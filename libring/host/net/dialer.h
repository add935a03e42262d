/*
 * dialer.h: the links that this process dials.
 *
 * Each attempt has a socket of its own, which never reconnects: ZeroMQ would do that unseen, and
 * pass messages to and from a peer that has proved nothing. A link that is down is tried again
 * only while it is in use, so an idle one costs nothing.
 */
#pragma once
#include "host/net/channel.h"

struct dialer *dialer_create(struct net *net);
void dialer_destroy(struct dialer *dialer);

link_id dialer_dial(struct dialer *dialer, const char *address, enum lane lane);

/* Gives NULL for a link that was not dialled here. */
struct dialed *dialer_find(struct dialer *dialer, link_id id);

void dialed_send(struct dialed *link, GBytes *head, GBytes *data);
enum link_state dialed_state(struct dialed *link, const char **why);
