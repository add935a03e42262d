/*
 * The primary's side of the stream of batches. A successor that is required is sent each batch in
 * the turn of its submission; a learner is sent a portion at a time, until it has caught up.
 *
 * Nothing is resent on a timer. A successor that owes an answer is asked again where it stands, and
 * batches go a second time only when it says that they are missing.
 */
#include "metaserver/replication/state.h"

#define MESSAGE_BYTES MIB /* a message is closed once it is this large */
#define PORTION_BYTES (64 * KIB)

/* ---- Successors ---- */

static void require(struct successor *successor)
{
    g_assert(!successor->required);
    successor->required = true;
    successor->peer->required++;
}

struct successor *primary_add_successor(struct partition *partition, struct peer *peer,
                                        bool in_sync)
{
    g_assert(partition->successor_count < COPIES_MAX && !partition->learner);
    struct successor *successor = g_new0(struct successor, 1);
    successor->partition = partition;
    successor->peer = peer;
    successor->in_sync = in_sync;
    partition->successors[partition->successor_count++] = successor;
    if (in_sync)
        require(successor);
    else
        partition->learner = successor;
    if (peer->successors++ == 0)
        peer_ask_lease(peer);
    primary_ask(successor);
    return successor;
}

void primary_remove_last_successor(struct partition *partition)
{
    g_assert(partition->successor_count);
    struct successor *successor = partition->successors[--partition->successor_count];
    struct peer *peer = successor->peer;
    slot_leave(&peer->outbox, &successor->in_outbox);
    slot_leave(&peer->to_copy, &successor->in_to_copy);
    slot_leave(&partition->replication->owing, &successor->in_owing);
    g_assert(peer->successors && peer->required >= successor->required);
    peer->successors--;
    peer->required -= successor->required;
    partition->learner = NULL;
    g_free(successor);
}

void primary_ask(struct successor *successor)
{
    successor->token = ++successor->partition->replication->last_token;
    successor->stage = SUCCESSOR_ASKED;
    successor->sent = successor->acked = successor->synced = successor->stalled_ns = 0;
    primary_queue(successor);
}

void primary_queue(struct successor *successor)
{
    struct replication *replication = successor->partition->replication;
    if (successor->stage != SUCCESSOR_ASKED && successor->stage != SUCCESSOR_STREAMING)
        return;
    slot_enter(&successor->peer->outbox, &successor->in_outbox, successor);
    slot_enter(&replication->owing, &successor->in_owing, successor);
    replication_flush_soon(replication, successor->peer);
}

bool successor_is_silent(const struct successor *successor)
{
    uint64_t limit_ns = patience_ns(successor->partition->replication);
    return successor->stalled_ns >= limit_ns || successor->peer->silent_ns >= limit_ns;
}

/* The tail cannot give the successor what it lacks. */
static void lose_track(struct successor *successor)
{
    struct partition *partition = successor->partition;
    slot_leave(&successor->peer->outbox, &successor->in_outbox);
    slot_leave(&partition->replication->owing, &successor->in_owing);
    successor->stalled_ns = 0;
    if (successor->required) {
        successor->stage = SUCCESSOR_FAILED;
        review_soon(partition);
    } else {
        copier_queue(successor);
    }
}

/* ---- Sending ---- */

struct outgoing {
    GArray *parts, *batches; /* each part's batches follow those of the part before */
    GPtrArray *answers;      /* likewise */
    size_t bytes;
};

