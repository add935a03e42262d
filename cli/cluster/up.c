/* rfs up and rfs down: make, restart or stop a cluster on this machine. */
#include <sys/stat.h>
#include <sys/wait.h>

#include "cli/cli.h"
#include "cli/cluster/local.h"
#include "client/admin/health.h"
#include "format/membership.h"
#include "host/files.h"

#define DAEMONS_MAX 1000 /* of each kind */
#define WAIT_SECONDS 100
#define LOOK_GAP_NS MILLISECONDS(25)
#define ASK_NS SECONDS(1)
#define LOG_TAIL_BYTES 2000

struct launched {
    const struct conf_daemon *daemon;
    bool tried, removed;
    GPid child;      /* 0 unless we started it */
    off_t log_start; /* where this run's lines begin */
};

struct launch {
    const struct local *local;
    struct launched *all;
    size_t count;
    int wait_seconds;
};

static char *last_words(const struct launch *launch, const struct launched *one)
{
    g_autofree char *path = local_path(launch->local, one->daemon->node.name, "log");
    g_autoptr(GMappedFile) log = g_mapped_file_new(path, FALSE, NULL);
    off_t size = log ? (off_t)g_mapped_file_get_length(log) : 0;
    off_t from = MAX(one->log_start, size - LOG_TAIL_BYTES);
    if (from >= size)
        return g_strdup("(nothing)");
    return g_strchomp(g_strndup(g_mapped_file_get_contents(log) + from, size - from));
}

/* Starts the daemon if it is missing, but only once. One that was being killed as we came is
 * found missing at a later look. */
static bool keep_running(const struct launch *launch, struct launched *one, char **why)
{
    const char *name = one->daemon->node.name;
    if (one->child && waitpid(one->child, NULL, WNOHANG) != 0) {
        g_autofree char *words = last_words(launch, one);
        return explain(why, "%s did not start. Its log says:\n%s", name, words);
    }
    if (one->tried || local_runs(launch->local, one->daemon))
        return true;

    g_autofree char *log = local_path(launch->local, name, "log");
    struct stat status;
    one->log_start = stat(log, &status) == 0 ? status.st_size : 0;
    one->tried = true;
    return local_start(launch->local, one->daemon, &one->child, why);
}

static bool is_up_in(const struct map *map, const char *address)
{
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->up && strcmp(map->pb->metaservers[i]->address, address) == 0)
            return true;
    for (size_t i = 0; map && i < map->pb->n_chunkservers; i++)
        if (map->pb->chunkservers[i]->up && strcmp(map->pb->chunkservers[i]->address, address) == 0)
            return true;
    return false;
}

static bool was_removed(const struct map *map, const Pb__Metaserver *server)
{
    for (size_t i = 0; server && i < map->pb->n_removed; i++)
        if (map->pb->removed[i] == server->id)
            return true;
    return false;
}

/* Adds a line to `absent` unless the daemon has joined or was removed. Fails if it never will. */
static bool check_joined(struct cli_cluster *cluster, struct launched *one, GString *absent,
                         char **why)
{
    const struct node_config *node = &one->daemon->node;
    link_id link = rpc_dial(cluster->rpc, node->address, LANE_CONTROL);
    const char *cause;
    if (rpc_link_state(cluster->rpc, link, &cause) != LINK_UP) {
        g_string_append_printf(absent, "\n  %s: %s", node->name, cause);
        return true;
    }
    if (one->removed || is_up_in(router_map(cluster->router), node->address))
        return true;

    g_auto(rpc_reply) reply = {0};
    rpc_call(cluster->rpc, link, &(struct rpc_request){&method_describe_member}, ASK_NS, &reply);
    const Pb__Description *told = reply.body;
    const struct map *map = router_map(cluster->router);
    if (!told || !map || told->standing != PB__STANDING__STANDING_RETIRED) {
        g_string_append_printf(absent, "\n  %s: %s", node->name,
                               told && *told->why ? told->why : "it runs, but has not joined");
        return true;
    }
    if (!was_removed(map, told->self))
        return explain(why, "%s cannot join: %s", node->name, told->why);
    one->removed = true;
    printf("%s was removed from the cluster; delete its section of rfs.conf.\n", node->name);
    return true;
}

