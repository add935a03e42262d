#include "cli/cli.h"
#include "cli/cluster/local.h"
#include "client/admin/health.h"

#define MAP_TIMEOUT_NS SECONDS(5)
#define CHANGE_TIMEOUT_NS SECONDS(15)
#define JOIN_TIMEOUT_NS SECONDS(30)
#define LOOK_GAP_NS MILLISECONDS(200)

struct member {
    uint64_t id;
    bool is_chunkserver;
    char *name;
};

struct job {
    const struct action *action;
    const char *target, *value;
    gboolean force, no_wait;

    const struct cli_cluster *cluster;
    GArray *members; /* that the target stands for */
    bool is_host;

    /* The one that is being worked on. */
    const char *name;
    uint64_t id;
    char *progress; /* as last printed; NULL once it is done */
    bool hopeless;  /* `progress` says why */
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
    uint64_t deadline_ns = env_after(job->cluster->env, CHANGE_TIMEOUT_NS);
    if (admin_change_map(&job->cluster->admin, command, deadline_ns, &why) != 0)
        return cli_fail("cannot %s %s: %s", job->action->name, job->name, why);
    return EXIT_SUCCESS;
}

static int await(struct job *job, progress_check *check)
{
    for (;;) {
        struct health health;
        int error = health_check(&job->cluster->admin, &health);
        char *progress = NULL;
        if (!error)
            progress = health.map ? check(job, &health) : g_strdup("no metaserver answers");
        health_clear(&health);
        if (progress && !job->hopeless && g_strcmp0(progress, job->progress) != 0) {
            printf("%s: %s\n", job->name, progress);
            fflush(stdout);
        }
        g_free(job->progress);
        job->progress = progress;
        if (job->hopeless)
            return cli_fail("%s: %s", job->name, progress);
        if (!error && (!progress || job->no_wait))
            return EXIT_SUCCESS;
        if (error || fiber_sleep(job->cluster->env, LOOK_GAP_NS))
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
    return status ? status : await_and_say(job, check_removed, "is removed.");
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
    const Pb__Metaserver *server = map_metaserver(router_map(job->cluster->router), job->id);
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
    job->hopeless =
        health->data.stuck_slices && health->data.stuck_slices == health->data.draining_slices;
    if (job->hopeless)
        return g_strdup_printf("%" PRIu64 " slices cannot move, since they are damaged in every "
                               "copy; `rfs fsck` names the files. Remove those or copy them in "
                               "again, and run this again; or remove the server with --force",
                               health->data.stuck_slices);
    if (health->data.draining_slices)
        return g_strdup_printf("%" PRIu64 " slices to go", health->data.draining_slices);
    return health->data.complete ? NULL : g_strdup("counting its slices");
}

static bool is_member(const struct job *job, uint64_t id)
{
    for (guint i = 0; i < job->members->len; i++)
        if (g_array_index(job->members, struct member, i).id == id)
            return true;
    return false;
}

static uint32_t count_others(const struct job *job)
{
    const Pb__Map *map = router_map(job->cluster->router)->pb;
    uint32_t others = 0;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        others += !is_member(job, map->chunkservers[i]->id) && !map->chunkservers[i]->out &&
                  map->chunkservers[i]->mode != PB__CHUNKSERVER_MODE__DRAINING;
    return others;
}

/* Without others to take the copies, a drain would never end. */
static int check_others(const struct job *job)
{
    uint32_t others = count_others(job);
    bool going = false;
    for (guint i = 0; i < job->members->len; i++)
        going |= g_array_index(job->members, struct member, i).is_chunkserver;
    if (going && others < job->cluster->config->copies && !job->force)
        return cli_fail("cannot %s %s: %u chunkservers would be left for %u copies; add one first",
                        job->action->name, job->target, others, job->cluster->config->copies);
    return EXIT_SUCCESS;
}

static int start_drain(struct job *job)
{
    int status = check_others(job);
    return status ? status : change_mode(job, PB__CHUNKSERVER_MODE__DRAINING);
}

static int drain(struct job *job)
{
    int status = start_drain(job);
    return status ? status
                  : await_and_say(job, check_drained, "is drained, and safe to switch off.");
}

static int remove_chunkserver(struct job *job)
{
    /* For a host, --force may be meant for its metaserver alone. */
    const Pb__Chunkserver *server = map_chunkserver(router_map(job->cluster->router), job->id);
    bool drains = !job->force || (job->is_host && server && server->up &&
                                  count_others(job) >= job->cluster->config->copies);
    int status = drains ? start_drain(job) : EXIT_SUCCESS;
    if (!status && drains)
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
        printf("%s is removed.\n", job->name);
    return status;
}

/* ---- Which servers ---- */

static const struct action actions[] = {
    {"add", false, add_metaserver, add_chunkserver},
    {"remove", false, remove_metaserver, remove_chunkserver},
    {"retire", false, remove_metaserver, remove_chunkserver},
    {"drain", false, NULL, drain},
    {"vote", true, set_vote, NULL},
    {"mode", true, NULL, set_mode},
};

static bool is_called(const char *wanted, uint64_t id, const char *name, const char *address)
{
    g_autofree char *digits = g_strdup_printf("%016" PRIx64, id);
    return strcmp(wanted, digits) == 0 || strcmp(wanted, name) == 0 || strcmp(wanted, address) == 0;
}

static bool is_on_host(const char *wanted, const char *host, const char *address)
{
    g_autofree char *spelled = conf_complete_address(wanted, 1), *asked = NULL, *own = NULL;
    if (host && g_ascii_strcasecmp(wanted, host) == 0)
        return true;
    return conf_parse_address(wanted, NULL, &(uint16_t){0}) != 0 && spelled &&
           conf_parse_address(spelled, &asked, &(uint16_t){0}) == 0 &&
           conf_parse_address(address, &own, &(uint16_t){0}) == 0 && g_str_equal(asked, own);
}

static bool fits(const struct job *job, uint64_t id, const char *name, const char *address,
                 const char *host)
{
    return job->is_host ? is_on_host(job->target, host, address)
                        : is_called(job->target, id, name, address);
}

static void clear_member(void *member)
{
    g_free(((struct member *)member)->name);
}

/* A metaserver that has been replaced is known by its id alone. */
static void list_members(struct job *job)
{
    const Pb__Map *map = router_map(job->cluster->router)->pb;
    g_array_set_size(job->members, 0);
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        if (server->replaced ? fits(job, server->id, "", "", NULL)
                             : fits(job, server->id, server->name, server->address, server->host)) {
            struct member member = {server->id, false, g_strdup(server->name)};
            g_array_append_val(job->members, member);
        }
    }
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        if (fits(job, server->id, server->name, server->address, server->host)) {
            struct member member = {server->id, true, g_strdup(server->name)};
            g_array_append_val(job->members, member);
        }
    }
}

