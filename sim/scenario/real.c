#include <errno.h>
#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>

#include "host/host.h"
#include "sim/scenario/play.h"

#define OPEN_FOLDERS_MAX 16

struct real {
    const struct script *script;
    char *rfs, *folder;
    struct host *host;
    struct client *client;
    struct load load;
    char *why;
};

/* Beside this program, where the build puts it, or else on the PATH. */
static char *find_rfs(void)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *folder = g_path_get_dirname(self ? self : ".");
    const char *const places[] = {"rfs", "../../cli/rfs"};
    for (size_t i = 0; i < G_N_ELEMENTS(places); i++) {
        g_autofree char *path = g_build_filename(folder, places[i], NULL);
        if (g_file_test(path, G_FILE_TEST_IS_EXECUTABLE))
            return g_steal_pointer(&path);
    }
    return g_strdup("rfs");
}

/* The loop's threads block signals, and the daemons must not inherit that. */
static void unblock_signals(void *unused)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

static char *run_rfs(const char *const *arguments)
{
    g_autoptr(GError) error = NULL;
    int status = 0;
    if (g_spawn_sync(NULL, (char **)arguments, NULL,
                     G_SPAWN_SEARCH_PATH | G_SPAWN_STDOUT_TO_DEV_NULL, unblock_signals, NULL, NULL,
                     NULL, &status, &error) &&
        g_spawn_check_wait_status(status, &error))
        return NULL;
    return g_strdup_printf("rfs %s failed: %s", arguments[1], error->message);
}

static char *bring_up(const struct real *real)
{
    g_autofree char *meta = g_strdup_printf("--meta=%" PRIu64, real->script->metaservers);
    g_autofree char *witness = g_strdup_printf("--witness=%" PRIu64, real->script->witnesses);
    g_autofree char *chunk = g_strdup_printf("--chunk=%" PRIu64, real->script->chunkservers);
    return run_rfs((const char *[]){real->rfs, "up", real->folder, meta, witness, chunk, NULL});
}

static int64_t bring_up_again(void *argument)
{
    struct real *real = argument;
    real->why = bring_up(real);
    return 0;
}

static char *kill_daemon(const struct real *real, const struct script_event *event)
{
    g_autofree char *description = script_event_describe(event);
    g_autofree char *path =
        g_build_filename(real->folder, strchr(description, ' ') + 1, "pid", NULL);
    g_autofree char *text = NULL;
    guint64 pid;
    if (event->deed == DEED_KILL && g_file_get_contents(path, &text, NULL, NULL) &&
        g_ascii_string_to_unsigned(g_strstrip(text), 10, 2, INT32_MAX, &pid, NULL) &&
        kill((pid_t)pid, SIGKILL) == 0)
        return NULL;
    return g_strdup_printf("cannot %s", description);
}

static void play_events(void *argument)
{
    struct real *real = argument;
    struct env *env = host_env(real->host);
    uint64_t start_ns = env_now(env);
    for (guint i = 0; i < real->script->events->len && !real->why; i++) {
        const struct script_event *event =
            &g_array_index(real->script->events, struct script_event, i);
        if (waitq_wait(env, NULL, start_ns + event->at_ns) != -ETIMEDOUT)
            return;
        if (event->deed == DEED_START && event->kind == TARGET_ALL)
            host_offload(real->host, "rfs up", bring_up_again, real);
        else
            real->why = kill_daemon(real, event);
    }
}

static void play(void *argument)
{
    struct real *real = argument;
    struct env *env = host_env(real->host);
    struct fiber_group events = {0};
    int error = load_prepare(real->client, &real->load);
    if (!error) {
        fiber_group_spawn(env, &events, play_events, real);
        error = load_run(real->client, &real->load);
        fiber_group_join(env, &events);
    }
    if (error && !real->why)
        real->why = g_strdup_printf("the load stopped: %s", g_strerror(-error));
    host_quit(real->host);
}

static void quit(void *host)
{
    host_quit(host);
}

static void play_on_cluster(struct real *real)
{
    g_autofree char *conf = g_build_filename(real->folder, "rfs.conf", NULL);
    struct setup *setup = setup_load_client(conf, ROLE_CLIENT, &real->why);
    real->host = setup ? host_create(setup, &real->why) : NULL;
    if (real->host) {
        host_log_from(real->host, LOG_LEVEL_ERROR);
        host_on_signal(real->host, SIGINT, quit, real->host);
        host_on_signal(real->host, SIGTERM, quit, real->host);
        real->client = client_new(host_env(real->host), setup->config, &setup->node, NULL);
        fiber_spawn(host_env(real->host), play, real);
        host_run(real->host);
        client_destroy(real->client);
        host_destroy(real->host);
    }
    g_clear_pointer(&setup, setup_destroy);
}

static int remove_entry(const char *path, const struct stat *stat, int type, struct FTW *place)
{
    return remove(path);
}

struct tally *play_real(const struct script *script, char **why)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *rfs = find_rfs();
    g_autofree char *folder = g_dir_make_tmp("rfs-sim-XXXXXX", &error);
    if (!folder) {
        *why = g_strdup(error->message);
        return NULL;
    }
    g_autoptr(load_tally) tally = tally_create(script);
    struct real real = {script, rfs, folder, .load = {script, tally}};
    real.why = bring_up(&real);
    if (!real.why)
        play_on_cluster(&real);
    g_free(real.load.directories);

    g_autofree char *why_still_up = run_rfs((const char *[]){rfs, "down", folder, NULL});
    if (!why_still_up)
        nftw(folder, remove_entry, OPEN_FOLDERS_MAX, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    *why = real.why ? real.why : g_steal_pointer(&why_still_up);
    return *why ? NULL : g_steal_pointer(&tally);
}
