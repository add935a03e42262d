/* `rfs top`: live calls, latencies, and the busiest directories and clients. */
#include <sys/ioctl.h>
#include <termios.h>

#include "cli/output/table.h"
#include "cli/watch/rates.h"

#define MAP_TIMEOUT_NS SECONDS(10)
#define INTERVAL_MIN_NS MILLISECONDS(100)
#define INTERVAL_MAX_NS SECONDS(3600)
#define ROWS_MAX 200
#define ENTER_SCREEN "\033[?1049h"
#define LEAVE_SCREEN "\033[?1049l"

struct top {
    gboolean json;
    int count, rows; /* a count of 0 is no end */
    uint64_t interval_ns;

    struct cli_cluster *cluster;
    bool on_screen, reads_keys, changed_keyboard;
    struct termios keyboard; /* as it was */
    struct fiber *fiber;
};

/* ---- The report ---- */

static void add_time(struct table *table, double seconds)
{
    if (seconds < 0.001)
        table_add(table, "%.0f us", seconds * 1e6);
    else if (seconds < 1)
        table_add(table, "%.1f ms", seconds * 1e3);
    else
        table_add(table, "%.1f s", seconds);
}

static void add_latencies(struct table *table, const struct rate *rate)
{
    table_add(table, "%.1f", rate->calls_per_second);
    add_time(table, (double)rate->took_ns / SECONDS(1) / (double)rate->calls);
    add_time(table, rate_quantile_seconds(rate, 0.5));
    add_time(table, rate_quantile_seconds(rate, 0.99));
    table_add(table, "%" PRIu64, rate->failures);
}

static void list_busiest(GString *text, const struct rates *rates, guint rows)
{
    struct table table = table_create("CALL CALLS/S MEAN P50 P99 FAILED");
    for (guint i = 0; i < MIN(rates->methods->len, rows); i++) {
        const struct rate *method = rates->methods->pdata[i];
        table_add(&table, "%s", method->name);
        add_latencies(&table, method);
    }
    table_finish(&table, text);

    table = table_create("CALLS/S DIRECTORY");
    for (guint i = 0; i < rates->directories->len; i++) {
        const struct rate *directory = rates->directories->pdata[i];
        table_add(&table, "%.1f", directory->calls_per_second);
        table_add(&table, "%s", directory->name);
    }
    table_finish(&table, text);

    table = table_create("CALLS/S CLIENT HOST");
    for (guint i = 0; i < rates->clients->len; i++) {
        const struct rate *client = rates->clients->pdata[i];
        table_add(&table, "%.1f", client->calls_per_second);
        table_add(&table, "%s", client->name);
        table_add(&table, "%s", client->host ?: "");
    }
    table_finish(&table, text);
}

static void list_servers(GString *text, const struct rates *rates)
{
    struct table table = table_create("SERVER CALLS/S MEAN P50 P99 FAILED");
    for (guint i = 0; i < rates->servers->len; i++) {
        const struct rate *server = rates->servers->pdata[i];
        table_add(&table, "%s", server->name);
        if (server->calls)
            add_latencies(&table, server);
        else
            table_add(&table, server->silent ? "no answer" : "0.0");
        while (table.cells->len % table.columns)
            table_add(&table, "-");
    }
    table_finish(&table, text);
}

static char *describe(const struct rates *rates, guint rows)
{
    GString *text = g_string_new("");
    g_string_printf(text, "%.0f calls/s; read %s/s, written %s/s, repaired %s/s\n",
                    rates->total.calls_per_second, size_text((guint64)rates->read_per_second),
                    size_text((guint64)rates->written_per_second),
                    size_text((guint64)rates->repaired_per_second));
    list_busiest(text, rates, rows);
    list_servers(text, rates);
    return g_string_free(text, FALSE);
}

/* ---- The terminal ---- */

/* Draws what fits, over the last report. */
static void draw(const char *text)
{
    struct winsize size = {0};
    (void)ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    (void)fputs("\033[H", stdout);
    for (int i = 0; lines[i] && (!size.ws_row || i + 1 < size.ws_row); i++) {
        if (size.ws_col && g_utf8_strlen(lines[i], -1) >= size.ws_col)
            *g_utf8_offset_to_pointer(lines[i], size.ws_col - 1) = '\0';
        printf("%s\033[K\n", lines[i]);
    }
    (void)fputs("\033[J", stdout);
}

static void read_key(void *context)
{
    struct top *top = context;
    char key;
    if (read(STDIN_FILENO, &key, 1) != 1 || key == 'q') {
        host_unwatch(top->cluster->host, STDIN_FILENO);
        top->reads_keys = false;
        fiber_interrupt(top->fiber);
    }
}

