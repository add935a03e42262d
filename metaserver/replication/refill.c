/* Fills the holes that damage has left in this server's copies, with keys from other copies. */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/state.h"

#define AFTER_SILENCE_NS SECONDS(1) /* before a peer that did not answer is asked again */
#define CATCH_UP_POLL_NS MILLISECONDS(2)

int refill_serve(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__RefillRequest *request = call->body;
    if (!peer_admit(replication, request->header))
        return -ESTALE;
    if (!hole_is_valid(request->hole) ||
        !replication_partition(replication, request->hole->partition))
        return -EINVAL;
    autofree_message(Pb__RefillReply) reply = NULL;
    return store_read_refill(replication->store, request, &reply) ?: rpc_respond(call, reply, NULL);
}

static int ask_for_keys(struct partition *partition, struct peer *peer, Pb__Hole *hole,
                        rpc_reply *reply)
{
    struct replication *replication = partition->replication;
    link_id link = peer_link(peer, method_refill.lane);
    if (!link || !replication->map)
        return -ETIMEDOUT;
    Pb__PeerHeader header = peer_header(peer);
    Pb__RefillRequest request = PB__REFILL_REQUEST__INIT;
    request.header = &header;
    request.hole = hole;
    request.epoch = partition->copy->epoch;
    request.position = partition->copy->position;
    return rpc_call(replication->runtime->rpc, link,
                    &(struct rpc_request){&method_refill, &request}, replication->config->lease_ns,
                    reply);
}

/* Any copy will do whose keys are of this one's history, whether it is in sync or not. While a loss
 * is being accepted, so will any that has had a batch. */
static int refill_from(struct partition *partition, struct peer *peer, Pb__Hole *hole,
                       bool accepting)
{
    struct replication *replication = partition->replication;
    struct env *env = replication->env;
    if (env_now(env) < peer->no_refills_until_ns)
        return -ETIMEDOUT;
    g_auto(rpc_reply) reply = {0};
    int error = ask_for_keys(partition, peer, hole, &reply);
    if (error && !reply.answered)
        peer->no_refills_until_ns = env_after(env, AFTER_SILENCE_NS);
    if (error)
        return error;

    const Pb__RefillReply *answer = reply.body;
    g_auto(record) keys = {0};
    if (!hole_is_valid(answer->filled) || record_unpack(&keys, span_of_field(answer->keys)) != 0)
        return -EBADMSG;
    struct span from = span_of_field(answer->filled->from), to = span_of_field(answer->filled->to);
    if (keys.fields->partition != partition->index || !copy_first_hole(partition->copy, from, to))
        return -EBADMSG;
    uint64_t deadline_ns = env_after(env, tick_ns(replication));
    while (!error && partition->copy->position < keys.fields->position && partition->primary &&
           env_now(env) < deadline_ns)
        error = fiber_sleep(env, CATCH_UP_POLL_NS);
    bool will_do = copy_continues(partition->copy, keys.fields->epoch, keys.fields->position) ||
                   (accepting && keys.fields->position);
    if (error || partition->copy->partial || !will_do)
        return error ?: -ESTALE;
    return store_refill(replication->store, partition->copy, from, to, keys.fields);
}

/* Fills some of the hole. Gives -ERR_NO_COPY if each in-sync copy has said that it cannot. */
static int refill_hole(struct partition *partition, Pb__Hole *hole, bool accepting)
{
    struct replication *replication = partition->replication;
    if (!partition->copy->position) {
        autofree_message(Pb__Hole) whole = message_copy(hole); /* the refill frees `hole` */
        return store_refill(replication->store, partition->copy, span_of_field(whole->from),
                            span_of_field(whole->to), &(Pb__Record)PB__RECORD__INIT);
    }
    struct copy_set in_sync = partition->copies, asked = in_sync;
    struct copy_set wanted = partition_wanted(partition);
    for (size_t i = 0; i < wanted.count; i++)
        copy_set_add(&asked, wanted.ids[i]);

    int result = copy_set_has(&in_sync, replication->id) ? -ERR_NO_COPY : -EAGAIN;
    for (size_t i = 0; i < asked.count; i++) {
        if (asked.ids[i] == replication->id)
            continue;
        int error = refill_from(partition, peer_get(replication, asked.ids[i]), hole, accepting);
        if (!error)
            return 0;
        if (i < in_sync.count && error != -ERR_NO_COPY && error != -ERR_UNKNOWN_METHOD)
            result = -EAGAIN;
    }
    return result;
}

static void refill_copy(struct partition *partition, bool accepting)
{
    struct replication *replication = partition->replication;
    struct copy *copy = partition->copy;
    bool hopeless = true;
    for (guint at = 0; at < copy->holes.length;) {
        if (!replication->map || copy->partial ||
            (store_is_behind(replication->store) && !accepting))
            return;
        int error = refill_hole(partition, g_queue_peek_nth(&copy->holes, at), accepting);
        hopeless &= !error || error == -ERR_NO_COPY;
        at += error != 0;
    }
    bool stranded = copy->holes.length && (hopeless || copy->stranded);
    if (stranded && !copy->stranded)
        log_error(replication->env, "partition %u is damaged, and no other copy has those keys",
                  partition->index);
    copy->stranded = stranded;
    waitq_wake_all(&replication->changed);
    review_soon(partition);
}

/* With the operator's leave, holes are filled from copies of another age, or else count as they
 * are. */
static void accept_holes(struct replication *replication)
{
    struct store *store = replication->store;
    if (!store_may_accept_loss(store))
        return;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        if (!partition->copy->stranded)
            continue;
        log_warning(replication->env, "partition %u goes on with what is left of its keys", i);
        refill_copy(partition, true);
        copy_clear_holes(partition->copy);
        review_soon(partition);
    }
    store->damage_is_stale = true;
    if (store_persist_refills(store) == 0)
        store_end_accepting_loss(store);
}

void refill_all(struct replication *replication)
{
    bool any_stranded = false;
    for (uint32_t i = 0; i < replication->partition_count; i++) {
        struct partition *partition = &replication->partitions[i];
        if (partition->copy->holes.length)
            refill_copy(partition, false);
        any_stranded |= partition->copy->stranded;
    }
    if (any_stranded)
        accept_holes(replication);
}
