/* Processes that die or stand still, and lose nothing that they have written. */
#include "sim/faults/kind.h"
#include "sim/workload/workload.h"

#define DOUBTS_MAX 3

static bool crash_one_of(struct fault *fault, const GPtrArray *nodes)
{
    if (!fault_take(fault, nodes))
        return false;
    fault_tell(fault, "is killed");
    sim_crash(fault->node);
    return true;
}

static bool freeze_one_of(struct fault *fault, const GPtrArray *nodes)
{
    if (!fault_take(fault, nodes))
        return false;
    fault_tell(fault, "freezes");
    machine_freeze(fault->node->machine);
    return true;
}

static void thaw(struct fault *fault)
{
    fault_tell(fault, "thaws");
    machine_thaw(fault->node->machine);
}

static bool crash(struct fault *fault)
{
    return crash_one_of(fault, fault->faults->sim->metaservers);
}

static bool stop(struct fault *fault)
{
    if (!fault_take(fault, fault->faults->sim->metaservers))
        return false;
    fault_tell(fault, "is asked to stop");
    sim_begin_stop(fault->node);
    return true;
}

static bool freeze(struct fault *fault)
{
    return freeze_one_of(fault, fault->faults->sim->metaservers);
}

static void each_free_server(struct fault *fault, void (*act)(struct sim_node *))
{
    const GPtrArray *lists[] = {fault->faults->sim->chunkservers, fault->faults->sim->metaservers};
    for (size_t list = 0; list < fault->variant; list++)
        for (guint i = 0; i < lists[list]->len; i++)
            if (!fault_is_taken(fault->faults, lists[list]->pdata[i]))
                act(lists[list]->pdata[i]);
}

static bool blackout(struct fault *fault)
{
    if (fault_is_active(fault->faults, fault->kind))
        return false;
    fault->variant = RNG_PICK(&fault->faults->rng, 1, 2); /* the kinds of server */
    fault_tell(fault, "every %s that no other fault has is killed",
               fault->variant == 1 ? "chunkserver" : "server");
    each_free_server(fault, sim_crash);
    return true;
}

static void end_blackout(struct fault *fault)
{
    fault_tell(fault, "the servers killed together start");
    each_free_server(fault, sim_start_if_down);
}

static bool chunk_crash(struct fault *fault)
{
    return crash_one_of(fault, fault->faults->sim->chunkservers);
}

static bool chunk_freeze(struct fault *fault)
{
    return freeze_one_of(fault, fault->faults->sim->chunkservers);
}

/* The workload mounts again at its next burst. */
static bool client_death(struct fault *fault)
{
    if (fault->faults->doubts >= DOUBTS_MAX || !crash_one_of(fault, fault->faults->sim->mounts))
        return false;
    fault->faults->doubts++;
    return true;
}

static bool client_freeze(struct fault *fault)
{
    if (!freeze_one_of(fault, fault->faults->sim->mounts))
        return false;
    if (rng_chance(&fault->faults->rng, 0.3))
        fault->duration_ns += fault->node->config.client_timeout_ns;
    workload_note_absence(fault->faults->run->workload, fault->node, fault->duration_ns);
    return true;
}

static bool send_signal(struct fault *fault)
{
    struct faults *faults = fault->faults;
    const char *worker =
        faults->doubts < DOUBTS_MAX ? workload_interrupt(faults->run->workload) : NULL;
    if (!worker)
        return false;
    fault_tell(fault, "%s gets a signal", worker);
    faults->doubts++;
    return true;
}

const struct fault_kind fault_crash = {"crash", "a metaserver is killed", crash, fault_restart,
                                       true};
const struct fault_kind fault_stop = {"stop", "a metaserver stops in good order", stop,
                                      fault_restart, true};
const struct fault_kind fault_freeze = {"freeze", "a metaserver stands still", freeze, thaw, true};
const struct fault_kind fault_blackout = {
    "blackout", "every server or chunkserver is killed, while the mounts live", blackout,
    end_blackout, true};
const struct fault_kind fault_chunk_crash = {"chunk-crash", "a chunkserver is killed", chunk_crash,
                                             fault_restart};
const struct fault_kind fault_chunk_freeze = {"chunk-freeze", "a chunkserver stands still",
                                              chunk_freeze, thaw};
const struct fault_kind fault_client_death = {"client-death", "a mount is killed", client_death};
const struct fault_kind fault_client_freeze = {"client-freeze", "a mount stands still",
                                               client_freeze, thaw};
const struct fault_kind fault_signal = {"signal", "a call is interrupted", send_signal};
