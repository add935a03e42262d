/* How a round ends: the faults just stop, or the power is cut, or some machines go off and stay so
 * while everything is read back. */
#include "chunkserver/store/store.h"
#include "metaserver/membership/membership.h"
#include "sim/check/slices.h"
#include "sim/faults/kind.h"
#include "sim/workload/workload.h"

#define LAST_BURSTS_MAX 6

const struct fault_kind fault_power = {
    "power", "all machines or all servers of a kind lose power, and may lose a disk with it"};
const struct fault_kind fault_absence = {"absence",
                                         "some servers stay off while everything is read back"};
const struct fault_kind fault_copies = {"copies", "the cluster's number of copies is changed"};
const struct fault_kind fault_renewal = {
    "renewal", "server after server is emptied, each as soon as the cluster says that all is well"};

static struct sim_node *any_of(struct faults *faults, const GPtrArray *nodes)
{
    return nodes->pdata[rng_below(&faults->rng, nodes->len)];
}

/* ---- Waiting for the worst moment ---- */

static bool any_is_active(const struct faults *faults)
{
    for (guint i = 0; i < faults->history->len; i++)
        if (((const struct fault *)faults->history->pdata[i])->active)
            return true;
    return false;
}

/* It takes seconds before a silent server is given up, so work goes on until the faults are over.
 */
static void let_faults_last(struct faults *faults)
{
    struct run *run = faults->run;
    for (int i = 0;
         i < LAST_BURSTS_MAX && any_is_active(faults) && !run->failure && !run->rolled_back; i++) {
        workload_burst(run->workload);
        if (run_await_growth(run, &run->takeovers, SECONDS(2)))
            sim_advance(faults->sim, rng_below(&faults->rng, MILLISECONDS(50)));
    }
}

/* Work goes on until an fsync has just returned, or something is half done. */
static void await_a_bad_moment(struct faults *faults)
{
    struct run *run = faults->run;
    struct rng *rng = &faults->rng;
    bool after_fsync = rng_chance(rng, 0.5);
    enum moment moment = RNG_PICK(rng, MOMENT_DELETION, MOMENT_DELETION, MOMENT_FINISH,
                                  MOMENT_FINISH, MOMENT_REPAIR, MOMENT_SETTLING, MOMENT_COMMIT);
    const uint64_t *number = after_fsync ? &run->fsyncs : &faults->ambushes[moment].seen;
    bool came = false;
    for (int i = 0; i < LAST_BURSTS_MAX && !came && !run->failure && !run->rolled_back; i++) {
        workload_burst(run->workload);
        sim_advance(faults->sim, rng_below(rng, MILLISECONDS(RNG_PICK(rng, 1, 10, 30))));
        came = run_await_growth(faults->run, number, MILLISECONDS(i % 2 ? 1000 : 100));
    }
    if (came && !after_fsync)
        sim_advance(faults->sim, rng_below(rng, MILLISECONDS(RNG_PICK(rng, 1, 10, 50))));
}

/* ---- Power cuts ---- */

static void cut_power_of(const GPtrArray *nodes)
{
    for (guint i = 0; i < nodes->len; i++)
        sim_cut_power(nodes->pdata[i]);
}

/* A metaserver that the others can do without for good, or NULL. */
static struct sim_node *spare_metaserver(struct faults *faults)
{
    struct sim_node *node = any_of(faults, faults->sim->metaservers);
    return !node->retired && faults_may_wound(faults) ? node : NULL;
}

/* A chunkserver whose disks have nothing that is not on another's, or NULL. */
static struct sim_node *spare_chunkserver(struct faults *faults)
{
    struct sim_node *node = any_of(faults, faults->sim->chunkservers);
    return faults->run->fewest_copies > 1 && !faults->run->losers[0] &&
                   slices_are_elsewhere(faults->sim, (struct sim_node *[]){node, NULL}, true)
               ? node
               : NULL;
}

static void lose_disk(struct faults *faults, struct sim_node *node)
{
    if (!node)
        return;
    run_note(faults->run, LINE_EVENT, node->node.name, "has lost its disks in the cut");
    sim_wipe(node);
}

static void keep_off(struct faults *faults, struct sim_node *node)
{
    if (!node)
        return;
    run_note(faults->run, LINE_EVENT, node->node.name, "stays off");
    sim_cut_power(node);
    g_ptr_array_add(faults->absent, node);
}

/* It loses its tail, while partitions with a copy elsewhere keep all: the worst for a change that
 * spans both. Says whether there are such. */
