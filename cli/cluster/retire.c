/* retire.c: takes removed servers out of rfs.conf. New metaservers found a cluster, as for a
 * restore, only once every metaserver that it names has answered. */
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/config/settings.h"
#include "cli/cluster/local.h"
#include "host/files.h"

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

/* The first character that is no space, or NUL. */
static char initial(const char *line)
{
    while (g_ascii_isspace(*line))
        line++;
    return *line;
}

static bool is_comment(const char *line)
{
    return initial(line) == '#' || initial(line) == ';';
}

static bool heads_one_of(const char *line, const GPtrArray *names)
{
    if (initial(line) != '[')
        return false;
    const char *inside = strchr(line, '[') + 1;
    g_autofree char *heading = g_strstrip(g_strndup(inside, strcspn(inside, "]")));
    g_autofree char *name = setting_unquote(heading + strcspn(heading, " \t"));
    return name && is_among(names, name);
}

/* A section ends with its last setting. Comments just above its heading belong to it only if a
 * blank line sets them off from what comes before. */
static char *drop_sections(const char *text, const GPtrArray *names)
{
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    size_t count = g_strv_length(lines);
    g_autofree bool *dropped = g_new0(bool, count);
    for (size_t heading = 0; heading < count; heading++) {
        if (!heads_one_of(lines[heading], names))
            continue;
        size_t above = heading, last = heading;
        while (above && is_comment(lines[above - 1]))
            above--;
        for (size_t i = heading + 1; i < count && initial(lines[i]) != '['; i++)
            if (initial(lines[i]) && !is_comment(lines[i]))
                last = i;
        for (size_t i = above && !initial(lines[above - 1]) ? above - 1 : heading; i <= last; i++)
            dropped[i] = true;
    }
    GString *kept = g_string_new(NULL);
    for (size_t i = 0; i < count; i++)
        if (!dropped[i])
            g_string_append_printf(kept, i + 1 < count ? "%s\n" : "%s", lines[i]);
    return g_string_free(kept, FALSE);
}

/* Gives plain text that is a right configuration, or NULL. */
static char *edit_text(struct span stored, const char *path, const GPtrArray *names, bool sections,
                       char **why)
{
    g_autoptr(conf_file) conf = conf_parse(stored, path, why);
    if (!conf)
        return NULL;
    g_autofree char *old = conf_plain_text(stored);
    g_autofree char *edited = edit_founders(conf, path, old, names, why);
    if (!edited)
        return NULL;
    g_autofree char *text = sections ? drop_sections(edited, names) : g_strdup(edited);
    g_autoptr(conf_file) checked = conf_parse(span_of_text(text), path, why);
    return checked ? g_steal_pointer(&text) : NULL;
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
    g_autofree char *text =
        stored ? edit_text(span_of_bytes(stored), path, names, sections, why) : NULL;
    if (!text)
        return false;
    g_autofree char *old = conf_plain_text(span_of_bytes(stored));
    *changed = !g_str_equal(text, old);
    if (!*changed)
        return true;
    if (!files_replace(path, text, file.st_mode & ACCESSPERMS, why))
        return false;
    /* Whoever could read it still must, whatever our user and umask. Only root can give it away. */
    G_GNUC_UNUSED int given = chown(path, geteuid() ? (uid_t)-1 : file.st_uid, file.st_gid);
    return chmod(path, file.st_mode & ACCESSPERMS) == 0 ||
           explain(why, "cannot set the mode of %s: %s", path, g_strerror(errno));
}
