
#include <sodium.h>

#include "host/net/cipher.h"
#include "host/net/express.h"
#include "host/net/handshake.h"
#include "host/net/intake.h"
#include "host/net/net.h"
#include "host/net/sorter.h"

#define STRANGERS_MAX 4096 /* callers in their handshake; the oldest gives way */
#define HANDSHAKE_MS 10000
#define ACCEPT_QUEUE 4096
#define UNSENT_BYTES_MAX (512 * MIB) /* to all clients and admins */
#define WEIGH_EVERY_BYTES (16 * MIB)
#define MESSAGE_OVERHEAD_BYTES 256

#define MONITORED                                                                                  \
    (ZMQ_EVENT_LISTENING | ZMQ_EVENT_DISCONNECTED | ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL |          \
     ZMQ_EVENT_HANDSHAKE_FAILED_AUTH)

struct listener {
    struct net *net;
    struct identity identity;
    struct channel channel, monitor, zap;
    struct channel express_channel, express_monitor; /* closed unless it has FEATURE_EXPRESS */
    uint8_t caller_public[CURVE_KEY_BYTES];

    GHashTable *by_route; /* owns the callers */
    GHashTable *by_link;  /* those that have proved a key */
    GQueue strangers;     /* the others */
    GHashTable *invited; /* by `invitation`: those that have yet to open their express connection */
    size_t unweighed_bytes; /* sent since the backlogs were last added up */
};

struct named_key {
    uint64_t id; /* first, as its key in identity.named_keys */
    uint8_t public[CURVE_KEY_BYTES];
};

struct route {
    uint8_t bytes[EXPRESS_ROUTE_BYTES], size; /* with zeros after a shorter one */
};

struct caller {
    struct route route; /* first, so that a caller is its own key */
    struct route invitation;
    struct express *express; /* if this is an express connection */
    struct listener *listener;
    struct connection connection;
    link_id link; /* 0 for a stranger */
    GList in_strangers;
    struct handshake handshake;
    struct backlog *backlog;
};

static guint hash_route(gconstpointer route)
{
    return (guint)get_big_endian(route, sizeof(guint));
}

static gboolean same_route(gconstpointer a, gconstpointer b)
{
    return sodium_memcmp(a, b, sizeof(struct route)) == 0;
}

/* Its size must have been checked. */
static struct route route_of(struct frames *frames)
{
    struct span given = frame_span(frames, 0);
    struct route route = {.size = (uint8_t)given.size};
    memcpy(route.bytes, given.data, given.size);
    return route;
}

static void caller_free(void *pointer)
{
    struct caller *caller = pointer;
    if (caller->link)
        g_hash_table_remove(caller->listener->by_link, &caller->link);
    else
        g_queue_unlink(&caller->listener->strangers, &caller->in_strangers);
    g_hash_table_remove(caller->listener->invited, &caller->invitation);
    g_clear_pointer(&caller->express, express_destroy);
    g_atomic_rc_box_release(caller->backlog);
    g_free(caller);
}

static struct caller *caller_add(struct listener *listener, struct frames *frames)
{
    /* Hear of every connection that has closed, since this one may have its descriptor. */
    while (channel_read(&listener->monitor) ||
           (listener->express_monitor.socket && channel_read(&listener->express_monitor)))
        ;
    if (listener->strangers.length >= STRANGERS_MAX)
        g_hash_table_remove(listener->by_route, listener->strangers.head->data);

    struct caller *caller = g_new0(struct caller, 1);
    caller->route = route_of(frames);
    caller->listener = listener;
    caller->connection = intake_find(zmq_msg_get(&frames->parts[1], ZMQ_SRCFD));
    caller->backlog = g_atomic_rc_box_new0(struct backlog);
    caller->in_strangers.data = caller;
    g_queue_push_tail_link(&listener->strangers, &caller->in_strangers);
    g_hash_table_add(listener->by_route, caller);
    return caller;
}

