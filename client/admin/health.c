#include "client/admin/findings.h"
#include "ring/restore.h"

#include <errno.h>

#include "base/config/conf.h"
#include "format/trees.h"

#define ANSWER_TIMEOUT_NS SECONDS(2)
#define LOOK_FIRST_NS MILLISECONDS(20)
#define LOOK_LAST_NS MILLISECONDS(250)
#define HANDOVER_NS SECONDS(2)
#define HANDOVERS_NS SECONDS(10)

/* ---- Looking things up ---- */

const void *health_reply(const struct health *health, const char *address,
                         const struct rpc_method *method)
{
    const struct inquiry *inquiry = inquiries_find(health->inquiries, address, method);
    return inquiry ? inquiry->reply.body : NULL;
}

const Pb__ChunkserverStatus *health_chunkserver(const struct health *health, uint64_t id)
{
    for (size_t i = 0; health->cells && i < health->cells->n_chunkservers; i++)
        if (health->cells->chunkservers[i]->id == id && health->cells->chunkservers[i]->reported)
            return health->cells->chunkservers[i];
    return NULL;
}

bool metaserver_is_up(const struct health *health, const Pb__Metaserver *server)
{
    return server->up && survey_member(&health->survey, server->id);
}

const char *metaserver_state(const struct health *health, const Pb__Metaserver *server)
{
    if (server->replaced)
        return "replaced";
    if (!server->up)
        return server->out ? "out" : "down";
    if (!survey_member(&health->survey, server->id))
        return "silent";
    return server->leaving ? "leaving" : "up";
}

const char *chunkserver_mode(Pb__ChunkserverMode mode)
{
    static const char *const names[] = {"read-write", "read-only", "draining", "maintenance"};
    return (size_t)mode < G_N_ELEMENTS(names) ? names[mode] : "unknown";
}

/* ---- The look ---- */

const char *advice_on_silence(const struct inquiry *inquiry)
{
    if (inquiry->result != -ETIMEDOUT)
        return "start it";
    return "its machine is off or cut off, or it is frozen, as by a disk that hangs. Check those "
           "and start it";
}

static bool is_in_map(const Pb__Map *map, const struct node_config *node)
{
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (strcmp(map->metaservers[i]->name, node->name) == 0)
            return true;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (strcmp(map->chunkservers[i]->name, node->name) == 0)
            return true;
    return false;
}

/* Whether the configuration has it, and the cluster has never had it. */
static bool is_awaited(const struct health *health, const struct node_config *node)
{
    return !is_in_map(health->map->pb, node) && !map_name_was_removed(health->map, node->name);
}

static const struct node_config *node_at(const GPtrArray *daemons, guint index)
{
    return &((const struct conf_daemon *)daemons->pdata[index])->node;
}

static void report_awaited(struct health *health, const struct node_config *node)
{
    const struct inquiry *surveyed =
        inquiries_find(health->survey.inquiries, node->address, &method_describe_member);
    if (surveyed && surveyed->reply.body) /* A metaserver: see judge_outsiders(). */
        return;
    const struct inquiry *inquiry =
        surveyed ?: inquiries_find(health->inquiries, node->address, &method_describe_member);
    const Pb__Description *description = inquiry->reply.body;
    if (description && *description->why) {
        health_problem(health, "%s at %s runs, but cannot join: %s", node->name, node->address,
                       description->why);
        return;
    }
    const Pb__Chunkserver *twin = description && description->self
                                      ? map_chunkserver(health->map, description->self->id)
                                      : NULL;
    if (twin)
        health_problem(
            health,
            "%s at %s has the id of %s; if its data folder is a copy of that one's, stop "
            "it, and start it with an empty folder and empty disks",
            node->name, node->address, twin->name);
    else if (inquiry->reply.answered)
        health_problem(health, "%s at %s runs, but has not joined yet; if that lasts, see its log",
                       node->name, node->address);
    else
        health_problem(health,
                       "%s at %s has never joined; start it, or take it out of the configuration",
                       node->name, node->address);
    health_set_aside(health);
}

static int ask_chunkservers(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        inquiries_add(health->inquiries, server->address, &method_describe_member, NULL);
        if (!server->up)
            continue;
        inquiries_add(health->inquiries, server->address, &method_counters, NULL);
        inquiries_add(health->inquiries, server->address, &method_chunk_confirm, NULL);
    }
    for (guint i = 0; admin->daemons && i < admin->daemons->len; i++) {
        const struct node_config *node = node_at(admin->daemons, i);
        if (is_awaited(health, node) &&
            !inquiries_find(health->survey.inquiries, node->address, &method_describe_member))
            inquiries_add(health->inquiries, node->address, &method_describe_member, NULL);
    }
    return inquiries_make(admin, health->inquiries, ANSWER_TIMEOUT_NS);
}

