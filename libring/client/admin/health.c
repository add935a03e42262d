#include "client/admin/health.h"

#include <errno.h>
#include <inttypes.h>

#include "base/config/conf.h"
#include "ring/ring.h"

#define ANSWER_TIMEOUT_NS SECONDS(2)
#define LOOK_FIRST_NS MILLISECONDS(20)
#define LOOK_LAST_NS MILLISECONDS(250)
#define HANDOVER_NS SECONDS(2)
#define HANDOVERS_NS SECONDS(10)
#define NEARLY_FULL_PERCENT 95

#define add_line(lines, ...) g_ptr_array_add(lines, g_strdup_printf(__VA_ARGS__))
#define add_passing(health, ...) ((health)->passing++, add_line((health)->problems, __VA_ARGS__))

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

static struct share *share_of(const struct map *map, struct share *shares, uint64_t id)
{
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->id == id)
            return &shares[i];
    return NULL;
}

const struct share *health_share(const struct health *health, uint64_t id)
{
    return share_of(health->map, health->shares, id);
}

bool metaserver_is_up(const struct health *health, const Pb__Metaserver *server)
{
    return server->up && survey_member(&health->survey, server->id);
}

bool chunkserver_is_up(const struct health *health, const Pb__Chunkserver *server)
{
    const struct inquiry *inquiry =
        inquiries_find(health->inquiries, server->address, &method_counters);
    return server->up && inquiry && inquiry->reply.answered;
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

const char *chunkserver_state(const Pb__Chunkserver *server)
{
    return server->up ? "up" : server->out ? "out" : "down";
}

const char *chunkserver_mode(Pb__ChunkserverMode mode)
{
    static const char *const names[] = {"read-write", "read-only", "draining", "maintenance"};
    return (size_t)mode < G_N_ELEMENTS(names) ? names[mode] : "unknown";
}

/* ---- Partitions ---- */

/* Counts the partition as moving for each of `ids` that `others` lacks, or has in another role. */
static bool count_moves(const struct map *map, struct share *shares, const uint64_t *ids,
                        size_t count, const uint64_t *others, size_t other_count)
{
    bool moving = false;
    for (size_t i = 0; i < count; i++) {
        size_t found = 0;
        while (found < other_count && others[found] != ids[i])
            found++;
        if (found == other_count || (i == 0 && found != 0)) {
            share_of(map, shares, ids[i])->moving++;
            moving = true;
        }
    }
    return moving;
}

uint32_t shares_count(const struct map *map, struct share *shares)
{
    struct ring *ring = NULL;
    ring_update(&ring, map->pb);
    uint32_t moving = 0;
    for (uint32_t i = 0; i < map->pb->n_partitions; i++) {
        const Pb__Partition *partition = map->pb->partitions[i];
        for (size_t copy = 0; copy < partition->n_copies; copy++) {
            struct share *share = share_of(map, shares, partition->copies[copy]);
            share->copies++;
            share->primaries += copy == 0;
        }
        const uint64_t *wanted;
        size_t count = ring_wanted(ring, i, &wanted);
        bool gives =
            count_moves(map, shares, partition->copies, partition->n_copies, wanted, count);
        bool takes =
            count_moves(map, shares, wanted, count, partition->copies, partition->n_copies);
        moving += gives || takes;
    }
    ring_destroy(ring);
    return moving;
}

static void check_partitions(struct health *health)
{
    const Pb__Map *map = health->map->pb;
    uint32_t holders = 0, unavailable = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        holders += !map->metaservers[i]->witness && !map->metaservers[i]->leaving;
    uint32_t copies = MIN(map->meta_copies, MAX(holders, 2));
    for (size_t i = 0; i < map->n_partitions; i++) {
        uint32_t up = 0;
        for (size_t copy = 0; copy < map->partitions[i]->n_copies; copy++)
            up += map_metaserver(health->map, map->partitions[i]->copies[copy])->up;
        health->short_partitions += up < copies;
        unavailable += !up;
    }

    if (unavailable)
        add_line(health->problems,
                 "%u partitions have no copy on a server that is up, so calls on "
                 "them wait; start the metaservers that are down",
                 unavailable);
    if (health->short_partitions > unavailable)
        add_line(health->problems, "%u of %zu partitions have fewer than %u copies%s",
                 health->short_partitions - unavailable, map->n_partitions, copies,
                 holders < copies ? ", and changes wait; add a metaserver"
                                  : "; they catch up by themselves once enough metaservers are up");
    if (health->moving_partitions && !health->short_partitions)
        add_line(health->notes, "%u partitions are moving", health->moving_partitions);
    if (copies == 1)
        add_line(health->notes, "names and attributes have one copy only");
    else if (holders < map->meta_copies)
        add_line(health->notes, "there are only %u metaservers for %u copies", holders,
                 map->meta_copies);
}

/* ---- Metaservers ---- */

static const char *why_absent(const struct health *health, const char *address)
{
    const struct inquiry *inquiry =
        inquiries_find(health->survey.inquiries, address, &method_describe_member);
    const Pb__Description *description = inquiry->reply.body;
    if (!description)
        return inquiry->why_not;
    return *description->why ? description->why : "a server with another id answers there";
}

static void check_majority(struct health *health)
{
    size_t voters = survey_count_voters(&health->survey, false);
    size_t answering = survey_count_voters(&health->survey, true);
    if (2 * answering > voters) {
        if (!survey_leader(&health->survey))
            add_line(health->problems, "the voters have no leader at the moment; if that lasts, "
                                       "check the network between them");
        if (voters < 3)
            add_line(health->notes, "with fewer than three voters, losing one stops all failover");
        return;
    }
    g_autoptr(GString) missing = g_string_new("");
    for (size_t i = 0; i < health->map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = health->map->pb->metaservers[i];
        if (server->voter && !survey_member(&health->survey, server->id))
            g_string_append_printf(missing, "%s%s", missing->len ? ", " : "", server->name);
    }
    add_line(
        health->problems,
        "no majority: %zu of %zu voters answer, and %zu are needed, so calls wait. Missing: %s. "
        "Start them with their data; if that is gone for good, see `rfs rebuild --help`",
        answering, voters, voters / 2 + 1, missing->str);
}

static void check_serving(struct health *health, const Pb__Metaserver *server, uint32_t primaries)
{
    const struct inquiry *inquiry =
        inquiries_find(health->inquiries, server->address, &method_replication_status);
    const Pb__ReplicationStatus *status = inquiry ? inquiry->reply.body : NULL;
    if (inquiry && !status)
        add_line(health->problems, "%s gave no figures: %s; see its log", server->name,
                 inquiry->why_not);
    if (!status)
        return;
    if (status->serving < MAX(status->primaries, primaries))
        add_passing(health,
                    "%s takes changes in only %u of its %u partitions; if that lasts, see its log",
                    server->name, status->serving, MAX(status->primaries, primaries));
    if (status->short_of_space)
        add_line(health->problems,
                 "%s is short of disk space, and only deletes; make room on its disk",
                 server->name);
}

static void check_metaserver(struct health *health, const Pb__Metaserver *server,
                             const struct share *share)
{
    const Pb__Description *member = survey_member(&health->survey, server->id);
    if (!member)
        add_line(health->problems, "%s at %s is %s: %s; start it, or `rfs node remove %s`",
                 server->name, server->address, server->up ? "not answering" : "down",
                 why_absent(health, server->address), server->name);
    else if (*member->self->trouble)
        add_line(health->problems, "%s has disk trouble: %s; mend or replace the disk",
                 server->name, member->self->trouble);
    else if (member->self->incarnation != server->incarnation)
        add_line(health->problems, "%s has started, but takes no part yet%s%s", server->name,
                 *member->why ? ": " : "", member->why);
    else if (!server->up)
        add_line(health->problems,
                 "%s runs, but the leader does not hear from it; check the network between them",
                 server->name);
    else
        check_serving(health, server, share->primaries);
}

/* Those that answer, or are configured, at an address where the map has no such server. */
static void check_outsiders(struct health *health)
{
    for (guint i = 0; i < health->survey.inquiries->len; i++) {
        const struct inquiry *inquiry = &g_array_index(health->survey.inquiries, struct inquiry, i);
        const Pb__Description *outsider = inquiry->reply.body;
        if (!health->map && !outsider)
            add_line(health->problems,
                     "the metaserver at %s does not answer: %s; start it, or check its address and "
                     "the keys",
                     inquiry->address, inquiry->why_not);
        if (!outsider || !outsider->self ||
            (health->map && map_metaserver(health->map, outsider->self->id)))
            continue;
        bool retired = outsider->standing == PB__STANDING__STANDING_RETIRED;
        add_line(retired ? health->notes : health->problems, "%s at %s runs, but is no member%s%s",
                 outsider->self->name, inquiry->address, *outsider->why ? ": " : " yet",
                 outsider->why);
    }
}

/* ---- Chunkservers ---- */

static void check_chunkserver(struct health *health, const Pb__Chunkserver *server)
{
    const struct inquiry *inquiry =
        inquiries_find(health->inquiries, server->address, &method_counters);
    if (!server->up)
        add_line(health->problems, "%s at %s is down%s%s; start it, or `rfs node remove %s`",
                 server->name, server->address, *server->trouble ? ": " : "", server->trouble,
                 server->name);
    else if (!inquiry->reply.answered)
        add_line(health->problems, "%s at %s is not answering: %s; start it, or check the network",
                 server->name, server->address, inquiry->why_not);
    else if (*server->trouble)
        add_line(health->problems, "%s has disk trouble: %s; mend or replace the disk",
                 server->name, server->trouble);
    else if (!health_chunkserver(health, server->id))
        add_passing(health, "%s has not reported to its cell yet; if that lasts, see its log",
                    server->name);
}

static struct data_totals add_up_data(const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    struct data_totals totals = {.complete = true};
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        const Pb__DataHealth *data = health_reply(health, server->address, &method_data_health);
        if (!health->shares[i].primaries)
            continue;
        if (!data || server->replaced) {
            totals.complete = false;
            continue;
        }
        totals.complete &= !data->surveying && data->map_version >= map->version;
        totals.short_slices += data->short_slices;
        totals.lost_slices += data->lost_slices;
        totals.draining_slices += data->draining_slices;
    }
    return totals;
}

