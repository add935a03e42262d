#include "base/log.h"
#include "cli/output/table.h"
#include "cli/watch/status.h"

#define NAMED_SERVERS_MAX 6 /* of each kind, in the summary */
#define SHORT_PROBLEMS_MAX 8

static double percent_led(const struct health *health, const Pb__Metaserver *server)
{
    return 100.0 * health_share(health, server->id)->primaries /
           (double)health->map->pb->n_partitions;
}

static void list_metaservers(GString *text, const struct health *health, const uint64_t *keys)
{
    g_autoptr(GPtrArray) servers = metaservers_by_name(health->map);
    const Pb__Metaserver *leader = survey_leader(&health->survey);
    struct table table =
        table_create(keys ? "METASERVER ADDRESS RACK STATE ROLE PRIMARY SHARE COPIES KEYS"
                          : "METASERVER ADDRESS RACK STATE ROLE PRIMARY SHARE COPIES");
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Metaserver *server = servers->pdata[i];
        const struct share *share = health_share(health, server->id);
        table_add(&table, "%s", server->name);
        table_add(&table, "%s", server->address);
        table_add(&table, "%s", server->rack);
        table_add(&table, "%s", metaserver_state(health, server));
        table_add(&table, "%s%s%s",
                  server == leader ? "leader"
                  : server->voter  ? "voter"
                                   : "",
                  server->voter && server->witness ? "," : "", server->witness ? "witness" : "");
        table_add(&table, "%u", share->primaries);
        table_add(&table, "%.1f%%", percent_led(health, server));
        table_add(&table, "%u", share->copies);
        if (keys)
            table_add(&table, "%" PRIu64, keys[share - health->shares]);
    }
    table_finish(&table, text);
}

static void list_chunkservers(GString *text, const struct health *health)
{
    g_autoptr(GPtrArray) servers = chunkservers_by_name(health->map);
    struct table table = table_create("CHUNKSERVER ADDRESS RACK STATE MODE CELL USED FREE SLICES");
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Chunkserver *server = servers->pdata[i];
        const Pb__ChunkserverStatus *status = health_chunkserver(health, server->id);
        const Pb__Metaserver *cell = status ? map_metaserver(health->map, status->cell) : NULL;
        table_add(&table, "%s", server->name);
        table_add(&table, "%s", server->address);
        table_add(&table, "%s", server->rack);
        table_add(&table, "%s", chunkserver_state(health, server));
        table_add(&table, "%s", chunkserver_mode(server->mode));
        table_add(&table, "%s", cell ? cell->name : "");
        if (status) {
            table_add_size(&table, status->used_bytes);
            table_add_size(&table, status->free_bytes);
            table_add(&table, "%" PRIu64, status->slices);
        }
        while (table.cells->len % table.columns)
            table_add(&table, "-");
    }
    table_finish(&table, text);
}

G_GNUC_PRINTF(2, 3) static void add_line(GString *text, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *raw = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line = text_escape(span_of_text(raw));
    g_string_append_printf(text, "%s\n", line);
}

static void sum_up_metaservers(GString *text, const struct health *health)
{
    g_autoptr(GPtrArray) servers = metaservers_by_name(health->map);
    g_autoptr(GString) names = g_string_new("");
    guint up = 0;
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Metaserver *server = servers->pdata[i];
        if (!metaserver_is_up(health, server))
            continue;
        g_string_append_printf(names, "%s %s", up++ ? "," : ":", server->name);
        if (!server->witness)
            g_string_append_printf(names, " (%.1f%%)", percent_led(health, server));
    }
    add_line(text, "Metaservers   %u of %u up%s", up, servers->len,
             up <= NAMED_SERVERS_MAX ? names->str : "");
}

static void sum_up_chunkservers(GString *text, const struct health *health)
{
    g_autoptr(GPtrArray) servers = chunkservers_by_name(health->map);
    g_autoptr(GString) names = g_string_new("");
    guint up = 0;
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Chunkserver *server = servers->pdata[i];
        if (!chunkserver_is_up(health, server))
            continue;
        g_string_append_printf(names, "%s %s", up++ ? "," : ":", server->name);
        if (server->mode != PB__CHUNKSERVER_MODE__READ_WRITE)
            g_string_append_printf(names, " (%s)", chunkserver_mode(server->mode));
    }
    add_line(text, "Chunkservers  %u of %u up%s", up, servers->len,
             up <= NAMED_SERVERS_MAX ? names->str : "");
}

static void sum_up(GString *text, const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    add_line(text, "Cluster       %016" PRIx64 ", map %" PRIu64 ": %zu partitions with %u %s each",
             map->cluster_id, map->version, map->n_partitions, map->meta_copies,
             map->meta_copies == 1 ? "copy" : "copies");
    sum_up_metaservers(text, health);
    sum_up_chunkservers(text, health);
    const Pb__CellSpace *space = health->cells ? health->cells->space : NULL;
    if (space && space->total_bytes) {
        add_line(text, "File data     %s free of %s", size_text(space->free_bytes),
                 size_text(space->total_bytes));
    }
}

void status_print_text(const struct health *health, const uint64_t *keys, bool verbose)
{
    g_autoptr(GString) text = g_string_new("");
    if (health->map)
        sum_up(text, health);
    if (health->map && verbose) {
        list_metaservers(text, health, keys);
        list_chunkservers(text, health);
        g_string_append_c(text, '\n');
    }
    for (guint i = 0; i < health->notes->len; i++)
        add_line(text, "Note: %s", (char *)health->notes->pdata[i]);

    guint count = health->problems->len, shown = verbose ? count : MIN(count, SHORT_PROBLEMS_MAX);
    for (guint i = 0; i < shown; i++)
        add_line(text, "Problem: %s", (char *)health->problems->pdata[i]);
    if (shown < count)
        add_line(text, "... and %u more, which `rfs status -v` lists", count - shown);
    if (!count)
        add_line(text, "All is well. Every server is up, and everything has all its copies.");
    (void)fputs(text->str, stdout);
}
