/* The lines and sections of rfs.conf. settings.c has the keys. */
#include "base/config/conf.h"

#include <errno.h>

#include "base/config/settings.h"
#include "base/log.h"

#define NAME_LETTERS G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "._-"
#define DAEMON_NAME_BYTES_MAX 63

/* Where a change goes: in place of the key's line if it is set, and else after its section. */
struct place {
    const struct conf_change *change;
    unsigned line;
    bool is_set;
};

struct parser {
    struct conf *conf;
    unsigned line;
    char *why;

    enum section section; /* 0 before the first */
    unsigned section_line, cluster_line;
    struct conf_daemon *daemon;
    GHashTable *key_lines;     /* this section's struct setting -> its line */
    GHashTable *name_lines;    /* a daemon's name -> its line */
    GHashTable *address_owner; /* an address -> a daemon's name */
    struct place *place;       /* that is looked for, or NULL */
};

G_GNUC_PRINTF(2, 3) static bool fail(struct parser *parser, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    parser->why = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return false;
}

static void daemon_free(void *pointer)
{
    struct conf_daemon *daemon = pointer;
    g_free(daemon->node.name);
    g_free(daemon->node.address);
    g_free(daemon->node.host);
    g_free(daemon->node.rack);
    g_free(daemon->node.cell);
    g_strfreev(daemon->node.disks);
    g_free(daemon->listen);
    g_free(daemon->data);
    g_free(daemon);
}

void conf_destroy(struct conf *conf)
{
    if (!conf)
        return;
    g_strfreev(conf->config.metaservers);
    g_strfreev(conf->config.all_metaservers);
    g_free(conf->config.client_rack);
    g_free(conf->keys);
    g_ptr_array_unref(conf->daemons);
    g_free(conf);
}

struct conf_daemon *conf_find_daemon(const struct conf *conf, const char *name)
{
    for (guint i = 0; i < conf->daemons->len; i++) {
        struct conf_daemon *daemon = conf->daemons->pdata[i];
        if (strcmp(daemon->node.name, name) == 0)
            return daemon;
    }
    return NULL;
}

int conf_set(struct conf *conf, const char *key, const char *value, char **why)
{
    const struct setting *setting = setting_find(IN_CLUSTER, key, why);
    if (!setting)
        return -ENOENT;
    return setting_apply(setting, conf, value, why) ? 0 : -EINVAL;
}

/* ---- Sections ---- */

static enum section section_of(enum daemon_kind kind)
{
    return kind == DAEMON_METASERVER ? IN_METASERVER : IN_CHUNKSERVER;
}

static bool check_cluster(struct parser *parser)
{
    const struct config *config = &parser->conf->config;
    if (!config->cluster_id)
        return fail(parser, "[cluster] needs an id");
    if (!config->metaservers)
        return fail(parser, "[cluster] needs a list of metaservers");
    if (config->client_timeout_ns < config->lease_ns)
        return fail(parser, "client_timeout must be at least as long as lease");
    return true;
}

static bool check_daemon(struct parser *parser)
{
    const struct node_config *node = &parser->daemon->node;
    if (!node->address)
        return fail(parser, "%s needs an address", node->name);
    const char *owner = g_hash_table_lookup(parser->address_owner, node->address);
    if (owner)
        return fail(parser, "%s has the address of %s, %s", node->name, owner, node->address);
    g_hash_table_insert(parser->address_owner, node->address, node->name);

    const char *listen = parser->daemon->listen;
    if (listen && conf_host_kind(node->address) == HOST_LOOPBACK &&
        conf_host_kind(listen) != HOST_LOOPBACK)
        return fail(parser, "%s has a loopback address, so it must listen on loopback too",
                    node->name);
    return true;
}

static bool close_section(struct parser *parser)
{
    g_hash_table_remove_all(parser->key_lines);
    if (!parser->section || (parser->daemon ? check_daemon(parser) : check_cluster(parser)))
        return true;
    parser->line = parser->section_line;
    return false;
}

static bool open_daemon(struct parser *parser, enum daemon_kind kind, const char *name)
{
    size_t length = name ? strlen(name) : 0;
    if (!length || length > DAEMON_NAME_BYTES_MAX || strspn(name, NAME_LETTERS) != length ||
        !g_ascii_isalnum(*name))
        return fail(parser, "a daemon's section needs a name of up to 63 letters, digits, dots, "
                            "dashes and underscores, as in [metaserver meta-1]");
    unsigned before = GPOINTER_TO_UINT(g_hash_table_lookup(parser->name_lines, name));
    if (before)
        return fail(parser, "%s already has a section, on line %u", name, before);

    struct conf_daemon *daemon = parser->daemon = g_new(struct conf_daemon, 1);
    *daemon = (struct conf_daemon){
        .kind = kind,
        .node = {.name = g_strdup(name), .rack = g_strdup("")},
        .core = CORE_ANY,
    };
    if (kind == DAEMON_CHUNKSERVER)
        daemon->node.disks = g_strsplit(".", ",", 1);
    g_ptr_array_add(parser->conf->daemons, daemon);
    g_hash_table_insert(parser->name_lines, daemon->node.name, GUINT_TO_POINTER(parser->line));
    parser->section = section_of(kind);
    return true;
}