/* Only after the chunkservers, so that the counts include all that those have reported. */
static int ask_metaservers(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    const char *cell_source = NULL;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        if (!survey_member(&health->survey, server->id))
            continue;
        inquiries_add(health->inquiries, server->address, &method_counters, NULL);
        if (server->witness)
            continue;
        inquiries_add(health->inquiries, server->address, &method_replication_status, NULL);
        inquiries_add(health->inquiries, server->address, &method_data_health, NULL);
        cell_source = server->up || !cell_source ? server->address : cell_source;
    }
    /* Only the root's primary knows what `fallocate` has set aside. */
    const Pb__Metaserver *banker = map_primary(health->map, CATALOG_PARTITION);
    if (banker && metaserver_is_up(health, banker))
        cell_source = banker->address;
    if (cell_source)
        inquiries_add(health->inquiries, cell_source, &method_cell_status, NULL);

    int error = inquiries_make(admin, health->inquiries, ANSWER_TIMEOUT_NS);
    health->cells = cell_source ? health_reply(health, cell_source, &method_cell_status) : NULL;
    return error;
}

static void judge_restore(struct health *health)
{
    if (map_is_loading(health->map))
        health_problem(health, "a backup is only partly loaded; if `rfs restore` has stopped, run "
                               "it again with --resume");
    else if (map_holds_deletions(health->map))
        health_note(health, "a backup was restored, so nothing expires, and no stray data or "
                            "scheduled snapshot is deleted, until `rfs restore --finish`");
}

static void judge(const struct admin *admin, struct health *health)
{
    judge_metaservers(health);
    judge_restore(health);
    for (guint i = 0; admin->daemons && i < admin->daemons->len; i++)
        if (is_awaited(health, node_at(admin->daemons, i)))
            report_awaited(health, node_at(admin->daemons, i));
    judge_file_data(admin, health);
}

static int look(const struct admin *admin, struct health *health)
{
    *health = (struct health){
        .inquiries = inquiries_create(),
        .problems = g_ptr_array_new_with_free_func(g_free),
        .asides = g_ptr_array_new(),
        .notes = g_ptr_array_new_with_free_func(g_free),
    };
    int error = survey_take(admin, ANSWER_TIMEOUT_NS, &health->survey);
    health->map = health->survey.map;
    if (!error && health->map)
        error = ask_chunkservers(admin, health) ?: ask_metaservers(admin, health);
    if (error)
        return error;

    if (health->map)
        judge(admin, health);
    else
        health_problem(health, "no metaserver gave the cluster map");
    judge_outsiders(health);
    return 0;
}

/* What may be only a handover is looked at again, until the map has been still for a while. */
struct patience {
    uint64_t map_version, until_ns, limit_ns;
};

static bool may_pass(struct patience *patience, const struct health *health, uint64_t now_ns)
{
    if (!health->passing || health->passing + health->lasting < health->problems->len)
        return false;
    if (health->map->pb->version != patience->map_version) {
        patience->map_version = health->map->pb->version;
        patience->until_ns = MIN(now_ns + HANDOVER_NS, patience->limit_ns);
    }
    return now_ns < patience->until_ns;
}

int health_await(const struct admin *admin, uint64_t deadline_ns, health_waiting *waiting,
                 void *context, struct health *health)
{
    struct patience patience = {.limit_ns = env_after(admin->env, HANDOVERS_NS)};
    for (uint64_t gap_ns = LOOK_FIRST_NS;; gap_ns = MIN(gap_ns * 5 / 4, LOOK_LAST_NS)) {
        int error = look(admin, health);
        if (error || health_is_whole(health))
            return error;
        uint64_t now_ns = env_now(admin->env);
        if (!may_pass(&patience, health, now_ns) && now_ns >= deadline_ns)
            return 0;
        if (waiting && !waiting(context, health))
            return 0;
        health_clear(health);
        error = fiber_sleep(admin->env, gap_ns);
        if (error)
            return error;
    }
}

int health_check(const struct admin *admin, struct health *health)
{
    return health_await(admin, 0, NULL, NULL, health);
}

void health_clear(struct health *health)
{
    survey_clear(&health->survey);
    g_clear_pointer(&health->inquiries, g_array_unref);
    g_clear_pointer(&health->problems, g_ptr_array_unref);
    g_clear_pointer(&health->asides, g_ptr_array_unref);
    g_clear_pointer(&health->notes, g_ptr_array_unref);
    g_free(health->shares);
    *health = (struct health){0};
}
