#include "sim/faults/kind.h"

#define REMOVAL_WITHIN_NS SECONDS(60)

/* It ends a round rather than falling within one. */
static const struct fault_kind fault_power = {"power", "the power of every machine is cut at once"};

static const struct fault_kind *const kinds[] = {
    &fault_crash,        &fault_stop,          &fault_freeze,      &fault_blackout,
    &fault_partition,    &fault_weather,       &fault_clocks,      &fault_power,
    &fault_reboot,       &fault_wipe,          &fault_corrupt,     &fault_disk,
    &fault_join,         &fault_remove,        &fault_votes,       &fault_signal,
    &fault_client_death, &fault_client_freeze, &fault_chunk_crash, &fault_chunk_freeze,
    &fault_chunk_reboot, &fault_chunk_loss,    &fault_chunk_rot,   &fault_chunk_disk,
    &fault_chunk_join,   &fault_chunk_drain,
};

const char *faults_kind_name(size_t index)
{
    return index < G_N_ELEMENTS(kinds) ? kinds[index]->name : NULL;
}

const char *faults_kind_summary(size_t index)
{
    return kinds[index]->summary;
}

/* About five kinds; so all of them, where the options allow no more than a few. */
static void draw_kinds(struct faults *faults)
{
    uint64_t allowed = faults->run->options->faults & ((1ULL << G_N_ELEMENTS(kinds)) - 1);
    double share =
        (double)RNG_PICK(&faults->rng, 3, 5, 5, 12) / MAX(__builtin_popcountll(allowed), 1);
    g_autoptr(GString) names = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
        bool common =
            kinds[i] == &fault_crash || kinds[i] == &fault_partition || kinds[i] == &fault_power;
        if (!(allowed >> i & 1) || !rng_chance(&faults->rng, common ? share + 0.2 : share))
            continue;
        g_string_append_printf(names, " %s", kinds[i]->name);
        if (kinds[i] == &fault_power)
            faults->cuts_power = true;
        else
            g_ptr_array_add(faults->kinds, (void *)kinds[i]);
    }
    run_note(faults->run, LINE_EVENT, "faults", "of these kinds:%s",
             names->len ? names->str : " none");
}

static void draw_hardware(struct faults *faults, const GPtrArray *nodes)
{
    for (guint i = 0; i < nodes->len; i++) {
        struct disk_model *disk = machine_disk(((struct sim_node *)nodes->pdata[i])->machine);
        disk->sync_ns = MICROSECONDS(RNG_PICK(&faults->rng, 300, 2000, 2000, 15000));
    }
}

struct faults *faults_create(struct run *run)
{
    struct faults *faults = g_new(struct faults, 1);
    *faults = (struct faults){
        .run = run,
        .sim = run->sim,
        .rng = rng_split(&run->rng),
        .kinds = g_ptr_array_new(),
        .history = g_ptr_array_new_with_free_func(g_free),
    };
    faults->rate = (double)RNG_PICK(&faults->rng, 30, 45, 60) / 100;
    draw_kinds(faults);
    draw_hardware(faults, run->sim->metaservers);
    draw_hardware(faults, run->sim->chunkservers);
    return faults;
}

void faults_destroy(struct faults *faults)
{
    g_ptr_array_unref(faults->kinds);
    g_ptr_array_unref(faults->history);
    g_free(faults);
}

/* ---- For the kinds ---- */

bool fault_is_taken(const struct faults *faults, const struct sim_node *node)
{
    for (guint i = 0; i < faults->history->len; i++) {
        const struct fault *fault = faults->history->pdata[i];
        if (fault->active && fault->node == node)
            return true;
    }
    return false;
}

bool fault_is_active(const struct faults *faults, const struct fault_kind *kind)
{
    for (guint i = 0; i < faults->history->len; i++) {
        const struct fault *fault = faults->history->pdata[i];
        if (fault->active && (kind ? fault->kind == kind : fault->kind->troubles_metaservers))
            return true;
    }
    return false;
}

bool fault_take(struct fault *fault, const GPtrArray *nodes)
{
    size_t first = rng_below(&fault->faults->rng, nodes->len);
    for (size_t i = 0; i < nodes->len && !fault->node; i++) {
        struct sim_node *node = nodes->pdata[(first + i) % nodes->len];
        if (node->kind != SIM_ADMIN && machine_env(node->machine) &&
            !fault_is_taken(fault->faults, node))
            fault->node = node;
    }
    return fault->node != NULL;
}

bool faults_calm(const struct faults *faults)
{
    g_autofree char *why = sim_why_not_whole(faults->sim);
    return !why && !faults->leaver && !fault_is_active(faults, NULL);
}

