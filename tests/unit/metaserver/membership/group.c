#include "tests/unit/metaserver/membership/group.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

static void keep_log(void *context, struct machine *machine, enum log_level level, const char *line)
{
    struct group *group = context;
    g_string_append_printf(group->log, "%9.3f %s: %s\n", (double)world_now(group->world) / 1e9,
                           machine_name(machine), line);
}

static void check_successor(const struct group *group, const Pb__Map *old, const Pb__Map *new)
{
    for (size_t i = 0; i < old->n_partitions; i++) {
        const Pb__Partition *before = old->partitions[i], *after = new->partitions[i];
        bool same_primary = before->copies[0] == after->copies[0];
        if (!after->n_copies || after->epoch < before->epoch ||
            (!same_primary && after->primary_since <= before->epoch))
            g_error("seed %" PRIu64 ": map %" PRIu64 " breaks partition %zu", group->seed,
                    new->version, i);
    }
}

static void check_map(void *context, const struct map *old, struct map *new)
{
    struct group *group = context;
    const struct map *same = g_hash_table_lookup(group->maps, &new->pb->version);
    if (same && same->pb->founding == new->pb->founding &&
        !g_bytes_equal(same->packed, new->packed))
        g_error("seed %" PRIu64 ": two maps have version %" PRIu64 "\n%s", group->seed,
                new->pb->version, group->log->str);
    if (same && same->pb->founding != new->pb->founding)
        g_error("seed %" PRIu64 ": a second cluster was founded\n%s", group->seed, group->log->str);
    if (!same)
        g_hash_table_insert(group->maps, (void *)&new->pb->version, map_ref(new));
    if (old)
        check_successor(group, old->pb, new->pb);
}

/* ---- Servers ---- */

static void run_server(void *argument)
{
    struct server *server = argument;
    server->start_error = membership_open(&server->logic.runtime, &server->logic.membership);
    if (!server->start_error)
        membership_join(server->logic.membership);
}

static void end_server(void *context)
{
    struct metaserver *logic = &((struct server *)context)->logic;
    g_clear_pointer(&logic->membership, membership_destroy);
    router_destroy(logic->runtime.router);
    rpc_destroy(logic->runtime.rpc);
}

void server_start(struct server *server)
{
    machine_kill(server->machine);
    struct env *env = machine_start(server->machine);
    struct rpc *rpc = rpc_create(env, server->node.address);
    server->logic =
        (struct metaserver){.runtime = {env, &server->config, &server->node, rpc,
                                        .router = router_create(env, rpc, &server->config)}};
    router_watch(server->logic.runtime.router, check_map, server->group);
    machine_on_exit(server->machine, end_server, server);
    machine_spawn(server->machine, run_server, server);
}

void server_wipe(struct server *server)
{
    machine_kill(server->machine);
    machine_wipe(server->machine);
}

struct membership *server_membership(const struct server *server)
{
    return server->logic.membership;
}

struct server *group_add(struct group *group, bool witness)
{
    g_assert(group->count < SERVERS_MAX);
    struct server *server = &group->servers[group->count];
    char *name = g_strdup_printf("%s-%zu", witness ? "witness" : "meta", group->count + 1);
    *server = (struct server){
        .group = group,
        .node = {name, g_strconcat(name, ":1", NULL), name, "", witness},
        .config = group->config,
    };
    server->machine = machine_create(group->world, name, server->node.address, ROLE_SERVER);
    group->everyone[group->count++] = server->node.address;
    return server;
}

/* ---- The group ---- */

static void end_console(void *context)
{
    struct admin *admin = context;
    router_destroy(admin->router);
    rpc_destroy(admin->rpc);
}

struct group *group_create(uint64_t seed, size_t founders, size_t witnesses)
{
    struct group *group = g_new0(struct group, 1);
    group->seed = seed;
    group->world = world_create(seed);
    group->log = g_string_new("");
    group->maps =
        g_hash_table_new_full(hash_number, g_int64_equal, NULL, (GDestroyNotify)map_unref);
    group->config = config_defaults();
    group->config.cluster_id = 0xc1;
    group->config.partitions = 16;
    group->config.replace_after_ns = SECONDS(20);
    group->config.metaservers = group->founders;
    group->config.all_metaservers = group->everyone;
    world_set_logger(group->world, keep_log, group, false);
    for (size_t i = 0; i < founders + witnesses; i++)
        group->founders[i] = group_add(group, i >= founders)->node.address;

    group->console = machine_create(group->world, "console", NULL, ROLE_ADMIN);
    struct env *env = machine_start(group->console);
    struct rpc *rpc = rpc_create(env, NULL);
    group->admin =
        (struct admin){env, &group->config, rpc, router_create(env, rpc, &group->config)};
    machine_on_exit(group->console, end_console, &group->admin);
    return group;
}

