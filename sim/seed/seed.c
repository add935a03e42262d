#include "sim/seed/seed.h"

#include <inttypes.h>

#include "sim/faults/faults.h"
#include "sim/run/replicas.h"
#include "sim/seed/audit.h"
#include "sim/seed/disaster.h"
#include "sim/seed/fill.h"
#include "sim/seed/health.h"
#include "sim/workload/workload.h"

#define WHOLE_WITHIN_NS SECONDS(90)
#define REST_NS                                                                                    \
    SECONDS(20) /* in which slices are compacted and balanced, and extra copies erased */

static bool see_message(void *context, struct machine *from, struct machine *to, GBytes *head,
                        GBytes *data)
{
    struct run *run = context;
    replicas_check(run->replicas, from, head);
    faults_see_message(run->faults, from, to, head);
    return true;
}

static void note_roll_back(struct run *run)
{
    workload_note_cut(run->workload);
}

static void note_log(void *context, struct machine *machine, enum log_level level, const char *line)
{
    run_note(context, LINE_LOG, machine_name(machine), "log: %s", line);
}

/* ---- The cluster ---- */

static struct config draw_settings(struct rng *rng)
{
    struct config settings = config_defaults();
    settings.copies = RNG_PICK(rng, 3, 3, 3, 3, 2, 2, 1);
    settings.meta_copies = RNG_PICK(rng, 3, 3, 3, 3, 3, 3, 2, 2, 1, 1);
    settings.reboot_wait_ns = RNG_PICK(rng, settings.reboot_wait_ns, BRIEF_REBOOT_WAIT_NS);
    settings.inline_bytes = RNG_PICK(rng, 4096, 4096, 200, 0);
    settings.park_bytes = RNG_PICK(rng, 64 * KIB, 64 * KIB, 5000, 0);
    settings.dead_after_ns = MILLISECONDS(RNG_PICK(rng, 1500, 2000, 3000));
    settings.replace_after_ns = SECONDS(RNG_PICK(rng, 3, 5, 20));
    settings.client_timeout_ns = SECONDS(RNG_PICK(rng, 5, 8));
    settings.sync_period_ns = MILLISECONDS(RNG_PICK(rng, 300, 1000, 1000, 3000, 10000));
    settings.client_cache_bytes = RNG_PICK(rng, 256 * MIB, 256 * MIB, MIB, 16 * KIB);
    settings.leases_max = RNG_PICK(rng, settings.leases_max, settings.leases_max, 16);
    settings.stray_grace_ns = SECONDS(10);
    settings.scrub_period_ns = SECONDS(RNG_PICK(rng, 20, 3600));
    settings.journal_bytes = RNG_PICK(rng, 4, 16, 128, 16384) * KIB;
    return settings;
}

static void make_cluster(struct run *run)
{
    struct rng *rng = &run->rng;
    struct config settings = draw_settings(rng);
    struct sim_config shape = {.seed = rng_next(rng), .settings = &settings};
    shape.metaservers = RNG_PICK(rng, 3, 3, 3, 3, 3, 4, 4, 4, 5, 5, 6, 2, 1);
    shape.witnesses = shape.metaservers == 2   ? 1
                      : shape.metaservers == 3 ? RNG_PICK(rng, 0, 0, 2)
                                               : 0;
    shape.chunkservers = RNG_PICK(rng, 3, 3, 4, 5);
    shape.racks = RNG_PICK(rng, 0, 0, 2, 3);
    shape.disks = RNG_PICK(rng, 0, 0, 2);
    shape.partitions = RNG_PICK(rng, 2, 4, 4, 8, 8, 16, 32);

    run->fewest_copies = MIN(settings.copies, 2);
    run->most_copies = MAX(shape.chunkservers - 1, 3); /* one may be drained */
    run->sim = sim_create(&shape);
    world_set_logger(run->sim->world, note_log, run, run->options->debug);
    run->auditor = sim_add(run->sim, SIM_ADMIN);
    run_note(run, LINE_EVENT, "cluster",
             "%u metaservers, %u witnesses, %u chunkservers, %u racks, %u partitions, %u copies "
             "of data and %u of metadata, inline up to %" PRIu64 " bytes, parked up to %" PRIu64,
             shape.metaservers, shape.witnesses, shape.chunkservers, shape.racks, shape.partitions,
             settings.copies, settings.meta_copies, settings.inline_bytes, settings.park_bytes);
    run_note(run, LINE_EVENT, "cluster",
             "dead after %.1f s, replaced after %.0f s, synced every %.1f s, clients time out "
             "after %.0f s",
             (double)settings.dead_after_ns / 1e9, (double)settings.replace_after_ns / 1e9,
             (double)settings.sync_period_ns / 1e9, (double)settings.client_timeout_ns / 1e9);
}

