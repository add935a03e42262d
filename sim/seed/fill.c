#include "sim/seed/fill.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "sim/cluster/verbs.h"

#define FILLERS 3
#define PIECE_BYTES_MAX (200 * KIB)
#define RESERVED_BYTES (512 * KIB)
#define SETTLE_NS SECONDS(15) /* for the bank to hear of the disks, and cut its grants to fit */

struct filler {
    struct run *run;
    struct sim_node *mount;
    char path[16];
    size_t piece_bytes;
    struct client_file *file;
    uint64_t accepted_bytes;
    struct sim_job job;
};

static int append(struct filler *filler)
{
    static const uint8_t zeros[PIECE_BYTES_MAX];
    int error =
        client_write(filler->file, filler->accepted_bytes, span_of(zeros, filler->piece_bytes));
    filler->accepted_bytes += error ? 0 : filler->piece_bytes;
    return error;
}

static int finish(struct client *client, struct filler *filler)
{
    struct stat found;
    int error = opened_close(filler->file, client_fsync(filler->file));
    if (error || (error = path_stat(client, filler->path, &found)) ||
        (uint64_t)found.st_size != filler->accepted_bytes)
        run_fail(filler->run,
                 "an accepted write is lost: %s took %" PRIu64 " bytes on full disks, and then %s",
                 filler->path, filler->accepted_bytes, error ? sim_result_name(error) : "fewer");
    return 0;
}

static int fill(struct client *client, void *argument)
{
    struct filler *filler = argument;
    int error = path_open(client, filler->path, O_WRONLY | O_CREAT, &filler->file);
    if (error)
        return error;
    while (!(error = append(filler)))
        continue;
    finish(client, filler);
    return error == -ENOSPC ? 0 : error;
}

static int reserve(struct client *client, void *argument)
{
    struct filler *filler = argument;
    return path_open(client, filler->path, O_WRONLY | O_CREAT, &filler->file)
               ?: client_fallocate(filler->file, 0, 0, RESERVED_BYTES);
}

static int fill_reserved(struct client *client, void *argument)
{
    struct filler *filler = argument;
    int error = 0;
    while (!error && filler->accepted_bytes < RESERVED_BYTES)
        error = append(filler);
    return error ? opened_close(filler->file, error) : finish(client, filler);
}

static void expect_success(const struct filler *filler, int result, const char *what)
{
    if (result)
        run_fail(filler->run, "%s %s on full disks gave %s", what, filler->path,
                 sim_result_name(result));
}

static void shrink_disks(struct run *run)
{
    for (guint i = 0; i < run->sim->chunkservers->len; i++) {
        struct sim_node *node = sim_chunkserver(run->sim, i);
        machine_disk(node->machine)->capacity_bytes = machine_disk_used(node->machine) +
                                                      node->config.reserve_bytes +
                                                      rng_between(&run->rng, 12, 16) * MIB;
    }
    sim_advance(run->sim, SETTLE_NS);
}

void fill_play(struct run *run)
{
    run_note(run, LINE_EVENT, "cluster", "is filled to the brim");
    sim_advance(run->sim, SETTLE_NS);
    shrink_disks(run);
    struct filler saver = {run, run->auditor, "/brim", RESERVED_BYTES / 4}, fillers[FILLERS];
    expect_success(&saver, sim_call(saver.mount, reserve, &saver), "fallocate of");
    if (run->failure)
        return;
    sim_advance(run->sim, SETTLE_NS);
    for (int i = 0; i < FILLERS; i++) {
        struct filler *filler = &fillers[i];
        *filler = (struct filler){run, sim_mount(run->sim),
                                  .piece_bytes = rng_between(&run->rng, 16 * KIB, PIECE_BYTES_MAX)};
        g_snprintf(filler->path, sizeof filler->path, "/brim-%d", i);
        sim_begin(&filler->job, filler->mount, fill, filler);
    }
    sim_advance(run->sim, rng_below(&run->rng, MILLISECONDS(RNG_PICK(&run->rng, 100, 3000))));
    struct sim_node *bank = sim_primary(run->sim, ROOT_INO);
    if (bank && rng_chance(&run->rng, 0.5))
        sim_restart(bank);
    for (int i = 0; i < FILLERS; i++) {
        bool done = sim_await(&fillers[i].job, SIM_PATIENCE_NS);
        expect_success(&fillers[i], done ? fillers[i].job.result : -ETIMEDOUT, "writing");
        sim_crash(fillers[i].mount); /* Its job must not outlive this call. */
    }
    expect_success(&saver, sim_call(saver.mount, fill_reserved, &saver), "writing the reserved");
}
