/* Disks that fail, and machines that lose what they had. */
#include "metaserver/membership/membership.h"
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

/* Takes one that may lose data, because everything that it has is on two others. */
static bool wound(struct fault *fault)
{
    struct faults *faults = fault->faults;
    if (faults->sim->shape.metaservers < 3 || !faults_calm(faults) ||
        !fault_take(fault, faults->sim->metaservers))
        return false;
    faults->wounded_id = membership_id(fault->node->metaserver->membership);
    return true;
}

static bool reboot(struct fault *fault)
{
    if (!wound(fault))
        return false;
    fault_tell(fault, "loses its power");
    sim_cut_power(fault->node);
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

static bool corrupt(struct fault *fault)
{
    if (!wound(fault))
        return false;
    if (rng_chance(&fault->faults->rng, 0.3)) {
        fault_tell(fault, "has a damaged store");
        machine_damage_store(fault->node->machine);
        return true;
    }
    sim_crash(fault->node);
    g_autofree char *path = flip_a_bit(fault, 1);
    fault_tell(fault, "restarts with a wrong bit in %s", path ? path : "no file");
    sim_restart(fault->node);
    return true;
}

static void replace_disk(struct fault *fault)
{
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
    if (!faults->run->loser && fault_take(fault, faults->sim->chunkservers))
        faults->run->loser = fault->node;
    fault->node = faults->run->loser;
    return fault->node && fault->node->chunkserver && !fault_is_taken(faults, fault->node);
}

static bool chunk_reboot(struct fault *fault)
{
    if (!take_loser(fault))
        return false;
    fault_tell(fault, "loses its power");
    sim_cut_power(fault->node);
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

const struct fault_kind fault_reboot = {"reboot", "a metaserver loses its power", reboot,
                                        fault_restart, true};
const struct fault_kind fault_wipe = {"wipe", "a metaserver comes back with an empty disk", wipe,
                                      fault_restart, true};
const struct fault_kind fault_corrupt = {
    "corrupt", "a metaserver's files or store are damaged, until its disk is replaced", corrupt,
    replace_disk, true};
const struct fault_kind fault_disk = {"disk", "a metaserver's disk is full, fails, hangs or crawls",
                                      trouble_disk, mend_disk, true};
const struct fault_kind fault_chunk_reboot = {"chunk-reboot", "a chunkserver loses its power",
                                              chunk_reboot, fault_restart};
const struct fault_kind fault_chunk_loss = {
    "chunk-loss", "a chunkserver comes back with empty disks", chunk_loss, fault_restart};
const struct fault_kind fault_chunk_rot = {"chunk-rot", "a bit flips on a chunkserver's disk",
                                           chunk_rot};
const struct fault_kind fault_chunk_disk = {"chunk-disk",
                                            "a chunkserver's disk is full, fails, hangs or crawls",
                                            chunk_disk, mend_chunk_disk};
