/* A *round* takes one request from the catalog to every partition, in one call to each server. */
#include "metaserver/room/state.h"

#define QUICK_TIMEOUT_NS SECONDS(1)
#define SLOW_TIMEOUT_NS SECONDS(15) /* for the verbs that wait for disks */

struct round {
    struct engine *engine;
    const Pb__RoundRequest *request;
    GTree *accounts;
    Pb__Accounts *sums;
    int error;
};

/* A partition's own refusal says more than any failure to reach one. */
static void note_result(struct round *round, int result)
{
    if (result && round->error != -EBUSY)
        round->error = result == -EBUSY || result == -ECANCELED ? result : -EAGAIN;
}

struct visit {
    struct round *round;
    link_id link;
    GArray *partitions;
};

static void visit_server(void *argument)
{
    g_autofree struct visit *visit = argument;
    g_autoptr(GArray) partitions = visit->partitions;
    struct round *round = visit->round;
    Pb__RoundRequest body = *round->request;
    body.partitions = (uint32_t *)partitions->data;
    body.n_partitions = partitions->len;
    g_auto(rpc_reply) reply = {0};
    bool quick =
        body.verb == PB__ROUND_REQUEST__VERB__COUNT || body.verb == PB__ROUND_REQUEST__VERB__FREEZE;
    int result = rpc_call(round->engine->rpc, visit->link,
                          &(struct rpc_request){.method = &method_round, .body = &body},
                          quick ? QUICK_TIMEOUT_NS : SLOW_TIMEOUT_NS, &reply);
    note_result(round, result);
    const Pb__Accounts *counted = reply.body;
    if (!result) {
        round->sums->reserved_bytes += counted->reserved_bytes;
        round->sums->freeing_ns = MAX(round->sums->freeing_ns, counted->freeing_ns);
    }
    for (size_t i = 0; !result && round->accounts && i < counted->n_accounts; i++) {
        const Pb__Account *part = counted->accounts[i];
        Pb__Account *sum = accounts_find_or_add(round->accounts, part->kind, part->id);
        sum->bytes += part->bytes;
        sum->files += part->files;
    }
}

int round_run(struct engine *engine, Pb__RoundRequest__Verb verb, Pb__Snapshot *snapshot,
              uint64_t pass)
{
    Pb__RoundRequest request = PB__ROUND_REQUEST__INIT;
    request.verb = verb;
    request.snapshot = snapshot;
    request.pass = pass;
    return round_count(engine, &request, NULL, &(Pb__Accounts)PB__ACCOUNTS__INIT);
}

int round_count(struct engine *engine, const Pb__RoundRequest *request, GTree *accounts,
                Pb__Accounts *sums)
{
    g_autoptr(cluster_map) map = map_ref(router_map(engine->router));
    struct round round = {engine, request, accounts, sums};
    struct fiber_group group = {0};
    size_t reached = 0;
    for (size_t s = 0; s < map->pb->n_metaservers; s++) {
        const Pb__Metaserver *peer = map->pb->metaservers[s];
        g_autoptr(GArray) partitions = g_array_new(FALSE, FALSE, sizeof(uint32_t));
        for (uint32_t index = 0; index < map->pb->n_partitions; index++)
            if (map->pb->partitions[index]->n_copies &&
                map->pb->partitions[index]->copies[0] == peer->id)
                g_array_append_val(partitions, index);
        if (!partitions->len)
            continue;
        reached += partitions->len;
        struct visit visit = {&round, rpc_dial(engine->rpc, peer->address, LANE_CONTROL),
                              g_steal_pointer(&partitions)};
        fiber_group_spawn(engine->env, &group, visit_server, g_memdup2(&visit, sizeof visit));
    }
    fiber_group_join(engine->env, &group);
    note_result(&round, reached < map->pb->n_partitions ? -EAGAIN : 0);
    return round.error;
}

struct share {
    struct round *round;
    uint32_t partition;
};

static void do_share(void *argument)
{
    const struct share *share = argument;
    note_result(share->round,
                room_of(share->round->engine)
                    ->step(share->round->engine, share->partition, share->round->request));
}

static int serve_round(void *context, struct rpc_call *call)
{
    struct room *room = context;
    const Pb__RoundRequest *request = call->body;
    if (request->verb == PB__ROUND_REQUEST__VERB__COUNT) {
        g_autoptr(GTree) accounts = accounts_create();
        Pb__Accounts reply = PB__ACCOUNTS__INIT;
        int error = usage_report(room, request, accounts, &reply);
        g_autofree Pb__Account **list = accounts_list(accounts, &reply.n_accounts);
        reply.accounts = list;
        return error ? error : rpc_respond(call, &reply, NULL);
    }
    if (!request->snapshot || request->n_partitions > PARTITIONS_MAX)
        return -EINVAL;
    struct round round = {room->engine, request};
    g_autofree struct share *shares = g_new(struct share, request->n_partitions + 1);
    struct fiber_group group = {0};
    for (size_t i = 0; i < request->n_partitions; i++) {
        shares[i] = (struct share){&round, request->partitions[i]};
        fiber_group_spawn(room->env, &group, do_share, &shares[i]);
    }
    fiber_group_join(room->env, &group);
    return round.error;
}

void round_serve(struct room *room, round_step *step)
{
    room->step = step;
    rpc_serve(room->engine->rpc, &method_round, serve_round, room);
}
