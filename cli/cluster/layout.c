/* Turns the arguments of `rfs up` into rfs.conf. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/cluster/local.h"
#include "host/files.h"

#define USUAL_COUNT 3
#define FEW_COPIES "# One on each chunkserver. `rfs up` raises this as it adds more.\ncopies = %d\n"
/* Below the ports that the kernel hands out, so that none is taken while a daemon is stopped. */
#define PORT_FIRST 10000
#define PORT_END 32768
#define PORT_TRIES 10000

struct group {
    const char *prefix;
    enum daemon_kind kind;
    bool witness;
    int wanted;
};

struct addition {
    const struct local *local;
    const struct conf *old; /* NULL for a new cluster */
    int racks;
    GHashTable *ports;  /* that are spoken for */
    GString *sections;  /* to add */
    GString *addresses; /* of the metaservers among them */
};

static uint16_t choose_port(struct addition *addition)
{
    for (int tries = 0; tries < PORT_TRIES; tries++) {
        uint16_t port = (uint16_t)g_random_int_range(PORT_FIRST, PORT_END);
        if (g_hash_table_add(addition->ports, GUINT_TO_POINTER(port)) && local_port_is_free(port))
            return port;
    }
    return 0;
}

/* The folder of a daemon whose section was taken out keeps its name from being used again. */
static bool name_is_taken(const struct addition *addition, const char *name)
{
    g_autofree char *folder = local_path(addition->local, name, "log");
    return addition->old && (conf_find_daemon(addition->old, name) || access(folder, F_OK) == 0);
}

static int count_members(const struct conf *conf, const struct group *group)
{
    int count = 0;
    for (guint i = 0; conf && i < conf->daemons->len; i++) {
        const struct conf_daemon *daemon = conf->daemons->pdata[i];
        count += daemon->kind == group->kind && daemon->node.witness == group->witness;
    }
    return count;
}

static bool grow_group(struct addition *addition, const struct group *group, char **why)
{
    bool is_meta = group->kind == DAEMON_METASERVER;
    for (int number = 1, count = count_members(addition->old, group); count < group->wanted;
         number++) {
        g_autofree char *name = g_strdup_printf("%s-%d", group->prefix, number);
        if (name_is_taken(addition, name))
            continue;
        uint16_t port = choose_port(addition);
        if (!port)
            return explain(why, "cannot find a free port on 127.0.0.1; is loopback up?");

        g_string_append_printf(addition->sections, "\n[%s %s]\naddress = 127.0.0.1:%u\n",
                               is_meta ? "metaserver" : "chunkserver", name, port);
        if (group->witness)
            g_string_append(addition->sections, "witness = yes\n");
        if (addition->racks > 0)
            g_string_append_printf(addition->sections, "rack = rack-%d\n",
                                   count % addition->racks + 1);
        if (is_meta)
            g_string_append_printf(addition->addresses, "%s127.0.0.1:%u",
                                   addition->addresses->len ? ", " : "", port);
        count++;
    }
    return true;
}

static void learn_from_old(struct addition *addition)
{
    g_autoptr(GHashTable) racks = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; addition->old && i < addition->old->daemons->len; i++) {
        const struct conf_daemon *daemon = addition->old->daemons->pdata[i];
        uint16_t port;
        if (conf_parse_address(daemon->listen ?: daemon->node.address, NULL, &port) == 0)
            g_hash_table_add(addition->ports, GUINT_TO_POINTER(port));
        if (*daemon->node.rack)
            g_hash_table_add(racks, daemon->node.rack);
    }
    if (addition->racks == AS_BEFORE)
        addition->racks = (int)g_hash_table_size(racks);
}

static char *new_cluster_section(const struct addition *addition, int chunkservers)
{
    GString *text = g_string_new(NULL);
    g_string_printf(text,
                    "# Made by `rfs up`. A daemon reads this file when it starts.\n\n"
                    "[cluster]\nid = %016" PRIx64 "\n"
                    "# The founders. A metaserver that is added later needs only its section.\n"
                    "metaservers = %s\n",
                    setup_new_cluster_id(), addition->addresses->str);
    if (chunkservers < USUAL_COUNT)
        g_string_append_printf(text, FEW_COPIES, chunkservers);
    return g_string_free(text, FALSE);
}

static int count_or(int count, int otherwise)
{
    return count == AS_BEFORE ? otherwise : count;
}

/* `old_text` is NULL for a new cluster. */
static char *add_daemons(const struct local *local, const char *old_text,
                         const struct layout *layout, char **why)
{
    int usual = old_text ? 0 : USUAL_COUNT;
    const struct group groups[] = {
        {"meta", DAEMON_METASERVER, false, count_or(layout->metaservers, usual)},
        {"witness", DAEMON_METASERVER, true, count_or(layout->witnesses, 0)},
        {"chunk", DAEMON_CHUNKSERVER, false, count_or(layout->chunkservers, usual)},
    };
    g_autoptr(GHashTable) ports = g_hash_table_new(NULL, NULL);
    g_autoptr(GString) sections = g_string_new(NULL);
    g_autoptr(GString) addresses = g_string_new(NULL);
    struct addition addition = {local, local->conf, layout->racks, ports, sections, addresses};
    learn_from_old(&addition);
    for (size_t i = 0; i < G_N_ELEMENTS(groups); i++)
        if (!grow_group(&addition, &groups[i], why))
            return NULL;
    if (old_text)
        return g_strconcat(old_text, sections->str, NULL);
    g_autofree char *head = new_cluster_section(&addition, groups[2].wanted);
    return g_strconcat(head, sections->str, NULL);
}