void fault_tell(const struct fault *fault, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    run_note(fault->faults->run, LINE_EVENT, fault->node ? fault->node->node.name : "fault", "%s",
             what);
}

void fault_restart(struct fault *fault)
{
    if (fault->node->retired)
        return;
    fault_tell(fault, "starts");
    sim_restart(fault->node);
}

/* ---- Striking ---- */

static bool holds_a_copy(const struct map *map, uint64_t id)
{
    for (size_t index = 0; index < map->pb->n_partitions; index++)
        for (size_t i = 0; i < map->pb->partitions[index]->n_copies; i++)
            if (map->pb->partitions[index]->copies[i] == id)
                return true;
    return false;
}

static bool spares_metaservers(struct faults *faults)
{
    struct map *map = sim_map(faults->sim);
    if (fault_is_active(faults, &fault_corrupt))
        return true;
    if (faults->wounded_id && map &&
        (!holds_a_copy(map, faults->wounded_id) || faults_calm(faults)))
        faults->wounded_id = 0;
    return faults->wounded_id != 0;
}

static void end_fault(void *context)
{
    struct fault *fault = context;
    if (!fault->active)
        return;
    fault->active = false;
    fault->kind->end(fault);
}

/* Shorter than a heartbeat, about a lease, or long enough for a failover or a replacement. */
static uint64_t draw_duration(struct rng *rng)
{
    uint64_t longest_ns = MILLISECONDS(RNG_PICK(rng, 20, 500, 2000, 2000, 5000, 5000, 9000));
    return rng_between(rng, longest_ns / 4, longest_ns);
}

static bool begin_one(struct faults *faults)
{
    struct fault fault = {
        .kind = faults->kinds->pdata[rng_below(&faults->rng, faults->kinds->len)],
        .faults = faults,
        .duration_ns = draw_duration(&faults->rng),
    };
    if ((spares_metaservers(faults) && fault.kind->troubles_metaservers) ||
        !fault.kind->begin(&fault))
        return false;
    faults->run->faults_begun++;
    if (!fault.kind->end)
        return true;
    fault.active = true;
    struct fault *kept = g_memdup2(&fault, sizeof fault);
    g_ptr_array_add(faults->history, kept);
    world_after(faults->sim->world, kept->duration_ns, end_fault, kept);
    return true;
}

void faults_strike(struct faults *faults)
{
    for (int i = 0; i < 3 && faults->kinds->len && rng_chance(&faults->rng, faults->rate); i++) {
        for (int tries = 0; tries < 4 && !begin_one(faults); tries++)
            ;
        sim_advance(faults->sim,
                    rng_below(&faults->rng, MILLISECONDS(RNG_PICK(&faults->rng, 1, 5, 500))));
    }
}

/* ---- Stopping ---- */

static void start_in_any_order(struct faults *faults, const GPtrArray *nodes)
{
    size_t first = rng_below(&faults->rng, nodes->len);
    for (size_t i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[(first + i) % nodes->len];
        if (node->retired || machine_env(node->machine))
            continue;
        run_note(faults->run, LINE_EVENT, node->node.name, "starts");
        sim_restart(node);
        sim_advance(faults->sim,
                    rng_below(&faults->rng, MILLISECONDS(RNG_PICK(&faults->rng, 1, 100, 2500))));
    }
}

bool faults_finish(struct faults *faults)
{
    /* After rot, a cut could take every good copy of unsynced data and leave the bad one. */
    bool cut = faults->cuts_power && rng_chance(&faults->rng, 0.7) && !faults->run->bits_rotted;
    if (cut) {
        run_note(faults->run, LINE_EVENT, "fault", "the power of every machine is cut");
        faults->run->faults_begun++;
        sim_cut_all_power(faults->sim);
        sim_restart(faults->run->auditor);
    } else {
        sim_advance(faults->sim, rng_below(&faults->rng, SECONDS(2)));
    }
    for (guint i = 0; i < faults->history->len; i++)
        end_fault(faults->history->pdata[i]);
    start_in_any_order(faults, faults->sim->metaservers);
    start_in_any_order(faults, faults->sim->chunkservers);
    run_note(faults->run, LINE_EVENT, "faults", "have stopped");
    return cut;
}

static bool nobody_leaves(void *context)
{
    return !((struct faults *)context)->leaver;
}

void faults_drain(struct faults *faults)
{
    if (faults->run->failure)
        return;
    if (!world_run_until(faults->sim->world, nobody_leaves, faults, REMOVAL_WITHIN_NS))
        run_fail(faults->run, "the removal of %s never ends", faults->leaver->node.name);
    sim_advance(faults->sim, LATE_MAX_NS + faults->sim->config.lease_ns);
    faults->doubts = 0;
}