static bool open_section(struct parser *parser, const char *line)
{
    if (!close_section(parser))
        return false;
    if (!g_str_has_suffix(line, "]"))
        return fail(parser, "a section's heading must end with ]");

    g_autofree char *heading = g_strstrip(g_strndup(line + 1, strlen(line) - 2));
    size_t kind_length = strcspn(heading, " \t");
    g_autofree char *kind = g_ascii_strdown(heading, (gssize)kind_length);
    g_autofree char *name = setting_unquote(heading + kind_length);
    parser->section_line = parser->line;
    if (strcmp(kind, "metaserver") == 0)
        return open_daemon(parser, DAEMON_METASERVER, name);
    if (strcmp(kind, "chunkserver") == 0)
        return open_daemon(parser, DAEMON_CHUNKSERVER, name);
    if (g_ascii_strcasecmp(heading, "cluster") != 0)
        return fail(parser,
                    "unknown section [%s]; there are [cluster], [metaserver NAME] and "
                    "[chunkserver NAME]",
                    heading);
    if (parser->cluster_line)
        return fail(parser, "[cluster] is already on line %u", parser->cluster_line);
    parser->cluster_line = parser->line;
    parser->section = IN_CLUSTER;
    parser->daemon = NULL;
    return true;
}

/* ---- Lines ---- */

static void note_place(struct parser *parser, const struct setting *setting)
{
    struct place *place = parser->place;
    const char *daemon = parser->daemon ? parser->daemon->node.name : NULL;
    if (!place || place->is_set || g_strcmp0(daemon, place->change->daemon) != 0)
        return;
    g_autofree char *unknown = NULL;
    place->line = parser->line;
    place->is_set = setting == setting_find(parser->section, place->change->key, &unknown);
}

static bool take_setting(struct parser *parser, char *line)
{
    char *equals = strchr(line, '=');
    if (!equals)
        return fail(parser, "expected KEY = VALUE or a [section], and not \"%s\"", line);
    *equals = '\0';
    const char *key = g_strstrip(line);
    if (!parser->section)
        return fail(parser, "%s comes before any section; start with [cluster]", key);

    const struct setting *setting = setting_find(parser->section, key, &parser->why);
    if (!setting)
        return false;
    unsigned before = GPOINTER_TO_UINT(g_hash_table_lookup(parser->key_lines, setting));
    if (before)
        return fail(parser, "%s is already set, on line %u", key, before);
    g_hash_table_insert(parser->key_lines, (void *)setting, GUINT_TO_POINTER(parser->line));
    note_place(parser, setting);
    void *target = parser->daemon ? (void *)parser->daemon : parser->conf;
    return setting_apply(setting, target, equals + 1, &parser->why);
}

static void cut_comment(char *line)
{
    for (char *at = line; *(at = (char *)setting_scan(at, "#;")); at++) {
        if (at == line || g_ascii_isspace(at[-1])) {
            *at = '\0';
            return;
        }
    }
}

static bool take_line(struct parser *parser, char *line)
{
    cut_comment(line);
    if (!g_utf8_validate(g_strstrip(line), -1, NULL))
        return fail(parser, "this line is not UTF-8; save the file as UTF-8");
    if (!*line)
        return true;
    return *line == '[' ? open_section(parser, line) : take_setting(parser, line);
}

