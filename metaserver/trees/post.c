/* Carries parcels of tallies. Those for the partitions of one metaserver share a call, and a sync.
 */
#include <errno.h>

#include "metaserver/trees/state.h"

#define GATHER_NS MILLISECONDS(3)
#define CALL_TIMEOUT_NS SECONDS(2)
#define SACK_TALLIES_MAX 4096

struct letter {
    Pb__Parcel *parcel;
    int result;
    struct waitq done;
};

struct sack {
    link_id link;
    GPtrArray *letters;
    size_t tallies;
};

static void send_sack(struct trees *trees, const struct sack *sack)
{
    struct letter **letters = (void *)sack->letters->pdata;
    Pb__Parcels body = PB__PARCELS__INIT;
    g_autofree Pb__Parcel **parcels = body.parcels = g_new(Pb__Parcel *, sack->letters->len);
    for (guint i = 0; i < sack->letters->len; i++)
        parcels[body.n_parcels++] = letters[i]->parcel;
    g_auto(rpc_reply) reply = {0};
    int error = rpc_call(trees->engine->rpc, sack->link,
                         &(struct rpc_request){.method = &method_parcels, .body = &body},
                         CALL_TIMEOUT_NS, &reply);
    const Pb__Receipts *receipts = reply.body;
    for (guint i = 0; i < sack->letters->len; i++) {
        letters[i]->result =
            !error && i < receipts->n_delivered && receipts->delivered[i] ? 0 : -EAGAIN;
        waitq_wake_all(&letters[i]->done);
    }
}

/* The first to come carries the sack. */
int post_send(struct trees *trees, Pb__Parcel *parcel)
{
    const Pb__Metaserver *primary =
        map_primary(router_map(trees->engine->router), parcel->receiver);
    if (!primary)
        return -EAGAIN;
    link_id link = rpc_dial(trees->engine->rpc, primary->address, LANE_CONTROL);
    struct letter letter = {parcel};
    for (GList *at = trees->sacks.head; at; at = at->next) {
        struct sack *open = at->data;
        if (open->link == link && open->tallies < SACK_TALLIES_MAX) {
            open->tallies += parcel->n_tallies;
            g_ptr_array_add(open->letters, &letter);
            waitq_wait_firmly(trees->env, &letter.done);
            return letter.result;
        }
    }
    g_autoptr(GPtrArray) letters = g_ptr_array_new();
    struct sack sack = {link, letters, parcel->n_tallies};
    g_ptr_array_add(letters, &letter);
    g_queue_push_tail(&trees->sacks, &sack);
    fiber_sleep(trees->env, GATHER_NS);
    g_queue_remove(&trees->sacks, &sack);
    send_sack(trees, &sack);
    return letter.result;
}

struct arrival {
    struct engine *engine;
    const Pb__Parcel *parcel;
    protobuf_c_boolean *delivered;
};

static void deliver(void *argument)
{
    const struct arrival *arrival = argument;
    const struct term *term = term_of(arrival->engine, arrival->parcel->receiver);
    *arrival->delivered =
        term && term->open &&
        op_run(arrival->engine, term->index, totals_take_parcel, arrival->parcel) == 0;
}

static int serve_parcels(void *context, struct rpc_call *call)
{
    struct trees *trees = context;
    const Pb__Parcels *request = call->body;
    if (request->n_parcels > SACK_TALLIES_MAX + 1)
        return -EINVAL;
    g_autofree protobuf_c_boolean *delivered = g_new0(protobuf_c_boolean, request->n_parcels + 1);
    g_autofree struct arrival *arrivals = g_new(struct arrival, request->n_parcels + 1);
    struct fiber_group group = {0};
    for (size_t i = 0; i < request->n_parcels; i++) {
        arrivals[i] = (struct arrival){trees->engine, request->parcels[i], &delivered[i]};
        fiber_group_spawn(trees->env, &group, deliver, &arrivals[i]);
    }
    fiber_group_join(trees->env, &group);
    Pb__Receipts reply = PB__RECEIPTS__INIT;
    reply.delivered = delivered;
    reply.n_delivered = request->n_parcels;
    return rpc_respond(call, &reply, NULL);
}

void post_start(struct trees *trees)
{
    rpc_serve(trees->engine->rpc, &method_parcels, serve_parcels, trees);
}
