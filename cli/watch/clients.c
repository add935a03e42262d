#include "cli/cli.h"
#include "client/admin/survey.h"
#include "format/session.h"

#define ANSWER_TIMEOUT_NS SECONDS(5)

struct options {
    gboolean as_json;
    uint64_t evicted; /* or 0, to list */
};

/* ---- Asking every metaserver ---- */

/* Gives a struct inquiry for each server that is up, and warns of those that gave no answer. */
static GArray *ask_all(struct cli_cluster *cluster, const struct map *map,
                       const struct rpc_method *method, const void *body)
{
    GArray *answers = inquiries_create();
    Pb__Metaserver **servers = map->pb->metaservers;
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        if (servers[i]->up && !servers[i]->witness)
            inquiries_add(answers, servers[i]->address, method, body);
    inquiries_make(&cluster->admin, answers, ANSWER_TIMEOUT_NS);
    for (size_t i = 0; i < map->pb->n_metaservers; i++) {
        const struct inquiry *answer = inquiries_find(answers, servers[i]->address, method);
        if (answer && servers[i]->up && answer->result && answer->result != -ENOENT)
            cli_fail("%s: %s", printable(servers[i]->name), error_text(answer->result));
    }
    return answers;
}

static size_t count_results(const GArray *answers, int result)
{
    size_t count = 0;
    for (guint i = 0; i < answers->len; i++)
        count += g_array_index(answers, struct inquiry, i).result == result;
    return count;
}

/* ---- Listing ---- */

struct held_lock {
    uint64_t ino;
    const Pb__LockSet *set;
    const Pb__LockRange *range;
};

/* One client, over all servers. */
struct row {
    uint64_t client, silent_ns, leases;
    const char *host;
    GArray *locks;
};

static void row_clear(void *pointer)
{
    g_array_unref(((struct row *)pointer)->locks);
}

static struct row *row_of(GArray *rows, uint64_t client)
{
    guint i = 0;
    while (i < rows->len && g_array_index(rows, struct row, i).client < client)
        i++;
    if (i == rows->len || g_array_index(rows, struct row, i).client != client) {
        struct row row = {client, NEVER, .host = "",
                          .locks = g_array_new(FALSE, FALSE, sizeof(struct held_lock))};
        g_array_insert_val(rows, i, row);
    }
    return &g_array_index(rows, struct row, i);
}

static void add_locks(GArray *rows, const Pb__InodeLocks *locked)
{
    for (size_t i = 0; locked->table && i < locked->table->n_sets; i++) {
        const Pb__LockSet *set = locked->table->sets[i];
        for (size_t j = 0; j < set->n_ranges; j++) {
            struct held_lock lock = {locked->ino, set, set->ranges[j]};
            g_array_append_val(row_of(rows, set->client)->locks, lock);
        }
    }
}

static void add_answer(GArray *rows, const Pb__ClientList *list)
{
    for (size_t i = 0; i < list->n_clients; i++) {
        const Pb__ClientInfo *info = list->clients[i];
        struct row *row = row_of(rows, info->client);
        row->silent_ns = MIN(row->silent_ns, info->silent_ns);
        row->leases += info->leases;
        if (*info->host)
            row->host = printable(info->host);
    }
    for (size_t i = 0; i < list->n_locks; i++)
        add_locks(rows, list->locks[i]);
}

static cJSON *lock_json(const struct held_lock *lock)
{
    cJSON *object = cJSON_CreateObject();
    json_add_count(object, "inode", lock->ino);
    cJSON_AddStringToObject(object, "kind", lock->set->is_flock ? "flock" : "range");
    cJSON_AddBoolToObject(object, "exclusive", lock->range->exclusive);
    json_add_count(object, "start", lock->range->start);
    json_add_count(object, "end", lock->range->end);
    json_add_count(object, "pid", lock->set->pid);
    return object;
}

static void print_json(const GArray *rows)
{
    g_autoptr(cJSON) clients = cJSON_CreateArray();
    for (guint i = 0; i < rows->len; i++) {
        const struct row *row = &g_array_index(rows, struct row, i);
        cJSON *object = json_append_object(clients);
        json_add_id(object, "id", row->client);
        cJSON_AddStringToObject(object, "host", row->host);
        json_add_count(object, "silent_seconds", row->silent_ns / SECONDS(1));
        json_add_count(object, "leases", row->leases);
        cJSON *locks = cJSON_AddArrayToObject(object, "locks");
        for (guint j = 0; j < row->locks->len; j++)
            cJSON_AddItemToArray(locks, lock_json(&g_array_index(row->locks, struct held_lock, j)));
    }
    json_print(clients);
}

