/* Carries transfers of deltas. Those for the partitions of one metaserver share a call, and a sync.
 */
#include "metaserver/trees/state.h"

#define GATHER_NS MILLISECONDS(3)
#define CALL_TIMEOUT_NS SECONDS(2)
#define BUNDLE_DELTAS_MAX 4096

struct waiter {
    Pb__Transfer *transfer;
    int result;
    struct waitq done;
};

struct bundle {
    link_id link;
    GPtrArray *waiters;
    size_t deltas;
};

static void send_bundle(struct trees *trees, const struct bundle *bundle)
{
    struct waiter **waiters = (void *)bundle->waiters->pdata;
    Pb__Transfers body = PB__TRANSFERS__INIT;
    g_autofree Pb__Transfer **transfers = body.transfers =
        g_new(Pb__Transfer *, bundle->waiters->len);
    for (guint i = 0; i < bundle->waiters->len; i++)
        transfers[body.n_transfers++] = waiters[i]->transfer;
    g_auto(rpc_reply) reply = {0};
    int error = rpc_call(trees->engine->rpc, bundle->link,
                         &(struct rpc_request){.method = &method_transfers, .body = &body},
                         CALL_TIMEOUT_NS, &reply);
    const Pb__Receipts *receipts = reply.body;
    for (guint i = 0; i < bundle->waiters->len; i++) {
        waiters[i]->result =
            !error && i < receipts->n_delivered && receipts->delivered[i] ? 0 : -EAGAIN;
        waitq_wake_all(&waiters[i]->done);
    }
}

/* The first to come carries the bundle. */
int transfer_send(struct trees *trees, Pb__Transfer *transfer)
{
    const Pb__Metaserver *primary =
        map_primary(router_map(trees->engine->router), transfer->receiver);
    if (!primary)
        return -EAGAIN;
    link_id link = rpc_dial(trees->engine->rpc, primary->address, LANE_CONTROL);
    struct waiter waiter = {transfer};
    for (GList *at = trees->bundles.head; at; at = at->next) {
        struct bundle *open = at->data;
        if (open->link == link && open->deltas < BUNDLE_DELTAS_MAX) {
            open->deltas += transfer->n_deltas;
            g_ptr_array_add(open->waiters, &waiter);
            waitq_wait_firmly(trees->env, &waiter.done);
            return waiter.result;
        }
    }
    g_autoptr(GPtrArray) waiters = g_ptr_array_new();
    struct bundle bundle = {link, waiters, transfer->n_deltas};
    g_ptr_array_add(waiters, &waiter);
    g_queue_push_tail(&trees->bundles, &bundle);
    fiber_sleep(trees->env, GATHER_NS);
    g_queue_remove(&trees->bundles, &bundle);
    send_bundle(trees, &bundle);
    return waiter.result;
}

struct arrival {
    struct engine *engine;
    const Pb__Transfer *transfer;
    protobuf_c_boolean *delivered;
};

static void deliver(void *argument)
{
    const struct arrival *arrival = argument;
    const struct term *term = term_of(arrival->engine, arrival->transfer->receiver);
    *arrival->delivered =
        term && term->open &&
        op_run(arrival->engine, term->index, totals_take_transfer, arrival->transfer) == 0;
}

int serve_transfers(void *context, struct rpc_call *call)
{
    struct trees *trees = context;
    const Pb__Transfers *request = call->body;
    if (request->n_transfers > BUNDLE_DELTAS_MAX + 1)
        return -EINVAL;
    g_autofree protobuf_c_boolean *delivered = g_new0(protobuf_c_boolean, request->n_transfers + 1);
    g_autofree struct arrival *arrivals = g_new(struct arrival, request->n_transfers + 1);
    struct fiber_group group = {0};
    for (size_t i = 0; i < request->n_transfers; i++) {
        arrivals[i] = (struct arrival){trees->engine, request->transfers[i], &delivered[i]};
        fiber_group_spawn(trees->env, &group, deliver, &arrivals[i]);
    }
    fiber_group_join(trees->env, &group);
    Pb__Receipts reply = PB__RECEIPTS__INIT;
    reply.delivered = delivered;
    reply.n_delivered = request->n_transfers;
    return rpc_respond(call, &reply, NULL);
}