static void check_data(struct health *health)
{
    struct data_totals data = health->data = add_up_data(health);
    if (data.lost_slices)
        add_line(health->problems,
                 "%" PRIu64 " slices of file data have no copy; `rfs fsck` names the files",
                 data.lost_slices);
    if (data.short_slices > data.lost_slices)
        add_line(health->problems,
                 "%" PRIu64 " slices of file data are short of copies; they are repaired as far as "
                 "there are chunkservers with room",
                 data.short_slices - data.lost_slices);
    if (!data.complete && !health->problems->len)
        add_passing(health, "the copies of file data are still being counted; `rfs status "
                            "--wait 60` waits for that");
    if (data.draining_slices)
        add_line(health->notes, "%" PRIu64 " slices are still on chunkservers that are draining",
                 data.draining_slices);
}

/* ---- The look ---- */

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

static void check_configured(struct health *health, const GPtrArray *daemons)
{
    for (guint i = 0; i < daemons->len; i++) {
        const struct node_config *node = &((const struct conf_daemon *)daemons->pdata[i])->node;
        const struct inquiry *inquiry =
            inquiries_find(health->survey.inquiries, node->address, &method_describe_member);
        bool speaks_for_itself = inquiry && inquiry->reply.body;
        if (!speaks_for_itself && !is_in_map(health->map->pb, node) &&
            !map_name_was_removed(health->map, node->name))
            add_line(health->problems,
                     "%s at %s has never joined; start it, or take it out of the configuration",
                     node->name, node->address);
    }
}

