
#include <netdb.h>
#include <sodium.h>

#include "host/net/cipher.h"
#include "host/net/express.h"
#include "host/net/handshake.h"
#include "host/net/intake.h"
#include "host/net/net.h"

#define ATTEMPT_FIRST_NS SECONDS(2) /* for connecting; a peer that accepted gets more */
#define ATTEMPT_ACCEPTED_NS SECONDS(10)
#define EXPRESS_PATIENCE_NS SECONDS(2)
#define PAUSE_FIRST_NS MILLISECONDS(20)
#define PAUSE_LAST_NS MILLISECONDS(200)
#define PAUSE_LONG_NS SECONDS(1) /* after a denial, or for a name that does not resolve */
#define WAITING_BYTES_MAX (64 * MIB)
#define WAITING_MESSAGES_MAX 8192

#define MONITORED                                                                                  \
    (ZMQ_EVENT_CONNECTED | ZMQ_EVENT_CLOSED | ZMQ_EVENT_DISCONNECTED |                             \
     ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL |                         \
     ZMQ_EVENT_HANDSHAKE_FAILED_AUTH)

struct dialer {
    struct net *net;
    GHashTable *by_address[LANE_BULK + 1];
    GHashTable *by_id; /* owns the links */
};

/* One try at a connection, and then the connection. */
struct attempt {
    struct channel channel, monitor;
    struct handshake handshake;
    bool accepted; /* by the peer's kernel */
    bool framed;   /* ZeroMQ's own handshake is done */
    bool over;

    /* The express connection, which replaces the first if it comes up. */
    struct channel express_channel, express_monitor;
    struct express *express;
    bool express_up, express_failed;
};

struct dialed {
    link_id id;
    struct dialer *dialer;
    char *address;
    struct identity identity;
    enum link_state state;
    char why[320];
    bool complained; /* the log says that it is down */

    bool wanted;     /* it was used since the last attempt began */
    bool connecting; /* its fiber runs */
    struct waitq changed;
    uint64_t pause_ns, next_attempt_ns;
    unsigned failures; /* picks among a name's addresses */
    unsigned hang_ups; /* in a row, during ZeroMQ's handshake */

    struct attempt attempt;
    struct backlog *backlog;
    GArray *waiting; /* of struct outgoing, until the attempt ends */
    size_t waiting_bytes;
};

static void keep_connecting(void *argument);

static struct env *env_of(const struct dialed *link)
{
    return link->dialer->net->env;
}

static void want_connection(struct dialed *link)
{
    link->wanted = true;
    if (!link->connecting && !env_stopping(env_of(link))) {
        link->connecting = true;
        fiber_spawn(env_of(link), keep_connecting, link);
    }
}

static void clear_outgoing(void *element)
{
    struct outgoing *message = element;
    g_bytes_unref(message->head);
    g_clear_pointer(&message->data, g_bytes_unref);
}

static void drop_waiting(struct dialed *link)
{
    g_array_set_size(link->waiting, 0);
    link->waiting_bytes = 0;
}

static void transmit(struct dialed *link, const struct outgoing *message)
{
    struct attempt *attempt = &link->attempt;
    int error = attempt->express ? express_send(attempt->express, message->head, message->data)
                                 : channel_send(&attempt->channel, link->backlog, message);
    if (error == -ENOBUFS)
        log_debug(env_of(link), "dropped a message for %s, which takes no more", link->address);
}

/* ---- How an attempt ends ---- */

static void end_attempt(struct dialed *link, enum link_state state, const char *why)
{
    if (link->attempt.over)
        return;
    link->attempt.over = true;
    waitq_wake_all(&link->changed);

    bool was_up = link->state == LINK_UP;
    bool is_news = !link->complained || strcmp(link->why, why) != 0;
    link->state = state;
    g_strlcpy(link->why, why, sizeof link->why);
    if (was_up) {
        /* Ask again at once: a refusal then tells that the peer's process is gone. */
        want_connection(link);
        return;
    }
    if (is_news)
        log_warning(env_of(link), "cannot reach %s: %s", link->address, why);
    link->complained = true;
    link->failures++;
    drop_waiting(link);
}

