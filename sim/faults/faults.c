#include "sim/faults/kind.h"

#define REMOVAL_WITHIN_NS SECONDS(60)

static const struct fault_kind *const kinds[] = {
    &fault_crash,        &fault_stop,          &fault_freeze,      &fault_blackout,
    &fault_partition,    &fault_weather,       &fault_clocks,      &fault_power,
    &fault_reboot,       &fault_wipe,          &fault_corrupt,     &fault_disk,
    &fault_join,         &fault_remove,        &fault_votes,       &fault_signal,
    &fault_client_death, &fault_client_freeze, &fault_chunk_crash, &fault_chunk_freeze,
    &fault_chunk_reboot, &fault_chunk_loss,    &fault_chunk_rot,   &fault_chunk_disk,
    &fault_chunk_join,   &fault_chunk_drain,   &fault_brownout,    &fault_full,
    &fault_absence,      &fault_copies,        &fault_renewal,
};

const char *faults_kind_name(size_t index)
{
    return index < G_N_ELEMENTS(kinds) ? kinds[index]->name : NULL;
}

const char *faults_kind_summary(size_t index)
{
    return kinds[index]->summary;
}

/* What meets every part of RFS comes more often. */
static double favour(const struct fault_kind *kind)
{
    if (kind == &fault_power)
        return 0.45;
    return kind == &fault_crash || kind == &fault_partition || kind == &fault_reboot ||
                   kind == &fault_weather
               ? 0.2
               : 0;
}

/* About seven kinds; so all of them, where the options allow no more than a few. */
static void draw_kinds(struct faults *faults)
{
    uint64_t allowed = faults->run->options->faults & ((1ULL << G_N_ELEMENTS(kinds)) - 1);
    double share =
        (double)RNG_PICK(&faults->rng, 4, 6, 6, 14) / MAX(__builtin_popcountll(allowed), 1);
    g_autoptr(GString) names = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
        if (!(allowed >> i & 1) || !rng_chance(&faults->rng, share + favour(kinds[i])))
            continue;
        g_string_append_printf(names, " %s", kinds[i]->name);
        g_ptr_array_add(kinds[i]->begin ? faults->kinds : faults->endings, (void *)kinds[i]);
    }
    run_note(faults->run, LINE_EVENT, "faults", "of these kinds:%s",
             names->len ? names->str : " none");
}

static void draw_hardware(struct faults *faults, const GPtrArray *nodes)
{
    bool forgetful = rng_chance(&faults->rng, 0.5);
    bool uneven = rng_chance(&faults->rng, 0.4); /* so that a cut takes more from some */
    for (guint i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[i];
        struct disk_model *disk = machine_disk(node->machine);
        if (uneven)
            node->config.sync_period_ns = MILLISECONDS(RNG_PICK(&faults->rng, 200, 6000));
        disk->sync_ns = MICROSECONDS(RNG_PICK(&faults->rng, 300, 2000, 2000, 15000));
        disk->loses_all_unsynced = forgetful;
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
        .endings = g_ptr_array_new(),
        .absent = g_ptr_array_new(),
        .history = g_ptr_array_new_with_free_func(g_free),
    };
    faults->rate = (double)RNG_PICK(&faults->rng, 30, 45, 60) / 100;
    ambushes_init(faults);
    draw_kinds(faults);
    if (g_ptr_array_find(faults->kinds, &fault_weather, NULL))
        weather_set_usual(faults);
    draw_hardware(faults, run->sim->metaservers);
    draw_hardware(faults, run->sim->chunkservers);
    return faults;
}

void faults_destroy(struct faults *faults)
{
    g_ptr_array_unref(faults->kinds);
    g_ptr_array_unref(faults->endings);
    g_ptr_array_unref(faults->absent);
    g_ptr_array_unref(faults->history);
    g_free(faults);
}

/* ---- For the kinds ---- */

bool fault_is_taken(const struct faults *faults, const struct sim_node *node)
{
    for (guint i = 0; i < faults->history->len; i++) {
        const struct fault *fault = faults->history->pdata[i];
        if (fault->active &&
            (fault->node == node || fault->accomplices[0] == node || fault->accomplices[1] == node))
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

static void try_to_take(struct fault *fault, struct sim_node *node)
{
    if (!fault->node && node->kind != SIM_ADMIN && machine_env(node->machine) &&
        !fault_is_taken(fault->faults, node))
        fault->node = node;
}

bool fault_take(struct fault *fault, const GPtrArray *nodes)
{
    struct faults *faults = fault->faults;
    for (size_t i = 0; i < G_N_ELEMENTS(faults->targets); i++)
        if (g_ptr_array_find((GPtrArray *)nodes, faults->targets[i], NULL))
            try_to_take(fault, faults->targets[i]);
    size_t first = rng_below(&faults->rng, nodes->len);
    for (size_t i = 0; i < nodes->len; i++)
        try_to_take(fault, nodes->pdata[(first + i) % nodes->len]);
    return fault->node != NULL;
}

bool faults_have(const struct faults *faults, const struct fault_kind *ending)
{
    return g_ptr_array_find(faults->endings, ending, NULL);
}

static bool is_calm(const struct faults *faults)
{
    g_autofree char *why = sim_why_not_whole(faults->sim);
    return !why && !faults->leaver && !fault_is_active(faults, NULL);
}

bool faults_have_spare_metadata(const struct faults *faults)
{
    return faults->sim->shape.metaservers >= 3 && faults->sim->config.meta_copies > 1;
}

bool faults_may_wound(const struct faults *faults)
{
    return faults_have_spare_metadata(faults) && !faults->store_damaged && is_calm(faults);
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
    if (fault->node->retired || g_ptr_array_find(fault->faults->absent, fault->node, NULL))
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
    if (faults->store_damaged)
        return true;
    if (faults->wounded_id && map && (!holds_a_copy(map, faults->wounded_id) || is_calm(faults)))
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
    uint64_t longest_ns = MILLISECONDS(RNG_PICK(rng, 20, 500, 2000, 5000, 5000, 9000, 9000));
    return rng_between(rng, longest_ns / 4, longest_ns);
}

static bool try_to_begin(struct faults *faults)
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

bool faults_begin_one(struct faults *faults)
{
    for (int tries = 0; tries < 4; tries++)
        if (try_to_begin(faults))
            return true;
    return false;
}

void faults_strike(struct faults *faults)
{
    struct rng *rng = &faults->rng;
    for (int i = 0; i < 3 && faults->kinds->len && rng_chance(rng, faults->rate); i++) {
        if (rng_chance(rng, 0.5)) {
            ambush_lay(faults, rng_below(rng, MOMENTS));
        } else {
            faults_begin_one(faults);
            sim_advance(faults->sim, rng_below(rng, MILLISECONDS(RNG_PICK(rng, 1, 5, 500))));
        }
    }
}

/* ---- Stopping ---- */

void faults_end_all(struct faults *faults)
{
    for (guint i = 0; i < faults->history->len; i++)
        end_fault(faults->history->pdata[i]);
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
    bool late = g_ptr_array_find(faults->kinds, &fault_weather, NULL);
    sim_advance(faults->sim, (late ? LATE_MAX_NS : 0) + faults->sim->config.lease_ns);
    faults->doubts = 0;
    faults->store_damaged = false;
}