static void take_screen(struct top *top)
{
    (void)fputs(ENTER_SCREEN "\033[HMeasuring; q quits.", stdout);
    (void)fflush(stdout);
    if (tcgetpgrp(STDIN_FILENO) != getpgrp() || tcgetattr(STDIN_FILENO, &top->keyboard) != 0)
        return;
    struct termios by_key = top->keyboard;
    by_key.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
    top->reads_keys = top->changed_keyboard = tcsetattr(STDIN_FILENO, TCSANOW, &by_key) == 0;
    top->fiber = fiber_self();
    if (top->reads_keys)
        host_watch(top->cluster->host, STDIN_FILENO, read_key, top);
}

static void leave_screen(struct top *top)
{
    if (top->reads_keys)
        host_unwatch(top->cluster->host, STDIN_FILENO);
    if (top->changed_keyboard)
        (void)tcsetattr(STDIN_FILENO, TCSANOW, &top->keyboard);
    (void)fputs(LEAVE_SCREEN, stdout);
}

/* ---- The command ---- */

/* Returns false if nobody reads it any more. */
static bool show(const struct top *top, const struct rates *rates)
{
    if (top->json) {
        g_autoptr(cJSON) report = rates_json(rates);
        (top->count == 1 ? json_print : json_print_line)(report);
    } else {
        g_autofree char *text = describe(rates, (guint)top->rows);
        if (top->on_screen)
            draw(text);
        else
            printf("%s%s", text, top->count == 1 ? "" : "\n");
    }
    return fflush(stdout) == 0;
}

static int watch(struct top *top)
{
    struct cli_cluster *cluster = top->cluster;
    struct paths *paths = paths_create(cluster);
    struct sample before;
    int error = sample_take(cluster, router_map(cluster->router), true, &before);
    for (int left = top->count; !error && (!top->count || left-- > 0);) {
        router_refresh(cluster->router);
        if (waitq_wait(cluster->env, NULL, before.taken_ns + top->interval_ns) != -ETIMEDOUT)
            break;
        struct sample after;
        struct rates rates = {0};
        error = sample_take(cluster, router_map(cluster->router), true, &after);
        if (!error) {
            rates_between(cluster, &before, &after, paths, (size_t)top->rows, &rates);
            error = show(top, &rates) ? 0 : -errno;
        }
        rates_clear(&rates);
        sample_clear(&before);
        before = after;
    }
    sample_clear(&before);
    paths_destroy(paths);
    return error;
}

static int run_top(struct cli_cluster *cluster, void *context)
{
    struct top *top = context;
    top->cluster = cluster;
    if (top->on_screen)
        take_screen(top);
    int error = watch(top);
    if (top->on_screen)
        leave_screen(top);
    if (error && error != -EINTR && error != -ECANCELED && error != -EPIPE)
        return cli_fail("cannot write the output: %s", g_strerror(-error));
    return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct top top = {.count = -1, .rows = 8, .interval_ns = SECONDS(1)};
    gboolean once = FALSE;
    char *interval = NULL;
    const GOptionEntry entries[] = {
        {"json", 0, 0, G_OPTION_ARG_NONE, &top.json,
         "Print JSON; several reports take a line each"},
        {"once", 0, 0, G_OPTION_ARG_NONE, &once, "Print one report, and exit"},
        {"count", 'n', 0, G_OPTION_ARG_INT, &top.count, "Print this many reports; 0 for no end",
         "N"},
        {"interval", 'd', 0, G_OPTION_ARG_FILENAME, &interval,
         "The time that a report covers (default: 1)", "SECONDS"},
        {"rows", 0, 0, G_OPTION_ARG_INT, &top.rows,
         "The most directories and clients to list (default: 8)", "N"},
        {NULL},
    };
    const char *conf = cli_parse(command, entries, &argc, &argv);
    if (interval && (conf_parse_duration(interval, &top.interval_ns) != 0 ||
                     top.interval_ns < INTERVAL_MIN_NS || top.interval_ns > INTERVAL_MAX_NS))
        return cli_misuse(command, "--interval takes a number of seconds, from 0.1 to 3600");
    if (top.rows < 1 || top.rows > ROWS_MAX)
        return cli_misuse(command, "--rows takes a number from 1 to %d", ROWS_MAX);
    if (top.count < -1)
        return cli_misuse(command, "--count takes a number from 0 up");
    top.on_screen = !once && top.count < 0 && !top.json && isatty(STDOUT_FILENO);
    if (once || top.count < 0)
        top.count = top.on_screen ? 0 : 1;
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, run_top, &top);
}

COMMAND(top, .group = GROUP_WATCH, .takes_conf = true, .only_options = true,
        .arguments = "[-c CONF] [--json] [--once | --count N] [--interval SECONDS] [--rows N]",
        .summary = "Show live calls, latencies, and the busiest directories and clients",
        .details = "On a terminal it goes on until q is pressed; elsewhere it prints one report.\n"
                   "It counts what clients ask of the servers, and not what their caches answer.",
        .example = "rfs top -c /srv/rfs/rfs.conf --once --interval 5", .run = run);