static bool cut_one_partition(struct faults *faults)
{
    struct sim *sim = faults->sim;
    if (!sim_map(sim) || sim->shape.metaservers <= sim->config.meta_copies)
        return false;
    g_autoptr(cluster_map) map = map_ref(sim_map(sim));
    const Pb__Partition *partition =
        map->pb->partitions[rng_below(&faults->rng, map->pb->n_partitions)];
    faults->run->faults_begun++;
    run_roll_back(faults->run);
    for (size_t i = 0; i < partition->n_copies; i++) {
        struct sim_node *node = sim_find(sim, map_metaserver(map, partition->copies[i])->name);
        run_note(faults->run, LINE_EVENT, node->node.name, "loses its power");
        sim_cut_power(node);
    }
    return true;
}

static void cut_power(struct faults *faults)
{
    enum { METASERVERS = 1, CHUNKSERVERS = 2, SERVERS = 3, MOUNTS = 4, ALL = 7 };
    struct run *run = faults->run;
    struct sim *sim = faults->sim;
    bool worked_alone = rng_chance(&faults->rng, 0.6) && workload_work_alone(run->workload);
    if (!worked_alone)
        await_a_bad_moment(faults);
    if (!worked_alone && rng_chance(&faults->rng, 0.6) && cut_one_partition(faults))
        return;
    uint64_t whose = RNG_PICK(&faults->rng, ALL, ALL, ALL, SERVERS, SERVERS, SERVERS, METASERVERS,
                              CHUNKSERVERS, CHUNKSERVERS);
    /* Copies that have rebooted wait for one that may not have, so this is for short waits. */
    bool patient = sim->config.reboot_wait_ns > BRIEF_REBOOT_WAIT_NS;
    struct sim_node *metaserver = whose & METASERVERS && !patient ? spare_metaserver(faults) : NULL;
    struct sim_node *chunkserver =
        whose & CHUNKSERVERS && rng_chance(&faults->rng, 0.4) ? spare_chunkserver(faults) : NULL;

    run_note(run, LINE_EVENT, "fault", "the power of every %s is cut",
             whose == ALL           ? "machine"
             : whose == SERVERS     ? "server"
             : whose == METASERVERS ? "metaserver"
                                    : "chunkserver");
    run->faults_begun++;
    run_roll_back(run);
    if (whose & METASERVERS)
        cut_power_of(sim->metaservers);
    if (whose & CHUNKSERVERS)
        cut_power_of(sim->chunkservers);
    if (whose & MOUNTS) {
        cut_power_of(sim->mounts);
        sim_restart(run->auditor);
    }
    lose_disk(faults, chunkserver);
    if (rng_chance(&faults->rng, 0.5))
        lose_disk(faults, metaserver);
    else if (faults_have(faults, &fault_absence))
        keep_off(faults, metaserver);
}

/* ---- Starting again ---- */

static void start_in_any_order(struct faults *faults, const GPtrArray *nodes)
{
    struct rng *rng = &faults->rng;
    size_t first = rng_below(rng, nodes->len);
    uint64_t gap_ns = MILLISECONDS(RNG_PICK(rng, 1, 100, 2500));
    for (size_t i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[(first + i) % nodes->len];
        if (node->retired || machine_env(node->machine) ||
            g_ptr_array_find(faults->absent, node, NULL))
            continue;
        run_note(faults->run, LINE_EVENT, node->node.name, "starts");
        sim_restart(node);
        sim_advance(faults->sim, rng_below(rng, gap_ns));
    }
}

static void cut_during_recovery(struct faults *faults)
{
    if (!run_await_growth(faults->run, &faults->ambushes[MOMENT_RECOVERY].seen, SECONDS(3)))
        return;
    sim_advance(faults->sim, rng_below(&faults->rng, MILLISECONDS(RNG_PICK(&faults->rng, 3, 300))));
    run_note(faults->run, LINE_EVENT, "fault", "the power of every metaserver is cut again");
    cut_power_of(faults->sim->metaservers);
    start_in_any_order(faults, faults->sim->metaservers);
}

static void set_copies(const GPtrArray *nodes, uint32_t copies)
{
    for (guint i = 0; i < nodes->len; i++)
        ((struct sim_node *)nodes->pdata[i])->config.copies = copies;
}

