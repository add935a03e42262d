/* An operator adds and removes servers, whatever else is going on. */
#include "client/table.h"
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

/* Sends it once, to any metaserver, and does not wait to hear what came of it. */
static void send_command(struct faults *faults, const Pb__Command *command)
{
    const GPtrArray *servers = faults->sim->metaservers;
    struct sim_node *asked = servers->pdata[rng_below(&faults->rng, servers->len)];
    struct rpc *rpc = faults->run->auditor->client->rpc;
    rpc_notify(rpc, rpc_dial(rpc, asked->node.address, LANE_CONTROL),
               &(struct rpc_request){&method_change_map, command});
}

static void ask_for_removal(struct faults *faults)
{
    Pb__SetLeaving leaving = PB__SET_LEAVING__INIT;
    leaving.id = faults->leaver_id;
    leaving.leaving = true;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_LEAVING;
    command.set_leaving = &leaving;
    send_command(faults, &command);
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
    return node->metaserver->running && membership_registered(node->metaserver->membership);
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

static bool move_a_vote(struct fault *fault)
{
    if (!fault_take(fault, fault->faults->sim->metaservers) || !is_in_map(fault->node))
        return false;
    Pb__SetVoteWish wish = PB__SET_VOTE_WISH__INIT;
    wish.id = membership_id(fault->node->metaserver->membership);
    if (rng_chance(&fault->faults->rng, 0.6))
        wish.wish = PB__VOTE_WISH__VOTE_PREFERRED;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_VOTE_WISH;
    command.set_vote_wish = &wish;
    fault_tell(fault,
               wish.wish ? "is to be preferred as a voter" : "is no longer preferred as a voter");
    send_command(fault->faults, &command);
    return true;
}

static bool chunk_join(struct fault *fault)
{
    struct sim *sim = fault->faults->sim;
    if (sim->chunkservers->len == sim->shape.chunkservers + CHANGES_MAX)
        return false;
    fault->node = sim_add(sim, SIM_CHUNKSERVER);
    fault_tell(fault, "joins");
    sim_restart(fault->node);
    return true;
}

/* One in a run, and only if three others are left. */
static bool chunk_drain(struct fault *fault)
{
    struct faults *faults = fault->faults;
    if (faults->drained || faults->sim->chunkservers->len <= 3 ||
        !fault_take(fault, faults->sim->chunkservers))
        return false;
    Pb__SetMode mode = PB__SET_MODE__INIT;
    mode.id = fault->node->chunkserver->id;
    mode.mode = PB__CHUNKSERVER_MODE__DRAINING;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_MODE;
    command.set_mode = &mode;
    faults->drained = true;
    fault_tell(fault, "is to be drained");
    send_command(faults, &command);
    return true;
}

const struct fault_kind fault_join = {"join", "a metaserver is added", join, NULL, true};
const struct fault_kind fault_remove = {"remove", "a metaserver is removed", remove_one, NULL,
                                        true};
const struct fault_kind fault_votes = {"votes", "other metaservers are made the voters",
                                       move_a_vote, NULL, true};
const struct fault_kind fault_chunk_join = {"chunk-join", "a chunkserver is added", chunk_join};
const struct fault_kind fault_chunk_drain = {"chunk-drain", "a chunkserver is drained",
                                             chunk_drain};
