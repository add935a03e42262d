/* `rfs metrics`: prints or serves the cluster's metrics. */
#include "cli/watch/status.h"
#include "cli/web/http.h"

#define DEFAULT_PORT 7081

/* NULL if it is interrupted. *reached says whether any metaserver gave the map. */
static char *gather(const struct cli_cluster *cluster, bool *reached)
{
    struct health health;
    char *text =
        health_check(&cluster->admin, &health) == 0 ? exposition_make(cluster, &health) : NULL;
    *reached = health.map != NULL;
    health_clear(&health);
    return text;
}

struct http_reply metrics_reply(const struct cli_cluster *cluster,
                                const struct http_request *request)
{
    char *text = gather(cluster, &(bool){false});
    if (!text)
        return http_error(503, "The server is stopping.");
    return (struct http_reply){200, "text/plain; version=0.0.4; charset=utf-8",
                               g_bytes_new_take(text, strlen(text))};
}

static int serve(struct cli_cluster *cluster, void *gate)
{
    static const struct http_route routes[] = {
        {"/metrics", metrics_reply, .keep_ns = METRICS_KEEP_NS}, {NULL}};
    return http_serve(cluster, gate, routes, NULL);
}

/* An object with each series, labels and all, as a key. */
static void print_as_json(const char *text)
{
    g_autoptr(cJSON) root = cJSON_CreateObject();
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    for (char **line = lines; *line; line++) {
        char *space = strrchr(*line, ' ');
        if (!space || **line == '#')
            continue;
        *space = '\0';
        cJSON_AddRawToObject(root, *line, space + 1);
    }
    json_print(root);
}

static int print(struct cli_cluster *cluster, void *as_json)
{
    bool reached;
    g_autofree char *text = gather(cluster, &reached);
    if (!text)
        return cli_fail("interrupted");
    if (*(gboolean *)as_json)
        print_as_json(text);
    else
        (void)fputs(text, stdout);
    return reached ? EXIT_SUCCESS : cli_fail("no metaserver gave the cluster map; see rfs status");
}

static int run(const struct command *command, int argc, char **argv)
{
    struct gate_options options = {.port = -1};
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {
        JSON_OPTION(&as_json),
        GATE_OPTIONS(options),
        {NULL},
    };
    const char *conf = cli_parse(command, entries, &argc, &argv);
    bool serves = options.listen || options.port != -1;
    if (serves ? as_json : options.token || options.token_file)
        return cli_misuse(command, "a token goes with --listen or --port, and --json without");
    return serves ? gate_run(command, &options, DEFAULT_PORT, conf, serve)
                  : cli_run(conf, print, &as_json);
}

COMMAND(
    metrics, .group = GROUP_WATCH, .takes_conf = true, .only_options = true,
    .arguments = "[-c CONF] [--json]\n[-c CONF] --listen HOST[:PORT] [--token-file FILE]",
    .summary = "Print the cluster's metrics, or serve them to Prometheus",
    .details = "With --listen it serves /metrics and nothing else, by default on port " G_STRINGIFY(
        DEFAULT_PORT) ".\n"
                      "It lets in whom `rfs web` would.",
    .example =
        "rfs metrics -c /srv/rfs/rfs.conf --listen 127.0.0.1 --token-file /etc/rfs/metrics.token",
    .run = run);