static void hang_up(struct caller *caller)
{
    intake_hang_up(caller->connection);
    g_hash_table_remove(caller->listener->by_route, caller);
}

static int caller_send(struct caller *caller, GBytes *head, GBytes *data)
{
    if (caller->express)
        return express_send(caller->express, head, data);
    struct outgoing message = {span_of(caller->route.bytes, ROUTE_BYTES), head, data};
    return channel_send(&caller->listener->channel, caller->backlog, &message);
}

static const char *origin_of(struct frames *frames)
{
    return zmq_msg_gets(&frames->parts[1], "Peer-Address") ?: "an unknown address";
}

/* For a caller that has proved a key. Hangs up on a false result. */
static bool trust(struct caller *caller)
{
    if (intake_trust(caller->connection, caller->handshake.role == ROLE_SERVER))
        return true;
    log_warning(caller->listener->net->env,
                "dropped a connection that has closed, or that ZeroMQ took in unseen");
    hang_up(caller);
    return false;
}

static void give_link(struct caller *caller)
{
    struct listener *listener = caller->listener;
    g_queue_unlink(&listener->strangers, &caller->in_strangers);
    caller->link = ++listener->net->last_link;
    g_hash_table_insert(listener->by_link, &caller->link, caller);
    if (caller->handshake.has_express) {
        express_route(caller->handshake.express_secret, caller->invitation.bytes);
        caller->invitation.size = EXPRESS_ROUTE_BYTES;
        g_hash_table_insert(listener->invited, &caller->invitation, caller);
    }
}

static void greet(struct caller *caller, struct frames *frames)
{
    struct listener *listener = caller->listener;
    struct handshake *handshake = &caller->handshake;
    if (handshake->stage == HANDSHAKE_REFUSED)
        return;
    if (handshake->key && !listener->identity.named_keys) {
        hang_up(caller); /* There is no map yet. A refusal would say that the key is revoked. */
        return;
    }
    g_autoptr(GBytes) answer =
        handshake_take(handshake, &listener->identity, frame_span(frames, 1));
    if (handshake->stage == HANDSHAKE_DONE && !trust(caller))
        return;
    if (answer && caller_send(caller, answer, NULL) == -EHOSTUNREACH &&
        handshake->stage != HANDSHAKE_REFUSED) {
        g_hash_table_remove(listener->by_route, caller);
    } else if (handshake->stage == HANDSHAKE_REFUSED) {
        log_warning(listener->net->env, "refused a connection from %s: %s", origin_of(frames),
                    handshake->why);
    } else if (handshake->stage == HANDSHAKE_DONE) {
        give_link(caller);
    }
}

static void take_message(struct caller *caller, struct frames *frames)
{
    struct net *net = caller->listener->net;
    if (frames->count > 3) {
        log_warning(net->env, "cut off %s for a malformed message: it has too many frames",
                    origin_of(frames));
        hang_up(caller);
        return;
    }
    if (caller->handshake.role != ROLE_SERVER)
        intake_took(caller->connection, frames->count - 1,
                    frame_span(frames, 1).size + frame_span(frames, 2).size);
    channel_deliver(net, caller->link, caller->handshake.role, frames, 1);
}

static void on_message(void *context, struct frames *frames)
{
    struct listener *listener = context;
    struct span route = frame_span(frames, 0);
    if (frames->count < 2)
        return;
    if (route.size != ROUTE_BYTES) {
        log_warning(listener->net->env,
                    "dropped a malformed message from %s: it did not open with the RFS handshake",
                    origin_of(frames));
        return;
    }
    struct route key = route_of(frames);
    struct caller *caller = g_hash_table_lookup(listener->by_route, &key);
    if (caller && caller->link)
        take_message(caller, frames);
    else
        greet(caller ? caller : caller_add(listener, frames), frames);
}

/* ---- Express connections ---- */

