#include "host/setup.h"

#include <errno.h>
#include <sodium.h>
#include <stdio.h>
#include <unistd.h>

#include "host/files.h"

#define DEFAULT_CONF "/etc/rfs/rfs.conf"
#define STATE_FOLDER "/var/lib/rfs"

char *setup_conf_path(const char *path)
{
    if (!path)
        path = g_getenv("RFS_CONF");
    return g_canonicalize_filename(path && *path ? path : DEFAULT_CONF, NULL);
}

static char *resolve(const char *conf_path, const char *path)
{
    g_autofree char *folder = g_path_get_dirname(conf_path);
    return g_canonicalize_filename(path, folder);
}

GBytes *setup_read_text(const char *path, char **why)
{
    FILE *file = fopen(path, "re");
    g_autofree char *text = g_malloc(CONF_BYTES_MAX + 1);
    size_t size = file ? fread(text, 1, CONF_BYTES_MAX + 1, file) : 0;
    int error = !file || ferror(file) ? errno : 0;
    if (file)
        (void)fclose(file);
    if (!error)
        return g_bytes_new(text, size);
    explain(why, "cannot read the configuration %s: %s", path, g_strerror(error));
    return NULL;
}

struct conf *setup_read_conf(const char *path, char **why)
{
    g_autoptr(GBytes) text = setup_read_text(path, why);
    return text ? conf_parse(span_of_bytes(text), path, why) : NULL;
}

char *setup_keys_folder(const char *conf_path, const struct conf *conf)
{
    return resolve(conf_path, conf->keys ?: "keys");
}

char *setup_data_folder(const char *conf_path, const struct conf_daemon *daemon)
{
    g_autofree char *usual = g_build_filename(daemon->node.name, "data", NULL);
    g_autofree char *folder = resolve(conf_path, daemon->data ?: usual);
    g_autofree char *own = g_path_get_dirname(folder);
    /* /etc is no place for data, but some that is there already stays in use. */
    if (!daemon->data && g_str_equal(conf_path, DEFAULT_CONF) && access(own, F_OK) != 0)
        return g_build_filename(STATE_FOLDER, daemon->node.name, NULL);
    return g_steal_pointer(&folder);
}

void setup_destroy(struct setup *setup)
{
    if (!setup)
        return;
    conf_destroy(setup->conf);
    g_free(setup->path);
    g_free(setup->data);
    g_free(setup->listen);
    sodium_memzero(&setup->keys, sizeof setup->keys);
    g_free(setup);
}

static bool load_key(struct setup *setup, enum role role, const char *key, char **why)
{
    g_autofree char *folder = setup_keys_folder(setup->path, setup->conf);
    if (!key)
        return keys_load(folder, role, &setup->keys, why);
    g_autofree char *named = g_strdup_printf("%s/%s.key", folder, key);
    return keys_load_file(strchr(key, '/') ? key : named, role, &setup->keys, why);
}

static struct setup *load(const char *path, enum role role, const char *key, char **why)
{
    struct setup *setup = g_new0(struct setup, 1);
    setup->path = setup_conf_path(path);
    setup->core = CORE_ANY;
    setup->node = (struct node_config){.host = (char *)g_get_host_name(), .rack = ""};
    setup->conf = setup_read_conf(setup->path, why);
    if (!setup->conf || !load_key(setup, role, key, why)) {
        setup_destroy(setup);
        return NULL;
    }
    setup->config = &setup->conf->config;
    setup->config->key = setup->keys.terms;
    return setup;
}

struct setup *setup_load_client(const char *path, enum role role, char **why)
{
    return load(path, role, NULL, why);
}

struct setup *setup_load_with_key(const char *path, const char *key, char **why)
{
    return load(path, ROLE_CLIENT, key, why);
}

/* "node7" and "node7.example.org" name the same machine. */
static bool is_this_machine(const char *name)
{
    const char *own = g_get_host_name();
    size_t length = strcspn(own, ".");
    return name && strcspn(name, ".:") == length && g_ascii_strncasecmp(name, own, length) == 0;
}

/* The only one of that kind whose address is on an interface of this machine, or NULL. */
static const struct conf_daemon *find_by_interface(const struct conf *conf, enum daemon_kind kind)
{
    const struct conf_daemon *match = NULL;
    for (guint i = 0; i < conf->daemons->len; i++) {
        const struct conf_daemon *daemon = conf->daemons->pdata[i];
        if (daemon->kind != kind || !machine_has_address(daemon->node.address))
            continue;
        if (match)
            return NULL;
        match = daemon;
    }
    return match;
}

static const struct conf_daemon *choose_daemon(const struct setup *setup, enum daemon_kind kind,
                                               const char *name, char **why)
{
    const char *kind_name = kind == DAEMON_METASERVER ? "metaserver" : "chunkserver";
    const struct conf_daemon *last = NULL, *match = NULL;
    size_t count = 0, matches = 0;
    g_autoptr(GString) names = g_string_new(NULL);
    for (guint i = 0; i < setup->conf->daemons->len; i++) {
        const struct conf_daemon *daemon = setup->conf->daemons->pdata[i];
        const struct node_config *node = &daemon->node;
        if (daemon->kind != kind)
            continue;
        g_string_append_printf(names, count++ ? ", %s" : "%s", node->name);
        last = daemon;
        if (name ? strcmp(name, node->name) == 0
                 : is_this_machine(node->name) || is_this_machine(node->host) ||
                       is_this_machine(node->address)) {
            match = daemon;
            matches++;
        }
    }
    if (matches == 1)
        return match;
    if (!name && count == 1)
        return last;
    if (!name && !matches && (match = find_by_interface(setup->conf, kind)))
        return match;
    if (!count)
        explain(why, "%s has no [%s NAME] section", setup->path, kind_name);
    else if (name)
        explain(why, "%s has no [%s %s]; it has %s", setup->path, kind_name, name, names->str);
    else
        explain(why, "name the %s to run; %s has %s", kind_name, setup->path, names->str);
    return NULL;
}

struct setup *setup_load_daemon(const char *path, enum daemon_kind kind, const char *name,
                                char **why)
{
    struct setup *setup = setup_load_client(path, ROLE_SERVER, why);
    const struct conf_daemon *daemon = setup ? choose_daemon(setup, kind, name, why) : NULL;
    if (!daemon) {
        setup_destroy(setup);
        return NULL;
    }
    char *machine = setup->node.host;
    setup->node = daemon->node;
    setup->node.host = daemon->node.host ?: machine;
    setup->listen = g_strdup(daemon->listen ?: daemon->node.address);
    setup->kind = kind;
    setup->core = daemon->core;
    setup->node.folder = setup->data = setup_data_folder(setup->path, daemon);
    keys_derive(&setup->keys, ROLE_SERVER, "slice tokens", setup->config->token_secret);
    return setup;
}

uint64_t setup_new_cluster_id(void)
{
    uint64_t id;
    if (sodium_init() < 0)
        g_error("libsodium cannot start");
    randombytes_buf(&id, sizeof id);
    return id | 1;
}
