/*
 * express.h: one end of an *express connection*, which takes over from an encrypted one of the bulk
 * lane. CURVE is slow, and runs on ZeroMQ's one thread. So this connection does without it, and its
 * messages are encrypted by cipher.h instead, the large ones on worker threads. They keep their
 * order. The keys come from a secret that the server has sent under CURVE, for this one connection.
 */
#pragma once
#include "host/net/channel.h"

/* Its length is what tells the connection apart at the server's port; see sorter.h. */
#define EXPRESS_ROUTE_BYTES (ROUTE_BYTES + 1)

#define EXPRESS_COMPLAINT "a message was altered or replayed on its way"

/* Takes a message. `head` is NULL, once and last, for one that was forged, altered or replayed.
 * It may destroy the express. */
typedef void express_reader(void *context, GBytes *head, GBytes *data);

/* What it points to must outlive the express. */
struct express_end {
    struct channel *channel;
    struct backlog *backlog;
    bool is_server;
    express_reader *reader;
    void *context;
};

/* The name by which the caller opens the connection. It tells nothing of the keys. */
void express_route(const uint8_t secret[SECRET_BYTES], uint8_t route[EXPRESS_ROUTE_BYTES]);

/* Wipes the secret, since a second use would repeat nonces. */
struct express *express_create(const struct express_end *end, uint8_t secret[SECRET_BYTES]);
void express_destroy(struct express *express); /* drops what is under way */

/* As channel_send(), but a message may also be dropped later. */
int express_send(struct express *express, GBytes *head, GBytes *data);

/* Takes the frames from `first` on. A small message reaches the reader within this call, unless a
 * large one is before it. */
void express_receive(struct express *express, struct frames *frames, size_t first);
