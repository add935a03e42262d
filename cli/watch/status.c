#include "cli/watch/status.h"

#include "base/log.h"
#include "cli/output/progress.h"

#define COUNT_TIMEOUT_NS SECONDS(3600)
#define WAIT_SECONDS_MAX 1e9

struct options {
    gboolean json, count, verbose;
    double wait_seconds;
};

static int compare_metaservers(const void *a, const void *b)
{
    return strverscmp((*(Pb__Metaserver *const *)a)->name, (*(Pb__Metaserver *const *)b)->name);
}

static int compare_chunkservers(const void *a, const void *b)
{
    return strverscmp((*(Pb__Chunkserver *const *)a)->name, (*(Pb__Chunkserver *const *)b)->name);
}

GPtrArray *metaservers_by_name(const struct map *map)
{
    GPtrArray *servers = g_ptr_array_new();
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++)
        g_ptr_array_add(servers, map->pb->metaservers[i]);
    g_ptr_array_sort(servers, compare_metaservers);
    return servers;
}

GPtrArray *chunkservers_by_name(const struct map *map)
{
    GPtrArray *servers = g_ptr_array_new();
    for (size_t i = 0; map && i < map->pb->n_chunkservers; i++)
        g_ptr_array_add(servers, map->pb->chunkservers[i]);
    g_ptr_array_sort(servers, compare_chunkservers);
    return servers;
}

/* Has the server read through the partitions that it leads. */
static int count_keys_of(const struct admin *admin, const struct map *map,
                         const Pb__Metaserver *server, uint64_t *keys)
{
    g_autofree uint32_t *partitions = g_new(uint32_t, map->pb->n_partitions);
    Pb__DigestRequest body = PB__DIGEST_REQUEST__INIT;
    body.partitions = partitions;
    for (uint32_t i = 0; i < map->pb->n_partitions; i++)
        if (map_primary(map, i) == server)
            partitions[body.n_partitions++] = i;

    g_autoptr(GArray) inquiries = inquiries_create();
    inquiries_add(inquiries, server->address, &method_digest, &body);
    int error = inquiries_make(admin, inquiries, COUNT_TIMEOUT_NS);
    const struct inquiry *inquiry = &g_array_index(inquiries, struct inquiry, 0);
    const Pb__DigestReply *reply = inquiry->reply.body;
    if (!reply)
        cli_fail("cannot count the keys of %s: %s", server->name, inquiry->why_not);
    for (size_t i = 0; reply && i < reply->n_copies; i++)
        *keys += reply->copies[i]->keys;
    return error ? error : inquiry->result;
}

/* Returns NULL if any server's count is missing. */
static uint64_t *count_keys(const struct admin *admin, const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    g_autofree uint64_t *keys = g_new0(uint64_t, map->n_metaservers);
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (health->shares[i].primaries &&
            count_keys_of(admin, health->map, map->metaservers[i], &keys[i]) != 0)
            return NULL;
    return g_steal_pointer(&keys);
}

static bool show_wait(void *line, const struct health *health)
{
    g_autofree char *text = text_escape(span_of_text(health->problems->pdata[0]));
    progress_show(line, "waiting: %s", text);
    return true;
}

static int show_status(struct cli_cluster *cluster, void *context)
{
    const struct options *options = context;
    struct health health;
    uint64_t deadline_ns = env_after(cluster->env, (uint64_t)(options->wait_seconds * SECONDS(1)));
    struct progress line = {0};
    int error = health_await(&cluster->admin, deadline_ns, show_wait, &line, &health);
    progress_stop(&line);
    if (error) {
        health_clear(&health);
        return cli_fail("interrupted");
    }

    g_autofree uint64_t *keys =
        options->count && health.map ? count_keys(&cluster->admin, &health) : NULL;
    if (options->json) {
        g_autoptr(cJSON) report = status_json(&health, keys);
        json_print(report);
    } else {
        status_print_text(&health, keys, options->verbose || options->count);
    }
    bool whole = health_is_whole(&health) && (keys || !options->count);
    health_clear(&health);
    return whole ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct options options = {0};
    const GOptionEntry entries[] = {
        {"json", 0, 0, G_OPTION_ARG_NONE, &options.json, "Print JSON, with request counters"},
        {"verbose", 'v', 0, G_OPTION_ARG_NONE, &options.verbose,
         "List every server and every problem"},
        {"wait", 0, 0, G_OPTION_ARG_DOUBLE, &options.wait_seconds,
         "Wait this long for the cluster to become whole", "SECONDS"},
        {"count", 0, 0, G_OPTION_ARG_NONE, &options.count,
         "Count each metaserver's keys, which reads all the metadata"},
        {NULL},
    };
    const char *conf = cli_parse(command, entries, &argc, &argv);
    if (!(options.wait_seconds >= 0 && options.wait_seconds <= WAIT_SECONDS_MAX))
        return cli_misuse(command, "--wait takes a number of seconds, from 0 to %.0f",
                          WAIT_SECONDS_MAX);
    return cli_run(conf, show_status, &options);
}

COMMAND(status, .group = GROUP_WATCH, .takes_conf = true, .only_options = true,
        .arguments = "[-c CONF] [--json] [-v] [--wait SECONDS] [--count]",
        .summary = "Say whether all is well, or what is wrong and what to do",
        .details = "Exits 0 only when every server is up and has confirmed all its copies.\n"
                   "It needs no majority: each server is asked directly.",
        .example = "rfs status -c /srv/rfs/rfs.conf --wait 30", .run = run);