bool layout_change(const char *conf_path, char **text, const char *assignment, char **why)
{
    g_auto(GStrv) sides = g_strsplit(assignment, "=", 2);
    if (g_strv_length(sides) != 2)
        return explain(why, "--set takes KEY=VALUE or DAEMON.KEY=VALUE, and not \"%s\"",
                       assignment);
    struct conf_change change = {.key = g_strstrip(sides[0]), .value = sides[1]};
    char *dot = strrchr(sides[0], '.');
    if (dot) {
        *dot = '\0';
        change.daemon = sides[0];
        change.key = dot + 1;
    }
    g_autofree char *cause = NULL;
    char *edited = conf_edit(span_of_text(*text), conf_path, &change, &cause);
    if (!edited)
        return explain(why, "--set %s: %s", assignment, cause);
    g_free(*text);
    *text = edited;
    return true;
}

static bool sets_copies(const struct layout *layout)
{
    for (char **assignment = layout->changes; assignment && *assignment; assignment++)
        if (g_regex_match_simple("^\\s*copies\\s*=", *assignment, 0, 0))
            return true;
    return false;
}

/* Rewrites the lines of FEW_COPIES, if nobody has changed them. Returns whether that is a rise. */
static bool follow_chunkservers(char **text, int before, const struct layout *layout)
{
    g_autofree char *old = g_strdup_printf(FEW_COPIES, before);
    int count = MAX(before, layout->chunkservers);
    bool chosen = sets_copies(layout);
    g_autofree char *new = chosen                ? g_strdup_printf("copies = %d\n", before)
                           : count < USUAL_COUNT ? g_strdup_printf(FEW_COPIES, count)
                                                 : g_strdup("");
    GString *edited = g_string_new(*text);
    bool found = g_string_replace(edited, old, new, 1) > 0;
    g_free(*text);
    *text = g_string_free(edited, FALSE);
    return found && !chosen && count > before;
}

/* New keys and a new id would be strangers to the stores of a cluster that lost its rfs.conf. */
static bool check_unused(const struct local *local, char **why)
{
    g_autoptr(GPtrArray) used = local_list(local, "log");
    return !used->len || explain(why, "%s has the folder of %s, but no rfs.conf; put that back",
                                 local->folder, (char *)used->pdata[0]);
}

static bool check_fixed(const struct config *old, const struct config *new, char **why)
{
    if (old->cluster_id == new->cluster_id && old->partitions == new->partitions)
        return true;
    return explain(why, "id and partitions are fixed when a cluster is made");
}

static bool make_keys(const struct local *local, char **why)
{
    g_autofree char *folder = setup_keys_folder(local->conf_path, local->conf);
    g_autofree char *server_key = g_build_filename(folder, "server.key", NULL);
    return access(server_key, F_OK) == 0 || keys_generate(folder, why);
}

/* Sets local->conf and *text, unless there is no rfs.conf yet. */
static bool read_old(struct local *local, char **text, char **why)
{
    if (access(local->conf_path, F_OK) != 0)
        return check_unused(local, why);
    g_autoptr(GBytes) stored = setup_read_text(local->conf_path, why);
    local->conf = stored ? conf_parse(span_of_bytes(stored), local->conf_path, why) : NULL;
    if (local->conf)
        *text = conf_plain_text(span_of_bytes(stored));
    return local->conf;
}

bool layout_apply(struct local *local, const struct layout *layout, bool *more_copies, char **why)
{
    g_autofree char *old_text = NULL;
    if (!read_old(local, &old_text, why))
        return false;
    g_autofree char *text = add_daemons(local, old_text, layout, why);
    if (!text)
        return false;
    int before = old_text ? count_members(local->conf, &(struct group){.kind = DAEMON_CHUNKSERVER})
                          : layout->chunkservers;
    *more_copies = follow_chunkservers(&text, before, layout);
    for (char **assignment = layout->changes; assignment && *assignment; assignment++)
        if (!layout_change(local->conf_path, &text, *assignment, why))
            return false;
    if (g_strcmp0(text, old_text) == 0)
        return true;

    g_autoptr(conf_file) old = local->conf;
    local->conf = conf_parse(span_of_text(text), local->conf_path, why);
    return local->conf &&
           (old ? check_fixed(&old->config, &local->conf->config, why) : make_keys(local, why)) &&
           files_replace(local->conf_path, text, 0644, why);
}