static void come_up(struct dialed *link)
{
    if (link->complained)
        log_info(env_of(link), "reached %s", link->address);
    link->complained = false;
    link->state = LINK_UP;
    link->pause_ns = 0;
    g_strlcpy(link->why, "connected", sizeof link->why);
    for (guint i = 0; i < link->waiting->len; i++)
        transmit(link, &g_array_index(link->waiting, struct outgoing, i));
    drop_waiting(link);
    waitq_wake_all(&link->changed);
}

static void on_message(void *context, struct frames *frames)
{
    struct dialed *link = context;
    struct handshake *handshake = &link->attempt.handshake;
    if (handshake->stage == HANDSHAKE_DONE) {
        channel_deliver(link->dialer->net, link->id, ROLE_SERVER, frames, 0);
        return;
    }
    if (link->attempt.over)
        return;

    g_autoptr(GBytes) answer = handshake_take(handshake, &link->identity, frame_span(frames, 0));
    if (answer)
        transmit(link, &(struct outgoing){.head = answer});
    /* Without CURVE anybody on the way can add frames, so only who can bound them may leave it. */
    if (handshake->stage == HANDSHAKE_DONE &&
        !intake_follows(zmq_msg_get(&frames->parts[0], ZMQ_SRCFD)))
        handshake->has_express = false;
    if (handshake->stage == HANDSHAKE_DONE && handshake->has_express)
        waitq_wake_all(&link->changed);
    else if (handshake->stage == HANDSHAKE_DONE)
        come_up(link);
    else if (handshake->stage == HANDSHAKE_REFUSED)
        end_attempt(link, LINK_DENIED, handshake->why);
}

static void on_event(void *context, struct frames *frames)
{
    struct dialed *link = context;
    uint32_t value;
    switch (monitor_event(frames, &value)) {
    case ZMQ_EVENT_CONNECTED:
        link->attempt.accepted = true;
        break;
    case ZMQ_EVENT_HANDSHAKE_SUCCEEDED:
        link->attempt.framed = true;
        link->hang_ups = 0;
        break;
    case ZMQ_EVENT_HANDSHAKE_FAILED_AUTH:
        end_attempt(link, LINK_DENIED,
                    "the caller's key is not this cluster's, or has been revoked");
        break;
    case ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL:
        end_attempt(link, LINK_DENIED,
                    "it has another encryption setting than this side, or is no RFS server");
        break;
    case ZMQ_EVENT_CLOSED:
        link->hang_ups = 0;
        end_attempt(link, LINK_REFUSED, "the connection was refused, or there is no route");
        break;
    default:
        channel_read(&link->attempt.channel);
        if (link->attempt.framed)
            end_attempt(link, LINK_UNKNOWN, "the connection was lost");
        else if (!link->hang_ups++)
            end_attempt(link, LINK_REFUSED, "it hung up"); /* as a server does that is just dying */
        else
            end_attempt(link, LINK_DENIED,
                        "it keeps hanging up: it has another cluster's keys or another encryption "
                        "setting, or is no RFS server");
    }
}

static void on_express_frames(void *context, struct frames *frames)
{
    express_receive(((struct dialed *)context)->attempt.express, frames, 0);
}

static void lose_express(struct dialed *link, const char *why)
{
    link->attempt.express_failed = true;
    waitq_wake_all(&link->changed);
    if (link->state == LINK_UP)
        end_attempt(link, LINK_UNKNOWN, why);
}

/* The server's first message only says that it has taken the connection. */
static void on_express_message(void *context, GBytes *head, GBytes *data)
{
    struct dialed *link = context;
    if (!head) {
        log_warning(env_of(link), "cut off %s: " EXPRESS_COMPLAINT, link->address);
        lose_express(link, EXPRESS_COMPLAINT);
    } else if (link->attempt.express_up) {
        env_deliver(env_of(link), link->id, ROLE_SERVER, head, data);
    } else {
        link->attempt.express_up = true;
        waitq_wake_all(&link->changed);
    }
}

