#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/cli.h"
#include "client/admin/health.h"

#define MAP_TIMEOUT_NS SECONDS(5)
#define CHANGE_TIMEOUT_NS SECONDS(15)
#define JOIN_TIMEOUT_NS SECONDS(30)
#define LOOK_GAP_NS MILLISECONDS(200)

#define REMOVED "is removed. Stop it, and take its section out of the configuration."

struct job {
    const struct action *action;
    const char *name, *value;
    gboolean force, no_wait;

    const struct cli_cluster *cluster;
    struct admin admin;
    uint64_t id;
    bool is_chunkserver;
    char *progress; /* as last printed; NULL once it is done */
};

struct action {
    const char *name;
    bool takes_value;
    int (*for_metaserver)(struct job *job), (*for_chunkserver)(struct job *job);
};

/* Returns NULL when the job is done, or else how far it is; the caller frees that. */
typedef char *progress_check(struct job *job, const struct health *health);

/* ---- Steps. Each returns an exit status. ---- */

static int change_map(struct job *job, const Pb__Command *command)
{
    g_autofree char *why = NULL;
    uint64_t deadline_ns = env_after(job->admin.env, CHANGE_TIMEOUT_NS);
    if (admin_change_map(&job->admin, command, deadline_ns, &why) != 0)
        return cli_fail("cannot %s %s: %s", job->action->name, job->name, why);
    return EXIT_SUCCESS;
}

static int await(struct job *job, progress_check *check)
{
    for (;;) {
        struct health health;
        int error = health_check(&job->admin, &health);
        char *progress = NULL;
        if (!error)
            progress = health.map ? check(job, &health) : g_strdup("no metaserver answers");
        health_clear(&health);
        if (progress && g_strcmp0(progress, job->progress) != 0) {
            printf("%s: %s\n", job->name, progress);
            fflush(stdout);
        }
        g_free(job->progress);
        job->progress = progress;
        if (!error && (!progress || job->no_wait))
            return EXIT_SUCCESS;
        if (error || fiber_sleep(job->admin.env, LOOK_GAP_NS))
            return cli_fail("interrupted; the cluster goes on with it");
    }
}

/* Prints the sentence only if the wait was seen through. */
static int await_and_say(struct job *job, progress_check *check, const char *sentence)
{
    int status = await(job, check);
    if (status == EXIT_SUCCESS && !job->progress)
        printf("%s %s\n", job->name, sentence);
    return status;
}

/* ---- Metaservers ---- */

static int set_leaving(struct job *job, bool leaving)
{
    Pb__SetLeaving body = PB__SET_LEAVING__INIT;
    body.id = job->id;
    body.leaving = leaving;
    body.force = job->force;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_LEAVING;
    command.set_leaving = &body;
    return change_map(job, &command);
}

static char *check_added(struct job *job, const struct health *health)
{
    const Pb__Metaserver *server = map_metaserver(health->map, job->id);
    if (!server || !server->up)
        return g_strdup("it is down");
    uint32_t moving = health_share(health, job->id)->moving;
    return moving ? g_strdup_printf("%u partitions to go", moving) : NULL;
}

static int add_metaserver(struct job *job)
{
    int status = set_leaving(job, false);
    return status ? status : await_and_say(job, check_added, "is a member, and has its share.");
}

static char *check_removed(struct job *job, const struct health *health)
{
    const struct share *share = health_share(health, job->id);
    if (!share)
        return NULL;
    return share->copies ? g_strdup_printf("%u partitions to go", share->copies)
                         : g_strdup("it votes until enough others are up");
}

static int remove_metaserver(struct job *job)
{
    int status = set_leaving(job, true);
    return status ? status : await_and_say(job, check_removed, REMOVED);
}

static int set_vote(struct job *job)
{
    static const char *const wishes[] = {"auto", "yes", "no"};
    Pb__SetVoteWish body = PB__SET_VOTE_WISH__INIT;
    body.id = job->id;
    while (body.wish < G_N_ELEMENTS(wishes) && strcmp(wishes[body.wish], job->value) != 0)
        body.wish++;
    if (body.wish == G_N_ELEMENTS(wishes))
        return cli_fail("\"%s\" is none of yes, no and auto", job->value);

    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_VOTE_WISH;
    command.set_vote_wish = &body;
    int status = change_map(job, &command);
    const Pb__Metaserver *server = map_metaserver(router_map(job->admin.router), job->id);
    if (status || !server)
        return status;
    if (body.wish != PB__VOTE_WISH__VOTE_IF_NEEDED &&
        server->voter != (body.wish == PB__VOTE_WISH__VOTE_PREFERRED))
        return cli_fail("the wish is noted, but %s %s", job->name,
                        server->voter ? "votes until enough others are up"
                                      : "is down, or all the seats have gone to preferred servers");
    printf("%s %s.\n", job->name, server->voter ? "votes" : "does not vote");
    return EXIT_SUCCESS;
}

