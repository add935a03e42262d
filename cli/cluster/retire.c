#include "cli/cluster/retire.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "host/files.h"
#include "host/why.h"

static bool is_among(const GPtrArray *names, const char *name)
{
    return g_ptr_array_find_with_equal_func((GPtrArray *)names, name, g_str_equal, NULL);
}

static bool is_retired_address(const struct conf *conf, const GPtrArray *names, const char *address)
{
    for (guint i = 0; i < names->len; i++) {
        const struct conf_daemon *daemon = conf_find_daemon(conf, names->pdata[i]);
        if (daemon && g_str_equal(daemon->node.address, address))
            return true;
    }
    return false;
}

/* Gives those of the addresses that stay, with commas between. */
static char *list_staying(const struct conf *conf, const GPtrArray *names, char **addresses,
                          bool *any_go)
{
    GString *list = g_string_new(NULL);
    for (; addresses && *addresses; addresses++) {
        if (is_retired_address(conf, names, *addresses))
            *any_go = true;
        else
            g_string_append_printf(list, list->len ? ", %s" : "%s", *addresses);
    }
    return g_string_free(list, FALSE);
}

/* If no founder stays, the metaservers that were added later take their place. */
static char *edit_founders(const struct conf *conf, const char *path, const char *text,
                           const GPtrArray *names, char **why)
{
    bool any_go = false;
    g_autofree char *founders = list_staying(conf, names, conf->config.metaservers, &any_go);
    if (!any_go)
        return g_strdup(text);
    g_autofree char *all = list_staying(conf, names, conf->config.all_metaservers, &any_go);
    struct conf_change change = {.key = "metaservers", .value = *founders ? founders : all};
    return conf_edit(span_of_text(text), path, &change, why);
}

/* Comments just above a heading belong to its section. */
static char *drop_sections(const char *text, const GPtrArray *names)
{
    g_autoptr(GRegex) heading =
        g_regex_new("^\\s*\\[\\s*\\w+\\s*([^\\]\\s]*)", G_REGEX_RAW, 0, NULL);
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    GString *kept = g_string_new(NULL);
    g_autoptr(GString) between = g_string_new(NULL);
    bool dropping = false;
    for (char **line = lines; *line && (**line || line[1]); line++) {
        g_autoptr(GMatchInfo) match = NULL;
        if (g_regex_match(heading, *line, 0, &match)) {
            g_autofree char *name = g_match_info_fetch(match, 1);
            dropping = is_among(names, name);
        }
        g_string_append_printf(between, "%s\n", *line);
        if (strchr("#;", (*line)[strspn(*line, " \t")])) /* a comment, or blank */
            continue;
        if (!dropping)
            g_string_append(kept, between->str);
        g_string_truncate(between, 0);
    }
    return g_string_free(g_string_append(kept, between->str), FALSE);
}

/* The file is read afresh, since a drain takes long. */
bool retire_from_conf(const struct setup *setup, const GPtrArray *names, bool sections,
                      bool *changed, char **why)
{
    char path[PATH_MAX];
    struct stat file;
    *changed = false;
    if (!realpath(setup->path, path) || stat(path, &file) != 0)
        return explain(why, "cannot read %s: %s", setup->path, g_strerror(errno));
    g_autoptr(GBytes) stored = setup_read_text(path, why);
    g_autoptr(conf_file) conf = stored ? conf_parse(span_of_bytes(stored), path, why) : NULL;
    if (!conf)
        return false;
    g_autofree char *old = conf_plain_text(span_of_bytes(stored));
    g_autofree char *edited = edit_founders(conf, path, old, names, why);
    if (!edited)
        return false;
    g_autofree char *text = sections ? drop_sections(edited, names) : g_strdup(edited);
    g_autoptr(conf_file) checked = conf_parse(span_of_text(text), path, why);
    *changed = !g_str_equal(text, old);
    return checked && (!*changed || files_replace(path, text, file.st_mode & ACCESSPERMS, why));
}