static bool is_in_map(const struct job *job, const char *name)
{
    const Pb__Map *map = router_map(job->cluster->router)->pb;
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (!map->metaservers[i]->replaced && g_str_equal(map->metaservers[i]->name, name))
            return true;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (g_str_equal(map->chunkservers[i]->name, name))
            return true;
    return false;
}

/* Gives a section of rfs.conf that the target names, and whose server is no member; or NULL. */
static const struct node_config *find_absentee(const struct job *job, guint *from)
{
    const GPtrArray *daemons = job->cluster->setup->conf->daemons;
    while (*from < daemons->len) {
        const struct node_config *node = &((struct conf_daemon *)daemons->pdata[(*from)++])->node;
        if (fits(job, 0, node->name, node->address, node->host) && !is_in_map(job, node->name))
            return node;
    }
    return NULL;
}

/* A server's name comes before a host's. */
static void find_members(struct job *job)
{
    job->is_host = false;
    list_members(job);
    if (job->members->len || find_absentee(job, &(guint){0}))
        return;
    job->is_host = true;
    list_members(job);
}

/* Why a running metaserver of that name is no member, or NULL. */
static const Pb__Description *find_outsider(const struct job *job, const struct survey *survey)
{
    for (guint i = 0; i < survey->inquiries->len; i++) {
        const Pb__Description *outsider =
            g_array_index(survey->inquiries, struct inquiry, i).reply.body;
        if (outsider && outsider->self &&
            is_called(job->target, outsider->self->id, outsider->self->name,
                      outsider->self->address))
            return outsider;
    }
    return NULL;
}