static void on_express_event(void *context, struct frames *frames)
{
    struct dialed *link = context;
    channel_read(&link->attempt.express_channel);
    lose_express(link, "the connection was lost");
}

/* ---- Attempts ---- */

struct lookup {
    char *name;
    unsigned turn;
    char numeric[NI_MAXHOST];
};

static int64_t do_lookup(void *argument)
{
    struct lookup *lookup = argument;
    struct addrinfo *found, hints = {.ai_socktype = SOCK_STREAM};
    int code = getaddrinfo(lookup->name, NULL, &hints, &found);
    if (code)
        return code;
    const struct addrinfo *chosen = found;
    unsigned count = 1;
    for (const struct addrinfo *each = found->ai_next; each; each = each->ai_next)
        count++;
    for (unsigned skip = lookup->turn % count; skip && chosen->ai_next; skip--)
        chosen = chosen->ai_next;
    code = getnameinfo(chosen->ai_addr, chosen->ai_addrlen, lookup->numeric, sizeof lookup->numeric,
                       NULL, 0, NI_NUMERICHOST);
    freeaddrinfo(found);
    return code;
}

/* Returns the numeric host; or ends the attempt, and returns NULL. Waits. */
static char *resolve(struct dialed *link, uint16_t *port)
{
    g_autofree char *name = NULL;
    if (conf_parse_address(link->address, &name, port) != 0) {
        end_attempt(link, LINK_UNKNOWN, "that is no HOST:PORT address");
        return NULL;
    }
    if (g_hostname_is_ip_address(name))
        return g_steal_pointer(&name);
    if (conf_host_kind(link->address) == HOST_LOOPBACK)
        return g_strdup("127.0.0.1");

    struct lookup lookup = {.name = name, .turn = link->failures};
    int64_t code =
        pool_run(workers_pool(link->dialer->net->workers, "resolver"), do_lookup, &lookup);
    if (!code)
        return g_strdup(lookup.numeric);
    if (!env_stopping(env_of(link))) {
        g_autofree char *why =
            g_strdup_printf("its name does not resolve: %s", gai_strerror((int)code));
        end_attempt(link, LINK_UNKNOWN, why);
    }
    return NULL;
}

static int connect_to(struct channel *channel, struct span route, const char *numeric_host,
                      uint16_t port)
{
    zmq_setsockopt(channel->socket, ZMQ_ROUTING_ID, route.data, route.size);
    zsock_set_reconnect_ivl(channel->socket, -1);
    channel_tune(channel);
    g_autofree char *endpoint = channel_endpoint(channel, numeric_host, port);
    return zmq_connect(channel->socket, endpoint) == 0 ? 0 : -errno;
}

static int open_connection(struct dialed *link, const char *numeric_host, uint16_t port)
{
    struct net *net = link->dialer->net;
    struct attempt *attempt = &link->attempt;
    int error = channel_open(&attempt->channel, net, ZMQ_DEALER, on_message, link);
    if (!error)
        error = channel_monitor(&attempt->monitor, &attempt->channel, MONITORED, on_event, link);
    if (error)
        return error;

    void *socket = attempt->channel.socket;
    uint8_t route[ROUTE_BYTES];
    randombytes_buf(route, sizeof route);
    route[0] |= 1; /* ZeroMQ keeps those that start with 0 for itself */
    if (channel_is_encrypted(net, link->address)) {
        struct key_pair pair;
        keys_caller_pair(net->keys, &pair);
        zsock_set_curve_serverkey_bin(socket, net->keys->server_public);
        zsock_set_curve_publickey_bin(socket, pair.public);
        zsock_set_curve_secretkey_bin(socket, pair.secret);
    }
    error = connect_to(&attempt->channel, span_of(route, sizeof route), numeric_host, port);
    if (error)
        return error;

    g_autoptr(GBytes) hello = handshake_start(&attempt->handshake, &link->identity, link->address);
    transmit(link, &(struct outgoing){.head = hello});
    return 0;
}