static int ask_further(const struct admin *admin, struct health *health)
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
    if (cell_source)
        inquiries_add(health->inquiries, cell_source, &method_cell_status, NULL);
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            inquiries_add(health->inquiries, map->chunkservers[i]->address, &method_counters, NULL);

    int error = inquiries_make(admin, health->inquiries, ANSWER_TIMEOUT_NS);
    health->cells = cell_source ? health_reply(health, cell_source, &method_cell_status) : NULL;
    return error;
}

static void judge(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    health->shares = g_new0(struct share, map->n_metaservers);
    health->moving_partitions = shares_count(health->map, health->shares);
    check_majority(health);
    for (size_t i = 0; i < map->n_metaservers; i++)
        check_metaserver(health, map->metaservers[i], &health->shares[i]);
    check_partitions(health);
    for (size_t i = 0; i < map->n_chunkservers; i++)
        check_chunkserver(health, map->chunkservers[i]);
    if (admin->daemons)
        check_configured(health, admin->daemons);
    check_data(health);
    const Pb__CellSpace *space = health->cells ? health->cells->space : NULL;
    if (space && space->free_bytes < space->total_bytes / 100 * (100 - NEARLY_FULL_PERCENT))
        add_line(health->notes,
                 "the room for file data is over %d%% used; delete files, or add a chunkserver",
                 NEARLY_FULL_PERCENT);
    if (!map->n_chunkservers)
        add_line(health->notes, "there is no chunkserver, so only inline files can be stored");
    if (admin->config->copies == 1)
        add_line(health->notes, "file data has one copy only, unless a file asks for more");
}

static int look(const struct admin *admin, struct health *health)
{
    *health = (struct health){
        .inquiries = inquiries_create(),
        .problems = g_ptr_array_new_with_free_func(g_free),
        .notes = g_ptr_array_new_with_free_func(g_free),
    };
    int error = survey_take(admin, ANSWER_TIMEOUT_NS, &health->survey);
    health->map = health->survey.map;
    if (!error && health->map)
        error = ask_further(admin, health);
    if (error)
        return error;

    if (health->map)
        judge(admin, health);
    else
        add_line(health->problems, "no metaserver gave the cluster map");
    check_outsiders(health);
    return 0;
}

/* What may be only a handover is looked at again, until the map has been still for a while. */
struct patience {
    uint64_t map_version, until_ns, limit_ns;
};

static bool may_pass(struct patience *patience, const struct health *health, uint64_t now_ns)
{
    if (health->passing < health->problems->len)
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
        if (waiting)
            waiting(context, health->problems->pdata[0]);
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
    g_clear_pointer(&health->notes, g_ptr_array_unref);
    g_free(health->shares);
    *health = (struct health){0};
}
