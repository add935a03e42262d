#include "base/config/settings.h"

#include <stddef.h>

#define IN_DAEMON (IN_METASERVER | IN_CHUNKSERVER)
#define KEY_BYTES_MAX 64
#define TEXT_BYTES_MAX 255
#define PATH_BYTES_MAX 3072
#define DAYS(n) (SECONDS(n) * 24 * 3600)

/* Stores the value in `field`, or returns false. */
typedef bool value_parser(const struct setting *setting, const char *text, void *field);

struct setting {
    const char *key;
    unsigned sections;
    size_t offset;
    value_parser *parse;
    const char *expected; /* ends the sentence "KEY must be ..." */
    uint64_t least, most;
};

static bool store_in_range(const struct setting *setting, uint64_t value, void *field)
{
    if (value < setting->least || value > setting->most)
        return false;
    *(uint64_t *)field = value;
    return true;
}

static bool is_one_of(const char *text, const char *words)
{
    g_auto(GStrv) list = g_strsplit(words, " ", -1);
    g_autofree char *lower = g_ascii_strdown(text, -1);
    return g_strv_contains((const char *const *)list, lower);
}

static bool parse_count(const struct setting *setting, const char *text, void *field)
{
    guint64 value;
    if (!g_ascii_string_to_unsigned(text, 10, setting->least, setting->most, &value, NULL))
        return false;
    *(uint32_t *)field = (uint32_t)value;
    return true;
}

static bool parse_core(const struct setting *setting, const char *text, void *field)
{
    if (!is_one_of(text, "any"))
        return parse_count(setting, text, field);
    *(uint32_t *)field = CORE_ANY;
    return true;
}

static bool parse_id(const struct setting *setting, const char *text, void *field)
{
    if (g_ascii_strncasecmp(text, "0x", 2) == 0)
        text += 2;
    guint64 value;
    return g_ascii_string_to_unsigned(text, 16, 0, UINT64_MAX, &value, NULL) &&
           store_in_range(setting, value, field);
}

static bool parse_size(const struct setting *setting, const char *text, void *field)
{
    uint64_t value;
    return conf_parse_size(text, &value) == 0 && store_in_range(setting, value, field);
}

static bool parse_rate(const struct setting *setting, const char *text, void *field)
{
    g_autofree char *size = g_ascii_strdown(text, -1);
    if (g_str_has_suffix(size, "/s"))
        size[strlen(size) - 2] = '\0';
    return parse_size(setting, is_one_of(size, "unlimited") ? "0" : size, field);
}

static bool parse_time(const struct setting *setting, const char *text, void *field)
{
    uint64_t value;
    return conf_parse_duration(text, &value) == 0 && store_in_range(setting, value, field);
}

static bool parse_call_timeout(const struct setting *setting, const char *text, void *field)
{
    struct config *config = field;
    uint64_t value;
    config->call_timeout_given = true;
    if (!is_one_of(text, "never") && (conf_parse_duration(text, &value) != 0 || value))
        return parse_time(setting, text, &config->call_timeout_ns);
    config->call_timeout_ns = NEVER;
    return true;
}

static bool parse_switch(const struct setting *setting, const char *text, void *field)
{
    bool on = is_one_of(text, "yes true on 1");
    if (!on && !is_one_of(text, "no false off 0"))
        return false;
    *(bool *)field = on;
    return true;
}

static bool parse_encryption(const struct setting *setting, const char *text, void *field)
{
    static const char *const names[] = {
        [ENCRYPTION_AUTO] = "auto", [ENCRYPTION_ALWAYS] = "always", [ENCRYPTION_NEVER] = "never"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        if (is_one_of(text, names[i])) {
            *(enum encryption *)field = (enum encryption)i;
            return true;
        }
    }
    return false;
}

static bool parse_text(const struct setting *setting, const char *text, void *field)
{
    if (strlen(text) < setting->least || strlen(text) > setting->most)
        return false;
    g_free(*(char **)field);
    *(char **)field = g_strdup(text);
    return true;
}

/* Addresses are compared as text everywhere, so they get one spelling. `least` is the usual port.
 */
static bool parse_listen(const struct setting *setting, const char *text, void *field)
{
    char *address = conf_complete_address(text, (uint16_t)setting->least);
    if (!address)
        return false;
    g_free(*(char **)field);
    *(char **)field = address;
    return true;
}

static bool parse_address(const struct setting *setting, const char *text, void *field)
{
    return parse_listen(setting, text, field) && conf_host_kind(*(char **)field) != HOST_WILDCARD;
}

