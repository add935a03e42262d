/*
 * Receipts: each copy tells the client itself that it has the batch, which saves the hop back to
 * the primary. The client wants one from every successor of the batch's epoch. The primary's own
 * copy needs none, since a batch is in its journal before it leaves; but it sends one for a sync.
 *
 * A receipt says no more than an ack does, so losing one is always safe. Where the primary learns
 * that one will not come, it *takes the answers back*, and gives them itself.
 */
#include "metaserver/replication/state.h"

static void receipt_free(void *pointer)
{
    struct receipt *receipt = pointer;
    g_bytes_unref(receipt->head);
    g_free(receipt);
}

void replication_find_clients(struct replication *replication, client_finder *find, void *context)
{
    replication->find_client = find;
    replication->find_client_context = context;
}

static link_id find_link(struct replication *replication, struct asker asker)
{
    if (!asker.metaserver)
        return replication->find_client
                   ? replication->find_client(replication->find_client_context, asker.client)
                   : 0;
    const Pb__Metaserver *entry = map_metaserver(replication->map, asker.metaserver);
    return entry ? rpc_dial(replication->runtime->rpc, entry->address, LANE_CONTROL) : 0;
}

static link_id link_to(struct replication *replication, struct asker asker)
{
    link_id link = find_link(replication, asker);
    return link && rpc_link_state(replication->runtime->rpc, link, NULL) == LINK_UP ? link : 0;
}

/* ---- At every copy ---- */

void receipts_add(struct partition *partition, const Pb__Answer *answer)
{
    const Pb__Stamp *stamp = answer->reply ? answer->reply->stamp : NULL;
    const struct copy *copy = partition->copy;
    int place = copy_set_find(&partition->copies, partition->replication->id);
    if (!stamp || place < 0 || stamp->epoch != partition->epoch ||
        copy->epoch != partition->epoch || copy->position < stamp->position)
        return;

    Pb__Receipt terms = PB__RECEIPT__INIT;
    terms.place = (uint32_t)place;
    terms.copies = (uint32_t)partition->copies.count;
    terms.on_disk = answer->on_disk;
    struct receipt *receipt = g_new(struct receipt, 1);
    *receipt = (struct receipt){{answer->client, answer->metaserver},
                                stamp->position,
                                answer->on_disk,
                                rpc_seal_receipt(answer->reply, &terms)};
    g_queue_push_tail(&partition->receipts, receipt);
    receipts_send_soon(partition);
}

void receipts_send_soon(struct partition *partition)
{
    if (!partition->receipts.head)
        return;
    slot_enter(&partition->replication->with_receipts, &partition->in_with_receipts, partition);
    replication_flush_soon(partition->replication, NULL);
}

static void send_receipt(struct partition *partition, const struct receipt *receipt)
{
    link_id link = link_to(partition->replication, receipt->asker);
    if (link) {
        rpc_send_receipt(partition->replication->runtime->rpc, link, receipt->head);
    } else if (partition->leading) {
        answers_take_back(partition);
    } else {
        partition->client_unreached = true;
        successor_queue_ack(partition);
    }
}

void receipts_send(struct replication *replication)
{
    for (struct partition *partition; (partition = slot_pop(&replication->with_receipts));) {
        for (GList *link = partition->receipts.head, *next; link; link = next) {
            struct receipt *receipt = link->data;
            next = link->next;
            if (receipt->on_disk && partition->copy->synced < receipt->position)
                continue;
            send_receipt(partition, receipt);
            g_queue_delete_link(&partition->receipts, link);
            receipt_free(receipt);
        }
    }
}

void receipts_end_epoch(struct partition *partition)
{
    answers_take_back(partition);
    g_queue_clear_full(&partition->receipts, receipt_free);
    partition->client_unreached = false;
}

/* ---- At the primary ---- */

/* On the stack of the fiber that waits in partition_answer(). */
struct passed_answer {
    Pb__Answer whole, bare; /* only the first successor is given the reply's body */
    Pb__Envelope bodiless;
    GList in_answers;
};

static uint64_t position_of(const struct passed_answer *answer)
{
    return answer->bodiless.stamp->position;
}

/* A learner that is required may be in sync at any time, though no asker would wait for it. */
static bool can_pass_on(struct partition *partition, struct asker asker)
{
    if (asker.metaserver == partition->replication->id)
        return false; /* The acks come as soon. */
    if (partition->copies.count < 2 || partition->yield != YIELD_NONE ||
        (partition->learner && partition->learner->required))
        return false;
    for (size_t i = 0; i + 1 < partition->copies.count; i++)
        if (!partition->successors[i]->peer->sends_receipts)
            return false;
    return link_to(partition->replication, asker) != 0;
}

bool partition_answer(struct partition *partition, struct asker asker, const Pb__Envelope *reply,
                      bool on_disk)
{
    uint64_t position = reply->stamp->position;
    g_assert(partition->in_unwritten.data && position == partition->copy->position);
    if (!can_pass_on(partition, asker))
        return false;

    struct passed_answer answer = {PB__ANSWER__INIT, .bodiless = *reply};
    answer.bodiless.body = (ProtobufCBinaryData){0};
    answer.whole.client = asker.client;
    answer.whole.metaserver = asker.metaserver;
    answer.whole.on_disk = on_disk;
    answer.bare = answer.whole;
    answer.whole.reply = (Pb__Envelope *)reply;
    answer.bare.reply = &answer.bodiless;
    slot_enter(&partition->answers, &answer.in_answers, &answer);
    if (on_disk) {
        partition_hurry(partition, position);
        receipts_add(partition, &answer.bare);
    }

    const uint64_t *reached = on_disk ? &partition->durable : &partition->replicated;
    struct waitq *queue = on_disk ? &partition->disk_waiters : &partition->replication_waiters;
    int error = 0;
    while (!error && answer.in_answers.data && *reached < position)
        error = waitq_wait(partition->replication->env, queue, NEVER);
    bool answered = !error && answer.in_answers.data;
    slot_leave(&partition->answers, &answer.in_answers);
    return answered;
}

size_t answers_pack(const struct successor *successor, uint64_t after, GPtrArray *out)
{
    struct partition *partition = successor->partition;
    if (partition->replication->store->trouble)
        answers_take_back(partition); /* this copy's journal may lack their batches */
    if (!successor->in_sync)
        return 0;

    GList *first = NULL;
    for (GList *link = partition->answers.tail; link && position_of(link->data) > after;
         link = link->prev)
        first = link;
    size_t count = 0;
    for (GList *link = first; link && position_of(link->data) <= successor->sent;
         link = link->next, count++) {
        struct passed_answer *answer = link->data;
        bool has_body = successor == partition->successors[RECEIPT_WITH_BODY - 1];
        g_ptr_array_add(out, has_body ? &answer->whole : &answer->bare);
    }
    return count;
}

void answers_take_back(struct partition *partition)
{
    if (!partition->answers.head)
        return;
    while (slot_pop(&partition->answers))
        ;
    waitq_wake_all(&partition->replication_waiters);
    waitq_wake_all(&partition->disk_waiters);
}