/* The first message is empty, as is its answer. It proves that the caller has the secret. */
static void on_express_message(void *context, GBytes *head, GBytes *data)
{
    struct caller *caller = context;
    struct env *env = caller->listener->net->env;
    if (!head) {
        log_warning(env, "cut off a connection: " EXPRESS_COMPLAINT);
        hang_up(caller);
    } else if (caller->link) {
        /* Only now, so that what waits to be decrypted is within the bound too. */
        if (caller->handshake.role != ROLE_SERVER)
            intake_took(caller->connection, data ? 2 : 1,
                        g_bytes_get_size(head) + span_of_bytes(data).size);
        env_deliver(env, caller->link, caller->handshake.role, head, data);
    } else if (trust(caller)) {
        give_link(caller);
        caller_send(caller, head, NULL);
    }
}

/* Gives the new connection the role and the key of the one that was invited to open it. */
static void take_invitation(struct caller *caller, struct frames *frames)
{
    struct listener *listener = caller->listener;
    struct caller *invited = g_hash_table_lookup(listener->invited, &caller->route);
    if (!invited || frames->count != 2 ||
        frame_span(frames, 1).size != CIPHER_HEAD_OVERHEAD_BYTES) {
        log_warning(listener->net->env, "refused a connection from %s: it has proved no key",
                    origin_of(frames));
        return;
    }
    g_hash_table_remove(listener->invited, &caller->route);
    caller->handshake =
        (struct handshake){HANDSHAKE_DONE, invited->handshake.role, invited->handshake.key};
    struct express_end end = {&listener->express_channel, caller->backlog, true, on_express_message,
                              caller};
    caller->express = express_create(&end, invited->handshake.express_secret);
}

static void on_express_frames(void *context, struct frames *frames)
{
    struct listener *listener = context;
    if (frames->count < 2 || frame_span(frames, 0).size != EXPRESS_ROUTE_BYTES)
        return;
    struct route key = route_of(frames);
    struct caller *caller = g_hash_table_lookup(listener->by_route, &key);
    if (!caller) {
        caller = caller_add(listener, frames);
        take_invitation(caller, frames);
    }
    if (caller->express)
        express_receive(caller->express, frames, 1);
}

/* ---- The port ---- */

static gboolean is_on_descriptor(void *key, void *caller, void *fd)
{
    return ((struct caller *)caller)->connection.fd == *(int *)fd;
}

static void on_event(void *context, struct frames *frames)
{
    struct listener *listener = context;
    struct env *env = listener->net->env;
    uint32_t value;
    int event = monitor_event(frames, &value);
    const char *complaint = intake_take_complaint();
    if (complaint)
        log_warning(env, "cut off a connection: %s", complaint);
    if (event == ZMQ_EVENT_LISTENING)
        sorter_prepare_port((int)value);
    else if (event == ZMQ_EVENT_DISCONNECTED)
        g_hash_table_foreach_remove(listener->by_route, is_on_descriptor, &value);
    else if (event == ZMQ_EVENT_HANDSHAKE_FAILED_AUTH ||
             value == ZMQ_PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC)
        log_warning(
            env,
            "refused a connection: the caller's key is not this cluster's, or has been revoked");
    else if (value == ZMQ_PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH)
        log_warning(env, "refused a connection: the caller has another encryption setting");
    else
        log_warning(env, "refused a connection: its ZeroMQ handshake is malformed");
}

static gboolean has_public(void *id, void *key, void *public)
{
    return span_equal(span_of(((struct named_key *)key)->public, CURVE_KEY_BYTES),
                      *(struct span *)public);
}

/* Answers ZeroMQ's question (ZAP, RFC 27) whether a CURVE caller may come in at all. */
static void on_zap_request(void *context, struct frames *frames)
{
    struct listener *listener = context;
    struct span request_id = frame_span(frames, 1), key = frame_span(frames, 6);
    GHashTable *named_keys = listener->identity.named_keys;
    /* Until there is a map, the handshake that follows has to tell. */
    bool known = span_equal(key, span_of(listener->caller_public, CURVE_KEY_BYTES)) ||
                 !named_keys || g_hash_table_find(named_keys, has_public, &key);
    zsock_send(listener->zap.socket, "sbssss", "1.0", request_id.data, request_id.size,
               known ? "200" : "400", "", "", "");
}