/* Refuses an empty list, and an item that comes twice. */
static bool parse_list(const struct setting *setting, const char *text, const char *separators,
                       value_parser *parse_item, char ***field)
{
    g_autoptr(GPtrArray) items = g_ptr_array_new_with_free_func(g_free);
    for (const char *at = text; *at; at += *at != '\0') {
        const char *end = setting_scan(at, separators);
        g_autofree char *raw = g_strndup(at, end - at);
        g_autofree char *bare = setting_unquote(raw);
        g_autofree char *item = NULL;
        at = end;
        if (bare && !*bare)
            continue;
        if (!bare || strchr(bare, ',') || !parse_item(setting, bare, &item) ||
            g_ptr_array_find_with_equal_func(items, item, g_str_equal, NULL))
            return false;
        g_ptr_array_add(items, g_steal_pointer(&item));
    }
    if (!items->len)
        return false;
    g_ptr_array_add(items, NULL);
    g_strfreev(*field);
    *field = (char **)g_ptr_array_steal(items, NULL);
    return true;
}

static bool parse_addresses(const struct setting *setting, const char *text, void *field)
{
    return parse_list(setting, text, ", \t", parse_address, field);
}

static bool parse_paths(const struct setting *setting, const char *text, void *field)
{
    return parse_list(setting, text, ",", parse_text, field);
}

#define CLUSTER(field) IN_CLUSTER, offsetof(struct conf, field)
#define DAEMON(sections, field) sections, offsetof(struct conf_daemon, field)
#define A_PATH parse_text, "a path", 1, PATH_BYTES_MAX
#define A_NAME parse_text, "a name of 1 to 255 bytes", 1, TEXT_BYTES_MAX
#define AN_ADDRESS parse_address, "the HOST, HOST:PORT or [IPv6]:PORT at which others reach it"
#define A_SWITCH parse_switch, "yes or no"

/* clang-format off */
static const struct setting settings[] = {
    {"id", CLUSTER(config.cluster_id),
     parse_id, "up to 16 hexadecimal digits, not all zero", 1, UINT64_MAX},
    {"metaservers", CLUSTER(config.metaservers),
     parse_addresses, "a list of different hosts or HOST:PORT addresses", METASERVER_PORT},
    {"partitions", CLUSTER(config.partitions),
     parse_count, "a number from 2 to 65536", 2, 65536},
    {"meta_copies", CLUSTER(config.meta_copies),
     parse_count, "a number from 1 to 8", 1, 8},
    {"copies", CLUSTER(config.copies),
     parse_count, "a number from 1 to 8", 1, 8},
    {"inline_size", CLUSTER(config.inline_bytes),
     parse_size, "a size from 0 to 64KiB", 0, 64 * KIB},
    {"park_size", CLUSTER(config.park_bytes),
     parse_size, "a size from 0 to 64KiB", 0, 64 * KIB},
    {"lease", CLUSTER(config.lease_ns),
     parse_time, "a time from 500ms to 60s", MILLISECONDS(500), SECONDS(60)},
    {"dead_after", CLUSTER(config.dead_after_ns),
     parse_time, "a time from 500ms to 1h", MILLISECONDS(500), SECONDS(3600)},
    {"replace_after", CLUSTER(config.replace_after_ns),
     parse_time, "a time from 1s to 365d", SECONDS(1), DAYS(365)},
    {"reboot_wait", CLUSTER(config.reboot_wait_ns),
     parse_time, "a time from 0 to 365d", 0, DAYS(365)},
    {"client_timeout", CLUSTER(config.client_timeout_ns),
     parse_time, "a time from 1s to 1d", SECONDS(1), DAYS(1)},
    {"sync_period", CLUSTER(config.sync_period_ns),
     parse_time, "a time from 10ms to 1h", MILLISECONDS(10), SECONDS(3600)},
    {"journal_size", CLUSTER(config.journal_bytes),
     parse_size, "a size from 4KiB to 1GiB", 4 * KIB, GIB},
    {"call_timeout", CLUSTER(config),
     parse_call_timeout, "a time from 100ms to 365d, or 0 or never", MILLISECONDS(100), DAYS(365)},
    {"client_cache", CLUSTER(config.client_cache_bytes),
     parse_size, "a size from 4MiB to 1TiB", 4 * MIB, KIB * GIB},
    {"client_rack", CLUSTER(config.client_rack), A_NAME},
    {"local_reads", CLUSTER(config.local_reads), A_SWITCH},
    {"leases_max", CLUSTER(config.leases_max),
     parse_count, "a number from 16 to 1000000000", 16, 1000000000},
    {"repair_rate", CLUSTER(config.repair_bytes_per_second),
     parse_rate, "a rate up to 1TiB/s, or unlimited", 0, KIB * GIB},
    {"scrub_rate", CLUSTER(config.scrub_bytes_per_second),
     parse_rate, "a rate from 1KiB/s to 1TiB/s", KIB, KIB * GIB},
    {"scrub_period", CLUSTER(config.scrub_period_ns),
     parse_time, "a time from 1s to 365d", SECONDS(1), DAYS(365)},
    {"reserve", CLUSTER(config.reserve_bytes),
     parse_size, "a size from 0 to 1PiB", 0, MIB * GIB},
    {"stray_grace", CLUSTER(config.stray_grace_ns),
     parse_time, "a time from 1s to 365d", SECONDS(1), DAYS(365)},
    {"encryption", CLUSTER(encryption), parse_encryption, "auto, always or never"},
    {"keys", CLUSTER(keys), A_PATH},
    {"debug", CLUSTER(debug), A_SWITCH},

    {"address", DAEMON(IN_METASERVER, node.address), AN_ADDRESS, METASERVER_PORT},
    {"address", DAEMON(IN_CHUNKSERVER, node.address), AN_ADDRESS, CHUNKSERVER_PORT},
    {"listen", DAEMON(IN_DAEMON, listen), parse_listen, "HOST:PORT or [IPv6]:PORT"},
    {"data", DAEMON(IN_DAEMON, data), A_PATH},
    {"host", DAEMON(IN_DAEMON, node.host), A_NAME},
    {"rack", DAEMON(IN_DAEMON, node.rack),
     parse_text, "a name of up to 255 bytes", 0, TEXT_BYTES_MAX},
    {"core", DAEMON(IN_DAEMON, core), parse_core, "a number from 0 to 1023, or any", 0, 1023},
    {"witness", DAEMON(IN_METASERVER, node.witness), A_SWITCH},
    {"cell", DAEMON(IN_CHUNKSERVER, node.cell), A_NAME},
    {"disks", DAEMON(IN_CHUNKSERVER, node.disks),
     parse_paths, "a list of different paths, with commas between", 1, PATH_BYTES_MAX},
    {"capacity", DAEMON(IN_CHUNKSERVER, node.capacity_bytes),
     parse_size, "a size from 0 to 1024PiB", 0, GIB * GIB},
};
/* clang-format on */