struct group *group_start(uint64_t seed, size_t founders, size_t witnesses)
{
    struct group *group = group_create(seed, founders, witnesses);
    for (size_t i = 0; i < group->count; i++)
        server_start(&group->servers[i]);
    cr_assert(group_await_whole(group, SECONDS(1)), "%s", group->log->str);
    return group;
}

void group_destroy(struct group *group)
{
    world_destroy(group->world);
    for (size_t i = 0; i < group->count; i++) {
        g_free(group->servers[i].node.name);
        g_free(group->servers[i].node.address);
    }
    g_hash_table_destroy(group->maps);
    g_string_free(group->log, TRUE);
    g_free(group);
}

/* ---- Looking on ---- */

const struct map *group_map(const struct group *group)
{
    const struct map *newest = NULL;
    for (size_t i = 0; i < group->count; i++) {
        const struct membership *membership = server_membership(&group->servers[i]);
        const struct map *map = membership ? membership->map : NULL;
        if (map && (!newest || map->pb->version > newest->pb->version))
            newest = map;
    }
    return newest;
}

const Pb__Metaserver *server_entry(const struct server *server)
{
    const struct map *map = group_map(server->group);
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++) {
        const Pb__Metaserver *entry = map->pb->metaservers[i];
        if (!entry->replaced && strcmp(entry->name, server->node.name) == 0)
            return entry;
    }
    return NULL;
}

static struct server *find_voter(struct group *group, bool leading)
{
    for (size_t i = 0; i < group->count; i++) {
        const struct membership *membership = server_membership(&group->servers[i]);
        if (membership && membership->consensus && membership->leading == leading)
            return &group->servers[i];
    }
    return NULL;
}

struct server *group_leader(struct group *group)
{
    return find_voter(group, true);
}

struct server *group_follower(struct group *group)
{
    return find_voter(group, false);
}

size_t group_count_voters(const struct group *group)
{
    const Pb__Map *map = group_map(group)->pb;
    size_t count = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        count += map->metaservers[i]->voter;
    return count;
}

static bool is_whole(void *context)
{
    struct group *group = context;
    for (size_t i = 0; i < group->count; i++) {
        const struct server *server = &group->servers[i];
        const struct membership *membership = server_membership(server);
        if (!server->retired && (!membership || !membership_registered(membership) ||
                                 !server_entry(server) || !server_entry(server)->up ||
                                 membership->map->pb->version != group_map(group)->pb->version))
            return false;
    }
    return group_leader(group);
}

bool group_await_whole(struct group *group, uint64_t timeout_ns)
{
    return world_run_until(group->world, is_whole, group, timeout_ns);
}

static bool is_down(void *server)
{
    return server_entry(server) && !server_entry(server)->up;
}

bool server_await_down(struct server *server, uint64_t timeout_ns)
{
    return world_run_until(server->group->world, is_down, server, timeout_ns);
}

/* ---- The operator ---- */

struct errand {
    struct group *group;
    const Pb__Command *command; /* NULL for a rebuild */
    bool accept_loss;
    uint64_t timeout_ns;
    int result;
};

static void run_errand(void *argument)
{
    struct errand *errand = argument;
    const struct admin *admin = &errand->group->admin;
    g_autofree char *why = NULL;
    if (errand->command) {
        errand->result = admin_change_map(admin, errand->command,
                                          env_after(admin->env, errand->timeout_ns), &why);
        return;
    }
    struct survey survey;
    struct rebuild_plan plan = {0};
    errand->result = survey_take(admin, SECONDS(1), &survey);
    if (!errand->result)
        errand->result = admin_plan_rebuild(&survey, &plan, &why);
    if (!errand->result)
        errand->result = admin_rebuild(admin, &plan, errand->accept_loss, &why);
    rebuild_plan_clear(&plan);
    survey_clear(&survey);
}

static int do_errand(struct errand errand)
{
    bool returned =
        machine_call(errand.group->console, run_errand, &errand, errand.timeout_ns + SECONDS(30));
    g_assert(returned);
    return errand.result;
}

int group_command(struct group *group, const Pb__Command *command, uint64_t timeout_ns)
{
    return do_errand((struct errand){group, command, .timeout_ns = timeout_ns});
}

int group_set(struct group *group, const char *key, const char *value, uint64_t timeout_ns)
{
    Pb__Setting setting = PB__SETTING__INIT;
    setting.key = (char *)key;
    setting.value = (char *)value;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_SETTING;
    command.set_setting = &setting;
    return group_command(group, &command, timeout_ns);
}

int group_remove(struct group *group, struct server *server, bool force)
{
    Pb__SetLeaving leaving = PB__SET_LEAVING__INIT;
    leaving.id = server_entry(server)->id;
    leaving.leaving = true;
    leaving.force = force;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_LEAVING;
    command.set_leaving = &leaving;
    return group_command(group, &command, SECONDS(10));
}

int group_rebuild(struct group *group, bool accept_loss)
{
    return do_errand((struct errand){group, .accept_loss = accept_loss});
}
