/* rfs key: adds, lists and revokes named client keys while the cluster runs. */
#include "base/log.h"
#include "cli/cli.h"
#include "client/admin/survey.h"
#include "client/io/control.h"
#include "client/session/session.h"
#include "format/limits.h"
#include "format/named_key.h"
#include "format/trees.h"
#include "host/files.h"

struct order {
    const char *name;
    char *subtree, *output;
    gboolean read_only, squash_root, json;
};

static const Pb__NamedKey *find_key(const struct cli_cluster *cluster, const char *name)
{
    const Pb__Map *map = router_map(cluster->router)->pb;
    for (size_t i = 0; i < map->n_keys; i++)
        if (g_str_equal(map->keys[i]->name, name))
            return map->keys[i];
    return NULL;
}

static char *usual_file(const struct cli_cluster *cluster, const char *name)
{
    g_autofree char *folder = setup_keys_folder(cluster->setup->path, cluster->setup->conf);
    return g_strdup_printf("%s/%s.key", folder, name);
}

/* ---- A change of keys holds at a server only once that has the new map ---- */

#define ASK_TIMEOUT_NS SECONDS(1)
#define PATIENCE_NS SECONDS(5)
#define RETRY_NS MILLISECONDS(50)

/* The first map may come from a metaserver that is behind. Returns 0, or says why not. */
static int spread_catch_up(struct cli_cluster *cluster)
{
    struct survey survey;
    int error = survey_take(&cluster->admin, ASK_TIMEOUT_NS, &survey);
    survey_clear(&survey);
    if (error)
        cli_fail("cannot ask the metaservers: %s", error_text(error));
    return error;
}

/* Takes those that have the version out of `addresses`. */
static int ask(struct cli_cluster *cluster, GPtrArray *addresses, uint64_t version)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    for (guint i = 0; i < addresses->len; i++)
        inquiries_add(inquiries, addresses->pdata[i], &method_describe_member, NULL);
    int error = inquiries_make(&cluster->admin, inquiries, ASK_TIMEOUT_NS);
    for (guint i = addresses->len; i-- > 0;) {
        const Pb__Description *description =
            inquiries_find(inquiries, addresses->pdata[i], &method_describe_member)->reply.body;
        if (description && description->map_version >= version)
            g_ptr_array_remove_index(addresses, i);
    }
    return error;
}

/* A restore learns from the chunkservers' disks which keys have been revoked. */
static void await_rosters(struct cli_cluster *cluster, const Pb__Map *map)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            inquiries_add(inquiries, map->chunkservers[i]->address, &method_rosters, NULL);
    inquiries_make(&cluster->admin, inquiries, PATIENCE_NS);
}

/* Waits a few seconds for each server that is up to have the router's map, and names the rest. */
static void spread_await(struct cli_cluster *cluster)
{
    g_autoptr(cluster_map) map = map_ref(router_map(cluster->router));
    g_autoptr(GPtrArray) behind = g_ptr_array_new(), down = g_ptr_array_new();
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        g_ptr_array_add(map->pb->metaservers[i]->up ? behind : down,
                        map->pb->metaservers[i]->address);
    for (size_t i = 0; i < map->pb->n_chunkservers; i++)
        g_ptr_array_add(map->pb->chunkservers[i]->up ? behind : down,
                        map->pb->chunkservers[i]->address);

    uint64_t deadline_ns = env_after(cluster->env, PATIENCE_NS);
    while (ask(cluster, behind, map->pb->version) == 0 && behind->len &&
           env_now(cluster->env) < deadline_ns && fiber_sleep(cluster->env, RETRY_NS) == 0)
        ;
    await_rosters(cluster, map->pb);
    g_ptr_array_extend(behind, down, NULL, NULL);
    for (guint i = 0; i < behind->len; i++)
        cli_fail("the server at %s has not heard of this yet, and will when it is back in touch",
                 (char *)behind->pdata[i]);
}

/* ---- Showing ---- */

static cJSON *json_of(const Pb__NamedKey *key)
{
    g_autofree char *path =
        key->path.len ? g_strndup((const char *)key->path.data, key->path.len) : NULL;
    cJSON *row = cJSON_CreateObject();
    json_add_text(row, "name", key->name);
    json_add_id(row, "id", key->id);
    json_add_text(row, "subtree", path ?: "/");
    cJSON_AddBoolToObject(row, "read_only", key->read_only);
    cJSON_AddBoolToObject(row, "squash_root", key->squash_root);
    cJSON_AddNumberToObject(row, "added", (double)key->added_sec);
    return row;
}

static void print_row(const Pb__NamedKey *key, int name_width)
{
    g_autoptr(GDateTime) added = g_date_time_new_from_unix_utc(key->added_sec);
    g_autofree char *day = added ? g_date_time_format(added, "%F") : NULL;
    g_autofree char *path = text_escape(span_of_field(key->path));
    printf("%-*s  %-10s  %-10s  %-8s  %s\n", name_width, key->name, day ?: "?",
           key->read_only ? "read-only" : "read-write", key->squash_root ? "squashed" : "trusted",
           *path ? path : "/");
}

