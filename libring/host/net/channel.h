/*
 * channel.h: a ZeroMQ socket on the loop.
 *
 * A socket's descriptor tells only of changes, and any call on the socket may use one up. So a
 * channel counts as unread after every send too, and stays so until a read finds it empty.
 */
#pragma once
#include <czmq.h>
#include <stdatomic.h>

#include "base/config/conf.h"
#include "base/fiber.h"
#include "base/log.h"
#include "host/loop/loop.h"
#include "host/net/keys.h"

/* A caller names its connection with this many random bytes, so that no other can pose as it. */
#define ROUTE_BYTES 16

/* How long a process that ends waits for its last messages to leave. */
#define LINGER_MS 200

#define FRAMES_MAX 8

/* What the channels of a process share. What it points to must outlive it. */
struct net {
    struct env *env;
    struct loop *loop;
    struct workers *workers;
    const struct keys *keys;
    uint64_t cluster_id;
    enum encryption encryption;

    void *zmq;
    GQueue unread; /* the channels that may have messages */
    link_id last_link;
    struct dialer *dialer;
    struct listener *listener; /* NULL for a client */
};

struct frames {
    size_t count; /* may be above FRAMES_MAX; the rest were dropped */
    zmq_msg_t parts[FRAMES_MAX];
};

struct span frame_span(struct frames *frames, size_t index);

/* Gives a frame's bytes, which nobody else has. */
GBytes *frame_take(struct frames *frames, size_t index);

/* Takes one message. It must not close its own channel. */
typedef void channel_reader(void *context, struct frames *frames);

struct channel {
    void *socket; /* NULL while it is closed */
    struct net *net;
    int fd;
    channel_reader *reader;
    void *context;
    GList in_unread; /* its `data` is set while it is in net->unread */
};

/* Returns 0 or a negative errno. */
int channel_open(struct channel *channel, struct net *net, int type, channel_reader *reader,
                 void *context);

/* Opens `monitor` to take the `events` of another channel; see monitor_event(). */
int channel_monitor(struct channel *monitor, struct channel *watched, int events,
                    channel_reader *reader, void *context);
int monitor_event(struct frames *frames, uint32_t *value);

/* Sets the limits and timeouts of a socket that speaks TCP. */
void channel_tune(struct channel *channel);

/* Close a monitor after the channel that it watches. One that is closed already is left alone. */
void channel_clear(struct channel *channel);

/* Reads a bounded number of messages. Returns whether there were any. */
bool channel_read(struct channel *channel);

/* Counts the bytes that ZeroMQ holds for one peer, since its own limits count messages. It is
 * an atomic GRcBox, because ZeroMQ's thread releases it too. */
struct backlog {
    atomic_size_t bytes;
    size_t uncounted_bytes; /* of the copies since the last frame that was not copied */
};

struct outgoing {
    struct span route; /* for a ROUTER, and else empty */
    GBytes *head, *data;
};

/* Sends, or drops the message and gives -ENOBUFS, -EMSGSIZE or -EHOSTUNREACH. */
int channel_send(struct channel *channel, struct backlog *backlog, const struct outgoing *message);

/* Its two halves: the check of the limits, and the sending. */
int channel_admit(struct channel *channel, const struct backlog *backlog, GBytes *head,
                  GBytes *data);
int channel_put(struct channel *channel, struct backlog *backlog, const struct outgoing *message);

/* Hands the frames from `first` on to the logic, as a head and its data. */
void channel_deliver(struct net *net, link_id link, enum role role, struct frames *frames,
                     size_t first);

/* Is a connection to this address encrypted? Both ends go by its text, so that they agree. */
bool channel_is_encrypted(const struct net *net, const char *address);

/* Gives "tcp://..." for a numeric host, and sets the socket's family. The caller frees it. */
char *channel_endpoint(struct channel *channel, const char *numeric_host, uint16_t port);