static int require_curve(struct listener *listener)
{
    const struct keys *keys = listener->net->keys;
    struct key_pair pair;
    keys_pair(keys, ROLE_CLIENT, &pair);
    memcpy(listener->caller_public, pair.public, CURVE_KEY_BYTES);
    keys_pair(keys, ROLE_SERVER, &pair);
    zsock_set_curve_server(listener->channel.socket, 1);
    zsock_set_curve_secretkey_bin(listener->channel.socket, pair.secret);

    int error = channel_open(&listener->zap, listener->net, ZMQ_REP, on_zap_request, listener);
    if (!error && zmq_bind(listener->zap.socket, "inproc://zeromq.zap.01") != 0)
        error = -errno;
    return error;
}

static int bind_at(struct listener *listener, const char *numeric_host, uint16_t port)
{
    g_autofree char *endpoint = channel_endpoint(&listener->channel, numeric_host, port);
    return zmq_bind(listener->channel.socket, endpoint) == 0 ? 0 : -errno;
}

static int bind_port(struct listener *listener, const char *address)
{
    g_autofree char *name = NULL;
    uint16_t port;
    if (conf_parse_address(address, &name, &port) != 0)
        return -EINVAL;
    intake_watch_port(port);
    if (g_hostname_is_ip_address(name))
        return bind_at(listener, name, port);
    if (conf_host_kind(address) == HOST_LOOPBACK)
        return bind_at(listener, "127.0.0.1", port);
    /* A name may resolve late, or differently here than elsewhere, so take every interface. */
    int error = bind_at(listener, "::", port);
    return error && error != -EADDRINUSE ? bind_at(listener, "0.0.0.0", port) : error;
}

static int open_router(struct listener *listener, struct channel *channel, struct channel *monitor,
                       int events, channel_reader *reader)
{
    int error = channel_open(channel, listener->net, ZMQ_ROUTER, reader, listener);
    if (!error)
        error = channel_monitor(monitor, channel, events, on_event, listener);
    if (error)
        return error;
    channel_tune(channel);
    zsock_set_router_mandatory(channel->socket, 1);
    zsock_set_handshake_ivl(channel->socket, HANDSHAKE_MS);
    zsock_set_backlog(channel->socket, ACCEPT_QUEUE);
    zsock_set_linger(channel->socket, LINGER_MS);
    return 0;
}

static int offer_express(struct listener *listener)
{
    if (!cipher_is_available())
        return 0;
    struct channel *channel = &listener->express_channel;
    int fd = open_router(listener, channel, &listener->express_monitor, ZMQ_EVENT_DISCONNECTED,
                         on_express_frames)
                 ?: sorter_open();
    if (fd < 0)
        return fd;
    listener->identity.features |= FEATURE_EXPRESS;
    zsock_set_use_fd(channel->socket, fd);
    /* With a descriptor given, ZeroMQ ignores the address. */
    return zmq_bind(channel->socket, "tcp://127.0.0.1:1") == 0 ? 0 : -errno;
}

int listener_open(struct net *net, const char *listen, const char *address)
{
    struct listener *listener = net->listener = g_new(struct listener, 1);
    *listener = (struct listener){
        .net = net,
        .identity = identity_of(net->keys, net->cluster_id),
        .by_route = g_hash_table_new_full(hash_route, same_route, caller_free, NULL),
        .invited = g_hash_table_new(hash_route, same_route),
        .by_link = g_hash_table_new(hash_number, g_int64_equal),
    };
    int error =
        open_router(listener, &listener->channel, &listener->monitor, MONITORED, on_message);
    if (error)
        return error;
    if (channel_is_encrypted(net, address))
        error = require_curve(listener) ?: offer_express(listener);
    else
        listener->identity.address = address;
    return error ? error : bind_port(listener, listen);
}

