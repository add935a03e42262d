/* Disks that fail, and machines that lose what they had. */
#include "metaserver/membership/membership.h"
#include "sim/check/slices.h"
#include "sim/faults/kind.h"

#define SLOW_DISK_FACTOR 200

/* Flips a bit in one of its files, the larger ones more often. Gives the path, or NULL. */
static char *flip_a_bit(struct fault *fault, uint64_t least_bytes)
{
    struct machine *machine = fault->node->machine;
    g_autoptr(GPtrArray) paths = machine_files(machine);
    const char *chosen = NULL;
    uint64_t total = 0;
    for (guint i = 0; i < paths->len; i++) {
        uint64_t size = (uint64_t)machine_file_size(machine, paths->pdata[i]);
        uint64_t weight = size < least_bytes ? 0 : MIN(size, 8 * KIB);
        total += weight;
        if (rng_below(&fault->faults->rng, total) < weight)
            chosen = paths->pdata[i];
    }
    if (chosen)
        machine_flip_bit(
            machine, chosen,
            rng_below(&fault->faults->rng, (uint64_t)machine_file_size(machine, chosen)));
    return g_strdup(chosen);
}

/* DISK_HEALTHY stands for one that crawls. */
static void afflict_disk(struct fault *fault, enum disk_fault trouble, const char *under)
{
    static const char *const words[] = {"crawls", "fails to write", "fails", "is full", "hangs"};
    struct disk_model *disk = machine_disk(fault->node->machine);
    fault->variant = trouble;
    fault_tell(fault, "has a disk (%s) that %s", under, words[trouble]);
    machine_set_disk_fault(fault->node->machine, trouble, under);
    if (trouble == DISK_FULL)
        fault->faults->run->space_ran_out = true;
    if (trouble == DISK_HEALTHY) {
        disk->call_ns *= SLOW_DISK_FACTOR;
        disk->sync_ns *= SLOW_DISK_FACTOR;
    }
}

/* A process that the disk kept from starting is started again, as its supervisor would. */
static void mend_disk(struct fault *fault)
{
    struct disk_model *disk = machine_disk(fault->node->machine);
    fault_tell(fault, "has a good disk again");
    machine_set_disk_fault(fault->node->machine, DISK_HEALTHY, NULL);
    if (fault->variant == DISK_HEALTHY) {
        disk->call_ns /= SLOW_DISK_FACTOR;
        disk->sync_ns /= SLOW_DISK_FACTOR;
    }
    if (!machine_env(fault->node->machine) || fault->node->start_error)
        fault_restart(fault);
}

/* ---- Metaservers ---- */

/* Takes one that may lose data, because everything that it has is on others. */
static bool wound(struct fault *fault)
{
    struct faults *faults = fault->faults;
    if (!faults_may_wound(faults) || !fault_take(fault, faults->sim->metaservers))
        return false;
    faults->wounded_id = membership_id(fault->node->metaserver->membership);
    return true;
}

/* More often than not, a further one that no fault has; else NULL. */
static struct sim_node *draw_accomplice(struct fault *fault, const GPtrArray *nodes)
{
    struct rng *rng = &fault->faults->rng;
    size_t first = rng_below(rng, nodes->len), count = rng_chance(rng, 0.7) ? nodes->len : 0;
    for (size_t i = 0; i < count; i++) {
        struct sim_node *node = nodes->pdata[(first + i) % nodes->len];
        if (node != fault->node && node != fault->accomplices[0] && node->kind != SIM_WITNESS &&
            machine_env(node->machine) && !fault_is_taken(fault->faults, node))
            return node;
    }
    return NULL;
}

static void cut_power(struct fault *fault, struct sim_node *node)
{
    run_note(fault->faults->run, LINE_EVENT, node->node.name, "loses its power");
    sim_cut_power(node);
}

