/*
 * A successor's side of the stream. It heeds only the primary of the epoch in its own map, so once
 * it has told a new primary where it stands, no older one can move it.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/state.h"

/* An ack that nobody needs waits for company, but each answer keeps a fiber of the primary's. */
#define ACK_DELAY_NS MILLISECONDS(20)
#define UNACKED_ANSWERS_MAX 32

/* The partition, unless the message is void. */
static struct partition *heed(struct replication *replication, struct peer *peer, uint32_t index,
                              uint64_t epoch, uint64_t token)
{
    struct partition *partition = replication_followed(replication, peer, index, epoch);
    if (!partition || token < partition->token || replication->stopped)
        return NULL;
    g_assert(!partition->leading);
    /* The primary may have promised its clients a lease before it counted on ours. */
    if (!partition->primary)
        partition->quiet_until_ns = env_after(replication->env, replication->config->lease_ns);
    partition->primary = peer;
    return partition;
}

static int decode(struct partition *partition, ProtobufCBinaryData packed, record *out)
{
    if (record_unpack(out, span_of_field(packed)) == 0 &&
        out->fields->partition == partition->index)
        return 0;
    log_warning(partition->replication->env, "refused a malformed record of partition %u",
                partition->index);
    return -EBADMSG;
}

/* ---- Batches ---- */

static void take_batches(struct partition *partition, const Pb__AppendPart *part)
{
    struct store *store = partition->replication->store;
    const struct copy *copy = partition->copy;
    for (size_t i = 0; i < part->n_batches && !copy->partial && !store_congested(store); i++) {
        g_auto(record) batch = {0};
        if (decode(partition, part->batches[i], &batch) != 0)
            return;
        const Pb__Record *fields = batch.fields;
        if (fields->kind == PB__RECORD_KIND__RECORD_BATCH &&
            fields->position == copy->position + 1 && fields->previous_epoch == copy->epoch)
            store_write(store, &batch);
    }
}

int successor_serve_append(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__Append *append = call->body;
    struct peer *peer = peer_admit(replication, append->header);
    if (!peer)
        return 0;

    peer->ack_link = call->link;
    for (size_t i = 0; i < append->n_parts; i++) {
        const Pb__AppendPart *part = append->parts[i];
        struct partition *partition =
            heed(replication, peer, part->partition, part->epoch, part->token);
        if (!partition)
            continue;
        partition->token = part->token;
        take_batches(partition, part);
        for (size_t n = 0; n < part->n_answers; n++)
            receipts_add(partition, part->answers[n]);
        peer->unacked_answers += part->n_answers;
        partition->acks_may_wait = part->acks_may_wait;
        partition->missing = partition->copy->position < part->sent;
        if (partition->missing && store_congested(replication->store))
            slot_enter(&replication->held_up, &partition->in_held_up, partition);
        store_hurry(replication->store, partition->copy, part->sync_to);
        successor_queue_ack(partition);
    }
    return 0;
}

/* ---- Acks ---- */

static void ack_now(struct peer *primary)
{
    primary->acks_are_due = true;
    primary->unacked_answers = 0;
    replication_flush_soon(primary->replication, primary);
}

void successor_queue_ack(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct peer *primary = partition->primary;
    if (!primary || !primary->ack_link)
        return;
    slot_enter(&primary->acks, &partition->in_acks, partition);
    if (partition->acks_may_wait && !partition->missing && !partition->client_unreached &&
        primary->unacked_answers < UNACKED_ANSWERS_MAX) {
        slot_enter(&replication->unacked, &primary->in_unacked, primary);
        waitq_wake_all(&replication->acker);
    } else {
        ack_now(primary);
    }
}

void successor_run_acker(void *argument)
{
    struct replication *replication = argument;
    struct env *env = replication->env;
    while (waitq_wait(env, &replication->acker, NEVER) == 0 && fiber_sleep(env, ACK_DELAY_NS) == 0)
        for (struct peer *primary; (primary = slot_pop(&replication->unacked));)
            ack_now(primary);
}

void successor_resume(struct replication *replication)
{
    for (struct partition *partition; (partition = slot_pop(&replication->held_up));) {
        partition->missing = true;
        successor_queue_ack(partition);
    }
}

void successor_send(struct peer *peer)
{
    struct replication *replication = peer->replication;
    size_t count = peer->acks_are_due ? peer->acks.length : 0;
    peer->acks_are_due = false;
    if (!count)
        return;
    g_autofree Pb__AckPart *parts = g_new(Pb__AckPart, count);
    g_autofree Pb__AckPart **pointers = g_new(Pb__AckPart *, count);
    for (size_t i = 0; i < count; i++) {
        struct partition *partition = slot_pop(&peer->acks);
        const struct copy *copy = partition->copy;
        Pb__AckPart *part = pointers[i] = &parts[i];
        pb__ack_part__init(part);
        part->partition = partition->index;
        part->token = partition->token;
        part->partial = copy->partial;
        part->epoch = copy->epoch;
        part->position = copy->position;
        part->synced = copy->synced;
        part->stale_on_disk = copy->stale_on_disk;
        part->missing = partition->missing;
        part->busy = partition->in_held_up.data != NULL;
        part->client_unreached = partition->client_unreached;
        partition->missing = partition->client_unreached = false;
    }
    if (replication->store->trouble || !replication->map)
        return;

    Pb__PeerHeader header = peer_header(peer);
    Pb__Ack ack = PB__ACK__INIT;
    ack.header = &header;
    ack.parts = pointers;
    ack.n_parts = count;
    rpc_notify(replication->runtime->rpc, peer->ack_link, &(struct rpc_request){&method_ack, &ack});
}

/* ---- Being copied afresh ---- */

static int take_step(struct partition *partition, const Pb__CopyStep *step)
{
    struct store *store = partition->replication->store;
    if (store_congested(store))
        return -EBUSY;
    if (step->follows && (step->follows != partition->token || !partition->copy->partial))
        return -ESTALE;

    int error = step->follows ? 0 : store_erase_some(store, partition->copy);
    for (size_t i = 0; !error && i < step->n_records; i++) {
        g_auto(record) entry = {0};
        error = partition->copy->partial ? decode(partition, step->records[i], &entry) : -EBADMSG;
        if (!error)
            store_write(store, &entry);
    }
    partition->token = step->token;
    partition->step_result = store_flush(store) ? error : -EIO;
    if (!partition->copy->partial)
        store_hurry(store, partition->copy, partition->copy->position);
    return partition->step_result;
}

int successor_serve_copy_step(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__CopyStep *step = call->body;
    struct peer *peer = peer_admit(replication, step->header);
    struct partition *partition =
        peer ? heed(replication, peer, step->partition, step->epoch, step->token) : NULL;
    if (!partition || copy_set_has(&partition->copies, replication->id))
        return -ESTALE;
    return step->token == partition->token ? partition->step_result : take_step(partition, step);
}
