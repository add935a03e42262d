#include "rpc/rpc.h"

#include <errno.h>

#include "base/log.h"
#include "format/limits.h"

#define METHODS_MAX 1024
#define ERRNO_MAX 4095
#define SELF_LINK UINT64_MAX
/* Handlers at work before clients are told to come back later. Servers get twice the room, since
 * the clients' requests wait for theirs. Heartbeats and replication, which name no partition and
 * are what ends a wait, get more still. */
#define CLIENT_HANDLERS_MAX ((size_t)8192)
/* The memory that one request of a client or an admin may decode to, and that all of theirs under
 * way may hold. Small ones with no route, such as heartbeats, are bounded by their number alone. */
#define DECODED_BYTES_MAX (64 * MIB)
#define HELD_BYTES_MAX (256 * MIB)
#define SMALL_REQUEST_BYTES (2 * KIB)
/* The router repeats a request far more often than this, for as long as it wants the answer. */
#define ABANDONED_AFTER_NS SECONDS(10)
/* A link that takes less to connect has kept what was sent meanwhile. */
#define CONNECTING_NS MILLISECONDS(100)

struct service {
    rpc_handler *handler;
    void *context;
    struct rpc_counter counter;
};

struct rpc {
    struct env *env;
    char *own_address;
    bool starting;
    uint64_t last_call;
    GHashTable *pending; /* call number -> struct rpc_pending */
    GHashTable *serving; /* the set of struct served that want a reply */
    size_t handlers, held_bytes;
    struct waitq room;
    rpc_handler *gate;
    void *gate_context;
    GQueue routed; /* of struct served, by when their callers were last heard */
    struct service *services[METHODS_MAX];
    rpc_observer *observer;
    void *observer_context;
};

struct rpc_pending {
    uint64_t number;
    struct rpc *rpc;
    const struct rpc_method *method;
    link_id link;
    GBytes *head, *data;
    uint64_t sent_ns, checked_ns;
    unsigned repeats;
    bool link_was_down;
    bool takes_receipts;
    uint32_t receipts; /* a bit for each place that has sent one, for the batch in reply.stamp */

    struct waitq waiter;
    bool over;
    int result;
    rpc_reply reply;
};

struct served {
    struct rpc_call call; /* first, so that a handler's pointer leads here */
    struct rpc *rpc;
    Pb__Envelope *envelope;
    size_t room_bytes; /* left for decoding it */
    size_t held_bytes;
    bool replied;
    uint64_t passed_on_ns; /* to the copies that have answered it; or 0 */
    struct rpc_outcome outcome;

    struct fiber *fiber;
    GList in_routed;
    uint64_t heard_ns;
    bool abandoned;
};

static void receive(void *context, link_id link, enum role role, GBytes *head, GBytes *data);

static struct service *service_of(struct rpc *rpc, const struct rpc_method *method)
{
    g_assert(method->number < METHODS_MAX);
    if (!rpc->services[method->number]) {
        rpc->services[method->number] = g_new0(struct service, 1);
        rpc->services[method->number]->counter.method = method;
    }
    g_assert(rpc->services[method->number]->counter.method == method);
    return rpc->services[method->number];
}

static guint hash_served(gconstpointer key)
{
    const struct served *served = key;
    return (guint)(served->call.link * 31 + served->envelope->call);
}

static gboolean same_served(gconstpointer left, gconstpointer right)
{
    const struct served *a = left, *b = right;
    return a->call.link == b->call.link && a->envelope->call == b->envelope->call;
}

struct rpc *rpc_create(struct env *env, const char *own_address)
{
    struct rpc *rpc = g_new0(struct rpc, 1);
    rpc->env = env;
    rpc->own_address = g_strdup(own_address);
    rpc->last_call = env_random(env) >> 16; /* so that a reply to an earlier run matches nothing */
    rpc->pending = g_hash_table_new(hash_number, g_int64_equal);
    rpc->serving = g_hash_table_new(hash_served, same_served);
    env->receiver = receive;
    env->receiver_context = rpc;
    return rpc;
}

void rpc_destroy(struct rpc *rpc)
{
    rpc->env->receiver = NULL;
    for (size_t i = 0; i < METHODS_MAX; i++)
        g_free(rpc->services[i]);
    g_hash_table_destroy(rpc->pending);
    g_hash_table_destroy(rpc->serving);
    g_free(rpc->own_address);
    g_free(rpc);
}

