/* rfs key: adds, lists and revokes named client keys while the cluster runs. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/cli.h"
#include "cli/keys/key.h"
#include "format/named_key.h"
#include "host/files.h"
#include "cli/output/json.h"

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

/* ---- Showing ---- */

static cJSON *json_of(const Pb__NamedKey *key)
{
    g_autofree char *path = key->path.len ? g_strndup((const char *)key->path.data, key->path.len) : NULL;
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

static int dispatch(const struct command *command, const char *conf, struct order *order, int argc,
                    char **argv)
{
    const char *verb = argc > 1 ? argv[1] : "";
    bool adds = g_str_equal(verb, "add");
    if (!adds && (order->subtree || order->output || order->read_only || order->squash_root))
        return cli_misuse(command, "only `add` takes limits and --output");
    if (g_str_equal(verb, "list") && argc == 2)
        return cli_run_with_map(conf, SECONDS(10), list, order);
    if ((!adds && !g_str_equal(verb, "revoke")) || argc != 3)
        return cli_misuse(command, "say `add NAME`, `list` or `revoke NAME`");
    order->name = argv[2];
    if (!key_name_is_valid(order->name))
        return cli_misuse(command,
                          "a key's name is up to %d letters, digits, dots, dashes and underscores, "
                          "starts with a letter or digit, and is not client, admin or server",
                          KEY_NAME_BYTES_MAX);
    return cli_run_with_map(conf, SECONDS(10), adds ? add : revoke_key, order);
}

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
    g_autofree char *conf = NULL;
    cli_parse(command, entries, &argc, &argv, &conf);
    int status = dispatch(command, conf, &order, argc, argv);
    g_free(order.subtree);
    g_free(order.output);
    return status;
}

COMMAND(key, .group = GROUP_KEYS,
        .arguments = "add NAME [-c CONF] [--subtree PATH] [--read-only] [--squash-root] [-o FILE]\n"
                     "list [-c CONF] [--json]\n"
                     "revoke NAME [-c CONF]",
        .summary = "Add, list and revoke client keys, with limits that the servers enforce",
        .details =
            "A mount with a --subtree key sees that directory as its root. The directory is\n"
            "made a tree first, as by `rfs tree create`. Revoking a key ends its connections.",
        .example = "rfs key add web --subtree /sites --read-only", .run = run);