static void await_whole(struct run *run)
{
    if (run->failure || sim_await_whole(run->sim, WHOLE_WITHIN_NS)) {
        run_note(run, LINE_EVENT, "cluster", "is whole");
        return;
    }
    g_autofree char *why = sim_why_not_whole(run->sim);
    run_fail(run, "the cluster did not become whole after the faults stopped: %s", why);
}

/* ---- Rounds ---- */

/* Work often resumes just as a new primary begins, while what the old one promised still holds. */
static void pause_work(struct run *run)
{
    uint64_t pause_ns =
        rng_below(&run->rng, MILLISECONDS(RNG_PICK(&run->rng, 20, 400, 1000, 1500)));
    if (run_await_growth(run, &run->takeovers, pause_ns) && !run->rolled_back) {
        workload_burst(run->workload);
        sim_advance(run->sim, rng_below(&run->rng, MILLISECONDS(100)));
    }
}

/* Work comes in bursts from all clients at once, so that calls collide, and faults strike within a
 * burst, so that they find something half done. */
static void play_bursts(struct run *run)
{
    struct rng *rng = &run->rng;
    for (uint64_t left = rng_between(rng, 4, 20); left > 0 && !run->failure && !run->rolled_back;
         left--) {
        workload_burst(run->workload);
        sim_advance(run->sim, rng_below(rng, MILLISECONDS(RNG_PICK(rng, 1, 3, 10, 30))));
        faults_strike(run->faults);
        if (left > 1)
            pause_work(run);
    }
}

static void read_back(struct run *run)
{
    /* It starts afresh, so that it sees the servers and not a cache. */
    sim_stop(run->auditor);
    sim_restart(run->auditor);
    workload_verify(run->workload, run->rolled_back);
}

static void play_round(struct run *run, uint64_t number)
{
    run_note(run, LINE_EVENT, "round", "%" PRIu64 " begins", number);
    if (run->rolled_back)
        replicas_forget_unsynced(run->replicas);
    run->space_ran_out_earlier |= run->space_ran_out;
    run->space_ran_out = run->bits_rotted = run->may_roll_back = run->rolled_back = false;
    run->losers[0] = run->losers[1] = NULL;
    workload_prepare(run->workload);
    play_bursts(run);

    faults_finish(run->faults);
    workload_await_idle(run->workload);
    bool some_are_off = faults_keep_some_off(run->faults);
    if (some_are_off) {
        if (!run->rolled_back)
            workload_burst(run->workload);
        workload_await_idle(run->workload);
        faults_drain(run->faults);
        read_back(run);
        audit_stand_ins(run);
        faults_start_the_rest(run->faults);
    }
    check_health(run);
    await_whole(run);
    faults_drain(run->faults);
    if (!run->rolled_back)
        audit_nothing_deleted(run);
    if (!some_are_off)
        read_back(run);
    audit_cluster(run);
}

static void give_verdict(struct run *run)
{
    g_autofree char *verdict =
        run->failure
            ? g_strdup_printf("FAILED %s", run->failure)
            : g_strdup_printf("ok: %" PRIu64 " calls, %" PRIu64 " faults, %.1f s simulated, "
                              "digest %016" PRIx64,
                              run->calls, run->faults_begun,
                              (double)world_now(run->sim->world) / 1e9,
                              world_digest(run->sim->world));
    if (run->options->write)
        run->options->write(run->options->write_context, LINE_VERDICT, verdict);
}

bool seed_play(const struct run_options *options)
{
    struct run run = {.options = options, .rng = {options->seed}, .on_roll_back = note_roll_back};
    run.rng = rng_split(&run.rng);
    make_cluster(&run);
    run.workload = workload_create(&run);
    run.faults = faults_create(&run);
    run.replicas = replicas_create(&run);
    world_set_filter(run.sim->world, see_message, &run);
    sim_restart_servers(run.sim);
    await_whole(&run);
    sim_restart(run.auditor);

    uint64_t rounds = RNG_PICK(&run.rng, 1, 1, 2, 2, 3);
    for (uint64_t number = 1; number <= rounds && !run.failure; number++)
        play_round(&run, number);
    if (rng_chance(&run.rng, 0.2)) {
        sim_advance(run.sim, REST_NS);
        read_back(&run);
    }
    if (rng_chance(&run.rng, 0.4))
        audit_leaks(&run);
    else if (!run.failure && !run.rolled_back && rng_chance(&run.rng, 0.25))
        fill_play(&run);
    else if (!run.rolled_back && !run.space_ran_out)
        disaster_play(&run);
    give_verdict(&run);

    bool passed = !run.failure;
    run_fail(&run, "the run is over"); /* so that the calls cut short below leave no trace */
    sim_destroy(run.sim);
    replicas_destroy(run.replicas);
    faults_destroy(run.faults);
    workload_destroy(run.workload);
    g_free(run.failure);
    return passed;
}