link_id rpc_dial(struct rpc *rpc, const char *address, enum lane lane)
{
    if (rpc->own_address && strcmp(address, rpc->own_address) == 0)
        return SELF_LINK;
    return rpc->env->ops->dial(rpc->env, address, lane);
}

enum link_state rpc_link_state(struct rpc *rpc, link_id link, const char **why)
{
    if (link != SELF_LINK)
        return rpc->env->ops->link_state(rpc->env, link, why);
    if (why)
        *why = "this process";
    return LINK_UP;
}

GArray *rpc_counters(const struct rpc *rpc)
{
    GArray *counters = g_array_new(FALSE, FALSE, sizeof(struct rpc_counter));
    for (size_t i = 0; i < METHODS_MAX; i++)
        if (rpc->services[i])
            g_array_append_val(counters, rpc->services[i]->counter);
    return counters;
}

void rpc_observe(struct rpc *rpc, rpc_observer *observer, void *context)
{
    rpc->observer = observer;
    rpc->observer_context = context;
}

size_t rpc_handlers_at_work(const struct rpc *rpc)
{
    return rpc->handlers;
}

/* ---- Heads ---- */

static GBytes *seal(Pb__Envelope *envelope)
{
    envelope->protocol = PROTOCOL_VERSION;
    return message_seal(envelope);
}

static Pb__Envelope *unseal(struct rpc *rpc, struct span head, size_t *room_bytes)
{
    struct span packed;
    if (!message_unseal(head, &packed)) {
        log_warning(rpc->env, "dropped a malformed message: its checksum is wrong");
        return NULL;
    }
    Pb__Envelope *envelope = message_unpack_within(room_bytes, &pb__envelope__descriptor, packed);
    if (!envelope)
        log_warning(rpc->env, "dropped a malformed message: its envelope does not decode");
    return envelope;
}

static void transmit(struct rpc *rpc, link_id link, GBytes *head, GBytes *data)
{
    if (env_stopping(rpc->env))
        return;
    if (link == SELF_LINK)
        receive(rpc, SELF_LINK, ROLE_SERVER, head, data);
    else
        rpc->env->ops->send(rpc->env, link, head, data);
}

/* ---- Calling ---- */

void rpc_reply_clear(rpc_reply *reply)
{
    message_free(reply->body);
    g_clear_pointer(&reply->data, g_bytes_unref);
    g_free(reply->why);
    *reply = (rpc_reply){0};
}

static GBytes *request_head(const struct rpc_request *request, uint64_t number)
{
    const ProtobufCMessage *body = request->body;
    g_assert(!body || body->descriptor == request->method->request);
    g_autoptr(GBytes) packed = body ? message_pack(body) : NULL;
    Pb__Envelope envelope = PB__ENVELOPE__INIT;
    envelope.method = request->method->number;
    envelope.call = number;
    envelope.route = (Pb__Route *)request->route;
    envelope.body = field_of_span(span_of_bytes(packed));
    return seal(&envelope);
}

void rpc_notify(struct rpc *rpc, link_id link, const struct rpc_request *request)
{
    g_autoptr(GBytes) head = request_head(request, 0);
    service_of(rpc, request->method)->counter.sent++;
    transmit(rpc, link, head, request->data);
}

static void send_request(struct rpc_pending *pending)
{
    pending->sent_ns = pending->checked_ns = env_now(pending->rpc->env);
    if (!pending->link)
        return;
    service_of(pending->rpc, pending->method)->counter.sent++;
    transmit(pending->rpc, pending->link, pending->head, pending->data);
}

struct rpc_pending *rpc_start(struct rpc *rpc, link_id link, const struct rpc_request *request)
{
    struct rpc_pending *pending = g_new0(struct rpc_pending, 1);
    pending->number = ++rpc->last_call;
    pending->rpc = rpc;
    pending->method = request->method;
    pending->head = request_head(request, pending->number);
    pending->data = request->data ? g_bytes_ref(request->data) : NULL;
    pending->takes_receipts = request->route && request->route->takes_receipts;
    g_hash_table_insert(rpc->pending, &pending->number, pending);
    rpc_redirect(pending, link);
    return pending;
}

void rpc_redirect(struct rpc_pending *pending, link_id link)
{
    pending->link = link;
    pending->link_was_down = false;
    send_request(pending);
}

