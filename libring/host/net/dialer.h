/*
 * dialer.h: the links that this process dials.
 *
 * Each attempt has a socket of its own, which never reconnects: ZeroMQ would do that unseen, and
 * pass messages to and from a peer that has proved nothing. A link that is down is tried again
 * only while it is in use, so an idle one costs nothing.
 */
#pragma once
#include "host/parts.h"

/* A caller names its connection with this many random bytes, so that no other can pose as it. */
#define ROUTE_BYTES 16

/* How long a process that ends waits for its last messages to leave. */
#define LINGER_MS 200

struct dialer *dialer_create(struct host *host);
void dialer_destroy(struct dialer *dialer);

link_id dialer_dial(struct dialer *dialer, const char *address, enum lane lane);

/* Gives NULL for a link that was not dialled here. */
struct dialed *dialer_find(struct dialer *dialer, link_id id);

void dialed_send(struct dialed *link, GBytes *head, GBytes *data);
enum link_state dialed_state(struct dialed *link, const char **why);
