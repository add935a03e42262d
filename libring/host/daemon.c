#include "host/daemon.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <systemd/sd-daemon.h>

#include "host/net/intake.h"
#include "host/parts.h"

#define LEAVE_NS SECONDS(5)
#define EXIT_USAGE 2
#define RUN_AGAIN (-1) /* in place of an exit status */

struct daemon {
    const struct daemon_logic *logic;
    struct host *host;
    void *server;
    bool leaving;
    int status;
};

static void on_started(void *context, int error)
{
    struct daemon *daemon = context;
    struct env *env = host_env(daemon->host);
    if (!error) {
        log_info(env, "started");
        /* Not only once the cluster serves, or the first machine to boot would wait for the rest.
         */
        sd_notify(0, "READY=1");
        return;
    }
    if (error == -ERR_RUN_AGAIN) {
        log_warning(env, "starting anew, to repair that");
        daemon->status = RUN_AGAIN;
        host_quit(daemon->host);
        return;
    }
    log_error(env, "cannot start: %s",
              error == -ERR_FOREIGN_STORE ? "its folders cannot be used, as said above"
                                          : error_text(error));
    daemon->status = EXIT_FAILURE;
    host_quit(daemon->host);
}

static void leave(void *argument)
{
    struct daemon *daemon = argument;
    daemon->logic->leave(daemon->server, LEAVE_NS);
    host_quit(daemon->host);
}

/* A second signal does not wait for the handover. */
static void on_stop_signal(void *context)
{
    struct daemon *daemon = context;
    if (daemon->leaving) {
        host_quit(daemon->host);
        return;
    }
    daemon->leaving = true;
    log_info(host_env(daemon->host), "stopping");
    sd_notify(0, "STOPPING=1");
    fiber_spawn(host_env(daemon->host), leave, daemon);
}

static int serve(const struct daemon_logic *logic, const struct setup *setup, struct host *host)
{
    struct env *env = host_env(host);
    struct daemon daemon = {.logic = logic, .host = host};
    host_on_signal(host, SIGTERM, on_stop_signal, &daemon);
    host_on_signal(host, SIGINT, on_stop_signal, &daemon);
    log_info(env, "%s " RFS_VERSION ": %s of cluster %016" PRIx64 ", at %s, with its data in %s",
             logic->program, setup->node.name, setup->config->cluster_id, setup->node.address,
             setup->data);

    daemon.server = logic->create(env, setup->config, &setup->node, on_started, &daemon);
    host_run(host);
    logic->destroy(daemon.server);
    if (daemon.status == RUN_AGAIN && daemon.leaving)
        daemon.status = EXIT_SUCCESS;
    if (daemon.status == EXIT_SUCCESS)
        log_info(env, "stopped");
    return daemon.status;
}

static int run(const struct daemon_logic *logic, const char *conf, const char *name)
{
    g_autofree char *why = NULL;
    struct setup *setup = setup_load_daemon(conf, logic->kind, name, &why);
    g_auto(GStrv) unmounted = setup ? fstab_await(setup) : NULL;
    if (setup)
        setup->node.unmounted = unmounted;
    struct host *host = setup ? host_create(setup, &why) : NULL;
    int status = EXIT_FAILURE;
    if (host) {
        status = serve(logic, setup, host);
        host_destroy(host);
    } else {
        (void)fprintf(stderr, "%s: %s\n", logic->program, why);
    }
    setup_destroy(setup);
    return status;
}

int daemon_main(const struct daemon_logic *logic, int argc, char **argv)
{
    g_autofree char *conf = NULL;
    gboolean version = FALSE;
    const GOptionEntry entries[] = {
        {"conf", 'c', 0, G_OPTION_ARG_FILENAME, &conf,
         "The configuration (default: $RFS_CONF, then /etc/rfs/rfs.conf)", "CONF"},
        {"version", 0, 0, G_OPTION_ARG_NONE, &version, "Print the version"},
        {0},
    };
    g_autofree char *description = g_strdup_printf(
        "NAME is its section of the configuration, and may be left out if only one fits this\n"
        "machine. It stays in the foreground, logs to standard error, and stops on SIGTERM.\n\n"
        "Example:\n  %s -c /etc/rfs/rfs.conf %s\n",
        logic->program, logic->kind == DAEMON_METASERVER ? "meta-1" : "chunk-1");
    g_autoptr(GOptionContext) options = g_option_context_new("[NAME]");
    g_option_context_set_summary(options, logic->summary);
    g_option_context_set_description(options, description);
    g_option_context_add_main_entries(options, entries, NULL);

    g_autoptr(GError) error = NULL;
    if (!g_option_context_parse(options, &argc, &argv, &error) || argc > 2) {
        (void)fprintf(stderr, "%s: %s\nusage: %s [-c CONF] [NAME]\n", logic->program,
                      error ? error->message : "too many arguments", logic->program);
        return EXIT_USAGE;
    }
    if (version) {
        printf("%s " RFS_VERSION "\n", logic->program);
        return EXIT_SUCCESS;
    }
    const char *fault = intake_prove();
    if (fault) {
        (void)fprintf(stderr, "%s: cannot bound the memory that peers take with this ZeroMQ: %s\n",
                      logic->program, fault);
        return EXIT_FAILURE;
    }
    int status = RUN_AGAIN;
    while (status == RUN_AGAIN)
        status = run(logic, conf, argc == 2 ? argv[1] : NULL);
    return status;
}
