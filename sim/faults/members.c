/* An operator adds and removes metaservers, whatever else is going on. */
#include "metaserver/membership/membership.h"
#include "sim/faults/kind.h"

#define CHANGES_MAX 2 /* of each sort in a run, so that a founder is left to ask for the map */
#define ASK_EVERY_NS MILLISECONDS(300)

static bool join(struct fault *fault)
{
    struct faults *faults = fault->faults;
    if (faults->joins == CHANGES_MAX)
        return false;
    faults->joins++;
    fault->node = sim_add(faults->sim, SIM_METASERVER);
    fault_tell(fault, "joins");
    sim_restart(fault->node);
    return true;
}

static void ask_for_removal(struct faults *faults)
{
    const GPtrArray *servers = faults->sim->metaservers;
    struct sim_node *asked = servers->pdata[rng_below(&faults->rng, servers->len)];
    struct rpc *rpc = client_rpc(faults->run->auditor->client);
    Pb__SetLeaving leaving = PB__SET_LEAVING__INIT;
    leaving.id = faults->leaver_id;
    leaving.leaving = true;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_LEAVING;
    command.set_leaving = &leaving;
    rpc_notify(rpc, rpc_dial(rpc, asked->node.address, LANE_CONTROL),
               &(struct rpc_request){&method_change_map, &command});
}

static void pursue_removal(void *context)
{
    struct faults *faults = context;
    struct map *map = sim_map(faults->sim);
    const Pb__Metaserver *entry = map ? map_metaserver(map, faults->leaver_id) : NULL;
    bool removed = false;
    for (size_t i = 0; map && i < map->pb->n_removed; i++)
        removed |= map->pb->removed[i] == faults->leaver_id;
    if (removed && !entry) {
        run_note(faults->run, LINE_EVENT, faults->leaver->node.name,
                 "is removed, and switched off");
        faults->leaver->retired = true;
        sim_crash(g_steal_pointer(&faults->leaver));
        return;
    }
    if (entry && !entry->leaving && faults->run->auditor->client)
        ask_for_removal(faults);
    world_after(faults->sim->world, ASK_EVERY_NS, pursue_removal, faults);
}

static bool is_in_map(struct sim_node *node)
{
    return node->metaserver->content && membership_registered(node->metaserver->membership);
}

static bool remove_one(struct fault *fault)
{
    struct faults *faults = fault->faults;
    struct sim *sim = faults->sim;
    if (faults->leaver || faults->removals == CHANGES_MAX || sim->shape.metaservers < 3 ||
        sim->made[SIM_METASERVER] - faults->removals <= 3 || !fault_take(fault, sim->metaservers) ||
        fault->node->kind == SIM_WITNESS || !is_in_map(fault->node))
        return false;
    faults->removals++;
    faults->leaver = fault->node;
    faults->leaver_id = membership_id(fault->node->metaserver->membership);
    fault_tell(fault, "is to be removed");
    pursue_removal(faults);
    return true;
}

const struct fault_kind fault_join = {"join", "a metaserver is added", join, NULL, true};
const struct fault_kind fault_remove = {"remove", "a metaserver is removed", remove_one, NULL,
                                        true};