/* As `rfs up --set copies=N` does it: the metaservers start again with the new number. */
static void change_copies(struct faults *faults)
{
    struct sim *sim = faults->sim;
    uint32_t copies =
        (uint32_t)rng_between(&faults->rng, faults->run->fewest_copies, faults->run->most_copies);
    faults->run->raises += sim->config.copies == 1 && copies > 1;
    sim->config.copies = copies;
    run_note(faults->run, LINE_EVENT, "cluster", "is to have %u copies", sim->config.copies);
    for (guint i = 0; i < sim->metaservers->len; i++)
        sim_crash(sim->metaservers->pdata[i]);
    set_copies(sim->metaservers, sim->config.copies);
    set_copies(sim->chunkservers, sim->config.copies);
    set_copies(sim->mounts, sim->config.copies);
}

/* A disk that was full when its server first saw it is taken in at the next start. */
static void stop_if_unformatted(void *item, void *unused)
{
    struct sim_node *node = item;
    const struct slice_store *store = node->chunkserver ? node->chunkserver->store : NULL;
    for (guint i = 0; store && i < store->disks->len; i++) {
        const struct disk *disk = store->disks->pdata[i];
        if (disk->failure && g_str_has_prefix(disk->failure, "cannot format: No space")) {
            sim_crash(node);
            return;
        }
    }
}

void faults_finish(struct faults *faults)
{
    struct run *run = faults->run;
    struct rng *rng = &faults->rng;
    if (rng_chance(rng, 0.7))
        let_faults_last(faults);
    /* After rot, a cut could take every good copy of unsynced data and leave the bad one. */
    bool cut = faults_have(faults, &fault_power) && rng_chance(rng, 0.8) && !run->bits_rotted;
    ambushes_lift(faults);
    if (cut)
        cut_power(faults);
    else
        sim_advance(faults->sim, rng_below(rng, SECONDS(2)));

    if (!run->rolled_back && faults_have(faults, &fault_absence)) {
        keep_off(faults, spare_metaserver(faults));
        if (!run->losers[0] && run->fewest_copies > 1)
            keep_off(faults, run->losers[0] = any_of(faults, faults->sim->chunkservers));
    }
    faults_end_all(faults);
    g_ptr_array_foreach(faults->sim->chunkservers, stop_if_unformatted, NULL);
    if (faults_have(faults, &fault_copies) && !faults->absent->len && rng_chance(rng, 0.6))
        change_copies(faults);
    start_in_any_order(faults, faults->sim->metaservers);
    if (cut && rng_chance(rng, 0.25))
        cut_during_recovery(faults);
    start_in_any_order(faults, faults->sim->chunkservers);
    run_note(run, LINE_EVENT, "faults", "have stopped");
}

bool faults_keep_some_off(const struct faults *faults)
{
    return faults->absent->len > 0;
}

void faults_start_the_rest(struct faults *faults)
{
    g_ptr_array_set_size(faults->absent, 0);
    start_in_any_order(faults, faults->sim->metaservers);
    start_in_any_order(faults, faults->sim->chunkservers);
}

/* ---- Renewal ---- */

static void remove_slices(struct sim_node *node)
{
    g_autoptr(GPtrArray) paths = machine_files(node->machine);
    for (guint i = 0; i < paths->len; i++)
        if (strstr(paths->pdata[i], "slices/"))
            machine_remove_file(node->machine, paths->pdata[i]);
}

bool faults_renew_a_server(struct faults *faults)
{
    struct run *run = faults->run;
    struct sim *sim = faults->sim;
    /* No verdict can know of rot that no scrub has met yet. */
    if (!faults_have(faults, &fault_renewal) || run->bits_rotted || faults->leaver ||
        !rng_chance(&faults->rng, 0.75))
        return false;
    bool metaserver = rng_chance(&faults->rng, 0.35);
    if (metaserver ? !faults_have_spare_metadata(faults) : run->fewest_copies < 2)
        return false;
    const GPtrArray *nodes = metaserver ? sim->metaservers : sim->chunkservers;
    struct sim_node *node = nodes->pdata[faults->renewals[metaserver]++ % nodes->len];
    if (node->retired)
        return false;
    bool keeps_index = !metaserver && rng_chance(&faults->rng, 0.35);
    run_note(run, LINE_EVENT, node->node.name, "%s, and starts at once",
             keeps_index ? "loses the files of its slices" : "is emptied");
    run->faults_begun++;
    if (!metaserver)
        run->losers[0] = node;
    if (keeps_index) {
        sim_crash(node);
        remove_slices(node);
    } else {
        sim_wipe(node);
    }
    sim_restart(node);
    sim_advance(sim, rng_below(&faults->rng, MILLISECONDS(RNG_PICK(&faults->rng, 1, 50, 1000))));
    return true;
}