static uint64_t repeat_due_ns(const struct rpc_pending *pending,
                              const struct rpc_patience *patience)
{
    uint64_t gap_ns = patience->gap_ns;
    for (unsigned i = 0; i < pending->repeats && gap_ns < patience->gap_max_ns; i++)
        gap_ns = MIN(gap_ns + gap_ns / 2, patience->gap_max_ns);
    return pending->sent_ns + gap_ns;
}

static uint64_t check_due_ns(const struct rpc_pending *pending, const struct rpc_patience *patience)
{
    return patience->check_ns ? pending->checked_ns + patience->check_ns
                              : repeat_due_ns(pending, patience);
}

static bool link_came_back(struct rpc_pending *pending, uint64_t now_ns)
{
    enum link_state state =
        pending->link ? rpc_link_state(pending->rpc, pending->link, NULL) : LINK_UNKNOWN;
    if (state == LINK_UP) {
        bool was_down = pending->link_was_down;
        pending->link_was_down = false;
        return was_down;
    }
    pending->link_was_down |= state != LINK_UNKNOWN || now_ns - pending->sent_ns >= CONNECTING_NS;
    return false;
}

static int check_and_repeat(struct rpc_pending *pending, const struct rpc_patience *patience)
{
    int error = patience->check ? patience->check(patience->context) : 0;
    if (error)
        return error;
    uint64_t now_ns = pending->checked_ns = env_now(pending->rpc->env);
    if (link_came_back(pending, now_ns) || now_ns >= repeat_due_ns(pending, patience)) {
        pending->repeats++;
        send_request(pending);
    }
    return 0;
}

int rpc_await(struct rpc_pending *pending, const struct rpc_patience *patience,
              uint64_t deadline_ns)
{
    g_assert(!patience || patience->gap_ns);
    while (!pending->over) {
        uint64_t until_ns = MIN(deadline_ns, patience ? check_due_ns(pending, patience) : NEVER);
        int error = waitq_wait(pending->rpc->env, &pending->waiter, until_ns);
        if (error == -ETIMEDOUT && until_ns < deadline_ns && !pending->over)
            error = check_and_repeat(pending, patience);
        if (error && (!pending->over || error == -ECANCELED))
            return error;
    }
    return 0;
}

unsigned rpc_repeats(const struct rpc_pending *pending)
{
    return pending->repeats;
}

void rpc_abort(struct rpc_pending *pending)
{
    pending->over = true;
    waitq_wake_all(&pending->waiter);
}

int rpc_end(struct rpc_pending *pending, rpc_reply *reply)
{
    if (!pending->reply.answered) { /* Some of the receipts prove nothing. */
        rpc_reply_clear(&pending->reply);
        pending->result = -ERR_NO_REPLY;
    }
    int result = pending->result;
    if (reply) {
        rpc_reply_clear(reply);
        *reply = pending->reply;
    } else {
        rpc_reply_clear(&pending->reply);
    }
    g_hash_table_remove(pending->rpc->pending, &pending->number);
    g_bytes_unref(pending->head);
    g_clear_pointer(&pending->data, g_bytes_unref);
    g_free(pending);
    return result;
}

int rpc_call_patiently(struct rpc *rpc, link_id link, const struct rpc_request *request,
                       const struct rpc_patience *patience, uint64_t deadline_ns, rpc_reply *reply)
{
    struct rpc_pending *pending = rpc_start(rpc, link, request);
    int error = rpc_await(pending, patience, deadline_ns);
    int result = rpc_end(pending, reply);
    return error ? error : result;
}

int rpc_call(struct rpc *rpc, link_id link, const struct rpc_request *request, uint64_t timeout_ns,
             rpc_reply *reply)
{
    return rpc_call_patiently(rpc, link, request, NULL, env_after(rpc->env, timeout_ns), reply);
}

static void read_result(struct rpc_pending *pending, const Pb__Envelope *envelope)
{
    rpc_reply *reply = &pending->reply;
    pending->result = envelope->error > ERRNO_MAX ? -EPROTO : -(int)envelope->error;
    if (pending->result == -EOPNOTSUPP && envelope->starting)
        pending->result = -ERR_STARTING;
    if (!envelope->error) {
        reply->body = message_unpack(pending->method->reply, span_of_field(envelope->body));
        if (!reply->body) {
            log_warning(pending->rpc->env, "got a malformed reply to %s", pending->method->name);
            pending->result = -EBADMSG;
        }
    }
    reply->why = *envelope->why ? g_strdup(envelope->why) : NULL;
}

