/* The network, and the clocks. */
#include "sim/faults/kind.h"
#include "sim/workload/workload.h"

#define DRIFT_MAX_PPM 5000

static GPtrArray *everybody(struct faults *faults)
{
    GPtrArray *nodes = g_ptr_array_new();
    g_ptr_array_extend(nodes, faults->sim->metaservers, NULL, NULL);
    g_ptr_array_extend(nodes, faults->sim->chunkservers, NULL, NULL);
    g_ptr_array_extend(nodes, faults->sim->mounts, NULL, NULL);
    g_ptr_array_remove(nodes, faults->run->auditor);
    return nodes;
}

static bool is_metaserver(const struct sim_node *node)
{
    return node->kind == SIM_METASERVER || node->kind == SIM_WITNESS;
}

/* Two sides, between which messages do not pass. Whoever is on neither talks to both. */
struct sides {
    GPtrArray *near, *far;
};

static void draw_sides(struct faults *faults, const GPtrArray *nodes, struct sides *sides)
{
    enum { ALONE, FROM_ITS_PEERS, FROM_ONE_PEER, HALVES, ANYONE_FROM_SOME, A_MOUNT, SHAPES };
    struct rng *rng = &faults->rng;
    uint64_t shape = rng_below(rng, SHAPES), metaservers = faults->sim->metaservers->len;
    uint64_t victim = rng_below(rng, shape == ANYONE_FROM_SOME ? nodes->len : metaservers);
    if (shape == A_MOUNT)
        victim = nodes->len - 1 - rng_below(rng, faults->sim->mounts->len - 1);
    guint target;
    if (shape != A_MOUNT && g_ptr_array_find((GPtrArray *)nodes, faults->targets[0], &target) &&
        (target < metaservers || shape == ANYONE_FROM_SOME))
        victim = target;
    uint64_t peer = (victim + 1 + rng_below(rng, metaservers - 1)) % metaservers;
    for (guint i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[i];
        if (i == victim || (shape == HALVES && rng_chance(rng, 0.4)))
            g_ptr_array_add(sides->near, node);
        else if (shape == ALONE || shape == A_MOUNT || shape == HALVES ||
                 (shape == FROM_ITS_PEERS && is_metaserver(node)) ||
                 (shape == FROM_ONE_PEER && i == peer) ||
                 (shape == ANYONE_FROM_SOME && rng_chance(rng, 0.6)))
            g_ptr_array_add(sides->far, node);
    }
}

/* Gives the side's names, and tells the workload of its mounts that lose a metaserver. */
static char *announce(struct fault *fault, const GPtrArray *side, const GPtrArray *other)
{
    GString *names = g_string_new(NULL);
    bool loses_metaserver = other->len && is_metaserver(other->pdata[0]);
    for (guint i = 0; i < side->len; i++) {
        struct sim_node *node = side->pdata[i];
        g_string_append_printf(names, "%s%s", i ? " " : "", node->node.name);
        if (node->kind == SIM_MOUNT && loses_metaserver)
            workload_note_absence(fault->faults->run->workload, node, fault->duration_ns);
    }
    return g_string_free(names, FALSE);
}

static bool partition(struct fault *fault)
{
    struct faults *faults = fault->faults;
    if (fault_is_active(faults, fault->kind))
        return false;
    g_autoptr(GPtrArray) nodes = everybody(faults);
    g_autoptr(GPtrArray) near = g_ptr_array_new();
    g_autoptr(GPtrArray) far = g_ptr_array_new();
    draw_sides(faults, nodes, &(struct sides){near, far});

    enum { OUT = 1, IN = 2 };
    uint64_t ways = RNG_PICK(&faults->rng, OUT, IN, OUT | IN, OUT | IN);
    enum path_state state = RNG_PICK(&faults->rng, PATH_SILENT, PATH_SILENT, PATH_REFUSING);
    for (guint i = 0; i < near->len * far->len; i++) {
        struct sim_node *here = near->pdata[i / far->len], *there = far->pdata[i % far->len];
        if (ways & OUT)
            world_set_path(here->machine, there->machine, state);
        if (ways & IN)
            world_set_path(there->machine, here->machine, state);
    }
    g_autofree char *near_names = announce(fault, near, far);
    g_autofree char *far_names = announce(fault, far, near);
    fault_tell(fault, "messages are %s: {%s} %s {%s}", state == PATH_SILENT ? "lost" : "refused",
               near_names,
               ways == OUT  ? "->"
               : ways == IN ? "<-"
                            : "<->",
               far_names);
    return true;
}

static void heal(struct fault *fault)
{
    fault_tell(fault, "the partition heals");
    world_heal(fault->faults->sim->world);
}

static bool bad_weather(struct fault *fault)
{
    struct rng *rng = &fault->faults->rng;
    struct weather *weather = world_weather(fault->faults->sim->world);
    if (fault_is_active(fault->faults, fault->kind))
        return false;
    weather->loss = (double)RNG_PICK(rng, 0, 1, 5, 10) / 100;
    weather->repeats = (double)RNG_PICK(rng, 0, 5, 30) / 100;
    weather->late = (double)RNG_PICK(rng, 1, 5, 30) / 100;
    weather->late_max_ns = RNG_PICK(rng, MILLISECONDS(10), LATE_MAX_NS);
    fault_tell(fault,
               "of all messages %.0f%% are lost, %.0f%% repeated and %.0f%% up to %.2f s late",
               weather->loss * 100, weather->repeats * 100, weather->late * 100,
               (double)weather->late_max_ns / 1e9);
    return true;
}

void weather_set_usual(struct faults *faults)
{
    struct weather *weather = world_weather(faults->sim->world);
    weather->loss = weather->repeats = 0;
    weather->late = 0.3;
    weather->late_max_ns = MILLISECONDS(10);
}

static void clear_up(struct fault *fault)
{
    fault_tell(fault, "messages arrive once and in time again");
    weather_set_usual(fault->faults);
}

static bool upset_clocks(struct fault *fault)
{
    struct rng *rng = &fault->faults->rng;
    g_autoptr(GPtrArray) nodes = everybody(fault->faults);
    for (guint i = 0; i < nodes->len; i++) {
        struct machine *machine = ((struct sim_node *)nodes->pdata[i])->machine;
        uint64_t jump_ns = SECONDS(RNG_PICK(rng, 0, 1, 600));
        machine_set_drift(machine, ((int32_t)rng_below(rng, 3) - 1) * DRIFT_MAX_PPM);
        machine_shift_wall(machine, (int64_t)rng_below(rng, 2 * jump_ns) - (int64_t)jump_ns);
    }
    fault_tell(fault, "clocks change their rates, and the times of day jump");
    return true;
}

const struct fault_kind fault_partition = {
    "partition", "some machines cannot reach some others, one way or both", partition, heal, true};
const struct fault_kind fault_weather = {
    "weather", "messages are lost, late, repeated and out of order", bad_weather, clear_up, true};
const struct fault_kind fault_clocks = {
    "clocks", "clocks drift by up to 0.5%, and the time of day jumps", upset_clocks};