static gint by_name(gconstpointer left, gconstpointer right)
{
    return strcmp((*(Pb__NamedKey *const *)left)->name, (*(Pb__NamedKey *const *)right)->name);
}

static int list(struct cli_cluster *cluster, void *context)
{
    const struct order *order = context;
    if (spread_catch_up(cluster) != 0)
        return EXIT_FAILURE;
    const Pb__Map *map = router_map(cluster->router)->pb;
    g_autoptr(GPtrArray) keys = g_ptr_array_new();
    int name_width = sizeof "NAME" - 1;
    for (size_t i = 0; i < map->n_keys; i++) {
        g_ptr_array_add(keys, map->keys[i]);
        name_width = MAX(name_width, (int)strlen(map->keys[i]->name));
    }
    g_ptr_array_sort(keys, by_name);

    if (order->json) {
        g_autoptr(cJSON) root = cJSON_CreateObject();
        cJSON *rows = cJSON_AddArrayToObject(root, "keys");
        for (guint i = 0; i < keys->len; i++)
            cJSON_AddItemToArray(rows, json_of(keys->pdata[i]));
        json_print(root);
    } else if (!keys->len) {
        puts("There are no named keys.");
    } else {
        printf("%-*s  ADDED       ACCESS      ROOT      SUBTREE\n", name_width, "NAME");
        for (guint i = 0; i < keys->len; i++)
            print_row(keys->pdata[i], name_width);
    }
    return EXIT_SUCCESS;
}

/* ---- The directory that a key is limited to ---- */

static int find_directory(struct cli_cluster *cluster, struct client *client, const char *given,
                          uint64_t *ino)
{
    struct client_entry entry = {0};
    int error = 0;
    if (control_cluster_of(-1, given) != cluster->config->cluster_id)
        error = client_resolve(client, &(struct client_credentials){0}, span_of_text(given), true,
                               &entry);
    else if (stat(given, &entry.attr.stat) != 0)
        error = -errno;
    *ino = entry.attr.stat.st_ino;
    return error || S_ISDIR(entry.attr.stat.st_mode) ? error : -ENOTDIR;
}

static int find_path(struct client *client, uint64_t ino, GString *path)
{
    g_auto(inode_view) view = {0};
    while (ino != ROOT_INO) {
        int error = session_inode(client, ino, false, &view);
        if (error)
            return error;
        g_string_prepend_len(path, (const char *)view.inode->name.data,
                             (gssize)view.inode->name.len);
        g_string_prepend_c(path, '/');
        if (path->len > WALK_BYTES_MAX)
            return -ENAMETOOLONG;
        ino = view.inode->parent;
    }
    return 0;
}

/* Finds the directory, on a mount of this cluster or else from the cluster's root, and makes it a
 * tree. *tree is 0 for the root, and *path, which the caller frees, starts there. */
static int subtree_prepare(struct cli_cluster *cluster, const char *given, uint64_t *tree,
                           char **path)
{
    struct client *client = cli_client(cluster);
    g_autoptr(GString) found = g_string_new(NULL);
    uint64_t ino;
    int error = find_directory(cluster, client, given, &ino) ?: find_path(client, ino, found);
    if (!error && ino != ROOT_INO)
        error = client_tree_create(client, ino);
    if (error)
        return cli_fail("cannot limit a key to %s: %s", printable(given), error_text(error));
    *tree = ino == ROOT_INO ? 0 : ino;
    *path = g_strdup(found->str);
    return EXIT_SUCCESS;
}

/* ---- Adding ---- */

static uint64_t draw_id(struct cli_cluster *cluster)
{
    const Pb__Map *map = router_map(cluster->router)->pb;
    for (;;) {
        uint64_t id = env_random(cluster->env);
        bool usable = key_id_is_valid(id);
        for (size_t i = 0; i < map->n_keys; i++)
            usable = usable && key_tag(map->keys[i]->id) != key_tag(id);
        if (usable)
            return id;
    }
}

static char *line_of(const struct cli_cluster *cluster, const Pb__NamedKey *key)
{
    struct keys named;
    struct key_terms terms = {key->id, key->tree, key->read_only, key->squash_root};
    keys_make_named(&cluster->setup->keys, terms, &named);
    return keys_format(&named, ROLE_NAMED);
}

static void report_added(const Pb__NamedKey *key, const char *file, bool json)
{
    if (json) {
        g_autoptr(cJSON) root = json_of(key);
        json_add_text(root, "file", file);
        json_print(root);
    } else {
        printf("The key %s is in %s\n"
               "Give it to a machine as its client.key, or mount with -o key=FILE.\n",
               key->name, file);
    }
}

