/* `rfs scrub`: has every server check all that it stores now, and waits for the outcome. */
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
    struct pass *passes, *end; /* the metaservers' by name, then the chunkservers' */
};

/* One server's part. */
struct pass {
    struct scrub *scrub;
    const char *name;
    const char *store;    /* a metaserver's address, or NULL */
    uint64_t chunkserver; /* or its id */
    uint64_t checked_slices, checked_bytes, damaged;
    const char *why_incomplete; /* or NULL */
    bool too_old;               /* to check its store */
    bool over;
};

/* Each asks once, starting the pass `id` unless that is 0. Returns the server's present pass. */
static uint64_t ask_chunkserver(struct pass *pass, uint64_t id)
{
    Pb__ChunkScrubRequest body = PB__CHUNK_SCRUB_REQUEST__INIT;
    body.server = pass->chunkserver;
    body.pass = id;
    struct rpc_request request = {&method_chunk_scrub, &body};
    g_auto(rpc_reply) reply = {0};
    int error = slice_call(pass->scrub->client, body.server, &request, ANSWER_TIMEOUT_NS, &reply);
    if ((pass->over = error != 0)) {
        pass->why_incomplete = error == -EHOSTUNREACH ? "it does not answer" : error_text(error);
        return 0;
    }
    const Pb__ChunkScrubReply *figures = reply.body;
    pass->checked_slices = figures->checked_slices;
    pass->checked_bytes = figures->checked_bytes;
    pass->damaged = figures->damaged_slices;
    pass->why_incomplete = figures->skipped_slices ? "a disk is stuck" : NULL;
    pass->over = figures->pass && !figures->running;
    return figures->pass;
}

static uint64_t ask_metaserver(struct pass *pass, uint64_t id)
{
    Pb__StoreScrubRequest body = PB__STORE_SCRUB_REQUEST__INIT;
    body.pass = id;
    g_autoptr(GArray) asked = inquiries_create();
    inquiries_add(asked, pass->store, &method_scrub_store, &body);
    inquiries_make(&pass->scrub->cluster->admin, asked, ANSWER_TIMEOUT_NS);
    const struct inquiry *inquiry = &g_array_index(asked, struct inquiry, 0);
    const Pb__StoreScrubReply *figures = inquiry->reply.body;
    pass->too_old = inquiry->result == -ERR_UNKNOWN_METHOD;
    if ((pass->over = !figures || *figures->failure)) {
        const char *why = figures ? figures->failure : inquiry->why_not;
        pass->why_incomplete = pass->too_old ? NULL : printable(why ?: "no answer");
        return 0;
    }
    pass->checked_bytes = figures->checked_bytes;
    pass->damaged = figures->damaged_ranges;
    pass->over = figures->pass && !figures->running;
    return figures->pass;
}

/* Following another `rfs scrub` that took over will do; a restart calls for a new pass. */
static void run_pass(void *argument)
{
    struct pass *pass = argument;
    for (uint64_t joined = 0; !pass->over;) {
        joined =
            (pass->store ? ask_metaserver : ask_chunkserver)(pass, joined ? 0 : pass->scrub->id);
        if (!pass->over && (pass->over = fiber_sleep(pass->scrub->cluster->env, POLL_NS) != 0))
            pass->why_incomplete = "interrupted";
    }
}

static void show_progress(const struct scrub *scrub, size_t count)
{
    struct progress line = {0};
    size_t running;
    do {
        uint64_t bytes = 0;
        running = 0;
        for (const struct pass *pass = scrub->end - count; pass < scrub->end; pass++) {
            bytes += pass->checked_bytes;
            running += !pass->over;
        }
        progress_show(&line, "%s checked; %zu of %zu chunkservers at work", size_text(bytes),
                      running, count);
    } while (running && fiber_sleep(scrub->cluster->env, POLL_NS / 4) == 0);
    progress_stop(&line);
}

