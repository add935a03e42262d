#include "sim/scenario/scale.h"

#include <errno.h>

#include "client/session/session.h"
#include "format/namespace.h"
#include "sim/cluster/verbs.h"

#define CALLS_PER_SERVER 200 /* of each kind, within a second */
#define CALLING_NS MILLISECONDS(1005)
#define WINDOW_NS SECONDS(4) /* long enough for the syncs, settling and totals that follow them */

struct phase {
    struct client *client;
    enum scale_call call;
    size_t count, begun;
    GArray *directories;
    int error;
};

static uint64_t directory_at(const struct phase *phase, size_t index)
{
    return g_array_index(phase->directories, uint64_t, index % phase->directories->len);
}

static int make_call(struct phase *phase, size_t index)
{
    struct client *client = phase->client;
    struct span file = span_of_text("file");
    uint64_t directory = directory_at(phase, index);
    const struct client_user root = {0};
    struct client_entry entry;
    if (phase->call == SCALE_CREATE)
        return client_create(client, &root, directory, file, 0644, &entry);
    if (phase->call == SCALE_RENAME)
        return client_rename(client, directory, file, directory_at(phase, index + phase->count / 2),
                             span_of_text("moved"), 0);
    if (phase->call == SCALE_LOOKUP) {
        Pb__LookupRequest lookup = PB__LOOKUP_REQUEST__INIT;
        lookup.directory = directory;
        lookup.name = field_of_span(file);
        struct routed_request request = {&method_lookup, id_partition(directory), &lookup,
                                         .timeout_ns = NEVER};
        return router_call(client->router, &request, NULL);
    }
    g_autofree char *name = g_strdup_printf("%zu", index);
    int error = client_mkdir(client, &root, directory_at(phase, env_random(client->env)),
                             span_of_text(name), 0755, &entry);
    uint64_t made = error ? 0 : entry.attr.stat.st_ino;
    if (made)
        g_array_append_val(phase->directories, made);
    return error;
}

static void call_next(void *argument)
{
    struct phase *phase = argument;
    int error = make_call(phase, phase->begun++);
    phase->error = phase->error ? phase->error : error;
}

static int call_steadily(struct client *client, void *argument)
{
    struct phase *phase = argument;
    struct fiber_group calls = {0};
    for (size_t i = 0; i < phase->count && !fiber_sleep(client->env, SECONDS(1) / phase->count);
         i++)
        fiber_group_spawn(client->env, &calls, call_next, phase);
    fiber_group_join(client->env, &calls);
    return phase->error;
}

/* Lets a window pass. Gives what each metaserver received in it, and then the mount. */
static double *count_received(struct sim *sim, uint64_t window_ns)
{
    g_autoptr(GPtrArray) nodes = g_ptr_array_new();
    g_ptr_array_extend(nodes, sim->metaservers, NULL, NULL);
    g_ptr_array_extend(nodes, sim->mounts, NULL, NULL);
    double *counts = g_new(double, nodes->len);
    for (guint i = 0; i < nodes->len; i++)
        counts[i] =
            -(double)machine_traffic(((struct sim_node *)nodes->pdata[i])->machine).received;
    sim_advance(sim, window_ns);
    for (guint i = 0; i < nodes->len; i++)
        counts[i] +=
            (double)machine_traffic(((struct sim_node *)nodes->pdata[i])->machine).received;
    return counts;
}

static int play_phase(struct sim_node *mount, struct phase *phase, const double *idle,
                      struct scale *out)
{
    struct sim_job job;
    sim_begin(&job, mount, call_steadily, phase);
    g_autofree double *busy = count_received(mount->sim, CALLING_NS);
    g_autofree double *later = count_received(mount->sim, WINDOW_NS);
    if (!job.done) {
        sim_crash(mount);
        return -ETIMEDOUT;
    }
    guint servers = mount->sim->metaservers->len;
    double sum = 0, most = 0, during = 0, after = 0;
    for (guint i = 0; i <= servers; i++) {
        double own = busy[i] - idle[i] * (double)CALLING_NS / (double)WINDOW_NS;
        during += own;
        after += later[i] - idle[i];
        own = i < servers ? own + later[i] - idle[i] : 0;
        sum += own;
        most = MAX(most, own);
    }
    out->messages_per_call[phase->call] = during / (double)phase->count;
    out->later_messages_per_call[phase->call] = MAX(after, 0) / (double)phase->count;
    out->busiest_over_mean[phase->call] = most * servers / sum;
    return job.result;
}

int scale_play(uint32_t metaservers, uint32_t partitions, struct scale *out)
{
    struct sim *sim = sim_start(
        &(struct sim_config){.seed = 1, .metaservers = metaservers, .partitions = partitions});
    struct sim_node *mount = sim_mount(sim);
    int error = sim_stat(mount, "/", NULL);
    sim_advance(sim, WINDOW_NS);

    g_autofree double *idle = count_received(sim, WINDOW_NS);
    *out = (struct scale){.map_bytes = g_bytes_get_size(sim_map(sim)->packed)};
    for (uint32_t i = 0; i < metaservers; i++)
        out->idle_messages += idle[i] / metaservers * 1e9 / (double)WINDOW_NS;

    g_autoptr(GArray) directories = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    uint64_t root = ROOT_INO;
    g_array_append_val(directories, root);
    for (enum scale_call call = 0; !error && call < SCALE_CALLS; call++) {
        struct phase phase = {mount->client, call, (size_t)CALLS_PER_SERVER * metaservers,
                              .directories = directories};
        error = play_phase(mount, &phase, idle, out);
    }
    sim_destroy(sim);
    return error;
}