/* ---- Chunkservers ---- */

static int change_mode(struct job *job, Pb__ChunkserverMode mode)
{
    Pb__SetMode body = PB__SET_MODE__INIT;
    body.id = job->id;
    body.mode = mode;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_MODE;
    command.set_mode = &body;
    return change_map(job, &command);
}

static int set_mode(struct job *job)
{
    for (Pb__ChunkserverMode mode = 0; mode <= PB__CHUNKSERVER_MODE__MAINTENANCE; mode++)
        if (strcmp(chunkserver_mode(mode), job->value) == 0)
            return change_mode(job, mode);
    return cli_fail("\"%s\" is none of read-write, read-only, draining and maintenance",
                    job->value);
}

static int add_chunkserver(struct job *job)
{
    int status = change_mode(job, PB__CHUNKSERVER_MODE__READ_WRITE);
    if (!status)
        printf("%s is a member, and takes new data.\n", job->name);
    return status;
}

static char *check_drained(struct job *job, const struct health *health)
{
    const Pb__Chunkserver *server = map_chunkserver(health->map, job->id);
    if (server && server->mode != PB__CHUNKSERVER_MODE__DRAINING)
        return g_strdup("its mode was changed meanwhile, so it is not draining");
    if (health->data.draining_slices)
        return g_strdup_printf("%" PRIu64 " slices to go", health->data.draining_slices);
    return health->data.complete ? NULL : g_strdup("counting its slices");
}

/* Without others to take the copies, a drain would never end. */
static int start_drain(struct job *job)
{
    const Pb__Map *map = router_map(job->admin.router)->pb;
    uint32_t others = 0;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        others += map->chunkservers[i]->id != job->id &&
                  map->chunkservers[i]->mode != PB__CHUNKSERVER_MODE__DRAINING;
    if (others < job->admin.config->copies && !job->force)
        return cli_fail("cannot %s %s: %u chunkservers would be left for %u copies; add one first",
                        job->action->name, job->name, others, job->admin.config->copies);
    return change_mode(job, PB__CHUNKSERVER_MODE__DRAINING);
}

static int drain(struct job *job)
{
    int status = start_drain(job);
    return status ? status
                  : await_and_say(job, check_drained, "is drained, and safe to switch off.");
}

static int remove_chunkserver(struct job *job)
{
    int status = job->force ? EXIT_SUCCESS : start_drain(job);
    if (!status && !job->force)
        status = await(job, check_drained);
    if (!status && job->progress)
        printf("%s is draining; run this again to remove it.\n", job->name);
    if (status || job->progress)
        return status;

    Pb__ServerIds ids = PB__SERVER_IDS__INIT;
    ids.ids = &job->id;
    ids.n_ids = 1;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_REMOVE_CHUNKSERVERS;
    command.remove_chunkservers = &ids;
    status = change_map(job, &command);
    if (!status)
        printf("%s %s\n", job->name, REMOVED);
    return status;
}

/* ---- The command ---- */

static const struct action actions[] = {
    {"add", false, add_metaserver, add_chunkserver},
    {"remove", false, remove_metaserver, remove_chunkserver},
    {"drain", false, NULL, drain},
    {"vote", true, set_vote, NULL},
    {"mode", true, NULL, set_mode},
};

static bool is_called(const char *wanted, uint64_t id, const char *name, const char *address)
{
    g_autofree char *digits = g_strdup_printf("%016" PRIx64, id);
    return strcmp(wanted, digits) == 0 || strcmp(wanted, name) == 0 || strcmp(wanted, address) == 0;
}

/* Returns how many servers match. One that has been replaced is known by its id alone. */
static size_t find_server(struct job *job)
{
    const Pb__Map *map = router_map(job->admin.router)->pb;
    size_t matches = 0;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        if (is_called(job->name, server->id, server->replaced ? "" : server->name,
                      server->replaced ? "" : server->address)) {
            job->id = server->id;
            matches++;
        }
    }
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        if (is_called(job->name, server->id, server->name, server->address)) {
            job->id = server->id;
            job->is_chunkserver = true;
            matches++;
        }
    }
    return matches;
}

