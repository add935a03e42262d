/* `rfs scrub`: has every server check all that it stores now, and waits for the outcome. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "cli/output/json.h"
#include "cli/output/progress.h"
#include "cli/watch/status.h"
#include "slice/slice.h"

#define MAP_TIMEOUT_NS SECONDS(10)
#define ANSWER_TIMEOUT_NS SECONDS(10)
#define POLL_NS MILLISECONDS(250)

struct scrub {
    struct cli_cluster *cluster;
    struct slice_client *client;
    gboolean json;
    uint64_t id;
    GArray *stores; /* of struct store_pass */
};

/* One metaserver's part. */
struct store_pass {
    struct scrub *scrub;
    const Pb__Metaserver *server;
    uint64_t checked_bytes, damaged_ranges;
    char *why_incomplete; /* or NULL */
    bool too_old;         /* to check its store */
};

/* One chunkserver's part. */
struct pass {
    struct scrub *scrub;
    const Pb__Chunkserver *server;
    Pb__ChunkScrubReply figures;
    int error;
    bool over;
};

static void run_pass(void *argument)
{
    struct pass *pass = argument;
    Pb__ChunkScrubRequest body = PB__CHUNK_SCRUB_REQUEST__INIT;
    body.server = pass->server->id;
    body.pass = pass->scrub->id;
    struct rpc_request request = {&method_chunk_scrub, &body};
    g_auto(rpc_reply) reply = {0};
    while (!(pass->error = slice_call(pass->scrub->client, body.server, &request, ANSWER_TIMEOUT_NS,
                                      &reply))) {
        pass->figures = *(Pb__ChunkScrubReply *)reply.body;
        /* Following another `rfs scrub` that took over will do; a restart calls for a new pass. */
        body.pass = pass->figures.pass ? 0 : pass->scrub->id;
        if (pass->figures.pass && !pass->figures.running)
            break;
        if ((pass->error = fiber_sleep(pass->scrub->cluster->env, POLL_NS)))
            break;
    }
    pass->over = true;
}

static void run_store_pass(void *argument)
{
    struct store_pass *pass = argument;
    Pb__StoreScrubRequest body = PB__STORE_SCRUB_REQUEST__INIT;
    body.pass = pass->scrub->id;
    do {
        g_autoptr(GArray) asked = inquiries_create();
        inquiries_add(asked, pass->server->address, &method_scrub_store, &body);
        inquiries_make(&pass->scrub->cluster->admin, asked, ANSWER_TIMEOUT_NS);
        const struct inquiry *inquiry = &g_array_index(asked, struct inquiry, 0);
        const Pb__StoreScrubReply *figures = inquiry->reply.body;
        if ((pass->too_old = inquiry->result == -ERR_UNKNOWN_METHOD))
            return;
        if (!figures || *figures->failure) {
            const char *why = figures ? figures->failure : inquiry->why_not;
            pass->why_incomplete = text_escape(span_of_text(why ? why : "no answer"));
            return;
        }
        pass->checked_bytes = figures->checked_bytes;
        pass->damaged_ranges = figures->damaged_ranges;
        body.pass = figures->pass ? 0 : pass->scrub->id;
        if (figures->pass && !figures->running)
            return;
    } while (fiber_sleep(pass->scrub->cluster->env, POLL_NS) == 0);
    pass->why_incomplete = g_strdup("interrupted");
}

static void store_pass_clear(void *pass)
{
    g_free(((struct store_pass *)pass)->why_incomplete);
}

static struct store_pass *store_at(const struct scrub *scrub, guint index)
{
    return &g_array_index(scrub->stores, struct store_pass, index);
}

static GArray *plan_store_passes(struct scrub *scrub, const struct map *map)
{
    GArray *passes = g_array_new(FALSE, FALSE, sizeof(struct store_pass));
    g_array_set_clear_func(passes, store_pass_clear);
    g_autoptr(GPtrArray) servers = metaservers_by_name(map);
    for (guint i = 0; i < servers->len; i++) {
        struct store_pass pass = {scrub, servers->pdata[i]};
        if (!pass.server->witness && !pass.server->replaced)
            g_array_append_val(passes, pass);
    }
    return passes;
}

static void show_progress(struct env *env, const struct pass *passes, size_t count)
{
    struct progress line = {0};
    size_t running;
    do {
        uint64_t bytes = 0;
        running = 0;
        for (size_t i = 0; i < count; i++) {
            bytes += passes[i].figures.checked_bytes;
            running += !passes[i].over;
        }
        g_autofree char *size = g_format_size_full(bytes, G_FORMAT_SIZE_IEC_UNITS);
        progress_show(&line, "%s checked; %zu of %zu chunkservers at work", size, running, count);
    } while (running && fiber_sleep(env, POLL_NS / 4) == 0);
    progress_stop(&line);
}

/* NULL if it checked everything. */
static const char *why_incomplete(const struct pass *pass)
{
    if (pass->error)
        return pass->error == -EHOSTUNREACH ? "it does not answer" : error_text(pass->error);
    return pass->figures.skipped_slices ? "a disk is stuck" : NULL;
}