/* Nothing may be lost while one copy keeps its power, even if it is away for a while. */
static bool reboot(struct fault *fault)
{
    struct sim *sim = fault->faults->sim;
    if (!wound(fault))
        return false;
    if (rng_chance(&fault->faults->rng, 0.5))
        fault->duration_ns /= 20; /* back before anybody has noticed */
    cut_power(fault, fault->node);
    if (sim->config.meta_copies > 2 &&
        (fault->accomplices[0] = draw_accomplice(fault, sim->metaservers)))
        cut_power(fault, fault->accomplices[0]);
    if (sim->config.reboot_wait_ns > BRIEF_REBOOT_WAIT_NS &&
        (fault->accomplices[1] = draw_accomplice(fault, sim->metaservers))) {
        run_note(fault->faults->run, LINE_EVENT, fault->accomplices[1]->node.name, "is killed");
        sim_crash(fault->accomplices[1]);
    }
    return true;
}

static void start_late(void *context)
{
    sim_start_if_down(context);
}

static void restart_all(struct fault *fault)
{
    struct faults *faults = fault->faults;
    fault_restart(fault);
    if (fault->accomplices[0]) {
        run_note(faults->run, LINE_EVENT, fault->accomplices[0]->node.name, "starts");
        sim_start_if_down(fault->accomplices[0]);
    }
    if (fault->accomplices[1])
        world_after(faults->sim->world, rng_below(&faults->rng, SECONDS(5)), start_late,
                    fault->accomplices[1]);
}

/* Whatever else is going on. So it may take the last copy of changes that were not synced. */
static bool brownout(struct fault *fault)
{
    if (!fault_take(fault, fault->faults->sim->metaservers))
        return false;
    fault->faults->run->may_roll_back = true;
    cut_power(fault, fault->node);
    return true;
}

static bool wipe(struct fault *fault)
{
    if (!wound(fault))
        return false;
    fault_tell(fault, "loses its disk");
    sim_wipe(fault->node);
    return true;
}

/* The server finds the damage when it starts, and mends it from the other copies. */
static bool corrupt(struct fault *fault)
{
    struct rng *rng = &fault->faults->rng;
    if (!wound(fault))
        return false;
    struct machine *machine = fault->node->machine;
    double from = rng_fraction(rng), to = from + (1 - from) * rng_fraction(rng);
    fault->faults->store_damaged = true;
    sim_crash(fault->node);
    if (rng_chance(rng, 0.4) && machine_rot_store(machine, from, to)) {
        fault_tell(fault, "restarts with a part of its store damaged");
    } else if (rng_chance(rng, 0.3)) {
        fault_tell(fault, "restarts with all of its store damaged");
        machine_damage_store(machine);
    } else {
        g_autofree char *path = flip_a_bit(fault, 1);
        fault_tell(fault, "restarts with a wrong bit in %s", path ? path : "no file");
        fault->variant = path && !g_str_has_prefix(path, "journal/");
    }
    sim_restart(fault->node);
    return true;
}

/* No other server can tell one who it is, so damage to that takes a new disk. */
static void replace_disk(struct fault *fault)
{
    if (!fault->variant)
        return;
    fault_tell(fault, "gets an empty disk");
    sim_wipe(fault->node);
    fault_restart(fault);
}

static bool trouble_disk(struct fault *fault)
{
    if (!fault_take(fault, fault->faults->sim->metaservers))
        return false;
    afflict_disk(fault,
                 RNG_PICK(&fault->faults->rng, DISK_HEALTHY, DISK_READ_ONLY, DISK_FULL, DISK_HUNG),
                 ".");
    return true;
}

/* ---- Chunkservers ---- */

/* Data may have only two copies, so one server loses any in a round; fsck then waits for repair. */
static bool take_loser(struct fault *fault)
{
    struct faults *faults = fault->faults;
    struct sim_node **losers = faults->run->losers;
    if (faults->run->fewest_copies < 2 || losers[1])
        return false;
    if (!losers[0] && fault_take(fault, faults->sim->chunkservers))
        losers[0] = fault->node;
    fault->node = losers[0];
    return fault->node && fault->node->chunkserver && !fault_is_taken(faults, fault->node);
}

/* With a second one, if all that they hold has a third copy. */
static bool chunk_reboot(struct fault *fault)
{
    struct run *run = fault->faults->run;
    bool is_first = !run->losers[0];
    if (!take_loser(fault))
        return false;
    struct sim_node *second = is_first ? draw_accomplice(fault, run->sim->chunkservers) : NULL;
    if (second &&
        slices_are_elsewhere(run->sim, (struct sim_node *[]){fault->node, second}, false)) {
        run->losers[1] = fault->accomplices[0] = second;
        cut_power(fault, second);
    }
    cut_power(fault, fault->node);
    return true;
}