/* The first map may be the old one of a server that has been removed. */
static bool map_is_newest(struct cli_cluster *cluster)
{
    const struct map *known = router_map(cluster->router);
    uint64_t version = known ? known->pb->version : 0;
    struct survey survey;
    survey_take(&cluster->admin, ASK_NS, &survey);
    bool newest = !survey.map || survey.map->pb->version <= version;
    survey_clear(&survey);
    return newest;
}

static int await_daemons(struct cli_cluster *cluster, void *context)
{
    const struct launch *launch = context;
    uint64_t deadline_ns = env_after(cluster->env, SECONDS(launch->wait_seconds));
    do {
        g_autofree char *why = NULL;
        g_autoptr(GString) absent = g_string_new(NULL);
        for (struct launched *each = launch->all; each < launch->all + launch->count; each++)
            if (!keep_running(launch, each, &why) || !check_joined(cluster, each, absent, &why))
                return cli_fail("%s", why);
        if (!absent->len && map_is_newest(cluster))
            return EXIT_SUCCESS;
        if (env_now(cluster->env) >= deadline_ns)
            return cli_fail("the cluster is not up after %d s; see the logs in %s%s",
                            launch->wait_seconds, launch->local->folder, absent->str);
        router_refresh(cluster->router);
    } while (fiber_sleep(cluster->env, LOOK_GAP_NS) == 0);
    return cli_fail("interrupted; the daemons go on running");
}

static int launch_daemons(const struct local *local, int wait_seconds)
{
    const GPtrArray *daemons = local->conf->daemons;
    g_autofree struct launched *all = g_new0(struct launched, daemons->len + 1);
    for (guint i = 0; i < daemons->len; i++)
        all[i].daemon = daemons->pdata[i];
    struct launch launch = {local, all, daemons->len, wait_seconds};
    return cli_run(local->conf_path, await_daemons, &launch);
}

/* A cluster that is full, or has lost a file, must be mounted before anyone can put that right. */
static bool may_improve(void *unused, const struct health *health)
{
    return health->problems->len > health->lasting;
}

static int await_copies(struct cli_cluster *cluster, void *deadline_us)
{
    gint64 left = MAX((*(gint64 *)deadline_us - g_get_monotonic_time()) / G_TIME_SPAN_SECOND, 1);
    struct health health;
    int error = health_await(&cluster->admin, env_after(cluster->env, SECONDS(left)), may_improve,
                             NULL, &health);
    int status = error ? cli_fail("interrupted; the daemons go on running")
                 : may_improve(NULL, &health)
                     ? cli_fail("the daemons run, but the cluster is not whole:")
                     : EXIT_SUCCESS;
    for (guint i = 0; !error && i < health.problems->len; i++)
        (void)fprintf(stderr, "Problem: %s\n", printable(health.problems->pdata[i]));
    health_clear(&health);
    return status;
}

static void report(const struct local *local, const char *mount_point)
{
    const struct config *config = &local->conf->config;
    printf("The cluster is up. Its configuration is %s\n", local->conf_path);
    if (config->copies < config_defaults().copies)
        printf("It keeps %u %s of file data, as `copies` in that file says.\n", config->copies,
               config->copies == 1 ? "copy" : "copies");
    if (mount_point)
        printf("It is mounted at %s\n", mount_point);
}

static int bring_up(struct local *local, const struct layout *layout, const char *mount_point,
                    int wait_seconds)
{
    gint64 deadline_us = g_get_monotonic_time() + wait_seconds * G_TIME_SPAN_SECOND;
    g_autofree char *why = NULL;
    bool more_copies = false; /* which the metaservers read only when they start */
    if (!layout_apply(local, layout, &more_copies, &why) ||
        (more_copies && !local_stop(local, DAEMON_METASERVER, &why)))
        return cli_fail("%s", why);
    int status = launch_daemons(local, wait_seconds)
                     ?: cli_run(local->conf_path, await_copies, &deadline_us);
    if (status != EXIT_SUCCESS)
        return status;
    if (!mounts_bring_up(local, mount_point, &why))
        return cli_fail("the cluster is up, but the mount failed: %s", why);
    report(local, mount_point);
    return EXIT_SUCCESS;
}

/* Leaves *number as it is if the option was not given. */
static bool take_number(const char *option, const char *text, int least, int most, int *number,
                        char **why)
{
    gint64 value = *number;
    if (text && !g_ascii_string_to_signed(text, 10, least, most, &value, NULL)) {
        g_free(*why);
        return explain(why, "%s takes a number from %d to %d, and not \"%s\"", option, least, most,
                       text);
    }
    *number = (int)value;
    return true;
}