void listener_destroy(struct listener *listener)
{
    channel_clear(&listener->channel);
    channel_clear(&listener->monitor);
    channel_clear(&listener->zap);
    channel_clear(&listener->express_channel);
    channel_clear(&listener->express_monitor);
    g_hash_table_destroy(listener->by_route);
    g_hash_table_destroy(listener->by_link);
    g_hash_table_destroy(listener->invited);
    g_clear_pointer(&listener->identity.named_keys, g_hash_table_destroy);
    g_free(listener);
}

/* Returns the client or admin with the largest backlog, if together they have too much. */
static struct caller *find_worst_reader(const struct listener *listener)
{
    struct caller *worst = NULL;
    size_t total_bytes = 0;
    GHashTableIter callers;
    g_hash_table_iter_init(&callers, listener->by_link);
    for (void *each; g_hash_table_iter_next(&callers, NULL, &each);) {
        struct caller *caller = each;
        if (caller->handshake.role == ROLE_SERVER)
            continue;
        total_bytes += caller->backlog->bytes;
        if (!worst || caller->backlog->bytes > worst->backlog->bytes)
            worst = caller;
    }
    return total_bytes > UNSENT_BYTES_MAX ? worst : NULL;
}

static void weigh_backlogs(struct listener *listener)
{
    listener->unweighed_bytes = 0;
    for (struct caller *worst; (worst = find_worst_reader(listener));) {
        log_warning(listener->net->env, "cut off a connection: it does not read its replies");
        hang_up(worst);
    }
}

void listener_send(struct listener *listener, link_id link, GBytes *head, GBytes *data)
{
    struct caller *caller = g_hash_table_lookup(listener->by_link, &link);
    if (caller && caller_send(caller, head, data) == -ENOBUFS)
        log_debug(listener->net->env, "dropped a message for a caller that takes no more");
    listener->unweighed_bytes +=
        g_bytes_get_size(head) + span_of_bytes(data).size + MESSAGE_OVERHEAD_BYTES;
    if (listener->unweighed_bytes >= WEIGH_EVERY_BYTES)
        weigh_backlogs(listener);
}

bool listener_has(const struct listener *listener, link_id link)
{
    return g_hash_table_contains(listener->by_link, &link);
}

/* ---- Named keys ---- */

static struct named_key *named_key_create(const struct listener *listener, uint64_t id)
{
    struct keys keys;
    struct key_pair pair;
    keys_make_named(listener->identity.keys, (struct key_terms){.id = id}, &keys);
    keys_caller_pair(&keys, &pair);
    struct named_key *key = g_new(struct named_key, 1);
    key->id = id;
    memcpy(key->public, pair.public, CURVE_KEY_BYTES);
    return key;
}

static gboolean hang_up_if_revoked(void *route, void *value, void *named_keys)
{
    const struct caller *caller = value;
    if (!caller->link || !caller->handshake.key ||
        g_hash_table_contains(named_keys, &caller->handshake.key))
        return FALSE;
    log_info(caller->listener->net->env, "cut off a connection: its key has been revoked");
    intake_hang_up(caller->connection);
    return TRUE;
}

void listener_admit_keys(struct listener *listener, const uint64_t *ids, size_t count)
{
    g_autoptr(GHashTable) old = listener->identity.named_keys;
    GHashTable *keys = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    for (size_t i = 0; i < count; i++) {
        const struct named_key *known = old ? g_hash_table_lookup(old, &ids[i]) : NULL;
        g_hash_table_add(keys, known ? g_memdup2(known, sizeof *known)
                                     : named_key_create(listener, ids[i]));
    }
    listener->identity.named_keys = keys;
    g_hash_table_foreach_remove(listener->by_route, hang_up_if_revoked, keys);
}

uint64_t listener_key(const struct listener *listener, link_id link)
{
    const struct caller *caller = g_hash_table_lookup(listener->by_link, &link);
    return caller ? caller->handshake.key : 0;
}