static bool chunk_loss(struct fault *fault)
{
    if (!take_loser(fault))
        return false;
    fault_tell(fault, "loses its disks");
    sim_wipe(fault->node);
    return true;
}

static bool chunk_rot(struct fault *fault)
{
    const uint64_t stamp_bytes_max = 256; /* a server refuses to start with a damaged stamp */
    g_autofree char *path = take_loser(fault) ? flip_a_bit(fault, stamp_bytes_max) : NULL;
    if (!path)
        return false;
    fault_tell(fault, "has a wrong bit in %s", path);
    fault->faults->run->bits_rotted = true;
    return true;
}

static bool chunk_disk(struct fault *fault)
{
    struct rng *rng = &fault->faults->rng;
    if (!take_loser(fault))
        return false;
    char **disks = fault->node->node.disks;
    const char *under = disks[rng_below(rng, g_strv_length(disks))];
    afflict_disk(
        fault, RNG_PICK(rng, DISK_HEALTHY, DISK_READ_ONLY, DISK_DEAD, DISK_FULL, DISK_HUNG), under);
    return true;
}

/* A chunkserver does not go back to a disk that has failed until it is restarted. */
static void mend_chunk_disk(struct fault *fault)
{
    if (fault->variant == DISK_READ_ONLY || fault->variant == DISK_DEAD)
        sim_crash(fault->node);
    mend_disk(fault);
}

/* ---- Every disk of a kind ---- */

static const GPtrArray *filled_by(const struct fault *fault)
{
    return fault->variant ? fault->faults->sim->metaservers : fault->faults->sim->chunkservers;
}

static bool fill_all(struct fault *fault)
{
    if (fault_is_active(fault->faults, fault->kind))
        return false;
    fault->variant = rng_chance(&fault->faults->rng, 0.4);
    fault_tell(fault, "the disks of all %s are full",
               fault->variant ? "metaservers" : "chunkservers");
    fault->faults->run->space_ran_out = true;
    for (guint i = 0; i < filled_by(fault)->len; i++) {
        struct sim_node *node = filled_by(fault)->pdata[i];
        if (!fault_is_taken(fault->faults, node))
            machine_set_disk_fault(node->machine, DISK_FULL, ".");
    }
    return true;
}

static void make_room(struct fault *fault)
{
    fault_tell(fault, "the disks have room again");
    for (guint i = 0; i < filled_by(fault)->len; i++) {
        struct sim_node *node = filled_by(fault)->pdata[i];
        machine_set_disk_fault(node->machine, DISK_HEALTHY, NULL);
        if (node->start_error && !fault_is_taken(fault->faults, node))
            sim_restart(node);
    }
}

const struct fault_kind fault_full = {"full", "the disks of all servers of a kind are full",
                                      fill_all, make_room, true};
const struct fault_kind fault_brownout = {"brownout",
                                          "a metaserver loses its power, whatever else is amiss",
                                          brownout, fault_restart, true};
const struct fault_kind fault_reboot = {"reboot", "all copies of the metadata but one lose power",
                                        reboot, restart_all, true};
const struct fault_kind fault_wipe = {"wipe", "a metaserver comes back with an empty disk", wipe,
                                      fault_restart, true};
const struct fault_kind fault_corrupt = {"corrupt", "a metaserver's files or store are damaged",
                                         corrupt, replace_disk, true};
const struct fault_kind fault_disk = {"disk", "a metaserver's disk is full, fails, hangs or crawls",
                                      trouble_disk, mend_disk, true};
const struct fault_kind fault_chunk_reboot = {"chunk-reboot", "one or two chunkservers lose power",
                                              chunk_reboot, restart_all};
const struct fault_kind fault_chunk_loss = {
    "chunk-loss", "a chunkserver comes back with empty disks", chunk_loss, fault_restart};
const struct fault_kind fault_chunk_rot = {"chunk-rot", "a bit flips on a chunkserver's disk",
                                           chunk_rot};
const struct fault_kind fault_chunk_disk = {"chunk-disk",
                                            "a chunkserver's disk is full, fails, hangs or crawls",
                                            chunk_disk, mend_chunk_disk};
