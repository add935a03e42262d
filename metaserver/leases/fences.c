/*
 * fences.c: what no metaserver may decide alone: that a client is silent, and that its life ends.
 *
 * A fence is in the cluster map, so it is on a majority's disks before the lock that it is for is
 * granted. The new holder then has that map, and names it in each request and in each confirmed
 * recall. So whichever partition it touches learns of the fence first.
 */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "metaserver/leases/internal.h"

#define ASK_TRIES 4
#define PROPOSE_TIMEOUT_NS SECONDS(5)

int fences_check_change(struct op *op)
{
    const Pb__Route *route = op->route;
    const struct map *map = router_map(op->engine->router);
    if (route->life)
        return map_has_fenced(map, route->client, route->life) || route->doubts < map->doubts
                   ? -ERR_FENCED
                   : 0;
    /* An older client names its life only in heartbeats. */
    const struct session *session = session_find(sessions_of(op->engine), route->client);
    return session && session->life && map_has_fenced(map, route->client, session->life)
               ? -ERR_FENCED
               : 0;
}

/* ---- Silence ---- */

int fences_serve_vouch(void *context, struct rpc_call *call)
{
    struct sessions *sessions = context;
    const Pb__ClientIds *request = call->body;
    g_autofree uint64_t *heard = g_new(uint64_t, request->n_clients);
    Pb__ClientIds reply = PB__CLIENT_IDS__INIT;
    reply.clients = heard;
    for (size_t i = 0; i < request->n_clients; i++) {
        const struct session *session = session_find(sessions, request->clients[i]);
        if (session && !session->silent && env_now(sessions->env) < session->vouched_until_ns)
            heard[reply.n_clients++] = session->client;
    }
    return rpc_respond(call, &reply, NULL);
}

struct inquiry {
    struct sessions *sessions;
    Pb__ClientIds clients;
    size_t answers;
};

struct question {
    struct inquiry *inquiry;
    link_id link;
};

static void ask_to_vouch(void *argument)
{
    g_autofree struct question *question = argument;
    struct inquiry *inquiry = question->inquiry;
    struct engine *engine = inquiry->sessions->engine;
    struct rpc_request request = {&method_vouch, &inquiry->clients};
    g_auto(rpc_reply) reply = {0};
    struct rpc_patience patience = {engine->config->lease_ns / 2};
    int error = rpc_call_patiently(engine->rpc, question->link, &request, &patience,
                                   env_after(engine->env, ASK_TRIES * patience.gap_ns), &reply);
    inquiry->answers += !error || error == -ERR_STARTING || error == -ERR_UNKNOWN_METHOD;
    const Pb__ClientIds *heard = error ? NULL : reply.body;
    for (size_t i = 0; heard && i < heard->n_clients; i++)
        session_hear_of(inquiry->sessions, heard->clients[i]);
}

int fences_ask_around(struct sessions *sessions, const uint64_t *clients, size_t count)
{
    struct engine *engine = sessions->engine;
    struct inquiry inquiry = {sessions, PB__CLIENT_IDS__INIT, .answers = 1};
    inquiry.clients.clients = (uint64_t *)clients;
    inquiry.clients.n_clients = count;

    const Pb__Map *map = router_map(engine->router)->pb;
    struct fiber_group group = {0};
    size_t asked = 1;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *other = map->metaservers[i];
        if (!other->up || other->witness || other->id == membership_id(engine->membership))
            continue;
        struct question question = {&inquiry, rpc_dial(engine->rpc, other->address, LANE_CONTROL)};
        fiber_group_spawn(engine->env, &group, ask_to_vouch, g_memdup2(&question, sizeof question));
        asked++;
    }
    fiber_group_join(engine->env, &group);
    return 2 * inquiry.answers > asked ? 0 : -EHOSTUNREACH;
}

/* ---- Ending lives ---- */

static int propose(struct sessions *sessions, Pb__Fence **fences, size_t count)
{
    Pb__Fences list = PB__FENCES__INIT;
    list.fences = fences;
    list.n_fences = count;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_FENCE;
    command.fence = &list;
    return membership_propose(sessions->engine->membership, &command,
                              env_after(sessions->env, PROPOSE_TIMEOUT_NS));
}

int fences_raise(struct sessions *sessions, Pb__Fence *fences, size_t count)
{
    g_autofree uint64_t *clients = g_new(uint64_t, count);
    for (size_t i = 0; i < count; i++)
        clients[i] = fences[i].client;
    int error = fences_ask_around(sessions, clients, count);

    g_autofree Pb__Fence **due = g_new(Pb__Fence *, count);
    size_t due_count = 0;
    for (size_t i = 0; !error && i < count; i++) {
        if (!sessions_client_gone(sessions, clients[i]))
            continue;
        due[due_count++] = &fences[i];
        log_info(sessions->env, "fencing client %016" PRIx64 ", since another wants its lock",
                 clients[i]);
    }
    return due_count ? propose(sessions, due, due_count) : error;
}

int fences_serve_evict(void *context, struct rpc_call *call)
{
    struct sessions *sessions = context;
    const Pb__ClientId *request = call->body;
    struct session *session = session_find(sessions, request->client);
    if (!session || !session->life || session->left)
        return -ENOENT;

    Pb__Fence fence = PB__FENCE__INIT, *fences[] = {&fence};
    fence.client = request->client;
    fence.life = fence.evicted_life = request->life ? request->life : session->life;
    int error = propose(sessions, fences, 1);
    session = session_find(sessions, request->client);
    if (!error && session && session->life <= fence.life)
        session_fall_silent(sessions, session, "was evicted");
    locks_sweep_soon(sessions->locks);
    return error;
}