/* Why a running metaserver of that name is no member, or NULL. */
static const Pb__Description *find_outsider(const struct job *job, const struct survey *survey)
{
    for (guint i = 0; i < survey->inquiries->len; i++) {
        const Pb__Description *outsider =
            g_array_index(survey->inquiries, struct inquiry, i).reply.body;
        if (outsider && outsider->self &&
            is_called(job->name, outsider->self->id, outsider->self->name, outsider->self->address))
            return outsider;
    }
    return NULL;
}

/* A server joins by itself once it runs, so `add` gives it time to. */
static int identify(struct job *job)
{
    bool adding = strcmp(job->action->name, "add") == 0;
    uint64_t deadline_ns = env_after(job->admin.env, adding && !job->no_wait ? JOIN_TIMEOUT_NS : 0);
    for (;;) {
        struct survey survey;
        int error = survey_take(&job->admin, MAP_TIMEOUT_NS / 5, &survey);
        const Pb__Description *outsider = find_outsider(job, &survey);
        bool retired = outsider && outsider->standing == PB__STANDING__STANDING_RETIRED;
        g_autofree char *why = outsider && *outsider->why ? g_strdup(outsider->why) : NULL;
        survey_clear(&survey);

        size_t matches = find_server(job);
        if (matches > 1)
            return cli_fail("%zu servers are called %s; give the id that `rfs status --json` shows",
                            matches, job->name);
        if (matches)
            return EXIT_SUCCESS;
        if (retired || env_now(job->admin.env) >= deadline_ns)
            return cli_fail("%s is no member of the cluster%s%s", job->name,
                            why || adding ? ": " : "",
                            why      ? why
                            : adding ? "give it a section in the configuration and start it"
                                     : "");
        if (error || fiber_sleep(job->admin.env, LOOK_GAP_NS))
            return cli_fail("interrupted");
    }
}

static int do_job(struct cli_cluster *cluster, void *context)
{
    struct job *job = context;
    job->cluster = cluster;
    job->admin = admin_of(cluster);
    if (cli_await_map(cluster, MAP_TIMEOUT_NS) != 0 || identify(job) != EXIT_SUCCESS)
        return EXIT_FAILURE;
    int (*act)(struct job *) =
        job->is_chunkserver ? job->action->for_chunkserver : job->action->for_metaserver;
    if (!act)
        return cli_fail("%s is a %s, and `%s` is not for those", job->name,
                        job->is_chunkserver ? "chunkserver" : "metaserver", job->action->name);
    int status = act(job);
    g_free(job->progress);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct job job = {0};
    const GOptionEntry entries[] = {
        {"force", 0, 0, G_OPTION_ARG_NONE, &job.force,
         "Remove it even if copies become fewer, or the last ones are LOST"},
        {"no-wait", 0, 0, G_OPTION_ARG_NONE, &job.no_wait, "Return once the change has begun"},
        {NULL},
    };
    g_autofree char *conf = NULL;
    cli_parse(command, entries, &argc, &argv, &conf);
    if (argc < 2)
        return cli_misuse(command, "say what to do");
    for (size_t i = 0; i < G_N_ELEMENTS(actions); i++)
        if (strcmp(argv[1], actions[i].name) == 0)
            job.action = &actions[i];
    if (!job.action)
        return cli_misuse(command, "there is no action \"%s\"", argv[1]);
    if (argc != 3 + job.action->takes_value || !*argv[2])
        return cli_misuse(command, "`%s` takes a server%s", argv[1],
                          job.action->takes_value ? " and a value" : "");
    job.name = argv[2];
    job.value = job.action->takes_value ? argv[3] : NULL;
    return cli_run(conf, do_job, &job);
}

COMMAND(node, .group = GROUP_CLUSTER,
        .arguments = "add [-c CONF] [--no-wait] SERVER\n"
                     "remove [-c CONF] [--no-wait] [--force] SERVER\n"
                     "vote [-c CONF] METASERVER yes|no|auto\n"
                     "mode [-c CONF] CHUNKSERVER read-write|read-only|draining|maintenance\n"
                     "drain [-c CONF] [--no-wait] CHUNKSERVER",
        .summary = "Add, remove or set aside a server while the cluster runs",
        .details =
            "SERVER is a name, an address or an id.\n"
            "  add     waits until a server that you have started has joined and has its share;\n"
            "          it also calls off a removal or a drain that is under way\n"
            "  remove  moves everything off a server, and then bars it for good\n"
            "  vote    says whether a metaserver should be among the three or five voters\n"
            "  mode    sets what a chunkserver is used for; maintenance holds off repair\n"
            "  drain   moves a chunkserver's data away, and ends when it is safe to switch off",
        .example = "rfs node remove -c /srv/rfs/rfs.conf meta-4", .run = run);
