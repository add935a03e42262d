/*
 * The primary's side of the stream of batches. A follower that is required is sent each batch in
 * the turn of its submission; a learner is sent a portion at a time, until it has caught up.
 *
 * Nothing is resent on a timer. A follower that owes an answer is asked again where it stands, and
 * batches go a second time only when it says that they are missing.
 */
#include "metaserver/replication/state.h"

#define MESSAGE_BYTES MIB /* a message is closed once it is this large */
#define PORTION_BYTES (64 * KIB)

/* ---- Followers ---- */

static void require(struct follower *follower)
{
    follower->required = true;
    follower->partner->required++;
}

struct follower *follower_add(struct partition *partition, struct partner *partner, bool member)
{
    g_assert(partition->follower_count < COPIES_MAX && !partition->learner);
    struct follower *follower = g_new0(struct follower, 1);
    follower->partition = partition;
    follower->partner = partner;
    follower->member = member;
    partition->followers[partition->follower_count++] = follower;
    if (member)
        require(follower);
    else
        partition->learner = follower;
    if (partner->followers++ == 0)
        partner_ask_lease(partner);
    follower_ask(follower);
    return follower;
}

void follower_remove_last(struct partition *partition)
{
    struct follower *follower = partition->followers[--partition->follower_count];
    struct partner *partner = follower->partner;
    slot_leave(&partner->outbox, &follower->in_outbox);
    slot_leave(&partner->to_copy, &follower->in_to_copy);
    slot_leave(&partition->replication->owing, &follower->in_owing);
    partner->followers--;
    partner->required -= follower->required;
    partition->learner = NULL;
    g_free(follower);
}

void follower_ask(struct follower *follower)
{
    follower->token = ++follower->partition->replication->last_token;
    follower->stage = FOLLOWER_ASKED;
    follower->sent = follower->acked = follower->synced = follower->stalled_ns = 0;
    follower_queue(follower);
}

void follower_queue(struct follower *follower)
{
    struct replication *replication = follower->partition->replication;
    if (follower->stage != FOLLOWER_ASKED && follower->stage != FOLLOWER_STREAMING)
        return;
    slot_enter(&follower->partner->outbox, &follower->in_outbox, follower);
    slot_enter(&replication->owing, &follower->in_owing, follower);
    replication_flush_soon(replication, follower->partner);
}

bool follower_is_silent(const struct follower *follower)
{
    uint64_t limit_ns = patience_ns(follower->partition->replication);
    return follower->stalled_ns >= limit_ns || follower->partner->silent_ns >= limit_ns;
}

/* The tail cannot give the follower what it lacks. */
static void lose_track(struct follower *follower)
{
    struct partition *partition = follower->partition;
    slot_leave(&follower->partner->outbox, &follower->in_outbox);
    slot_leave(&partition->replication->owing, &follower->in_owing);
    follower->stalled_ns = 0;
    if (follower->required) {
        follower->stage = FOLLOWER_ASTRAY;
        steward_review_soon(partition);
    } else {
        copier_queue(follower);
    }
}

/* ---- Sending ---- */

struct parcel {
    GArray *parts, *batches; /* each part's batches follow those of the part before */
    size_t bytes;
};

static void send_parcel(struct partner *partner, struct parcel *parcel)
{
    if (!parcel->parts->len)
        return;
    g_autofree Pb__AppendPart **parts = g_new(Pb__AppendPart *, parcel->parts->len);
    size_t first = 0;
    for (guint i = 0; i < parcel->parts->len; i++) {
        parts[i] = &g_array_index(parcel->parts, Pb__AppendPart, i);
        if (parts[i]->n_batches)
            parts[i]->batches = &g_array_index(parcel->batches, ProtobufCBinaryData, first);
        first += parts[i]->n_batches;
    }
    Pb__PeerHeader header = partner_header(partner);
    Pb__Append append = PB__APPEND__INIT;
    append.header = &header;
    append.parts = parts;
    append.n_parts = parcel->parts->len;
    partner_notify(partner, &method_append, &append);

    g_array_set_size(parcel->parts, 0);
    g_array_set_size(parcel->batches, 0);
    parcel->bytes = 0;
}

/* Adds batches that the follower was not sent yet, and returns their number. */
static size_t pack_batches(struct follower *follower, struct parcel *parcel)
{
    const struct copy *copy = follower->partition->copy;
    if (follower->stage != FOLLOWER_STREAMING || follower->sent == copy->position ||
        (!follower->required && follower->acked < follower->sent))
        return 0;
    const struct batch *batch = tail_find(&copy->tail, follower->sent + 1);
    if (!batch) {
        lose_track(follower);
        return 0;
    }

    size_t count = 0, limit = follower->required ? MESSAGE_BYTES : parcel->bytes + PORTION_BYTES;
    for (; batch && parcel->bytes < limit; batch = tail_next(batch), count++) {
        ProtobufCBinaryData field = field_of_span(span_of_bytes(batch->record));
        g_array_append_val(parcel->batches, field);
        parcel->bytes += field.len;
        follower->sent = batch->position;
    }
    return count;
}

/* From here on nothing is acknowledged without the learner, so that it can be added at any time. */
static void join_if_caught_up(struct follower *follower)
{
    struct partition *partition = follower->partition;
    if (follower->required || follower->stage != FOLLOWER_STREAMING ||
        follower->sent < partition->copy->position || !partner_has_leased(follower->partner))
        return;
    require(follower);
    follower->joined_at = follower->sent;
}

