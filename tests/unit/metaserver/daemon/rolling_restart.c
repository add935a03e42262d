/* A rolling restart, on simulated time: no call waits for a timeout, a lease or an election. */
#include <criterion/criterion.h>
#include <criterion/parameterized.h>
#include <errno.h>

#include "sim/cluster/verbs.h"

#define PAUSE_MAX_NS MILLISECONDS(200)
#define WORKERS 3

struct worker {
    struct world *world;
    unsigned number, steps;
    uint64_t rest_ns, longest_ns, longest_at_ns;
    const char *slowest;
    bool stop;
    struct sim_job job;
};

static void note(struct worker *worker, const char *call, uint64_t began_ns)
{
    uint64_t took_ns = world_now(worker->world) - began_ns;
    if (took_ns > worker->longest_ns) {
        worker->longest_ns = took_ns;
        worker->longest_at_ns = began_ns;
        worker->slowest = call;
    }
}

#define TIMED(call)                                                                                \
    do {                                                                                           \
        uint64_t began_ns = world_now(worker->world);                                              \
        if (!error)                                                                                \
            error = call;                                                                          \
        note(worker, #call, began_ns);                                                             \
    } while (0)

static int take_step(struct client *client, struct worker *worker)
{
    static const uint8_t bytes[100 * KIB];
    g_autofree char *folder = g_strdup_printf("/folder-%u-%u", worker->number, worker->steps);
    g_autofree char *file = g_strconcat(folder, "/new", NULL);
    g_autofree char *kept = g_strdup_printf("/file-%u", worker->number);
    struct span data = span_of(bytes, worker->steps % 2 ? sizeof bytes : 10 * KIB);
    g_autoptr(GBytes) content = NULL;
    int error = 0;
    TIMED(path_make(client, folder, S_IFDIR | 0755));
    TIMED(path_make(client, file, S_IFREG | 0644));
    TIMED(path_write(client, file, data, worker->steps % 3 ? 0 : O_SYNC));
    TIMED(path_rename(client, file, kept, 0));
    TIMED(path_read(client, kept, &content));
    TIMED(path_rmdir(client, folder));
    return error ?: span_equal(span_of_bytes(content), data) ? 0 : -EIO;
}

static int work(struct client *client, void *argument)
{
    struct worker *worker = argument;
    int error = 0;
    for (; !error && !worker->stop; worker->steps++)
        error = take_step(client, worker)
                    ?: fiber_sleep(machine_env(worker->job.mount->machine), worker->rest_ns);
    return error;
}

/* What `rfs status --wait` waits for: partitions may still be moving. */
static bool has_all_copies(void *context)
{
    struct sim_node *node = context;
    const Pb__Map *map = sim_map(node->sim)->pb;
    bool all = true;
    for (size_t i = 0; i < map->n_partitions; i++)
        all &= map->partitions[i]->n_copies >= map->meta_copies;
    for (size_t i = 0; i < map->n_metaservers; i++)
        all &= map->metaservers[i]->up;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        all &= map->chunkservers[i]->up;
    return all;
}

static bool has_exited(void *node)
{
    return !machine_env(((struct sim_node *)node)->machine);
}

struct roll {
    uint32_t seed, metaservers, witnesses;
    uint32_t away_ms, between_ms;
};

static void restart_each(GPtrArray *nodes, const struct roll *roll)
{
    for (guint i = 0; i < nodes->len; i++) {
        struct sim_node *node = nodes->pdata[i];
        sim_stop(node);
        sim_advance(node->sim, MILLISECONDS(roll->away_ms));
        sim_restart(node);
        sim_advance(node->sim, MILLISECONDS(roll->between_ms));
        cr_assert(world_run_until(node->sim->world, has_all_copies, node, SECONDS(60)));
    }
}

/* As the install guide has it: both daemons of a machine at once. */
static void restart_pairs(struct sim *sim, const struct roll *roll)
{
    for (guint i = 0; i < sim->chunkservers->len; i++) {
        sim_begin_stop(sim_metaserver(sim, i));
        sim_stop(sim_chunkserver(sim, i));
        sim_advance(sim, MILLISECONDS(roll->away_ms));
        sim_restart(sim_chunkserver(sim, i));
        cr_assert(world_run_until(sim->world, has_exited, sim_metaserver(sim, i), SECONDS(60)));
        sim_restart(sim_metaserver(sim, i));
        sim_advance(sim, MILLISECONDS(roll->between_ms));
        cr_assert(world_run_until(sim->world, has_all_copies, sim_metaserver(sim, i), SECONDS(60)));
    }
}

ParameterizedTestParameters(rolling, restart_pauses_no_call_for_long)
{
    static struct roll rolls[] = {
        {1, 3, 0, 0, 500},   {2, 3, 0, 200, 500},  {3, 3, 0, 2000, 800},
        {4, 3, 0, 500, 950}, {5, 3, 0, 100, 2000}, {6, 4, 1, 300, 700},
    };
    return cr_make_param_array(struct roll, rolls, G_N_ELEMENTS(rolls));
}

ParameterizedTest(struct roll *roll, rolling, restart_pauses_no_call_for_long)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = roll->seed,
                                                     .metaservers = roll->metaservers,
                                                     .witnesses = roll->witnesses,
                                                     .partitions = 16});
    struct worker workers[WORKERS];
    for (unsigned i = 0; i < WORKERS; i++) {
        struct sim_node *mount = sim_mount(sim);
        /* The last is mostly idle, so that its map and its links are old when it calls. */
        workers[i] =
            (struct worker){sim->world, i, .rest_ns = MILLISECONDS(i + 1 < WORKERS ? 20 : 700)};
        sim_begin(&workers[i].job, mount, work, &workers[i]);
    }
    sim_advance(sim, SECONDS(2));
    for (unsigned i = 0; i < WORKERS; i++)
        workers[i].longest_ns = 0;

    restart_each(sim->metaservers, roll);
    restart_each(sim->chunkservers, roll);
    restart_pairs(sim, roll);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    sim_advance(sim, SECONDS(1));

    for (struct worker *worker = workers; worker < workers + WORKERS; worker++) {
        worker->stop = true;
        cr_assert(sim_await(&worker->job, SECONDS(60)));
        cr_assert_eq(worker->job.result, 0, "%s", sim_result_name(worker->job.result));
        cr_assert_gt(worker->steps, 5);
        cr_expect_leq(worker->longest_ns, PAUSE_MAX_NS, "seed %u: %s took %.0f ms at %.3f s",
                      roll->seed, worker->slowest, (double)worker->longest_ns / 1e6,
                      (double)worker->longest_at_ns / 1e9);
    }
    sim_destroy(sim);
}

static void note_line(void *lines, struct machine *machine, enum log_level level, const char *line)
{
    g_string_append_printf(lines, "%s\n", line);
}

Test(rolling, an_hour_away_takes_few_lines_of_the_logs)
{
    struct config calm = config_defaults();
    calm.lease_ns = SECONDS(5); /* fewer heartbeats to simulate */
    struct sim *sim =
        sim_start(&(struct sim_config){.seed = 1, .partitions = 2, .settings = &calm});
    g_autoptr(GString) log = g_string_new(NULL);
    world_set_logger(sim->world, note_line, log, false);
    struct sim_node *away = sim_metaserver(sim, 2);
    sim_crash(away);
    sim_advance(sim, SECONDS(3600));
    sim_restart(away);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    sim_destroy(sim);

    cr_assert(
        g_regex_match_simple("meta-3 at \\S+ is down: it does not answer.*meta-3 at \\S+ is back",
                             log->str, G_REGEX_DOTALL, 0),
        "%s", log->str);
    cr_assert_lt(log->len, 4 * KIB, "%s", log->str);
}