static void begin_reply(struct rpc_pending *pending, const Pb__Stamp *stamp)
{
    rpc_reply *reply = &pending->reply;
    rpc_reply_clear(reply);
    pending->receipts = 0;
    if (stamp) {
        reply->stamp = *stamp;
        reply->stamp.base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&pb__stamp__descriptor);
    }
}

/* Returns whether the set is complete. A power cut may take a batch, and a repeat of the request
 * then makes another, in a later epoch. Receipts for the two must not be added up. */
static bool take_receipt(struct rpc_pending *pending, const Pb__Envelope *envelope)
{
    const Pb__Receipt *receipt = envelope->receipt;
    const Pb__Stamp *stamp = envelope->stamp, *ours = &pending->reply.stamp;
    if (!stamp || receipt->copies <= RECEIPT_WITH_BODY || receipt->copies > COPIES_MAX ||
        receipt->place >= receipt->copies)
        return false;
    if (stamp->epoch > ours->epoch)
        begin_reply(pending, stamp);
    uint32_t bit = 1u << receipt->place;
    if (stamp->epoch != ours->epoch || stamp->position != ours->position || pending->receipts & bit)
        return false;

    pending->receipts |= bit;
    if (receipt->place == RECEIPT_WITH_BODY)
        read_result(pending, envelope);
    pending->reply.came = receipt->on_disk ? BY_SYNCED_RECEIPTS : BY_RECEIPTS;
    uint32_t implied = receipt->on_disk ? 0 : 1;
    return (pending->receipts | implied) == (1u << receipt->copies) - 1;
}

static void take_reply(struct rpc *rpc, link_id link, enum role role, const Pb__Envelope *envelope,
                       GBytes *data)
{
    struct rpc_pending *pending = g_hash_table_lookup(rpc->pending, &envelope->call);
    if (!pending || pending->over)
        return;
    if (envelope->receipt) {
        if (!pending->takes_receipts || role != ROLE_SERVER || !take_receipt(pending, envelope))
            return;
    } else {
        if (pending->link != link)
            return;
        begin_reply(pending, envelope->stamp);
        read_result(pending, envelope);
        pending->reply.data = data ? g_bytes_ref(data) : NULL;
    }
    pending->reply.answered = true;
    rpc_abort(pending);
}

/* ---- Serving ---- */

void rpc_serve(struct rpc *rpc, const struct rpc_method *method, rpc_handler *handler,
               void *context)
{
    struct service *service = service_of(rpc, method);
    service->handler = handler;
    service->context = context;
}

void rpc_set_starting(struct rpc *rpc, bool starting)
{
    rpc->starting = starting;
}

void rpc_set_gate(struct rpc *rpc, rpc_handler *gate, void *context)
{
    rpc->gate = gate;
    rpc->gate_context = context;
}

void rpc_charge(const struct rpc_call *call, size_t bytes)
{
    struct served *served = (struct served *)call;
    if (call->role == ROLE_SERVER)
        return;
    served->held_bytes += bytes;
    served->rpc->held_bytes += bytes;
}

/* Half is left for the requests that cannot wait, since they bring their bytes along. */
int rpc_reserve(const struct rpc_call *call, size_t bytes)
{
    struct rpc *rpc = ((const struct served *)call)->rpc;
    while (rpc->held_bytes > HELD_BYTES_MAX / 2)
        if (waitq_wait(rpc->env, &rpc->room, env_after(rpc->env, ABANDONED_AFTER_NS)) != 0)
            return -ERR_OVERLOADED;
    rpc_charge(call, bytes);
    return 0;
}

Pb__Envelope rpc_draft_reply(struct rpc_call *call, int result, struct span body)
{
    const struct served *served = (struct served *)call;
    Pb__Envelope reply = PB__ENVELOPE__INIT;
    reply.method = served->envelope->method;
    reply.call = served->envelope->call;
    reply.is_reply = true;
    reply.error = served->abandoned && result == -EINTR ? ERR_OVERLOADED : -result;
    reply.starting = result == -ERR_STARTING;
    if (reply.starting)
        reply.error = EOPNOTSUPP; /* which is what the first release waits on */
    reply.stamp = call->stamp.map_version ? &call->stamp : NULL;
    reply.body = field_of_span(body);
    return reply;
}