static void print_text(const struct scrub *scrub, const struct pass *passes, size_t count)
{
    for (guint i = 0; i < scrub->stores->len; i++) {
        const struct store_pass *pass = store_at(scrub, i);
        if (pass->too_old) {
            printf("%s: cannot check its store until it is upgraded\n", pass->server->name);
            continue;
        }
        g_autofree char *size = g_format_size_full(pass->checked_bytes, G_FORMAT_SIZE_IEC_UNITS);
        printf("%s: checked its store, %s; %" PRIu64 " damaged%s%s\n", pass->server->name, size,
               pass->damaged_ranges, pass->why_incomplete ? "; not finished: " : "",
               pass->why_incomplete ? pass->why_incomplete : "");
    }
    for (const struct pass *pass = passes; pass < passes + count; pass++) {
        g_autofree char *size =
            g_format_size_full(pass->figures.checked_bytes, G_FORMAT_SIZE_IEC_UNITS);
        printf("%s: checked %" PRIu64 " slices, %s; %" PRIu64 " damaged", pass->server->name,
               pass->figures.checked_slices, size, pass->figures.damaged_slices);
        if (why_incomplete(pass))
            printf("; not finished: %s", why_incomplete(pass));
        putchar('\n');
    }
}

static void print_json(const struct scrub *scrub, const struct pass *passes, size_t count)
{
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *rows = cJSON_AddArrayToObject(root, "chunkservers");
    for (const struct pass *pass = passes; pass < passes + count; pass++) {
        cJSON *row = json_append_object(rows);
        cJSON_AddStringToObject(row, "name", pass->server->name);
        cJSON_AddNumberToObject(row, "checked_slices", (double)pass->figures.checked_slices);
        cJSON_AddNumberToObject(row, "checked_bytes", (double)pass->figures.checked_bytes);
        cJSON_AddNumberToObject(row, "damaged_slices", (double)pass->figures.damaged_slices);
        if (why_incomplete(pass))
            cJSON_AddStringToObject(row, "error", why_incomplete(pass));
    }
    rows = cJSON_AddArrayToObject(root, "metaservers");
    for (guint i = 0; i < scrub->stores->len; i++) {
        const struct store_pass *pass = store_at(scrub, i);
        if (pass->too_old)
            continue;
        cJSON *row = json_append_object(rows);
        json_add_text(row, "name", pass->server->name);
        json_add_count(row, "checked_bytes", pass->checked_bytes);
        json_add_count(row, "damaged_ranges", pass->damaged_ranges);
        if (pass->why_incomplete)
            json_add_text(row, "error", pass->why_incomplete);
    }
    json_print(root);
}

static int conclude(const struct scrub *scrub, const struct pass *passes, size_t count)
{
    (scrub->json ? print_json : print_text)(scrub, passes, count);
    uint64_t damaged = 0;
    size_t incomplete = 0;
    for (size_t i = 0; i < count; i++) {
        damaged += passes[i].figures.damaged_slices;
        incomplete += why_incomplete(&passes[i]) != NULL;
    }
    for (guint i = 0; i < scrub->stores->len; i++) {
        damaged += store_at(scrub, i)->damaged_ranges;
        incomplete += store_at(scrub, i)->why_incomplete != NULL;
    }
    if (damaged && !scrub->json)
        puts("Damaged copies are being mended from good ones. `rfs fsck` names any file that stays "
             "short of copies.");
    fflush(stdout);
    if (incomplete)
        return cli_fail("%zu of %zu servers did not finish the pass", incomplete,
                        count + scrub->stores->len);
    return damaged ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int by_name(const void *left, const void *right)
{
    const struct pass *a = left, *b = right;
    return strverscmp(a->server->name, b->server->name);
}

static int scrub_all(struct cli_cluster *cluster, void *context)
{
    struct scrub *scrub = context;
    g_autoptr(cluster_map) map = map_ref(router_map(cluster->router));
    size_t count = map->pb->n_chunkservers;
    scrub->cluster = cluster;
    scrub->client = slice_client_create(cluster->env, cluster->rpc, cluster->router, NULL);
    scrub->id = env_random(cluster->env) | 1;

    g_autofree struct pass *passes = g_new(struct pass, count + 1);
    for (size_t i = 0; i < count; i++)
        passes[i] = (struct pass){scrub, map->pb->chunkservers[i]};
    qsort(passes, count, sizeof *passes, by_name);
    struct fiber_group group = {0};
    for (size_t i = 0; i < count; i++)
        fiber_group_spawn(cluster->env, &group, run_pass, &passes[i]);
    g_autoptr(GArray) stores = plan_store_passes(scrub, map);
    scrub->stores = stores;
    for (guint i = 0; i < stores->len; i++)
        fiber_group_spawn(cluster->env, &group, run_store_pass, store_at(scrub, i));
    show_progress(cluster->env, passes, count);
    fiber_group_join(cluster->env, &group);
    slice_client_destroy(scrub->client);
    return conclude(scrub, passes, count);
}

static int run(const struct command *command, int argc, char **argv)
{
    struct scrub scrub = {0};
    const GOptionEntry entries[] = {
        JSON_OPTION(&scrub.json),
        {NULL},
    };
    g_autofree char *conf = NULL;
    cli_parse(command, entries, &argc, &argv, &conf);
    if (argc > 1)
        return cli_misuse(command, "unexpected argument \"%s\"", argv[1]);
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, scrub_all, &scrub);
}

COMMAND(scrub, .group = GROUP_WATCH, .arguments = "[-c CONF] [--json]",
        .summary = "Check every copy of every file's data, and the metaservers' stores, now",
        .details = "The pass runs at full speed, and goes on if this command is interrupted.\n"
                   "Damaged copies are mended by themselves. Exits 0 when every server\n"
                   "has finished and found no damage.",
        .example = "rfs scrub -c /srv/rfs/rfs.conf", .run = run);