static void print_lock(const struct held_lock *lock)
{
    printf("    inode %" PRIu64 ": %s ", lock->ino,
           lock->range->exclusive ? "exclusive" : "shared");
    if (lock->set->is_flock)
        printf("flock");
    else if (lock->range->end == INT64_MAX)
        printf("bytes %" PRIu64 " to the end", lock->range->start);
    else
        printf("bytes %" PRIu64 " to %" PRIu64, lock->range->start, lock->range->end);
    printf(", pid %u\n", lock->set->pid);
}

static void print_text(const GArray *rows)
{
    printf("%-16s  %-24s %7s %9s %6s\n", "CLIENT", "HOST", "SILENT", "LEASES", "LOCKS");
    for (guint i = 0; i < rows->len; i++) {
        const struct row *row = &g_array_index(rows, struct row, i);
        printf("%016" PRIx64 "  %-24s %5" PRIu64 " s %9" PRIu64 " %6u\n", row->client,
               *row->host ? row->host : "?", row->silent_ns / SECONDS(1), row->leases,
               row->locks->len);
        for (guint j = 0; j < row->locks->len; j++)
            print_lock(&g_array_index(row->locks, struct held_lock, j));
    }
}

static int list(struct cli_cluster *cluster, const struct map *map, bool as_json)
{
    g_autoptr(GArray) answers = ask_all(cluster, map, &method_list_clients, NULL);
    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct row));
    g_array_set_clear_func(rows, row_clear);
    bool cut_short = false;
    for (guint i = 0; i < answers->len; i++) {
        const Pb__ClientList *reply = g_array_index(answers, struct inquiry, i).reply.body;
        if (reply)
            add_answer(rows, reply);
        cut_short = cut_short || (reply && reply->locks_cut_short);
    }
    (as_json ? print_json : print_text)(rows);
    if (cut_short || !answers->len || count_results(answers, 0) < answers->len)
        return cli_fail("the list is not complete");
    return EXIT_SUCCESS;
}

/* ---- Evicting ---- */

/* All servers are told one life, or a slow one would evict the client again in its next. */
static uint64_t life_of(struct cli_cluster *cluster, const struct map *map, uint64_t client)
{
    g_autoptr(GArray) answers = ask_all(cluster, map, &method_list_clients, NULL);
    uint64_t life = 0;
    for (guint i = 0; i < answers->len; i++) {
        const Pb__ClientList *list = g_array_index(answers, struct inquiry, i).reply.body;
        for (size_t j = 0; list && j < list->n_clients; j++)
            if (list->clients[j]->client == client)
                life = MAX(life, list->clients[j]->life);
    }
    return life;
}

static int evict(struct cli_cluster *cluster, const struct map *map, uint64_t client)
{
    Pb__ClientId body = PB__CLIENT_ID__INIT;
    body.client = client;
    body.life = life_of(cluster, map, client);
    g_autoptr(GArray) answers = ask_all(cluster, map, &method_evict, &body);
    size_t evicted = count_results(answers, 0);
    if (!answers->len || evicted + count_results(answers, -ENOENT) < answers->len)
        return cli_fail("not every metaserver has heard of it; try again");
    if (!evicted)
        return cli_fail("there is no client %016" PRIx64 "; see rfs clients", client);
    printf("evicted %016" PRIx64 "\n", client);
    return EXIT_SUCCESS;
}

static int ask(struct cli_cluster *cluster, void *context)
{
    const struct options *options = context;
    g_autoptr(cluster_map) map = map_ref(router_map(cluster->router));
    return options->evicted ? evict(cluster, map, options->evicted)
                            : list(cluster, map, options->as_json);
}

static int run(const struct command *command, int argc, char **argv)
{
    struct options options = {0};
    const GOptionEntry entries[] = {JSON_OPTION(&options.as_json), {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    if (argc > 1 && (argc != 3 || strcmp(argv[1], "evict") != 0))
        return cli_misuse(command, "give nothing, or evict and a client's id");
    if (argc > 1 && !g_ascii_string_to_unsigned(argv[2], 16, 1, UINT64_MAX, &options.evicted, NULL))
        return cli_misuse(command, "a client's id is up to 16 hexadecimal digits");
    return cli_run_with_map(conf, SECONDS(10), ask, &options);
}

COMMAND(clients, .group = GROUP_WATCH, .takes_conf = true, .arguments = "[--json]\nevict ID",
        .summary = "List the mounts with their locks, or evict one",
        .details = "An evicted mount loses its locks at once, and the files that it has open fail. "
                   "It stays mounted, and can open them again.",
        .example = "rfs clients -c /srv/rfs/rfs.conf evict 3f9c0a51d2e47b01", .run = run);
