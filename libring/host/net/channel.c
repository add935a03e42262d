#include "host/net/channel.h"

#include "format/limits.h"

#define READS_PER_TURN 256
#define SEND_QUEUE_MESSAGES 32768
#define RECEIVE_QUEUE_MESSAGES 512
#define BACKLOG_BYTES_MAX (128 * MIB)
#define COPY_BYTES_MAX 1024 /* a frame up to this size is copied, and counted with a later one */
#define UNCOUNTED_BYTES_MAX (16 * KIB)
#define FRAME_OVERHEAD_BYTES 128
#define ENCRYPTION_OVERHEAD_BYTES 64 /* that the frame limit must allow for */
#define UNACKNOWLEDGED_MS 5000       /* then a connection is given up, rather than backing off */
#define KEEPALIVE_SECONDS 10

/* Bytes that ZeroMQ sends without copying them. */
struct held_frame {
    GBytes *bytes;
    size_t counted_bytes;
    struct backlog *backlog;
};

struct span frame_span(struct frames *frames, size_t index)
{
    if (index >= MIN(frames->count, FRAMES_MAX))
        return span_of(NULL, 0);
    return span_of(zmq_msg_data(&frames->parts[index]), zmq_msg_size(&frames->parts[index]));
}

/* ---- Opening and closing ---- */

static void mark_unread(void *argument)
{
    struct channel *channel = argument;
    if (!channel->in_unread.data) {
        channel->in_unread.data = channel;
        g_queue_push_tail_link(&channel->net->unread, &channel->in_unread);
    }
}

static void mark_read(struct channel *channel)
{
    if (channel->in_unread.data) {
        g_queue_unlink(&channel->net->unread, &channel->in_unread);
        channel->in_unread.data = NULL;
    }
}

int channel_open(struct channel *channel, struct net *net, int type, channel_reader *reader,
                 void *context)
{
    void *socket = zmq_socket(net->zmq, type);
    if (!socket)
        return -errno;
    *channel = (struct channel){
        .socket = socket,
        .net = net,
        .fd = zsock_fd(socket),
        .reader = reader,
        .context = context,
    };
    zsock_set_linger(socket, 0);
    zsock_set_sndtimeo(socket, 0);
    loop_watch(net->loop, channel->fd, mark_unread, channel);
    mark_unread(channel);
    return 0;
}

int channel_monitor(struct channel *monitor, struct channel *watched, int events,
                    channel_reader *reader, void *context)
{
    struct net *net = watched->net;
    g_autofree char *endpoint = g_strdup_printf("inproc://monitor-%" PRIu64, ++net->last_link);
    int error = channel_open(monitor, net, ZMQ_PAIR, reader, context);
    if (error)
        return error;
    /* ZeroMQ's thread would block on a monitor that is full. */
    zsock_set_rcvhwm(monitor->socket, 0);
    if (zmq_socket_monitor(watched->socket, endpoint, events) != 0 ||
        zmq_connect(monitor->socket, endpoint) != 0)
        return -errno;
    return 0;
}

int monitor_event(struct frames *frames, uint32_t *value)
{
    struct span frame = frame_span(frames, 0);
    uint16_t event;
    g_assert(frame.size == sizeof event + sizeof *value);
    memcpy(&event, frame.data, sizeof event);
    memcpy(value, frame.data + sizeof event, sizeof *value);
    return event;
}

void channel_tune(struct channel *channel)
{
    void *socket = channel->socket;
    zsock_set_sndhwm(socket, SEND_QUEUE_MESSAGES);
    zsock_set_rcvhwm(socket, RECEIVE_QUEUE_MESSAGES);
    zsock_set_maxmsgsize(socket, MAX(HEAD_BYTES_MAX, DATA_BYTES_MAX) + ENCRYPTION_OVERHEAD_BYTES);
    zsock_set_tcp_maxrt(socket, UNACKNOWLEDGED_MS);
    zsock_set_tcp_keepalive(socket, 1);
    zsock_set_tcp_keepalive_idle(socket, KEEPALIVE_SECONDS);
    zsock_set_tcp_keepalive_intvl(socket, 1);
}

void channel_clear(struct channel *channel)
{
    if (!channel->socket)
        return;
    mark_read(channel);
    loop_unwatch(channel->net->loop, channel->fd);
    /* Or ZeroMQ's thread could block on an event for a monitor that has gone. */
    zmq_socket_monitor(channel->socket, NULL, 0);
    zmq_close(channel->socket);
    channel->socket = NULL;
}

bool channel_is_encrypted(const struct net *net, const char *address)
{
    enum encryption setting = net->encryption;
    return setting == ENCRYPTION_ALWAYS ||
           (setting == ENCRYPTION_AUTO && conf_host_kind(address) != HOST_LOOPBACK);
}

char *channel_endpoint(struct channel *channel, const char *numeric_host, uint16_t port)
{
    bool is_v6 = strchr(numeric_host, ':');
    zsock_set_ipv6(channel->socket, is_v6);
    return g_strdup_printf(is_v6 ? "tcp://[%s]:%u" : "tcp://%s:%u", numeric_host, port);
}

/* ---- Receiving ---- */