static void send_message(struct peer *peer, struct outgoing *message)
{
    if (!message->parts->len)
        return;
    g_autofree Pb__AppendPart **parts = g_new(Pb__AppendPart *, message->parts->len);
    size_t first = 0, first_answer = 0;
    for (guint i = 0; i < message->parts->len; i++) {
        parts[i] = &g_array_index(message->parts, Pb__AppendPart, i);
        if (parts[i]->n_batches)
            parts[i]->batches = &g_array_index(message->batches, ProtobufCBinaryData, first);
        first += parts[i]->n_batches;
        if (parts[i]->n_answers)
            parts[i]->answers = (Pb__Answer **)&message->answers->pdata[first_answer];
        first_answer += parts[i]->n_answers;
    }
    Pb__PeerHeader header = peer_header(peer);
    Pb__Append append = PB__APPEND__INIT;
    append.header = &header;
    append.parts = parts;
    append.n_parts = message->parts->len;
    link_id link = peer_link(peer, method_append.lane);
    if (link)
        rpc_notify(peer->replication->runtime->rpc, link,
                   &(struct rpc_request){&method_append, &append});

    g_array_set_size(message->parts, 0);
    g_array_set_size(message->batches, 0);
    g_ptr_array_set_size(message->answers, 0);
    message->bytes = 0;
}

/* Adds batches that the successor was not sent yet, and returns their number. */
static size_t pack_batches(struct successor *successor, struct outgoing *message)
{
    const struct copy *copy = successor->partition->copy;
    if (successor->stage != SUCCESSOR_STREAMING || successor->sent == copy->position ||
        (!successor->required && successor->acked < successor->sent))
        return 0;
    const struct batch *batch = tail_find(&copy->tail, successor->sent + 1);
    if (!batch) {
        lose_track(successor);
        return 0;
    }

    size_t count = 0, limit = successor->required ? MESSAGE_BYTES : message->bytes + PORTION_BYTES;
    for (; batch && message->bytes < limit; batch = tail_next(batch), count++) {
        ProtobufCBinaryData field = field_of_span(span_of_bytes(batch->record));
        g_array_append_val(message->batches, field);
        message->bytes += field.len;
        successor->sent = batch->position;
    }
    return count;
}

/* From here on nothing is acknowledged without the learner, so that it can be added at any time. */
static void join_if_caught_up(struct successor *successor)
{
    struct partition *partition = successor->partition;
    if (successor->required || successor->stage != SUCCESSOR_STREAMING ||
        successor->sent < partition->copy->position || !peer_has_leased(successor->peer))
        return;
    require(successor);
    successor->joined_at = successor->sent;
}

static void pack_part(struct successor *successor, struct outgoing *message)
{
    const struct partition *partition = successor->partition;
    Pb__AppendPart part = PB__APPEND_PART__INIT;
    uint64_t sent_before = successor->sent;
    part.n_batches = pack_batches(successor, message);
    part.n_answers = answers_pack(successor, sent_before, message->answers);
    part.acks_may_wait = successor->acks_may_wait =
        part.n_answers && !partition_needs_acks(partition);
    join_if_caught_up(successor);
    part.partition = partition->index;
    part.epoch = partition->epoch;
    part.token = successor->token;
    part.sent = successor->sent;
    uint64_t sync_to = MAX(partition->sync_to, successor->joined_at);
    if (successor->required && sync_to > successor->synced)
        part.sync_to = sync_to;
    g_array_append_val(message->parts, part);

    if (successor->required && successor->stage == SUCCESSOR_STREAMING &&
        successor->sent < partition->copy->position)
        slot_enter(&successor->peer->outbox, &successor->in_outbox, successor);
}

void primary_send(struct peer *peer)
{
    if (!peer->outbox.head)
        return;
    g_autoptr(GArray) parts = g_array_new(FALSE, FALSE, sizeof(Pb__AppendPart));
    g_autoptr(GArray) batches = g_array_new(FALSE, FALSE, sizeof(ProtobufCBinaryData));
    g_autoptr(GPtrArray) answers = g_ptr_array_new();
    struct outgoing message = {parts, batches, answers};
    for (struct successor *successor; (successor = slot_pop(&peer->outbox));) {
        pack_part(successor, &message);
        if (message.bytes >= MESSAGE_BYTES)
            send_message(peer, &message);
    }
    send_message(peer, &message);
}

/* ---- Acks ---- */