static int open_express(struct dialed *link, const char *numeric_host, uint16_t port)
{
    struct attempt *attempt = &link->attempt;
    struct channel *channel = &attempt->express_channel;
    int error = channel_open(channel, link->dialer->net, ZMQ_DEALER, on_express_frames, link);
    if (!error)
        error = channel_monitor(&attempt->express_monitor, channel,
                                ZMQ_EVENT_CLOSED | ZMQ_EVENT_DISCONNECTED, on_express_event, link);
    uint8_t route[EXPRESS_ROUTE_BYTES];
    express_route(attempt->handshake.express_secret, route);
    if (!error)
        error = connect_to(channel, span_of(route, sizeof route), numeric_host, port);
    if (error)
        return error;
    attempt->express = express_create(
        &(struct express_end){channel, link->backlog, false, on_express_message, link},
        attempt->handshake.express_secret);
    g_autoptr(GBytes) nothing = g_bytes_new(NULL, 0);
    return express_send(attempt->express, nothing, NULL);
}

static void close_express(struct attempt *attempt)
{
    g_clear_pointer(&attempt->express, express_destroy);
    channel_clear(&attempt->express_channel);
    channel_clear(&attempt->express_monitor);
}

/* Brings the link up: on an express connection if that works, and else on the one that it has. */
static void move_to_express(struct dialed *link, const char *numeric_host, uint16_t port)
{
    struct env *env = env_of(link);
    struct attempt *attempt = &link->attempt;
    uint64_t until_ns = env_after(env, EXPRESS_PATIENCE_NS);
    int error = open_express(link, numeric_host, port);
    while (!error && !attempt->over && !attempt->express_up && !attempt->express_failed)
        error = waitq_wait(env, &link->changed, until_ns);
    if (attempt->over || error == -ECANCELED)
        return;
    if (attempt->express_up && !attempt->express_failed) {
        channel_clear(&attempt->channel);
        channel_clear(&attempt->monitor);
    } else {
        close_express(attempt);
        log_info(env, "data for %s stays with CURVE, which is slower: a second connection failed",
                 link->address);
    }
    come_up(link);
}

static void close_connection(struct dialed *link)
{
    /* The peer should hear our last words, be they a goodbye or a refusal. */
    void *socket = link->attempt.channel.socket ?: link->attempt.express_channel.socket;
    if (socket && (link->state == LINK_UP || link->attempt.handshake.stage == HANDSHAKE_REFUSED))
        zsock_set_linger(socket, LINGER_MS);
    close_express(&link->attempt);
    channel_clear(&link->attempt.channel);
    channel_clear(&link->attempt.monitor);
}

static void await_outcome(struct dialed *link)
{
    struct env *env = env_of(link);
    struct attempt *attempt = &link->attempt;
    uint64_t began_ns = env_now(env);
    while (!attempt->over && attempt->handshake.stage != HANDSHAKE_DONE) {
        uint64_t until_ns = began_ns + (attempt->accepted ? ATTEMPT_ACCEPTED_NS : ATTEMPT_FIRST_NS);
        if (env_now(env) >= until_ns)
            end_attempt(link, LINK_UNKNOWN, "it does not answer");
        else if (waitq_wait(env, &link->changed, until_ns) == -ECANCELED)
            return;
    }
}

/* Returns the pause before the next. */
static uint64_t make_attempt(struct dialed *link)
{
    link->wanted = false;
    link->attempt = (struct attempt){0};
    uint16_t port;
    g_autofree char *numeric_host = resolve(link, &port);
    if (!numeric_host)
        return PAUSE_LONG_NS;

    int error = open_connection(link, numeric_host, port);
    if (error)
        end_attempt(link, LINK_UNKNOWN, zmq_strerror(-error));
    await_outcome(link);
    const struct handshake *handshake = &link->attempt.handshake;
    if (!link->attempt.over && handshake->stage == HANDSHAKE_DONE && handshake->has_express)
        move_to_express(link, numeric_host, port);
    link->pause_ns = CLAMP(2 * link->pause_ns, PAUSE_FIRST_NS, PAUSE_LAST_NS);
    return link->state == LINK_DENIED ? PAUSE_LONG_NS : link->pause_ns;
}

