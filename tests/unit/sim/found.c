/* Bugs that seeds have found, as stories. */
#include <criterion/criterion.h>

#include "sim/cluster/verbs.h"

#define FILE_BYTES (20 * KIB)

struct writing {
    struct env *env;
    bool enough;
    int files;
};

static int write_until_enough(struct client *client, void *argument)
{
    struct writing *writing = argument;
    g_autofree char *content = g_strnfill(FILE_BYTES, 'x');
    int error = 0;
    while (!error && !writing->enough) {
        g_autofree char *path = g_strdup_printf("/%d", writing->files++);
        error = path_write(client, path, span_of_text(content), 0);
        if (!error)
            error = fiber_sleep(writing->env, MILLISECONDS(50));
    }
    return error;
}

/* The map showed it up again while the primary still had its figures from when it had no disk. */
Test(found, a_chunkserver_whose_disk_works_again_is_not_taken_for_full)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = seed});
        struct sim_node *mount = sim_mount(sim), *ailing = sim_chunkserver(sim, 0);
        struct writing writing = {machine_env(mount->machine)};
        struct sim_job job;
        sim_begin(&job, mount, write_until_enough, &writing);

        sim_crash(sim_chunkserver(sim, 1));
        machine_set_disk_fault(ailing->machine, DISK_DEAD, ".");
        sim_advance(sim, SECONDS(4) + seed * MILLISECONDS(130));
        machine_set_disk_fault(ailing->machine, DISK_HEALTHY, ".");
        sim_restart(ailing);
        sim_advance(sim, SECONDS(2));

        writing.enough = true;
        cr_assert(sim_await(&job, SIM_PATIENCE_NS));
        cr_assert_eq(job.result, 0, "seed %d: %s", (int)seed, sim_result_name(job.result));
        sim_destroy(sim);
    }
}
