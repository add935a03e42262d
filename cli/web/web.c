/* `rfs web`: a read-only page about the cluster. It asks the servers only while someone looks. */
#include "cli/watch/rates.h"
#include "cli/web/http.h"

#define DEFAULT_PORT 7080
#define KEEP_NS MILLISECONDS(500)
#define SAMPLE_STALE_NS SECONDS(10)
#define ROWS 6

struct web {
    struct paths *paths;
    struct sample last; /* has no map before the first */
};

/* ---- The page ---- */

static const uint8_t index_html[] = {
#include "cli/web/index.html.inc"
};
static const uint8_t app_js[] = {
#include "cli/web/app.js.inc"
};
static const uint8_t style_css[] = {
#include "cli/web/style.css.inc"
};

/* ---- What it shows ---- */

/* Each partition's primary, as an index into the report's metaservers; -1 if it has none. */
static void add_ring(cJSON *report, const struct map *map)
{
    g_autoptr(GPtrArray) servers = metaservers_by_name(map);
    cJSON *ring = cJSON_AddArrayToObject(report, "ring");
    for (uint32_t i = 0; map && i < map->pb->n_partitions; i++) {
        guint index;
        bool found = g_ptr_array_find(servers, map_primary(map, i), &index);
        cJSON_AddItemToArray(ring, cJSON_CreateNumber(found ? (double)index : -1));
    }
}

static struct http_reply serve_status(const struct cli_cluster *cluster,
                                      const struct http_request *request)
{
    struct health health;
    g_autoptr(cJSON) report = NULL;
    if (health_check(&cluster->admin, &health) == 0) {
        report = status_json(&health, NULL);
        add_ring(report, health.map);
    }
    health_clear(&health);
    return report ? http_json(report) : http_error(503, "The server is stopping.");
}

static struct http_reply serve_activity(const struct cli_cluster *cluster,
                                        const struct http_request *request)
{
    struct web *web = http_context(request);
    struct env *env = cluster->env;
    router_refresh(cluster->router);
    int error = router_await_map(cluster->router, 1, env_after(env, SECONDS(2)));
    if (!error && (!web->last.map || env_now(env) > web->last.taken_ns + SAMPLE_STALE_NS)) {
        sample_clear(&web->last);
        error = sample_take(cluster, router_map(cluster->router), true, &web->last)
                    ?: fiber_sleep(env, KEEP_NS);
    }
    struct sample now = {0};
    if (error || sample_take(cluster, router_map(cluster->router), true, &now) != 0) {
        sample_clear(&now);
        return http_error(503, "No metaserver answers.");
    }
    struct rates rates;
    rates_between(cluster, &web->last, &now, web->paths, ROWS, &rates);
    g_autoptr(cJSON) report = rates_json(&rates);
    rates_clear(&rates);
    sample_clear(&web->last);
    web->last = now;
    return http_json(report);
}

/* ---- The command ---- */

static int serve(struct cli_cluster *cluster, void *gate)
{
    static const struct http_route routes[] = {
        {"/", .type = "text/html; charset=utf-8", .file = {index_html, sizeof index_html}},
        {"/app.js", .is_public = true, .type = "text/javascript; charset=utf-8",
         .file = {app_js, sizeof app_js}},
        {"/style.css", .is_public = true, .type = "text/css; charset=utf-8",
         .file = {style_css, sizeof style_css}},
        {"/api/status", serve_status, .keep_ns = KEEP_NS},
        {"/api/activity", serve_activity, .keep_ns = KEEP_NS},
        {"/api/files", explorer_reply},
        {"/metrics", metrics_reply, .keep_ns = METRICS_KEEP_NS},
        {NULL},
    };
    cluster->setup->config->call_timeout_ns = SECONDS(5); /* a page should not hang for minutes */
    struct web web = {paths_create(cluster)};
    int status = http_serve(cluster, gate, routes, &web);
    sample_clear(&web.last);
    paths_destroy(web.paths);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct gate_options options = {.port = -1};
    const GOptionEntry entries[] = {GATE_OPTIONS(options), {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    return gate_run(command, &options, DEFAULT_PORT, conf, serve);
}

COMMAND(web, .group = GROUP_WATCH, .takes_conf = true, .only_options = true,
        .arguments = "[-c CONF] [--listen HOST[:PORT]] [--token-file FILE]",
        .summary = "Serve a read-only page: the ring, health, throughput and files",
        .details = "It listens on 127.0.0.1:" G_STRINGIFY(
            DEFAULT_PORT) ", where only root and you may look. With a token,\n"
                          "whoever has it may. Off loopback it makes one unless you give one, and "
                          "prints the\n"
                          "address with it. It speaks plain HTTP, and serves /metrics too.",
        .example = "rfs web -c /srv/rfs/rfs.conf --listen 127.0.0.1:8080", .run = run);