static bool removes(const struct job *job)
{
    return job->action->for_chunkserver == remove_chunkserver;
}

/* A server joins by itself once it runs, so `add` gives time to one that it knows of. */
static int identify(struct job *job)
{
    bool adding = strcmp(job->action->name, "add") == 0;
    uint64_t deadline_ns =
        env_after(job->cluster->env, adding && !job->no_wait ? JOIN_TIMEOUT_NS : 0);
    for (bool said = false;; said = true) {
        struct survey survey;
        int error = survey_take(&job->cluster->admin, MAP_TIMEOUT_NS / 5, &survey);
        const Pb__Description *outsider = find_outsider(job, &survey);
        bool retired = outsider && outsider->standing == PB__STANDING__STANDING_RETIRED;
        g_autofree char *why = outsider && *outsider->why ? g_strdup(outsider->why) : NULL;
        survey_clear(&survey);

        find_members(job);
        const struct node_config *absentee = find_absentee(job, &(guint){0});
        if (job->members->len > 1 && !job->is_host)
            return cli_fail("%u servers are called %s; give the id that `rfs status --json` shows",
                            job->members->len, job->target);
        if (job->members->len ? !adding || !absentee : absentee && job->is_host && removes(job))
            return EXIT_SUCCESS;
        if (!absentee && !outsider)
            return cli_fail("%s is no member of the cluster, and %s has no such server or host. %s",
                            job->target, job->cluster->setup->path,
                            adding ? "Check the spelling, or give it a section and start it"
                                   : "`rfs status` lists the members");
        const char *name = absentee ? absentee->name : job->target;
        if (retired || env_now(job->cluster->env) >= deadline_ns)
            return cli_fail("%s is no member of the cluster: %s", name,
                            why ?: "it has not joined. Start it, and look at its log");
        if (!said) {
            printf("%s: waiting for it to start and join\n", name);
            fflush(stdout);
        }
        if (error || fiber_sleep(job->cluster->env, LOOK_GAP_NS))
            return cli_fail("interrupted");
    }
}

/* ---- The command ---- */

/* Does one of the two for each member that is of its kind. *unfinished says if any is not done. */
static int for_each(struct job *job, int (*for_metaserver)(struct job *job),
                    int (*for_chunkserver)(struct job *job), bool *unfinished)
{
    int status = EXIT_SUCCESS;
    for (guint i = 0; i < job->members->len && !status; i++) {
        const struct member *member = &g_array_index(job->members, struct member, i);
        int (*act)(struct job *) = member->is_chunkserver ? for_chunkserver : for_metaserver;
        job->name = member->name;
        job->id = member->id;
        status = act ? act(job) : EXIT_SUCCESS;
        *unfinished |= job->progress != NULL;
        g_clear_pointer(&job->progress, g_free);
    }
    return status;
}

static int start_leaving(struct job *job)
{
    return set_leaving(job, true);
}

/* The leader judges one server at a time, which would leave a host half removed. */
static int check_holders(const struct job *job)
{
    const Pb__Map *map = router_map(job->cluster->router)->pb;
    uint32_t going = 0, left = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (!map->metaservers[i]->witness && !map->metaservers[i]->leaving)
            ++*(is_member(job, map->metaservers[i]->id) ? &going : &left);
    if (going > 1 && left < (job->force ? MIN(2, map->meta_copies) : map->meta_copies))
        return cli_fail("cannot %s %s: %u metaservers would be left for %u copies; add one first",
                        job->action->name, job->target, left, map->meta_copies);
    return EXIT_SUCCESS;
}

/* All begin at once, so that nothing moves from one of them to another. */
static int start_removals(struct job *job)
{
    int status = check_others(job) ?: check_holders(job);
    return status ? status : for_each(job, start_leaving, start_drain, &(bool){false});
}

