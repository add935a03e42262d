/* rfs init: the configuration and keys of a cluster of several machines. */
#include <grp.h>
#include <sys/stat.h>

#include "cli/cli.h"
#include "cli/cluster/local.h"
#include "host/files.h"

#define DAEMONS_GROUP "rfs"

struct request {
    char **hosts, **metaservers, **witnesses, **chunkservers, **changes;
    const char *conf, *data, *disks;
};

/* ---- The text ---- */

struct kind {
    const char *heading, *prefix;
    uint16_t port;
    const char *extra;    /* lines for each section */
    GPtrArray *addresses; /* of text */
};

/* Each of `lists` names hosts, with commas or spaces between. */
static bool add_hosts(struct kind *kind, char **lists, char **why)
{
    for (; lists && *lists; lists++) {
        g_auto(GStrv) hosts = g_strsplit_set(*lists, ", \t\r\n", -1);
        for (char **host = hosts; *host; host++) {
            g_autofree char *address = conf_complete_address(*host, kind->port);
            if (!**host)
                continue;
            if (!address || conf_host_kind(address) == HOST_WILDCARD)
                return explain(why, "\"%s\" is no host name or address", *host);
            if (g_ptr_array_find_with_equal_func(kind->addresses, address, g_str_equal, NULL))
                return explain(why, "%s is named twice", *host);
            g_ptr_array_add(kind->addresses, g_steal_pointer(&address));
        }
    }
    return true;
}

/* Each daemon's folder bears its name, so that one machine can run several. */
static void add_sections(GString *text, const struct kind *kind, const char *data)
{
    for (guint i = 0; i < kind->addresses->len; i++) {
        g_autofree char *name = g_strdup_printf("%s-%u", kind->prefix, i + 1);
        g_autofree char *folder = g_canonicalize_filename(name, data);
        g_string_append_printf(text, "\n[%s %s]\naddress = %s\ndata = \"%s\"\n%s", kind->heading,
                               name, (char *)kind->addresses->pdata[i], folder, kind->extra);
    }
}

static void add_cluster(GString *text, GPtrArray *metaservers, GPtrArray *witnesses, guint chunks)
{
    g_string_append_printf(
        text,
        "# Made by `rfs init`. Every machine has the same file: see rfs.conf(5).\n\n"
        "[cluster]\nid = %016" PRIx64 "\nmetaservers = ",
        setup_new_cluster_id());
    for (guint i = 0; i < metaservers->len; i++)
        g_string_append_printf(text, i ? ", %s" : "%s", (char *)metaservers->pdata[i]);
    for (guint i = 0; i < witnesses->len; i++)
        g_string_append_printf(text, ", %s", (char *)witnesses->pdata[i]);
    g_string_append_c(text, '\n');
    if (chunks < config_defaults().copies)
        g_string_append_printf(text, "copies = %u\n", chunks);
}

static bool is_one_line(const char *text)
{
    return !text || !strpbrk(text, "\r\n");
}

static char *compose(const struct request *request, char **why)
{
    g_autoptr(GPtrArray) metaservers = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) witnesses = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) chunkservers = g_ptr_array_new_with_free_func(g_free);
    g_autofree char *disks =
        request->disks ? g_strdup_printf("disks = %s\n", request->disks) : g_strdup("");
    struct kind kinds[] = {
        {"metaserver", "meta", METASERVER_PORT, "", metaservers},
        {"metaserver", "witness", METASERVER_PORT, "witness = yes\n", witnesses},
        {"chunkserver", "chunk", CHUNKSERVER_PORT, disks, chunkservers},
    };
    if (!add_hosts(&kinds[0], request->hosts, why) || !add_hosts(&kinds[2], request->hosts, why) ||
        !add_hosts(&kinds[0], request->metaservers, why) ||
        !add_hosts(&kinds[1], request->witnesses, why) ||
        !add_hosts(&kinds[2], request->chunkservers, why))
        return NULL;
    for (char **host = request->hosts; *host; host++) {
        if (conf_parse_address(*host, NULL, &(uint16_t){0}) == 0) {
            explain(why, "%s would run two daemons on one port; use --meta and --chunk", *host);
            return NULL;
        }
    }
    if (!metaservers->len || !chunkservers->len) {
        explain(why, "name a host for a %s", metaservers->len ? "chunkserver" : "metaserver");
        return NULL;
    }

    GString *text = g_string_new(NULL);
    g_autofree char *data = g_canonicalize_filename(request->data ?: "/var/lib/rfs", NULL);
    add_cluster(text, metaservers, witnesses, chunkservers->len);
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        add_sections(text, &kinds[i], data);
    return g_string_free(text, FALSE);
}

/* ---- The files ---- */