static void print_pass(const struct pass *pass)
{
    if (pass->too_old) {
        printf("%s: cannot check its store until it is upgraded\n", pass->name);
        return;
    }
    if (pass->store)
        printf("%s: checked its store", pass->name);
    else
        printf("%s: checked %" PRIu64 " slices", pass->name, pass->checked_slices);
    printf(", %s; %" PRIu64 " damaged%s%s\n", size_text(pass->checked_bytes), pass->damaged,
           pass->why_incomplete ? "; not finished: " : "", pass->why_incomplete ?: "");
}

static void add_pass(cJSON *rows, const struct pass *pass)
{
    cJSON *row = json_append_object(rows);
    json_add_text(row, "name", pass->name);
    if (!pass->store)
        json_add_count(row, "checked_slices", pass->checked_slices);
    json_add_count(row, "checked_bytes", pass->checked_bytes);
    json_add_count(row, pass->store ? "damaged_ranges" : "damaged_slices", pass->damaged);
    if (pass->why_incomplete)
        json_add_text(row, "error", pass->why_incomplete);
}

static int conclude(const struct scrub *scrub)
{
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *chunkservers = cJSON_AddArrayToObject(root, "chunkservers");
    cJSON *metaservers = cJSON_AddArrayToObject(root, "metaservers");
    uint64_t damaged = 0;
    size_t incomplete = 0;
    for (const struct pass *pass = scrub->passes; pass < scrub->end; pass++) {
        damaged += pass->damaged;
        incomplete += pass->why_incomplete != NULL;
        if (!scrub->json)
            print_pass(pass);
        else if (!pass->too_old)
            add_pass(pass->store ? metaservers : chunkservers, pass);
    }
    if (scrub->json)
        json_print(root);
    else if (damaged)
        puts("Damaged copies are being mended from good ones. `rfs fsck` names any file that stays "
             "short of copies.");
    if (incomplete)
        return cli_fail("%zu of %td servers did not finish the pass", incomplete,
                        scrub->end - scrub->passes);
    return damaged ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int scrub_all(struct cli_cluster *cluster, void *context)
{
    struct scrub *scrub = context;
    g_autoptr(cluster_map) map = map_ref(router_map(cluster->router));
    g_autoptr(GPtrArray) metaservers = metaservers_by_name(map);
    g_autoptr(GPtrArray) chunkservers = chunkservers_by_name(map);
    g_autofree struct pass *passes = g_new(struct pass, metaservers->len + chunkservers->len + 1);
    scrub->passes = scrub->end = passes;
    scrub->cluster = cluster;
    scrub->client = slice_client_create(cluster->env, cluster->rpc, cluster->router, NULL);
    scrub->id = env_random(cluster->env) | 1;
    for (guint i = 0; i < metaservers->len; i++) {
        const Pb__Metaserver *server = metaservers->pdata[i];
        if (!server->witness && !server->replaced)
            *scrub->end++ = (struct pass){scrub, server->name, .store = server->address};
    }
    for (guint i = 0; i < chunkservers->len; i++) {
        const Pb__Chunkserver *server = chunkservers->pdata[i];
        *scrub->end++ = (struct pass){scrub, server->name, .chunkserver = server->id};
    }

    struct fiber_group group = {0};
    for (struct pass *pass = passes; pass < scrub->end; pass++)
        fiber_group_spawn(cluster->env, &group, run_pass, pass);
    show_progress(scrub, chunkservers->len);
    fiber_group_join(cluster->env, &group);
    slice_client_destroy(scrub->client);
    return conclude(scrub);
}

static int run(const struct command *command, int argc, char **argv)
{
    struct scrub scrub = {0};
    const GOptionEntry entries[] = {JSON_OPTION(&scrub.json), {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, scrub_all, &scrub);
}

COMMAND(scrub, .group = GROUP_WATCH, .takes_conf = true, .only_options = true,
        .arguments = "[-c CONF] [--json]",
        .summary = "Check every copy of every file's data, and the metaservers' stores, now",
        .details = "The pass runs at full speed, and goes on if this command is interrupted.\n"
                   "Damaged copies are mended by themselves. Exits 0 when every server\n"
                   "has finished and found no damage.",
        .example = "rfs scrub -c /srv/rfs/rfs.conf", .run = run);