/* The edits that turn one key into the other. */
static size_t distance(const char *typed, const char *known)
{
    size_t row[KEY_BYTES_MAX + 1], length = strlen(known);
    for (size_t j = 0; j <= KEY_BYTES_MAX; j++)
        row[j] = j;
    for (size_t i = 0; typed[i]; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= length; j++) {
            size_t replaced = diagonal + (typed[i] != known[j - 1]);
            diagonal = row[j];
            row[j] = MIN(replaced, MIN(row[j], row[j - 1]) + 1);
        }
    }
    return row[length];
}

static const char *home_of(unsigned sections)
{
    switch (sections) {
    case IN_CLUSTER:
        return "[cluster]";
    case IN_METASERVER:
        return "a [metaserver NAME] section";
    case IN_CHUNKSERVER:
        return "a [chunkserver NAME] section";
    default:
        return "a [metaserver NAME] or [chunkserver NAME] section";
    }
}

const struct setting *setting_find(enum section section, const char *key, char **why)
{
    g_autofree char *typed = g_strdelimit(g_ascii_strdown(key, -1), "- ", '_');
    const char *nearest = NULL;
    size_t least = SIZE_MAX;
    unsigned homes = 0;
    for (const struct setting *s = settings; s < settings + G_N_ELEMENTS(settings); s++) {
        size_t edits = distance(typed, s->key);
        if (!edits && s->sections & section)
            return s;
        if (!edits)
            homes |= s->sections;
        if (edits < least && s->sections & section) {
            least = edits;
            nearest = s->key;
        }
    }
    if (homes)
        *why = g_strdup_printf("%s belongs in %s", typed, home_of(homes));
    else
        *why = g_strdup_printf("unknown key \"%s\"; the nearest known key is %s", key, nearest);
    return NULL;
}

/* A quote opens only at the start of a word, so that the one in "it's" is a letter. */
const char *setting_scan(const char *text, const char *stops)
{
    const char *at = text;
    for (; *at && !strchr(stops, *at); at++) {
        bool opens = strchr("\"'", *at) && (at == text || strchr(" \t=,", at[-1]));
        const char *closing = opens ? strchr(at + 1, *at) : NULL;
        if (closing)
            at = closing;
    }
    return at;
}

char *setting_unquote(const char *text)
{
    g_autofree char *trimmed = g_strstrip(g_strdup(text));
    if (*trimmed != '"' && *trimmed != '\'')
        return g_steal_pointer(&trimmed);
    const char *closing = strchr(trimmed + 1, *trimmed);
    return closing && !closing[1] ? g_strndup(trimmed + 1, closing - trimmed - 1) : NULL;
}

bool setting_apply(const struct setting *setting, void *target, const char *value, char **why)
{
    bool is_list = setting->parse == parse_addresses || setting->parse == parse_paths;
    g_autofree char *bare = setting_unquote(value);
    if (!bare && is_list) /* the quotes may be those of its items */
        bare = g_strstrip(g_strdup(value));
    if (!bare) {
        *why = g_strdup_printf("the quotes in the value of %s do not match", setting->key);
        return false;
    }
    if (setting->parse(setting, bare, (char *)target + setting->offset))
        return true;
    *why = g_strdup_printf("%s must be %s, and not \"%s\"", setting->key, setting->expected, bare);
    return false;
}