static bool receive_frame(struct channel *channel, zmq_msg_t *frame)
{
    zmq_msg_init(frame);
    while (zmq_msg_recv(frame, channel->socket, ZMQ_DONTWAIT) < 0) {
        if (errno != EINTR) {
            zmq_msg_close(frame);
            return false;
        }
    }
    return true;
}

static bool read_message(struct channel *channel)
{
    struct frames frames;
    bool more = true;
    for (frames.count = 0; more; frames.count++) {
        zmq_msg_t extra, *frame = frames.count < FRAMES_MAX ? &frames.parts[frames.count] : &extra;
        if (!receive_frame(channel, frame))
            break;
        more = zmq_msg_more(frame);
        if (frame == &extra)
            zmq_msg_close(frame);
    }
    if (!more)
        channel->reader(channel->context, &frames);
    for (size_t i = 0; i < MIN(frames.count, FRAMES_MAX); i++)
        zmq_msg_close(&frames.parts[i]);
    return frames.count > 0;
}

bool channel_read(struct channel *channel)
{
    size_t count = 0;
    while (count < READS_PER_TURN && read_message(channel))
        count++;
    mark_read(channel);
    if (count == READS_PER_TURN)
        mark_unread(channel);
    return count > 0;
}

static void free_frame(void *frame)
{
    zmq_msg_close(frame);
    g_free(frame);
}

/* A small frame is copied, since it shares a buffer with others, which it would keep alive. */
GBytes *frame_take(struct frames *frames, size_t index)
{
    struct span content = frame_span(frames, index);
    if (content.size <= 8 * KIB)
        return g_bytes_new(content.data, content.size);
    zmq_msg_t *kept = g_new(zmq_msg_t, 1);
    zmq_msg_init(kept);
    zmq_msg_move(kept, &frames->parts[index]);
    return g_bytes_new_with_free_func(zmq_msg_data(kept), content.size, free_frame, kept);
}

void channel_deliver(struct net *net, link_id link, enum role role, struct frames *frames,
                     size_t first)
{
    size_t count = frames->count - first;
    if (count < 1 || count > 2) {
        log_warning(net->env, "dropped a malformed message: it has %s frames",
                    count ? "too many" : "no");
        return;
    }
    g_autoptr(GBytes) head = frame_take(frames, first);
    g_autoptr(GBytes) data = count == 2 ? frame_take(frames, first + 1) : NULL;
    env_deliver(net->env, link, role, head, data);
}

/* ---- Sending ---- */

static void release_frame(void *data, void *hint)
{
    struct held_frame *held = hint;
    held->backlog->bytes -= held->counted_bytes;
    g_atomic_rc_box_release(held->backlog);
    g_bytes_unref(held->bytes);
    g_free(held);
}

static int send_copy(struct channel *channel, struct span content, int flags)
{
    while (zmq_send(channel->socket, content.data, content.size, flags | ZMQ_DONTWAIT) < 0)
        if (errno != EINTR)
            return -errno;
    return 0;
}

static int send_frame(struct channel *channel, struct backlog *backlog, GBytes *bytes, int flags)
{
    struct span content = span_of_bytes(bytes);
    backlog->uncounted_bytes += content.size + FRAME_OVERHEAD_BYTES;
    if (content.size <= COPY_BYTES_MAX && backlog->uncounted_bytes <= UNCOUNTED_BYTES_MAX)
        return send_copy(channel, content, flags);

    struct held_frame *held = g_new(struct held_frame, 1);
    *held = (struct held_frame){g_bytes_ref(bytes), backlog->uncounted_bytes,
                                g_atomic_rc_box_acquire(backlog)};
    backlog->bytes += held->counted_bytes;
    backlog->uncounted_bytes = 0;
    zmq_msg_t frame;
    if (zmq_msg_init_data(&frame, (void *)content.data, content.size, release_frame, held) != 0)
        g_error("no memory for a message");
    while (zmq_msg_send(&frame, channel->socket, flags | ZMQ_DONTWAIT) < 0) {
        int error = -errno;
        if (error != -EINTR) {
            zmq_msg_close(&frame);
            return error;
        }
    }
    return 0;
}

int channel_admit(struct channel *channel, const struct backlog *backlog, GBytes *head,
                  GBytes *data)
{
    if (g_bytes_get_size(head) > HEAD_BYTES_MAX || span_of_bytes(data).size > DATA_BYTES_MAX) {
        log_error(channel->net->env, "dropped a message that is too large to send");
        return -EMSGSIZE;
    }
    return backlog->bytes > BACKLOG_BYTES_MAX ? -ENOBUFS : 0;
}

int channel_put(struct channel *channel, struct backlog *backlog, const struct outgoing *message)
{
    mark_unread(channel);
    int error = message->route.size ? send_copy(channel, message->route, ZMQ_SNDMORE) : 0;
    if (!error)
        error = send_frame(channel, backlog, message->head, message->data ? ZMQ_SNDMORE : 0);
    if (!error && message->data)
        error = send_frame(channel, backlog, message->data, 0);
    return error == -EAGAIN ? -ENOBUFS : error;
}

int channel_send(struct channel *channel, struct backlog *backlog, const struct outgoing *message)
{
    return channel_admit(channel, backlog, message->head, message->data)
               ?: channel_put(channel, backlog, message);
}
