#include "cli/cli.h"

#include <signal.h>

#include "base/log.h"
#include "client/session/session.h"

#define CHANGE_TIMEOUT_NS SECONDS(10)

/* ---- Arguments and complaints ---- */

const char *printable(const char *name)
{
    g_autofree char *escaped = text_escape(span_of_text(name));
    return g_intern_string(escaped);
}

const char *size_text(uint64_t bytes)
{
    g_autofree char *text = g_format_size_full(bytes, G_FORMAT_SIZE_IEC_UNITS);
    return g_intern_string(text);
}

G_GNUC_PRINTF(1, 0) static void complain(const char *format, va_list arguments)
{
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    (void)fflush(stdout);
    (void)fprintf(stderr, "rfs: %s\n", message);
}

int cli_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return EXIT_FAILURE;
}

static void print_usage(FILE *to, const struct command *command)
{
    g_auto(GStrv) forms = g_strsplit(command->arguments ?: "", "\n", -1);
    (void)fprintf(to, "usage: rfs %s %s\n", command->name, forms[0] ?: "");
    for (size_t i = 1; forms[0] && forms[i]; i++)
        (void)fprintf(to, "       rfs %s %s\n", command->name, forms[i]);
}

int cli_misuse(const struct command *command, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    print_usage(stderr, command);
    return EXIT_USAGE;
}

static void print_options(const GOptionEntry *entries)
{
    for (const GOptionEntry *entry = entries; entry && entry->long_name; entry++) {
        g_autofree char *letter =
            entry->short_name ? g_strdup_printf("-%c, ", entry->short_name) : g_strdup("");
        g_autofree char *form =
            g_strconcat(letter, "--", entry->long_name, " ", entry->arg_description, NULL);
        if (entry->description)
            printf("  %-24s %s\n", form, entry->description);
    }
}

static void print_help(const struct command *command, const GOptionEntry *entries,
                       const GOptionEntry *common)
{
    print_usage(stdout, command);
    printf("\n%s\n\n", command->summary);
    if (command->details) {
        g_autofree char *details = g_strchomp(g_strdup(command->details));
        printf("%s\n\n", details);
    }
    print_options(entries);
    print_options(common);
    printf("\nExample:\n  %s\n", command->example);
}

/* GLib leaves "--" in place if an argument after it starts with a dash. */
static void drop_separator(int *argc, char **argv)
{
    for (int i = 1; i < *argc; i++) {
        if (strcmp(argv[i], "--") == 0) {
            memmove(argv + i, argv + i + 1, (size_t)(--*argc - i) * sizeof *argv);
            argv[*argc] = NULL;
            return;
        }
    }
}

/* GLib allocates the texts and lists of options, which last as long as the process. */
static void keep_values(const GOptionEntry *entry)
{
    static GSList *values;
    for (; entry && entry->long_name; entry++)
        if (entry->arg == G_OPTION_ARG_FILENAME || entry->arg == G_OPTION_ARG_FILENAME_ARRAY)
            values = g_slist_prepend(values, *(void **)entry->arg_data);
}

const char *cli_parse(const struct command *command, const GOptionEntry *entries, int *argc,
                      char ***argv)
{
    char *conf = NULL;
    gboolean help = FALSE;
    const GOptionEntry all_common[] = {
        {"conf", 'c', 0, G_OPTION_ARG_FILENAME, &conf,
         "The configuration (default: $RFS_CONF, then /etc/rfs/rfs.conf)", "CONF"},
        {"help", 'h', 0, G_OPTION_ARG_NONE, &help, "Print this"},
        {0},
    };
    const GOptionEntry *common = command->takes_conf ? all_common : all_common + 1;

    g_autoptr(GOptionContext) options = g_option_context_new(NULL);
    g_option_context_set_help_enabled(options, FALSE);
    g_option_context_add_main_entries(options, common, NULL);
    if (entries)
        g_option_context_add_main_entries(options, entries, NULL);

    g_autoptr(GError) error = NULL;
    if (!g_option_context_parse(options, argc, argv, &error))
        exit(cli_misuse(command, "%s", error->message));
    if (help) {
        print_help(command, entries, common);
        exit(EXIT_SUCCESS);
    }
    drop_separator(argc, *argv);
    keep_values(common);
    keep_values(entries);
    if (command->only_options && *argc > 1)
        exit(cli_misuse(command, "unexpected argument \"%s\"", (*argv)[1]));
    return conf;
}

