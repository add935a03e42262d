/*
 * Copies a partition afresh to a learner while writes go on, one step at a time for each peer.
 *
 * The first step empties the learner's copy. Each step carries the batches since the step before,
 * and then the next page of keys as they are now. So after each, the keys copied so far are as
 * they are here; and the last step says at which position the copy has become whole.
 */
#include <errno.h>

#include "metaserver/replication/state.h"

#define PAGE_BYTES_MAX (256 * KIB)
#define BATCHES_BYTES MIB
#define BUSY_PAUSE_NS MILLISECONDS(20)

struct transfer {
    struct partition *partition;
    struct peer *peer;
    uint64_t token; /* the learner's, which tells whether it is still the same one */

    uint64_t follows;  /* the token of the last step taken, or 0 */
    uint64_t position; /* that it brought the learner to */
    GBytes *next_key;  /* NULL before the first page */
    bool done;
};

/* One step, and where the transfer stands once it is taken. */
struct step {
    GPtrArray *records;
    size_t bytes;
    uint64_t position;
    GBytes *next_key;
    bool last;
};

static struct successor *learner_of(const struct transfer *transfer)
{
    struct successor *learner = transfer->partition->learner;
    return learner && learner->token == transfer->token ? learner : NULL;
}

static void add_record(struct step *step, GBytes *packed)
{
    g_ptr_array_add(step->records, g_bytes_ref(packed));
    step->bytes += g_bytes_get_size(packed);
}

static void add_made(struct step *step, const struct copy *copy, Pb__RecordKind kind,
                     const struct overlay *changes)
{
    Pb__Record head = record_head(copy->index, kind, copy->epoch, copy->position);
    g_auto(record) entry = {0};
    record_make(&entry, &head, changes);
    add_record(step, entry.packed);
}

static int add_batches(struct step *step, const struct copy *copy)
{
    const struct batch *batch = tail_find(&copy->tail, step->position + 1);
    if (!batch && step->position < copy->position)
        return -ERANGE;
    for (; batch && step->bytes < BATCHES_BYTES; batch = tail_next(batch)) {
        add_record(step, batch->record);
        step->position = batch->position;
    }
    return 0;
}

static int add_page(struct step *step, const struct transfer *transfer)
{
    struct store *store = transfer->partition->replication->store;
    const struct copy *copy = transfer->partition->copy;
    struct overlay *page = overlay_create();
    size_t bytes = MIN(PAGE_BYTES_MAX, store->config->journal_bytes / 8);
    int error = store_read_page(store, copy, span_of_bytes(transfer->next_key), STORE_END, bytes,
                                page, &step->next_key);
    add_made(step, copy, PB__RECORD_KIND__RECORD_PART, page);
    overlay_destroy(page);
    step->last = !step->next_key;
    if (step->last)
        add_made(step, copy, PB__RECORD_KIND__RECORD_WHOLE, NULL);
    return error;
}

static int check_wanted(void *transfer)
{
    return learner_of(transfer) ? 0 : -ETIMEDOUT;
}

/* Sends until there is an answer. Gives -ESTALE once the learner has been given up. */
static int call(struct transfer *transfer, const struct step *step, uint64_t token)
{
    struct replication *replication = transfer->partition->replication;
    g_autofree ProtobufCBinaryData *records = g_new(ProtobufCBinaryData, step->records->len);
    for (guint i = 0; i < step->records->len; i++)
        records[i] = field_of_span(span_of_bytes(step->records->pdata[i]));
    Pb__PeerHeader header = peer_header(transfer->peer);
    Pb__CopyStep request = PB__COPY_STEP__INIT;
    request.header = &header;
    request.partition = transfer->partition->index;
    request.epoch = transfer->partition->epoch;
    request.token = token;
    request.follows = transfer->follows;
    request.records = records;
    request.n_records = step->records->len;

    link_id link = peer_link(transfer->peer, method_copy_step.lane);
    if (!link)
        return -ESTALE;
    struct rpc_patience patience = {2 * tick_ns(replication), .check = check_wanted, transfer};
    return rpc_call_patiently(replication->runtime->rpc, link,
                              &(struct rpc_request){&method_copy_step, &request}, &patience,
                              env_after(replication->env, patience_ns(replication)), NULL);
}

static int take_step(struct transfer *transfer)
{
    struct replication *replication = transfer->partition->replication;
    const struct copy *copy = transfer->partition->copy;
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    struct step step = {records,
                        .position = transfer->follows ? transfer->position : copy->position};
    uint64_t began_ns = env_now(replication->env);
    int error = add_batches(&step, copy);
    bool paged = !error && step.position == copy->position;
    if (paged)
        error = add_page(&step, transfer);
    g_autoptr(GBytes) next_key = step.next_key;

    uint64_t token = ++replication->last_token;
    if (!error)
        error = call(transfer, &step, token);
    if (error)
        return error;

    transfer->follows = token;
    transfer->position = step.position;
    transfer->done = step.last;
    if (next_key) {
        g_clear_pointer(&transfer->next_key, g_bytes_unref);
        transfer->next_key = g_steal_pointer(&next_key);
    }
    /* Pages take at most half of the two servers' time. Batches are not held back, or a copy of a
     * busy partition would never end. */
    uint64_t rest_ns = MIN(env_now(replication->env) - began_ns, tick_ns(replication));
    return paged && !step.last ? fiber_sleep(replication->env, rest_ns) : 0;
}

static void copy_to(struct successor *learner)
{
    struct replication *replication = learner->partition->replication;
    struct transfer transfer = {learner->partition, learner->peer, learner->token};
    int error = 0;
    while (!error && !transfer.done && learner_of(&transfer)) {
        error = take_step(&transfer);
        if (error == -EAGAIN)
            error = 0;
        else if (error == -EBUSY)
            error = fiber_sleep(replication->env, BUSY_PAUSE_NS);
    }
    g_clear_pointer(&transfer.next_key, g_bytes_unref);

    learner = learner_of(&transfer);
    if (learner && !error) {
        primary_ask(learner);
    } else if (learner) {
        learner->stage = SUCCESSOR_FAILED;
        review_soon(learner->partition);
    }
}

static void run_copier(void *argument)
{
    struct peer *peer = argument;
    struct successor *learner;
    while (!env_stopping(peer->replication->env) && (learner = slot_pop(&peer->to_copy)))
        copy_to(learner);
    peer->copying = false;
}

void copier_queue(struct successor *learner)
{
    struct peer *peer = learner->peer;
    learner->stage = SUCCESSOR_COPYING;
    slot_enter(&peer->to_copy, &learner->in_to_copy, learner);
    if (!peer->copying)
        fiber_spawn(peer->replication->env, run_copier, peer);
    peer->copying = true;
}