/* The file comes first: a key that nobody holds would only be in the way of the next try. */
static int add(struct cli_cluster *cluster, void *context)
{
    const struct order *order = context;
    if (spread_catch_up(cluster) != 0)
        return EXIT_FAILURE;
    if (find_key(cluster, order->name))
        return cli_fail("there is a key named %s already", order->name);
    bool to_stdout = g_strcmp0(order->output, "-") == 0;
    g_autofree char *file = order->output ? g_canonicalize_filename(order->output, NULL)
                                          : usual_file(cluster, order->name);
    if (!to_stdout && access(file, F_OK) == 0)
        return cli_fail("%s exists already, and is not replaced", file);

    Pb__NamedKey key = PB__NAMED_KEY__INIT;
    g_autofree char *path = NULL, *why = NULL;
    if (order->subtree && subtree_prepare(cluster, order->subtree, &key.tree, &path) != 0)
        return EXIT_FAILURE;
    key.id = draw_id(cluster);
    key.name = (char *)order->name;
    key.path = field_of_span(span_of_text(path ?: ""));
    key.read_only = order->read_only;
    key.squash_root = order->squash_root;
    key.added_sec = env_wall(cluster->env) / (int64_t)SECONDS(1);
    g_autofree char *line = line_of(cluster, &key);
    if (!to_stdout && !files_replace(file, line, 0600, &why))
        return cli_fail("%s", why);

    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_ADD_KEY;
    command.add_key = &key;
    if (cli_change_map(cluster, &command) != EXIT_SUCCESS) {
        if (!to_stdout)
            unlink(file);
        return EXIT_FAILURE;
    }
    spread_await(cluster);
    if (to_stdout)
        (void)fputs(line, stdout);
    else
        report_added(&key, file, order->json);
    return EXIT_SUCCESS;
}

/* ---- Revoking ---- */

static void remove_file(const struct cli_cluster *cluster, const char *name, uint64_t id)
{
    g_autofree char *file = usual_file(cluster, name), *why = NULL;
    struct keys keys;
    if (keys_load_file(file, ROLE_CLIENT, &keys, &why) && keys.terms.id == id)
        unlink(file);
}

static int revoke_key(struct cli_cluster *cluster, void *context)
{
    const struct order *order = context;
    if (spread_catch_up(cluster) != 0)
        return EXIT_FAILURE;
    const Pb__NamedKey *key = find_key(cluster, order->name);
    if (!key)
        return cli_fail("there is no key named %s; `rfs key list` shows them", order->name);

    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_REVOKE_KEY;
    command.revoke_key = key->id;
    if (cli_change_map(cluster, &command) != EXIT_SUCCESS)
        return EXIT_FAILURE;
    remove_file(cluster, order->name, command.revoke_key);
    spread_await(cluster);
    if (order->json) {
        g_autoptr(cJSON) root = cJSON_CreateObject();
        json_add_text(root, "revoked", order->name);
        json_print(root);
    } else {
        printf("The key %s is revoked.\n", order->name);
    }
    return EXIT_SUCCESS;
}

/* ---- The command ---- */

static int run(const struct command *command, int argc, char **argv)
{
    struct order order = {0};
    const GOptionEntry entries[] = {
        {"subtree", 0, 0, G_OPTION_ARG_FILENAME, &order.subtree,
         "Limit it to this directory: one on a mount, or a path from the cluster's root", "PATH"},
        {"read-only", 0, 0, G_OPTION_ARG_NONE, &order.read_only, "Limit it to reading", NULL},
        {"squash-root", 0, 0, G_OPTION_ARG_NONE, &order.squash_root, "Treat its root as nobody",
         NULL},
        {"root-squash", 0, G_OPTION_FLAG_HIDDEN, G_OPTION_ARG_NONE, &order.squash_root, NULL, NULL},
        {"output", 'o', 0, G_OPTION_ARG_FILENAME, &order.output,
         "Write the key here, or with - print it (default: NAME.key beside admin.key)", "FILE"},
        JSON_OPTION(&order.json),
        {NULL},
    };
    const char *conf = cli_parse(command, entries, &argc, &argv);
    const char *verb = argc > 1 ? argv[1] : "";
    bool adds = g_str_equal(verb, "add");
    if (!adds && (order.subtree || order.output || order.read_only || order.squash_root))
        return cli_misuse(command, "only `add` takes limits and --output");
    if (g_str_equal(verb, "list") && argc == 2)
        return cli_run_with_map(conf, SECONDS(10), list, &order);
    if ((!adds && !g_str_equal(verb, "revoke")) || argc != 3)
        return cli_misuse(command, "say `add NAME`, `list` or `revoke NAME`");
    order.name = argv[2];
    if (!key_name_is_valid(order.name))
        return cli_misuse(command,
                          "a key's name is up to %d letters, digits, dots, dashes and underscores, "
                          "starts with a letter or digit, and is not client, admin or server",
                          KEY_NAME_BYTES_MAX);
    return cli_run_with_map(conf, SECONDS(10), adds ? add : revoke_key, &order);
}

COMMAND(key, .group = GROUP_KEYS, .takes_conf = true,
        .arguments = "add NAME [-c CONF] [--subtree PATH] [--read-only] [--squash-root] [-o FILE]\n"
                     "list [-c CONF] [--json]\n"
                     "revoke NAME [-c CONF]",
        .summary = "Add, list and revoke client keys, with limits that the servers enforce",
        .details =
            "A mount with a --subtree key sees that directory as its root. The directory is\n"
            "made a tree first, as by `rfs tree create`. Revoking a key ends its connections.",
        .example = "rfs key add web --subtree /sites --read-only", .run = run);