static void note_result(struct served *served, int result)
{
    g_assert(!served->replied && result <= 0);
    served->replied = true;
    served->outcome.result = result;
}

static int send_reply(struct served *served, int result, Pb__Envelope *reply, GBytes *data)
{
    note_result(served, result);
    served->outcome.reply_data_bytes = data ? g_bytes_get_size(data) : 0;
    if (!served->envelope->call)
        return result;

    g_autoptr(GBytes) head = seal(reply);
    transmit(served->rpc, served->call.link, head, data);
    return result;
}

int rpc_respond_packed(struct rpc_call *call, int result, struct span body, GBytes *data)
{
    Pb__Envelope reply = rpc_draft_reply(call, result, body);
    return send_reply((struct served *)call, result, &reply, data);
}

int rpc_respond(struct rpc_call *call, const void *body, GBytes *data)
{
    g_assert(!body || ((const ProtobufCMessage *)body)->descriptor == call->method->reply);
    g_autoptr(GBytes) packed = body ? message_pack(body) : NULL;
    return rpc_respond_packed(call, 0, span_of_bytes(packed), data);
}

int rpc_refuse(struct rpc_call *call, int error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *why = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    Pb__Envelope reply = rpc_draft_reply(call, error, span_of(NULL, 0));
    reply.why = why;
    return send_reply((struct served *)call, error, &reply, NULL);
}

void rpc_answered_by_receipts(struct rpc_call *call, int result, uint64_t passed_on_ns)
{
    struct served *served = (struct served *)call;
    note_result(served, result);
    served->passed_on_ns = passed_on_ns;
}

GBytes *rpc_seal_receipt(const Pb__Envelope *draft, const Pb__Receipt *receipt)
{
    Pb__Envelope envelope = *draft;
    envelope.is_reply = true;
    envelope.receipt = (Pb__Receipt *)receipt;
    return seal(&envelope);
}

void rpc_send_receipt(struct rpc *rpc, link_id link, GBytes *sealed)
{
    transmit(rpc, link, sealed, NULL);
}

static void served_free(struct served *served)
{
    message_free((void *)served->call.body);
    g_clear_pointer(&served->call.data, g_bytes_unref);
    message_free(served->envelope);
    g_free(served);
}

static void unlist(struct served *served)
{
    if (served->in_routed.data)
        g_queue_unlink(&served->rpc->routed, &served->in_routed);
    served->in_routed.data = NULL;
}

static void note_wanted(struct served *served)
{
    unlist(served);
    if (!served->call.route || served->abandoned)
        return;
    served->heard_ns = env_now(served->rpc->env);
    served->in_routed.data = served;
    g_queue_push_tail_link(&served->rpc->routed, &served->in_routed);
}

/* Or requests that wait for one stuck partition would pile up, and crowd out all others. */
static void interrupt_abandoned(struct rpc *rpc)
{
    struct served *oldest;
    while ((oldest = g_queue_peek_head(&rpc->routed)) &&
           env_now(rpc->env) - oldest->heard_ns > ABANDONED_AFTER_NS) {
        unlist(oldest);
        oldest->abandoned = true;
        fiber_interrupt(oldest->fiber);
    }
}

static void run_handler(void *argument)
{
    struct served *served = argument;
    struct rpc *rpc = served->rpc;
    struct service *service = service_of(rpc, served->call.method);
    uint64_t began_ns = env_now(rpc->env);

    int result = env_stopping(rpc->env) ? -ECANCELED : 0;
    if (!result && rpc->gate && served->call.role != ROLE_SERVER)
        result = rpc->gate(rpc->gate_context, &served->call);
    if (!result)
        result = service->handler(service->context, &served->call);
    if (!served->replied)
        rpc_respond_packed(&served->call, result, span_of(NULL, 0), NULL);

    served->outcome.ended_ns = env_now(rpc->env);
    served->outcome.took_ns = (served->passed_on_ns ?: served->outcome.ended_ns) - began_ns;
    service->counter.served++;
    service->counter.served_ns += served->outcome.took_ns;
    if (rpc->observer)
        rpc->observer(rpc->observer_context, &served->call, &served->outcome);
    rpc->handlers--;
    rpc->held_bytes -= served->held_bytes;
    if (rpc->held_bytes <= HELD_BYTES_MAX / 2)
        waitq_wake_one(&rpc->room);
    unlist(served);
    if (served->envelope->call)
        g_hash_table_remove(rpc->serving, served);
    served_free(served);
}