/* ---- Talking to the cluster ---- */

struct job {
    uint64_t map_timeout_ns; /* or 0 if it needs no map */
    cli_task *task;
    void *context;
    struct cli_cluster cluster;
    struct fiber *fiber; /* NULL once it is interrupted or over */
    int status;
};

static void run_task(void *argument)
{
    struct job *job = argument;
    g_autoptr(GString) states = g_string_new(NULL);
    uint64_t deadline_ns = env_after(job->cluster.env, job->map_timeout_ns);
    if (job->map_timeout_ns && router_await_cluster(job->cluster.router, deadline_ns, states) != 0)
        cli_fail("no metaserver gave the cluster map%s", states->str);
    else
        job->status = job->task(&job->cluster, job->context);
    if (job->cluster.client && router_map(client_router(job->cluster.client)))
        client_leave(job->cluster.client);
    job->fiber = NULL;
    host_quit(job->cluster.host);
}

static void interrupt(void *context)
{
    struct job *job = context;
    if (job->fiber)
        fiber_interrupt(g_steal_pointer(&job->fiber));
    else
        host_quit(job->cluster.host);
}

static int run_on(struct host *host, const struct setup *setup, struct job job)
{
    struct env *env = host_env(host);
    struct rpc *rpc = rpc_create(env, NULL);
    struct router *router = router_create(env, rpc, setup->config);
    struct admin admin = {env, setup->config, rpc, router, setup->conf->daemons};
    job.cluster = (struct cli_cluster){host, env, setup->config, setup, rpc, router, admin};
    job.status = EXIT_FAILURE;
    if (!setup->conf->debug)
        host_log_from(host, LOG_LEVEL_ERROR);
    host_on_signal(host, SIGINT, interrupt, &job);
    host_on_signal(host, SIGTERM, interrupt, &job);
    job.fiber = fiber_spawn(env, run_task, &job);
    host_run(host);
    g_clear_pointer(&job.cluster.client, client_destroy);
    router_destroy(router);
    rpc_destroy(rpc);
    return job.status;
}

int cli_run_with_map(const char *conf, uint64_t timeout_ns, cli_task *task, void *context)
{
    g_autofree char *why = NULL;
    struct setup *setup = setup_load_client(conf, ROLE_ADMIN, &why);
    struct host *host = setup ? host_create(setup, &why) : NULL;
    int status =
        host ? run_on(host, setup, (struct job){timeout_ns, task, context}) : cli_fail("%s", why);
    g_clear_pointer(&host, host_destroy);
    setup_destroy(setup);
    return status;
}

int cli_run(const char *conf, cli_task *task, void *context)
{
    return cli_run_with_map(conf, 0, task, context);
}

int cli_change_map(struct cli_cluster *cluster, const Pb__Command *command)
{
    g_autofree char *why = NULL;
    uint64_t deadline_ns = env_after(cluster->env, CHANGE_TIMEOUT_NS);
    return admin_change_map(&cluster->admin, command, deadline_ns, &why) ? cli_fail("%s", why)
                                                                         : EXIT_SUCCESS;
}

struct client *cli_client(struct cli_cluster *cluster)
{
    if (!cluster->client)
        cluster->client =
            client_new_on(cluster->rpc, cluster->env, cluster->config, &cluster->setup->node);
    return cluster->client;
}
