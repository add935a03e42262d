#include "sim/seed/disaster.h"

#include <errno.h>

#include "client/backup/backup.h"
#include "client/view/view.h"
#include "sim/cluster/paths.h"
#include "sim/seed/audit.h"
#include "sim/workload/workload.h"

#define BACKUP_NAME "backup"
#define FREED_WITHIN_NS SECONDS(12)

struct picture {
    uint64_t tree;
    uint32_t generation; /* 0 for the live tree */
    uint64_t digest;
};

struct disaster {
    struct run *run;
    struct backup_stream stream;
    GByteArray *file;
    GArray *pictures;
    bool resume;
};

static int write_bytes(void *context, struct span bytes)
{
    g_byte_array_append(((struct disaster *)context)->file, bytes.data, bytes.size);
    return 0;
}

static int read_bytes(void *context, uint64_t offset, void *to, size_t size)
{
    const GByteArray *file = ((struct disaster *)context)->file;
    if (offset + size > file->len)
        return -ENODATA;
    memcpy(to, file->data + offset, size);
    return 0;
}

static int digest(struct client *client, const struct picture *picture, uint64_t *out)
{
    *out = 0;
    if (!picture->generation)
        return path_digest(client, "/", true, out);
    struct client *view = snapshot_view(client, picture->tree, picture->generation);
    int error = path_digest(view, "/", true, out);
    view_release(view);
    return error;
}

/* ---- Before ---- */

/* So that there is data which only an older snapshot holds, whatever the workload has done. */
static int leave_a_relic(struct client *client, void *unused)
{
    static const uint8_t bytes[9000] = {1};
    return path_write(client, "/relic", span_of(bytes, sizeof bytes), 0)
               ?: snapshot_take(client, ROOT_INO, span_of_text("relic"), false, NULL)
                      ?: path_unlink(client, "/relic");
}

static int back_up(struct client *client, void *argument)
{
    struct disaster *disaster = argument;
    return backup_write(client, span_of_text(BACKUP_NAME), &disaster->stream, &(uint64_t){0});
}

/* Reads what the backup stands for, and deletes the snapshots that it must bring back. */
static int take_pictures(struct client *client, void *argument)
{
    struct disaster *disaster = argument;
    autofree_message(Pb__BackupHead) head = NULL;
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = backup_check(&disaster->stream, &head) ?: snapshots_list(client, 0, &list);
    for (size_t i = 0; !error && i < list->n_snapshots; i++) {
        const Pb__Snapshot *snapshot = list->snapshots[i];
        struct picture picture = {snapshot->tree, snapshot->generation};
        if (snapshot->generation > head->snapshot->generation)
            break;
        error = digest(client, &picture, &picture.digest);
        g_array_append_val(disaster->pictures, picture);
        picture.generation = 0;
        if (snapshot->backup)
            g_array_append_val(disaster->pictures, picture);
        else if (!error)
            error = snapshot_delete(client, snapshot->tree, span_of_field(snapshot->name), false);
    }
    return error;
}

static bool expect(struct run *run, int error, const char *what)
{
    if (error)
        run_fail(run, "a backup is of no use: %s gave %s", what, sim_result_name(error));
    return !run->failure;
}

static bool back_up_under_load(struct disaster *disaster, struct sim_job *job)
{
    struct run *run = disaster->run;
    workload_prepare(run->workload);
    if (!run->failure)
        expect(run, sim_call(run->auditor, leave_a_relic, NULL), "preparing for it");
    for (int burst = 0; burst < 6 && !run->failure; burst++) {
        workload_burst(run->workload);
        sim_advance(run->sim, rng_below(&run->rng, MILLISECONDS(10)));
        if (burst == 2)
            sim_begin(job, run->auditor, back_up, disaster);
        sim_advance(run->sim, rng_below(&run->rng, MILLISECONDS(100)));
    }
    workload_await_idle(run->workload);
    return !run->failure &&
           expect(run, sim_await(job, SIM_PATIENCE_NS) ? job->result : -ETIMEDOUT, "writing it") &&
           expect(run, sim_call(run->auditor, take_pictures, disaster), "reading its snapshots");
}

/* ---- After ---- */

static void lose_everything(struct run *run)
{
    struct sim *sim = run->sim;
    run_note(run, LINE_EVENT, "disaster", "every metaserver's disk is lost");
    world_set_filter(sim->world, NULL, NULL);
    sim_cut_all_power(sim);
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct sim_node *node = sim->metaservers->pdata[i];
        sim_wipe(node);
        /* Nobody has taken it out of the configuration. */
        node->retired &=
            !g_strv_contains((const char *const *)sim->config.metaservers, node->node.address);
    }
    /* Those with disks of their own lose their data folders too. */
    for (guint i = 0; sim->shape.disks && i < sim->chunkservers->len; i++) {
        struct machine *machine = sim_chunkserver(sim, i)->machine;
        machine_remove_file(machine, "identity");
    }
    sim_restart_servers(sim);
    sim_restart(run->auditor);
}

static int restore(struct client *client, void *argument)
{
    struct disaster *disaster = argument;
    return backup_restore(client, &disaster->stream, disaster->resume, &(struct restore_report){0});
}

/* Half the time the first try is cut short, by a power cut. */
static bool restore_somehow(struct disaster *disaster, struct sim_job *job)
{
    struct run *run = disaster->run;
    if (rng_chance(&run->rng, 0.5)) {
        sim_begin(job, run->auditor, restore, disaster);
        sim_await(job, rng_below(&run->rng, SECONDS(3)));
        run_note(run, LINE_EVENT, "disaster", "the power fails again");
        sim_cut_all_power(run->sim);
        sim_restart_servers(run->sim);
        sim_restart(run->auditor);
        disaster->resume = true;
    }
    return expect(run, sim_call(run->auditor, restore, disaster), "restoring it");
}

static int compare_pictures(struct client *client, void *argument)
{
    struct disaster *disaster = argument;
    int error = 0;
    for (guint i = 0; i < disaster->pictures->len && !error; i++) {
        const struct picture *picture = &g_array_index(disaster->pictures, struct picture, i);
        uint64_t found;
        error = digest(client, picture, &found);
        if (!error && found != picture->digest)
            run_fail(disaster->run, "a restore has brought back something else in generation %u",
                     picture->generation);
    }
    return error;
}

void disaster_play(struct run *run)
{
    if (run->failure)
        return;
    g_autoptr(GByteArray) file = g_byte_array_new();
    g_autoptr(GArray) pictures = g_array_new(FALSE, FALSE, sizeof(struct picture));
    struct disaster disaster = {run, {write_bytes, read_bytes, NULL, &disaster}, file, pictures};
    struct sim_job job;
    if (back_up_under_load(&disaster, &job)) {
        sim_advance(run->sim, FREED_WITHIN_NS);
        lose_everything(run);
        if (restore_somehow(&disaster, &job) &&
            expect(run, sim_call(run->auditor, compare_pictures, &disaster), "reading it all"))
            audit_cluster(run);
    }
    sim_crash(run->auditor); /* whose fibers may still point here */
}