static void pack_part(struct follower *follower, struct parcel *parcel)
{
    const struct partition *partition = follower->partition;
    Pb__AppendPart part = PB__APPEND_PART__INIT;
    part.n_batches = pack_batches(follower, parcel);
    join_if_caught_up(follower);
    part.partition = partition->index;
    part.epoch = partition->epoch;
    part.token = follower->token;
    part.sent = follower->sent;
    uint64_t sync_to = MAX(partition->sync_to, follower->joined_at);
    if (follower->required && sync_to > follower->synced)
        part.sync_to = sync_to;
    g_array_append_val(parcel->parts, part);

    if (follower->required && follower->stage == FOLLOWER_STREAMING &&
        follower->sent < partition->copy->position)
        slot_enter(&follower->partner->outbox, &follower->in_outbox, follower);
}

void primary_send(struct partner *partner)
{
    if (!partner->outbox.head)
        return;
    g_autoptr(GArray) parts = g_array_new(FALSE, FALSE, sizeof(Pb__AppendPart));
    g_autoptr(GArray) batches = g_array_new(FALSE, FALSE, sizeof(ProtobufCBinaryData));
    struct parcel parcel = {parts, batches};
    for (struct follower *follower; (follower = slot_pop(&partner->outbox));) {
        pack_part(follower, &parcel);
        if (parcel.bytes >= MESSAGE_BYTES)
            send_parcel(partner, &parcel);
    }
    send_parcel(partner, &parcel);
}

/* ---- Acks ---- */

static struct follower *find_follower(struct replication *replication,
                                      const struct partner *partner, const Pb__AckPart *ack)
{
    const struct partition *partition = replication_partition(replication, ack->partition);
    for (size_t i = 0; partition && i < partition->follower_count; i++) {
        struct follower *follower = partition->followers[i];
        if (follower->partner == partner && follower->token == ack->token)
            return follower;
    }
    return NULL;
}

static void take_first_ack(struct follower *follower, const Pb__AckPart *ack)
{
    const struct copy *copy = follower->partition->copy;
    follower->report = (struct report){ack->partial, ack->epoch, ack->position};
    if (ack->partial || copy->partial || !copy_continues(copy, ack->epoch, ack->position)) {
        lose_track(follower);
        return;
    }
    follower->stage = FOLLOWER_STREAMING;
    follower->sent = follower->acked = ack->position;
    follower->unsettled = true;
}

static void take_ack(struct follower *follower, const Pb__AckPart *ack)
{
    struct partition *partition = follower->partition;
    uint64_t position = partition->copy->position;
    if (follower->stage == FOLLOWER_ASKED)
        take_first_ack(follower, ack);
    if (follower->stage != FOLLOWER_STREAMING || ack->partial || ack->position > position)
        return;

    /* A slow store or a slow sync is for the follower's own watch on its disk to judge. */
    if (ack->position > follower->acked || ack->position >= follower->sent || ack->busy)
        follower->stalled_ns = 0;
    follower->acked = MAX(follower->acked, ack->position);
    follower->synced = MAX(follower->synced, MIN(ack->synced, ack->position));
    follower->unsettled &= ack->unsettled;
    if (ack->missing && !ack->busy)
        follower->sent = follower->acked;
    follower->sent = MAX(follower->sent, follower->acked);

    bool joining = !follower->required && partner_has_leased(follower->partner);
    if ((follower->sent < position || joining) &&
        (follower->required || follower->acked == follower->sent))
        follower_queue(follower);
    else if (follower->required && follower->synced == position && !follower->unsettled)
        slot_leave(&partition->replication->owing, &follower->in_owing);

    partition_advance(partition);
    if (!partition->active || partition->yield == YIELD_DONE || !follower->member)
        steward_review_soon(partition);
}

static int handle_ack(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__Ack *ack = call->body;
    struct partner *partner = partner_admit(replication, ack->header);
    for (size_t i = 0; partner && i < ack->n_parts; i++) {
        struct follower *follower = find_follower(replication, partner, ack->parts[i]);
        if (follower)
            take_ack(follower, ack->parts[i]);
    }
    return 0;
}

/* ---- Time ---- */

/* Is it only the periodic sync that the follower has yet to report? */
static bool owes_nothing_urgent(const struct follower *follower)
{
    const struct partition *partition = follower->partition;
    return follower->member && follower->stage == FOLLOWER_STREAMING && !follower->unsettled &&
           follower->acked == partition->copy->position && follower->synced >= partition->sync_to;
}

void primary_tick(struct replication *replication)
{
    uint64_t period_ns = tick_ns(replication);
    uint64_t calm_ns = MIN(replication->config->sync_period_ns, patience_ns(replication) / 3);
    for (GList *link = replication->owing.head; link; link = link->next) {
        struct follower *follower = link->data;
        follower->stalled_ns += period_ns;
        if (follower->stalled_ns > period_ns + (owes_nothing_urgent(follower) ? calm_ns : 0))
            follower_queue(follower);
        if (follower_is_silent(follower))
            steward_review_soon(follower->partition);
    }

    /* A partner that falls silent matters to idle partitions too. */
    bool fell_silent = false;
    for (guint i = 0; i < replication->partners->len; i++) {
        const struct partner *partner = replication->partners->pdata[i];
        fell_silent |= partner->silent_ns >= patience_ns(replication) &&
                       partner->silent_ns - period_ns < patience_ns(replication);
    }
    if (fell_silent)
        steward_review_all(replication);
}

void primary_start(struct replication *replication)
{
    rpc_serve(replication->runtime->rpc, &method_ack, handle_ack, replication);
}
