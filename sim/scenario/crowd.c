#include "sim/scenario/crowd.h"

#include <errno.h>

#include "client/session/session.h"
#include "format/chunk.h"
#include "format/content.h"
#include "format/fetch.h"
#include "format/namespace.h"
#include "sim/cluster/verbs.h"

#define CHUNKSERVERS 6
#define SMALL_BYTES 1000
#define DIRECTORY_FILES 20

/* Each case has a directory of its own, so that each starts cold. */
static const char *const directories[CROWD_CASES] = {
    [CROWD_SMALL_FILE] = "/a/b/small",
    [CROWD_LARGE_FILE] = "/a/b/large",
    [CROWD_FILES_OF_A_DIRECTORY] = "/a/b/many",
    [CROWD_LISTING] = "/a/b/listed",
};

struct reading {
    const struct crowd *crowd;
    enum crowd_case what;
    struct rng *rng;
    int files;
    size_t file_bytes;
};

static int make_files(struct sim_node *writer, const struct reading *reading)
{
    g_autofree char *content = g_strnfill(reading->file_bytes, 'x');
    int error = sim_mkdir(writer, directories[reading->what]);
    for (int i = 0; !error && i < reading->files; i++) {
        g_autofree char *path = g_strdup_printf("%s/%d", directories[reading->what], i);
        error = sim_write(writer, path, span_of_text(content), O_SYNC);
    }
    return error;
}

static bool count_name(void *count, const struct client_dirent *dirent)
{
    ++*(int *)count;
    return true;
}

static int read_once(struct client *client, const struct reading *reading)
{
    static const struct client_credentials who = {1000, 1000};
    const char *directory = directories[reading->what];
    if (reading->what == CROWD_LISTING) {
        int names = 0;
        int error = path_fetch_names(client, &who, span_of_text(directory), count_name, &names);
        return error || names == reading->files ? error : -EIO;
    }
    g_autofree char *path =
        g_strdup_printf("%s/%d", directory, (int)rng_below(reading->rng, reading->files));
    g_autoptr(GBytes) content = NULL;
    int error = client_fetch(client, &who, span_of_text(path), SIZE_MAX, &content);
    return error || g_bytes_get_size(content) == reading->file_bytes ? error : -EIO;
}

static int read_each_second(struct client *client, void *argument)
{
    const struct reading *reading = argument;
    struct env *env = client->env;
    int error = fiber_sleep(env, rng_below(reading->rng, SECONDS(1)));
    for (uint64_t left = reading->crowd->seconds; !error && left; left--) {
        error = read_once(client, reading);
        if (!error && left > 1)
            error = fiber_sleep(env, SECONDS(1));
    }
    return error;
}

static uint64_t served_by(const struct sim_node *node, const struct rpc_method *method)
{
    g_autoptr(GArray) counters =
        rpc_counters(node->metaserver ? node->metaserver->runtime.rpc : node->chunkserver->rpc);
    for (guint i = 0; i < counters->len; i++)
        if (g_array_index(counters, struct rpc_counter, i).method == method)
            return g_array_index(counters, struct rpc_counter, i).served;
    return 0;
}

/* Those that a metaserver sends to itself, or to another, count too. */
static uint64_t reads_served(const struct sim_node *node)
{
    return served_by(node, &method_fetch) + served_by(node, &method_lookup) +
           served_by(node, &method_getattr) + served_by(node, &method_getxattrs) +
           served_by(node, &method_list) + served_by(node, &method_extents);
}

static void add_server(struct crowd_load *load, uint64_t requests)
{
    load->servers++;
    load->requests += requests;
    load->of_busiest = MAX(load->of_busiest, requests);
}

static int play_case(struct sim *sim, struct reading *reading, struct crowd_load *load)
{
    const struct crowd *crowd = reading->crowd;
    g_autofree uint64_t *before = g_new(uint64_t, crowd->metaservers);
    for (size_t i = 0; i < crowd->metaservers; i++)
        before[i] = reads_served(sim_metaserver(sim, i));

    g_autofree struct sim_job *jobs = g_new(struct sim_job, crowd->readers);
    for (size_t i = 0; i < crowd->readers; i++)
        sim_begin(&jobs[i], sim->mounts->pdata[1 + i % crowd->clients], read_each_second, reading);
    int error = 0;
    for (size_t i = 0; i < crowd->readers; i++) {
        if (!sim_await(&jobs[i], SECONDS(crowd->seconds) + SIM_PATIENCE_NS))
            sim_crash(jobs[i].mount);
        error = error ? error : jobs[i].result;
    }
    for (size_t i = 0; i < crowd->metaservers; i++)
        add_server(load, reads_served(sim_metaserver(sim, i)) - before[i]);
    return error;
}

static int play_all(struct sim *sim, const struct crowd *crowd, struct crowd_load *loads)
{
    struct rng *rng = world_rng(sim->world);
    struct reading readings[] = {
        {crowd, CROWD_SMALL_FILE, rng, 1, SMALL_BYTES},
        {crowd, CROWD_LARGE_FILE, rng, 1, crowd->large_bytes},
        {crowd, CROWD_FILES_OF_A_DIRECTORY, rng, DIRECTORY_FILES, SMALL_BYTES},
        {crowd, CROWD_LISTING, rng, DIRECTORY_FILES, SMALL_BYTES},
    };
    struct sim_node *writer = sim_mount(sim);
    int error = sim_mkdir(writer, "/a");
    if (!error)
        error = sim_mkdir(writer, "/a/b");
    for (size_t i = 0; !error && i < G_N_ELEMENTS(readings); i++)
        error = make_files(writer, &readings[i]);
    sim_advance(sim, SECONDS(10)); /* until no bytes are parked */
    for (size_t i = 0; i < crowd->clients; i++)
        sim_mount(sim);
    for (size_t i = 0; !error && i < G_N_ELEMENTS(readings); i++)
        error = play_case(sim, &readings[i], &loads[readings[i].what]);

    for (size_t i = 0; i < CHUNKSERVERS; i++)
        if (served_by(sim_chunkserver(sim, i), &method_chunk_write))
            add_server(&loads[CROWD_LARGE_FILE_DATA],
                       served_by(sim_chunkserver(sim, i), &method_chunk_read));
    return error;
}

int crowd_play(const struct crowd *crowd, struct crowd_load loads[CROWD_CASES])
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1,
                                                     .metaservers = (uint32_t)crowd->metaservers,
                                                     .chunkservers = CHUNKSERVERS,
                                                     .partitions = 64});
    memset(loads, 0, CROWD_CASES * sizeof *loads);
    int error = play_all(sim, crowd, loads);
    sim_destroy(sim);
    return error;
}
