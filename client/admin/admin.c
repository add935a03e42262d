#include "client/admin/admin.h"

#include <errno.h>

#include "client/admin/survey.h"

#define ASK_TIMEOUT_NS SECONDS(2)
#define RETRY_NS MILLISECONDS(100)
#define REBUILD_TIMEOUT_NS SECONDS(20)

static int fail(char **why, int error, const char *text)
{
    *why = g_strdup(text ? text : error_text(error));
    return error;
}

/* Takes the servers that are up in turn. */
static const char *address_to_ask(const struct map *map, size_t turn)
{
    size_t count = map->pb->n_metaservers;
    for (size_t i = 0; i < count; i++)
        if (map->pb->metaservers[(turn + i) % count]->up)
            return map->pb->metaservers[(turn + i) % count]->address;
    return NULL;
}

static int ask_to_change(const struct admin *admin, const Pb__Command *command, size_t turn,
                         uint64_t deadline_ns, rpc_reply *reply)
{
    const char *address = address_to_ask(router_map(admin->router), turn);
    link_id link = address ? rpc_dial(admin->rpc, address, LANE_CONTROL) : 0;
    if (!link || rpc_link_state(admin->rpc, link, NULL) == LINK_REFUSED)
        return -ETIMEDOUT;
    struct rpc_request request = {&method_change_map, command};
    int result = rpc_call_patiently(admin->rpc, link, &request, NULL,
                                    MIN(deadline_ns, env_after(admin->env, ASK_TIMEOUT_NS)), reply);
    return rpc_turned_away(result) ? -ETIMEDOUT : result;
}

int admin_change_map(const struct admin *admin, const Pb__Command *command, uint64_t deadline_ns,
                     char **why)
{
    g_auto(rpc_reply) reply = {0};
    int error = router_await_map(admin->router, 1, deadline_ns);
    for (size_t turn = 0; !error; turn++) {
        error = ask_to_change(admin, command, turn, deadline_ns, &reply);
        if (error != -ETIMEDOUT || env_now(admin->env) >= deadline_ns)
            break;
        router_refresh(admin->router);
        error = fiber_sleep(admin->env, RETRY_NS);
    }
    if (!error)
        error = router_await_map(admin->router, ((Pb__ProposeReply *)reply.body)->map_version,
                                 deadline_ns);
    if (error == -ETIMEDOUT)
        return fail(why, error,
                    "no majority of the voters answered in time; the change may still take effect");
    return error ? fail(why, error, reply.why) : 0;
}

/* ---- Rebuilding ---- */

static bool survives(const struct survey *survey, const Pb__Partition *partition)
{
    for (size_t i = 0; i < partition->n_copies; i++)
        if (survey_member(survey, partition->copies[i]))
            return true;
    return false;
}

int admin_plan_rebuild(const struct survey *survey, struct rebuild_plan *plan, char **why)
{
    if (!survey->map)
        return fail(why, -ENOENT, "no metaserver that has a cluster map answers");
    if (survey_leader(survey) ||
        2 * survey_count_voters(survey, true) > survey_count_voters(survey, false))
        return fail(why, -EBUSY, "a majority of the voters is there, so no rebuild is needed");

    const Pb__Map *map = survey->map->pb;
    const Pb__Description *best = NULL;
    g_autoptr(GArray) survivors = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Description *member = survey_member(survey, map->metaservers[i]->id);
        if (!member)
            continue;
        g_array_append_val(survivors, member->self->id);
        if (!best || member->proposed_version > best->proposed_version)
            best = member;
    }
    if (!best)
        return fail(why, -ENOENT, "no member of the cluster answers");
    if (best->leader)
        return fail(why, -EBUSY, "a leader was heard from just now, so no rebuild is needed yet");

    *plan = (struct rebuild_plan){
        .map = map_ref(survey->map),
        .address = g_strdup(best->self->address),
        .survivors = g_steal_pointer(&survivors),
    };
    for (size_t i = 0; i < map->n_partitions; i++)
        plan->lost_partitions += !survives(survey, map->partitions[i]);
    return 0;
}

void rebuild_plan_clear(struct rebuild_plan *plan)
{
    map_unref(plan->map);
    g_free(plan->address);
    g_clear_pointer(&plan->survivors, g_array_unref);
    *plan = (struct rebuild_plan){0};
}

int admin_rebuild(const struct admin *admin, const struct rebuild_plan *plan, bool accept_loss,
                  char **why)
{
    Pb__RebuildRequest body = PB__REBUILD_REQUEST__INIT;
    body.survivors = &g_array_index(plan->survivors, uint64_t, 0);
    body.n_survivors = plan->survivors->len;
    body.generation = plan->map->pb->generation;
    body.accept_loss = accept_loss;
    struct rpc_request request = {.method = &method_rebuild, .body = &body};
    link_id link = rpc_dial(admin->rpc, plan->address, LANE_CONTROL);

    g_auto(rpc_reply) reply = {0};
    int error =
        rpc_call_patiently(admin->rpc, link, &request, &(struct rpc_patience){ASK_TIMEOUT_NS},
                           env_after(admin->env, REBUILD_TIMEOUT_NS), &reply);
    return error ? fail(why, error, reply.why) : 0;
}