/* The packaged daemons run as a user of that group, and may read their key but not change it. */
static bool share_with_daemons(const char *folder, char **why)
{
    const struct group *group = geteuid() == 0 ? getgrnam(DAEMONS_GROUP) : NULL;
    g_autofree char *key = g_build_filename(folder, "server.key", NULL);
    return !group ||
           (chown(folder, 0, group->gr_gid) == 0 && chmod(folder, 0750) == 0 &&
            chown(key, 0, group->gr_gid) == 0 && chmod(key, 0640) == 0) ||
           explain(why, "cannot give %s to the group " DAEMONS_GROUP ": %s", key,
                   g_strerror(errno));
}

static bool write_files(const char *path, const char *text, const struct conf *conf, char **why)
{
    g_autofree char *folder = g_path_get_dirname(path);
    g_autofree char *keys = setup_keys_folder(path, conf);
    if (access(path, F_OK) == 0)
        return explain(why, "%s exists already, and is not replaced; add a server by editing it",
                       path);
    umask(022);
    int error = files_make_folders(folder, 0755);
    if (error)
        return explain(why, "cannot make %s: %s", folder, g_strerror(-error));
    return keys_generate(keys, why) && share_with_daemons(keys, why) &&
           files_replace(path, text, 0644, why);
}

static void report(const char *path, const struct conf *conf)
{
    g_autofree char *keys = setup_keys_folder(path, conf);
    printf("Wrote %s, and the keys in %s.\n\n", path, keys);
    for (guint i = 0; i < conf->daemons->len; i++) {
        const struct conf_daemon *daemon = conf->daemons->pdata[i];
        printf("  %-12s %s\n", daemon->node.name, daemon->node.address);
    }
    puts("\nCopy both to each of these hosts, with their owners and modes, and start its daemons:\n"
         "  systemctl enable --now rfs-metaserver rfs-chunkserver\n"
         "A machine that only mounts needs rfs.conf and client.key.");
    if (g_strv_length(conf->config.metaservers) < 3)
        puts("With fewer than three metaservers and witnesses, all calls wait while one is away.");
}

static int initialize(const struct command *command, const struct request *request)
{
    g_autofree char *why = NULL;
    g_autofree char *path = setup_conf_path(request->conf);
    if (!is_one_line(request->data) || !is_one_line(request->disks))
        return cli_misuse(command, "a path must be one line");
    g_autofree char *text = compose(request, &why);
    if (!text)
        return cli_misuse(command, "%s", why);
    for (char **change = request->changes; change && *change; change++)
        if (!layout_change(path, &text, *change, &why))
            return cli_fail("%s", why);

    g_autoptr(conf_file) conf = conf_parse(span_of_text(text), path, &why);
    if (!conf || !write_files(path, text, conf, &why))
        return cli_fail("%s", why);
    report(path, conf);
    return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct request request = {0};
    const GOptionEntry options[] = {
        {"meta", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &request.metaservers,
         "Hosts that run a metaserver, with commas between", "HOSTS"},
        {"chunk", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &request.chunkservers,
         "Hosts that run a chunkserver", "HOSTS"},
        {"witness", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &request.witnesses,
         "Hosts whose metaserver only votes", "HOSTS"},
        {"data", 0, 0, G_OPTION_ARG_FILENAME, &request.data,
         "Where the daemons make their data folders (default: /var/lib/rfs)", "DIR"},
        {"disks", 0, 0, G_OPTION_ARG_FILENAME, &request.disks,
         "A folder on each disk of a chunkserver, with commas between", "DIRS"},
        {"set", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &request.changes,
         "Set a key of rfs.conf, such as copies=2 or chunk-1.rack=r1", "KEY=VALUE"},
        {0},
    };
    request.conf = cli_parse(command, options, &argc, &argv);
    request.hosts = argv + 1;
    g_autofree char *in_folder = NULL;
    if (!request.conf && argc > 1 && strchr(argv[1], '/') && !strstr(argv[1], "://"))
        request.conf = in_folder = g_build_filename(*request.hosts++, "rfs.conf", NULL);
    return initialize(command, &request);
}

COMMAND(init, .group = GROUP_CLUSTER, .takes_conf = true,
        .arguments = "[-c CONF | DIR/] HOST...\n"
                     "[-c CONF | DIR/] --meta HOSTS --chunk HOSTS [--witness HOSTS]",
        .summary = "Write the configuration and keys of a new cluster",
        .details =
            "Each HOST, a name or an IPv4 or IPv6 address, runs a metaserver on port 7100 and a\n"
            "chunkserver on port 7200. One of HOSTS runs only that daemon, and may be HOST:PORT.\n"
            "It contacts no host, and replaces no file.",
        .example = "rfs init node1 node2 node3 --disks /disk1/rfs,/disk2/rfs", .run = run);