static void keep_connecting(void *argument)
{
    struct dialed *link = argument;
    struct env *env = env_of(link);
    while (link->state != LINK_UP) {
        close_connection(link);
        if (!link->wanted || waitq_wait(env, NULL, link->next_attempt_ns) == -ECANCELED)
            break;
        link->next_attempt_ns = env_after(env, make_attempt(link));
    }
    link->connecting = false;
}

/* ---- Links ---- */

static void dialed_free(void *pointer)
{
    struct dialed *link = pointer;
    close_connection(link);
    g_atomic_rc_box_release(link->backlog);
    g_array_unref(link->waiting);
    g_free(link->address);
    g_free(link);
}

struct dialer *dialer_create(struct net *net)
{
    struct dialer *dialer = g_new(struct dialer, 1);
    *dialer = (struct dialer){
        .net = net,
        .by_address = {g_hash_table_new(g_str_hash, g_str_equal),
                       g_hash_table_new(g_str_hash, g_str_equal)},
        .by_id = g_hash_table_new_full(hash_number, g_int64_equal, NULL, dialed_free),
    };
    return dialer;
}

void dialer_destroy(struct dialer *dialer)
{
    g_hash_table_destroy(dialer->by_address[LANE_CONTROL]);
    g_hash_table_destroy(dialer->by_address[LANE_BULK]);
    g_hash_table_destroy(dialer->by_id);
    g_free(dialer);
}

link_id dialer_dial(struct dialer *dialer, const char *address, enum lane lane)
{
    struct dialed *link = g_hash_table_lookup(dialer->by_address[lane], address);
    if (link)
        return link->id;

    struct net *net = dialer->net;
    link = g_new(struct dialed, 1);
    *link = (struct dialed){
        .id = ++net->last_link,
        .dialer = dialer,
        .address = g_strdup(address),
        .identity = identity_of(net->keys, net->cluster_id),
        .why = "connecting",
        .backlog = g_atomic_rc_box_new0(struct backlog),
        .waiting = g_array_new(FALSE, FALSE, sizeof(struct outgoing)),
    };
    if (lane == LANE_BULK && channel_is_encrypted(net, address) && cipher_is_available())
        link->identity.features |= FEATURE_EXPRESS;
    g_array_set_clear_func(link->waiting, clear_outgoing);
    g_hash_table_insert(dialer->by_address[lane], link->address, link);
    g_hash_table_insert(dialer->by_id, &link->id, link);
    want_connection(link);
    return link->id;
}

struct dialed *dialer_find(struct dialer *dialer, link_id id)
{
    return g_hash_table_lookup(dialer->by_id, &id);
}

void dialed_send(struct dialed *link, GBytes *head, GBytes *data)
{
    if (link->state == LINK_UP) {
        transmit(link, &(struct outgoing){.head = head, .data = data});
        return;
    }
    want_connection(link);
    if (link->waiting_bytes < WAITING_BYTES_MAX && link->waiting->len < WAITING_MESSAGES_MAX) {
        struct outgoing kept = {.head = g_bytes_ref(head), .data = data ? g_bytes_ref(data) : NULL};
        g_array_append_val(link->waiting, kept);
        link->waiting_bytes += g_bytes_get_size(head) + span_of_bytes(data).size;
    }
}

enum link_state dialed_state(struct dialed *link, const char **why)
{
    if (link->state != LINK_UP)
        want_connection(link);
    if (why)
        *why = link->why;
    /* A refusal that nobody has checked for a while says nothing about the present. */
    if (link->state == LINK_REFUSED &&
        env_now(env_of(link)) > link->next_attempt_ns + PAUSE_LONG_NS)
        return LINK_UNKNOWN;
    return link->state;
}