static bool key_allows(struct rpc *rpc, struct rpc_call *call)
{
    if (call->role != ROLE_NAMED)
        return call->role >= call->method->role;
    if (rpc->gate && rpc->env->ops->link_key)
        call->key = rpc->env->ops->link_key(rpc->env, call->link);
    return call->key && call->method->role <= ROLE_CLIENT;
}

static int refuse_as_busy(struct rpc_call *call)
{
    return rpc_refuse(call, -ERR_OVERLOADED, "the server has too many requests under way");
}

static int make_room(struct rpc *rpc, struct served *served, GBytes *data)
{
    struct rpc_call *call = &served->call;
    if (call->role == ROLE_SERVER)
        return 0;
    size_t bytes = DECODED_BYTES_MAX - served->room_bytes + span_of_bytes(data).size;
    if (rpc->held_bytes + bytes > HELD_BYTES_MAX && (call->route || bytes > SMALL_REQUEST_BYTES))
        return refuse_as_busy(call);
    rpc_charge(call, bytes);
    return 0;
}

/* Decodes the request, or refuses it and returns an error. */
static int admit(struct rpc *rpc, struct served *served, GBytes *data)
{
    const Pb__Envelope *envelope = served->envelope;
    struct rpc_call *call = &served->call;
    if (envelope->protocol != PROTOCOL_VERSION) {
        log_warning(rpc->env, "refused a peer that speaks protocol %u; this program speaks %u",
                    envelope->protocol, PROTOCOL_VERSION);
        return rpc_refuse(call, -EPROTONOSUPPORT, "the server speaks protocol %u, and not %u",
                          PROTOCOL_VERSION, envelope->protocol);
    }
    struct service *service =
        envelope->method < METHODS_MAX ? rpc->services[envelope->method] : NULL;
    if (!service || !service->handler)
        return rpc->starting ? rpc_refuse(call, -ERR_STARTING, "it is still starting")
                             : rpc_refuse(call, -ERR_UNKNOWN_METHOD, "method %u is not served here",
                                          envelope->method);

    const struct rpc_method *method = call->method = service->counter.method;
    if (!key_allows(rpc, call)) {
        log_warning(rpc->env, "refused %s from a peer whose key does not allow it", method->name);
        return rpc_refuse(call, -EACCES, "this key does not allow %s", method->name);
    }
    if (rpc->handlers >= CLIENT_HANDLERS_MAX * (!call->route                ? 3
                                                : call->role == ROLE_SERVER ? 2
                                                                            : 1))
        return refuse_as_busy(call);

    call->body =
        message_unpack_within(&served->room_bytes, method->request, span_of_field(envelope->body));
    if (!served->room_bytes)
        return rpc_refuse(call, -E2BIG, "the %s request has too many parts", method->name);
    if (!call->body) {
        log_warning(rpc->env, "refused a malformed message: %s does not decode", method->name);
        return rpc_refuse(call, -EBADMSG, "the %s request does not decode", method->name);
    }
    return make_room(rpc, served, data);
}

static void receive(void *context, link_id link, enum role role, GBytes *head, GBytes *data)
{
    struct rpc *rpc = context;
    size_t room_bytes = role == ROLE_SERVER ? SIZE_MAX : DECODED_BYTES_MAX;
    Pb__Envelope *envelope = unseal(rpc, span_of_bytes(head), &room_bytes);
    if (!envelope)
        return;
    if (envelope->is_reply) {
        take_reply(rpc, link, role, envelope, data);
        message_free(envelope);
        return;
    }

    struct served *served = g_new(struct served, 1);
    *served = (struct served){
        .call = {.link = link, .role = role, .route = envelope->route, .stamp = PB__STAMP__INIT},
        .rpc = rpc,
        .envelope = envelope,
        .room_bytes = room_bytes,
    };
    struct served *original = g_hash_table_lookup(rpc->serving, served);
    if (original)
        note_wanted(original);
    interrupt_abandoned(rpc);
    if (original || admit(rpc, served, data) != 0) {
        served_free(served);
        return;
    }
    served->call.data = data ? g_bytes_ref(data) : NULL;
    if (envelope->call)
        g_hash_table_add(rpc->serving, served);
    rpc->handlers++;
    served->fiber = fiber_spawn(rpc->env, run_handler, served);
    note_wanted(served);
}