static int update_conf(const struct job *job)
{
    const struct setup *setup = job->cluster->setup;
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (guint i = 0; i < job->members->len; i++) {
        char *name = g_array_index(job->members, struct member, i).name;
        if (!is_in_map(job, name))
            g_ptr_array_add(names, name);
    }
    guint from = 0;
    for (const struct node_config *node; (node = find_absentee(job, &from));)
        g_ptr_array_add(names, node->name);
    g_autofree char *why = NULL;
    bool changed;
    if (!retire_from_conf(setup, names, job->is_host, &changed, &why))
        return cli_fail("%s. Take %s out of rfs.conf on every machine, `metaservers` included, or "
                        "a restore would wait for it",
                        why, job->target);
    if (job->is_host)
        printf("%s is retired, and may be switched off.\n", job->target);
    else if (names->len)
        printf("Stop it, and take its section out of the configuration.\n");
    if (changed)
        printf("%s has been changed to match. Copy it to every machine, and keep it with your "
               "backups.\n",
               setup->path);
    return EXIT_SUCCESS;
}

static int check_kinds(const struct job *job)
{
    const struct action *action = job->action;
    for (guint i = 0; i < job->members->len; i++)
        if (g_array_index(job->members, struct member, i).is_chunkserver ? action->for_chunkserver
                                                                         : action->for_metaserver)
            return EXIT_SUCCESS;
    const char *kind = action->for_chunkserver ? "metaserver" : "chunkserver";
    if (removes(job))
        return EXIT_SUCCESS;
    return cli_fail("%s %s a %s, and `%s` is not for those%s", job->target,
                    job->is_host ? "has only" : "is", kind, action->name,
                    action->for_chunkserver ? "; it may just be stopped, or removed for good" : "");
}

static int do_job(struct cli_cluster *cluster, void *context)
{
    struct job *job = context;
    job->cluster = cluster;
    g_autoptr(GArray) members = job->members = g_array_new(FALSE, FALSE, sizeof(struct member));
    g_array_set_clear_func(members, clear_member);
    if (identify(job) || check_kinds(job) || (job->is_host && removes(job) && start_removals(job)))
        return EXIT_FAILURE;
    bool unfinished = false;
    int status =
        for_each(job, job->action->for_metaserver, job->action->for_chunkserver, &unfinished);
    if (status || !removes(job))
        return status;
    if (unfinished && job->is_host)
        printf("%s is not retired yet; run this again to finish.\n", job->target);
    return unfinished ? EXIT_SUCCESS : update_conf(job);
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
    const char *conf = cli_parse(command, entries, &argc, &argv);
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
    job.target = argv[2];
    job.value = job.action->takes_value ? argv[3] : NULL;
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, do_job, &job);
}

COMMAND(node, .group = GROUP_CLUSTER, .takes_conf = true,
        .arguments = "add [-c CONF] [--no-wait] SERVER\n"
                     "remove [-c CONF] [--no-wait] [--force] SERVER\n"
                     "retire [-c CONF] [--no-wait] [--force] HOST\n"
                     "vote [-c CONF] METASERVER yes|no|auto\n"
                     "mode [-c CONF] CHUNKSERVER read-write|read-only|draining|maintenance\n"
                     "drain [-c CONF] [--no-wait] CHUNKSERVER",
        .summary = "Add, remove or set aside a server while the cluster runs",
        .details =
            "SERVER is a name, an address or an id; or a host, for all the servers on it.\n"
            "  add     waits until a server that you have started has joined and has its share;\n"
            "          it also calls off a removal or a drain that is under way\n"
            "  remove  moves everything off a server, and then bars it for good\n"
            "  retire  removes every server of a host, and takes them out of rfs.conf\n"
            "  vote    says whether a metaserver should be among the three or five voters\n"
            "  mode    sets what a chunkserver is used for; maintenance holds off repair\n"
            "  drain   moves a chunkserver's data away, and ends when it is safe to switch off",
        .example = "rfs node remove -c /srv/rfs/rfs.conf meta-4", .run = run);