char *conf_plain_text(struct span text)
{
    static const char *const swaps[][2] = {
        {"\r\n", "\n"},  {"\r", "\n"},     {"\ufeff", ""},   {"\u200b", ""},  {"\u00a0", " "},
        {"\u202f", " "}, {"\u201c", "\""}, {"\u201d", "\""}, {"\u2018", "'"}, {"\u2019", "'"},
    };
    g_autofree char *converted = NULL;
    uint64_t mark = text.size >= 2 ? get_big_endian(text.data, 2) : 0;
    if (mark == 0xfeff || mark == 0xfffe) {
        gsize size = 0;
        converted = g_convert((const char *)text.data, (gssize)text.size, "UTF-8", "UTF-16", NULL,
                              &size, NULL);
        if (!converted)
            return NULL;
        text = span_of(converted, size);
    }
    if (text.size && memchr(text.data, '\0', text.size))
        return NULL;

    GString *plain = g_string_sized_new(text.size);
    for (size_t at = 0; at < text.size;) {
        struct span from = span_of(text.data + at, 1), to = from;
        for (size_t i = 0; i < G_N_ELEMENTS(swaps); i++) {
            struct span odd = span_of_text(swaps[i][0]);
            if (span_equal(odd, span_of(from.data, MIN(odd.size, text.size - at)))) {
                from = odd;
                to = span_of_text(swaps[i][1]);
                break;
            }
        }
        g_string_append_len(plain, (const char *)to.data, (gssize)to.size);
        at += from.size;
    }
    return g_string_free(plain, FALSE);
}

static bool take_text(struct parser *parser, struct span text)
{
    if (text.size > CONF_BYTES_MAX)
        return fail(parser, "the file is larger than 4 MiB");
    g_autofree char *plain = conf_plain_text(text);
    if (!plain)
        return fail(parser, "this is not a text file; save it as UTF-8");

    for (char *rest = plain; rest; parser->line++)
        if (!take_line(parser, strsep(&rest, "\n")))
            return false;
    parser->line = 1;
    if (!close_section(parser))
        return false;
    return parser->cluster_line || fail(parser, "there is no [cluster] section");
}

static char **list_metaservers(const struct conf *conf)
{
    g_autoptr(GStrvBuilder) addresses = g_strv_builder_new();
    for (guint i = 0; i < conf->daemons->len; i++) {
        const struct conf_daemon *daemon = conf->daemons->pdata[i];
        if (daemon->kind == DAEMON_METASERVER)
            g_strv_builder_add(addresses, daemon->node.address);
    }
    return g_strv_builder_end(addresses);
}

static struct conf *parse(struct span text, const char *file_name, struct place *place, char **why)
{
    struct conf *conf = g_new0(struct conf, 1);
    conf->config = config_defaults();
    conf->daemons = g_ptr_array_new_with_free_func(daemon_free);

    g_autoptr(GHashTable) key_lines = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) name_lines = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) address_owner = g_hash_table_new(g_str_hash, g_str_equal);
    struct parser parser = {
        .conf = conf,
        .line = 1,
        .key_lines = key_lines,
        .name_lines = name_lines,
        .address_owner = address_owner,
        .place = place,
    };
    if (take_text(&parser, text)) {
        conf->config.all_metaservers = list_metaservers(conf);
        return conf;
    }

    g_autofree char *escaped = text_escape(span_of_text(parser.why));
    *why = g_strdup_printf("%s:%u: %s", file_name, parser.line, escaped);
    g_free(parser.why);
    conf_destroy(conf);
    return NULL;
}

struct conf *conf_parse(struct span text, const char *file_name, char **why)
{
    return parse(text, file_name, NULL, why);
}

/* ---- Editing ---- */

static bool check_change(struct conf *conf, const struct conf_change *change, char **why)
{
    if (change->value[strcspn(change->value, "\r\n")]) {
        *why = g_strdup_printf("the value of %s must be one line", change->key);
        return false;
    }
    if (!change->daemon)
        return conf_set(conf, change->key, change->value, why) == 0;
    struct conf_daemon *daemon = conf_find_daemon(conf, change->daemon);
    if (!daemon) {
        *why = g_strdup_printf("there is no daemon named %s", change->daemon);
        return false;
    }
    const struct setting *setting = setting_find(section_of(daemon->kind), change->key, why);
    return setting && setting_apply(setting, daemon, change->value, why);
}

char *conf_edit(struct span text, const char *file_name, const struct conf_change *change,
                char **why)
{
    struct place place = {.change = change};
    g_autoptr(conf_file) conf = parse(text, file_name, &place, why);
    if (!conf || !check_change(conf, change, why))
        return NULL;

    g_autofree char *plain = conf_plain_text(text);
    GString *edited = g_string_new(NULL);
    char *rest = plain;
    for (unsigned number = 1; rest && *rest; number++) {
        const char *line = strsep(&rest, "\n");
        if (number != place.line || !place.is_set)
            g_string_append_printf(edited, "%s\n", line);
        if (number != place.line)
            continue;
        g_autofree char *setting = g_strdup(line);
        cut_comment(setting);
        const char *comment = place.is_set ? line + strlen(setting) : "";
        g_string_append_printf(edited, "%s = %s%s%s\n", change->key, change->value,
                               *comment ? " " : "", comment);
    }
    return g_string_free(edited, FALSE);
}