static int run(const struct command *command, int argc, char **argv)
{
    char *meta = NULL, *chunk = NULL, *witness = NULL, *racks = NULL, *wait = NULL;
    char *mount_point = NULL, **changes = NULL;
    g_autofree char *why = NULL;
    const GOptionEntry options[] = {
        {"meta", 0, 0, G_OPTION_ARG_FILENAME, &meta, "Metaservers (3)", "N"},
        {"chunk", 0, 0, G_OPTION_ARG_FILENAME, &chunk, "Chunkservers (3)", "N"},
        {"witness", 0, 0, G_OPTION_ARG_FILENAME, &witness, "Metaservers that only vote (0)", "N"},
        {"mount", 0, 0, G_OPTION_ARG_FILENAME, &mount_point, "Mount the cluster there", "PATH"},
        {"racks", 0, 0, G_OPTION_ARG_FILENAME, &racks, "Deal new daemons into racks", "N"},
        {"set", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &changes,
         "Set a key of [cluster], or DAEMON.KEY, in rfs.conf", "KEY=VALUE"},
        {"wait", 0, 0, G_OPTION_ARG_FILENAME, &wait, "Give up after this long (100)", "SECONDS"},
        {0},
    };
    cli_parse(command, options, &argc, &argv);

    struct layout layout = {AS_BEFORE, AS_BEFORE, AS_BEFORE, AS_BEFORE, changes};
    int wait_seconds = WAIT_SECONDS;
    take_number("--meta", meta, 1, DAEMONS_MAX, &layout.metaservers, &why);
    take_number("--chunk", chunk, 1, DAEMONS_MAX, &layout.chunkservers, &why);
    take_number("--witness", witness, 0, DAEMONS_MAX, &layout.witnesses, &why);
    take_number("--racks", racks, 0, DAEMONS_MAX, &layout.racks, &why);
    take_number("--wait", wait, 1, 1000000, &wait_seconds, &why);
    if (why || argc != 2 || !*argv[1])
        return cli_misuse(command, "%s", why ?: "name one folder for the cluster");

    g_autofree char *folder = g_canonicalize_filename(argv[1], NULL);
    int error = files_make_folders(folder, 0755);
    if (error)
        return cli_fail("cannot make the folder %s: %s", folder, g_strerror(-error));
    struct local local;
    int status = local_open(&local, folder, &why)
                     ? bring_up(&local, &layout, mount_point, wait_seconds)
                     : cli_fail("%s", why);
    local_close(&local);
    return status;
}

COMMAND(up, .group = GROUP_CLUSTER,
        .arguments = "DIR [--meta N] [--chunk N] [--witness N] [--mount PATH]",
        .summary = "Make or restart a cluster on this machine",
        .details =
            "Returns when the cluster serves, with all its copies. Run again, it starts the\n"
            "daemons that are missing, and adds more if a number grew. It never removes one.",
        .example = "rfs up /srv/rfs --mount /mnt/rfs", .run = run);

/* ---- rfs down ---- */

/* Each goes while those that it has last words for still run. */
static bool take_down(struct local *local, char **why)
{
    if (access(local->conf_path, F_OK) != 0)
        return explain(why, "%s holds no cluster: it has no rfs.conf", local->folder);
    g_autofree char *mistake = NULL; /* in the file, which must not keep a cluster from stopping */
    local->conf = setup_read_conf(local->conf_path, &mistake);
    return mounts_take_down(local, why) && local_stop(local, DAEMON_CHUNKSERVER, why) &&
           local_stop(local, DAEMON_METASERVER, why);
}

static int run_down(const struct command *command, int argc, char **argv)
{
    cli_parse(command, NULL, &argc, &argv);
    if (argc != 2)
        return cli_misuse(command, "name the cluster's folder");

    g_autofree char *why = NULL;
    struct local local;
    bool done = local_open(&local, argv[1], &why) && take_down(&local, &why);
    local_close(&local);
    return done ? EXIT_SUCCESS : cli_fail("%s", why);
}

COMMAND(down, .group = GROUP_CLUSTER, .arguments = "DIR",
        .summary = "Stop a cluster that `rfs up` started",
        .details = "Unmounts what `rfs up` mounted and stops the daemons. The data stays. If a\n"
                   "program is using such a mount, nothing is stopped.",
        .example = "rfs down /srv/rfs", .run = run_down);