static struct successor *find_successor(struct replication *replication, const struct peer *peer,
                                        const Pb__AckPart *ack)
{
    const struct partition *partition = replication_partition(replication, ack->partition);
    for (size_t i = 0; partition && i < partition->successor_count; i++) {
        struct successor *successor = partition->successors[i];
        if (successor->peer == peer && successor->token == ack->token)
            return successor;
    }
    return NULL;
}

static void take_first_ack(struct successor *successor, const Pb__AckPart *ack)
{
    const struct copy *copy = successor->partition->copy;
    successor->report = (struct report){ack->partial, ack->epoch, ack->position};
    if (ack->partial || copy->partial || !copy_continues(copy, ack->epoch, ack->position)) {
        lose_track(successor);
        return;
    }
    successor->stage = SUCCESSOR_STREAMING;
    successor->sent = successor->acked = ack->position;
    successor->stale_on_disk = true;
}

static void take_ack(struct successor *successor, const Pb__AckPart *ack)
{
    struct partition *partition = successor->partition;
    uint64_t position = partition->copy->position;
    if (ack->client_unreached)
        answers_take_back(partition);
    if (successor->stage == SUCCESSOR_ASKED)
        take_first_ack(successor, ack);
    if (successor->stage != SUCCESSOR_STREAMING || ack->partial || ack->position > position)
        return;

    /* A slow store or a slow sync is for the successor's own watch on its disk to judge. */
    if (ack->position > successor->acked || ack->position >= successor->sent || ack->busy)
        successor->stalled_ns = 0;
    successor->acked = MAX(successor->acked, ack->position);
    successor->synced = MAX(successor->synced, MIN(ack->synced, ack->position));
    successor->stale_on_disk &= ack->stale_on_disk;
    if (ack->missing && !ack->busy)
        successor->sent = successor->acked;
    successor->sent = MAX(successor->sent, successor->acked);
    g_assert(successor->synced <= successor->acked && successor->sent <= position);

    bool joining = !successor->required && peer_has_leased(successor->peer);
    if ((successor->sent < position || joining) &&
        (successor->required || successor->acked == successor->sent))
        primary_queue(successor);
    else if (successor->required && successor->synced == position && !successor->stale_on_disk)
        slot_leave(&partition->replication->owing, &successor->in_owing);

    partition_advance(partition);
    if (!partition->active || partition->yield == YIELD_DONE || !successor->in_sync)
        review_soon(partition);
}

int primary_serve_ack(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__Ack *ack = call->body;
    struct peer *peer = peer_admit(replication, ack->header);
    for (size_t i = 0; peer && i < ack->n_parts; i++) {
        struct successor *successor = find_successor(replication, peer, ack->parts[i]);
        if (successor)
            take_ack(successor, ack->parts[i]);
    }
    return 0;
}

/* ---- Time ---- */

/* Is it only the periodic sync that the successor has yet to report? */
static bool owes_nothing_urgent(const struct successor *successor)
{
    const struct partition *partition = successor->partition;
    return successor->in_sync && successor->stage == SUCCESSOR_STREAMING &&
           !successor->stale_on_disk && successor->acked == partition->copy->position &&
           successor->synced >= partition->sync_to;
}

void primary_tick(struct replication *replication)
{
    uint64_t period_ns = tick_ns(replication);
    uint64_t calm_ns = MIN(replication->config->sync_period_ns, patience_ns(replication) / 3);
    for (GList *link = replication->owing.head; link; link = link->next) {
        struct successor *successor = link->data;
        successor->stalled_ns += period_ns;
        if (successor->stalled_ns > period_ns + (owes_nothing_urgent(successor) ? calm_ns : 0))
            primary_queue(successor);
        if (successor_is_silent(successor))
            review_soon(successor->partition);
    }

    /* A peer that falls silent matters to idle partitions too. */
    bool fell_silent = false;
    for (guint i = 0; i < replication->peers->len; i++) {
        const struct peer *peer = replication->peers->pdata[i];
        fell_silent |= peer->silent_ns >= patience_ns(replication) &&
                       peer->silent_ns - period_ns < patience_ns(replication);
    }
    if (fell_silent)
        review_all(replication);
}
