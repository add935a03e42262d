#include <inttypes.h>
#include <stdio.h>

#include "base/log.h"
#include "cli/watch/status.h"

#define COLUMNS_MAX 10

/* Cells in reading order, the headings first. */
struct table {
    size_t columns;
    GPtrArray *cells;
};

G_GNUC_PRINTF(2, 3) static void add_cell(struct table *table, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_ptr_array_add(table->cells, text_escape(span_of_text(*text ? text : "-")));
}

static struct table table_create(const char *headings)
{
    g_auto(GStrv) words = g_strsplit(headings, " ", COLUMNS_MAX);
    struct table table = {g_strv_length(words), g_ptr_array_new_with_free_func(g_free)};
    for (size_t i = 0; i < table.columns; i++)
        add_cell(&table, "%s", words[i]);
    return table;
}

/* Prints it, unless it has no rows, and frees it. */
static void table_finish(struct table *table)
{
    g_autoptr(GPtrArray) cells = table->cells;
    if (cells->len == table->columns)
        return;
    long widths[COLUMNS_MAX] = {0};
    for (guint i = 0; i < cells->len; i++)
        widths[i % table->columns] =
            MAX(widths[i % table->columns], g_utf8_strlen(cells->pdata[i], -1));
    putchar('\n');
    for (guint i = 0; i < cells->len; i++) {
        const char *cell = cells->pdata[i];
        size_t column = i % table->columns;
        if (column + 1 == table->columns)
            puts(cell);
        else
            printf("%s%*s", cell, (int)(widths[column] - g_utf8_strlen(cell, -1) + 2), "");
    }
}

static void add_size(struct table *table, uint64_t bytes)
{
    g_autofree char *size = g_format_size_full(bytes, G_FORMAT_SIZE_IEC_UNITS);
    add_cell(table, "%s", size);
}

static void print_metaservers(const struct health *health, const uint64_t *keys)
{
    g_autoptr(GPtrArray) servers = metaservers_by_name(health->map);
    const Pb__Metaserver *leader = survey_leader(&health->survey);
    struct table table =
        table_create(keys ? "METASERVER ADDRESS RACK STATE ROLE PRIMARY SHARE COPIES KEYS"
                          : "METASERVER ADDRESS RACK STATE ROLE PRIMARY SHARE COPIES");
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Metaserver *server = servers->pdata[i];
        const struct share *share = health_share(health, server->id);
        add_cell(&table, "%s", server->name);
        add_cell(&table, "%s", server->address);
        add_cell(&table, "%s", server->rack);
        add_cell(&table, "%s", metaserver_state(health, server));
        add_cell(&table, "%s%s%s",
                 server == leader ? "leader"
                 : server->voter  ? "voter"
                                  : "",
                 server->voter && server->witness ? "," : "", server->witness ? "witness" : "");
        add_cell(&table, "%u", share->primaries);
        add_cell(&table, "%.1f%%",
                 100.0 * share->primaries / (double)health->map->pb->n_partitions);
        add_cell(&table, "%u", share->copies);
        if (keys)
            add_cell(&table, "%" PRIu64, keys[share - health->shares]);
    }
    table_finish(&table);
}

static void print_chunkservers(const struct health *health)
{
    g_autoptr(GPtrArray) servers = chunkservers_by_name(health->map);
    struct table table = table_create("CHUNKSERVER ADDRESS RACK STATE MODE CELL USED FREE SLICES");
    for (guint i = 0; i < servers->len; i++) {
        const Pb__Chunkserver *server = servers->pdata[i];
        const Pb__ChunkserverStatus *status = health_chunkserver(health, server->id);
        const Pb__Metaserver *cell = status ? map_metaserver(health->map, status->cell) : NULL;
        add_cell(&table, "%s", server->name);
        add_cell(&table, "%s", server->address);
        add_cell(&table, "%s", server->rack);
        add_cell(&table, "%s", chunkserver_state(server));
        add_cell(&table, "%s", chunkserver_mode(server->mode));
        add_cell(&table, "%s", cell ? cell->name : "");
        if (status) {
            add_size(&table, status->used_bytes);
            add_size(&table, status->free_bytes);
            add_cell(&table, "%" PRIu64, status->slices);
        }
        while (table.cells->len % table.columns)
            add_cell(&table, "-");
    }
    table_finish(&table);
}

static void print_summary(const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    printf("Cluster %016" PRIx64 ", map %" PRIu64 ": %zu partitions with %u %s each\n",
           map->cluster_id, map->version, map->n_partitions, map->meta_copies,
           map->meta_copies == 1 ? "copy" : "copies");
    const Pb__CellSpace *space = health->cells ? health->cells->space : NULL;
    if (space && space->total_bytes) {
        g_autofree char *total = g_format_size_full(space->total_bytes, G_FORMAT_SIZE_IEC_UNITS);
        g_autofree char *left = g_format_size_full(space->free_bytes, G_FORMAT_SIZE_IEC_UNITS);
        printf("Room for file data: %s free of %s\n", left, total);
    }
}

static void print_lines(FILE *to, const char *label, const GPtrArray *lines)
{
    for (guint i = 0; i < lines->len; i++) {
        g_autofree char *line = text_escape(span_of_text(lines->pdata[i]));
        fprintf(to, "%s: %s\n", label, line);
    }
}

void status_print_text(const struct health *health, const uint64_t *keys)
{
    if (health->map) {
        print_summary(health);
        print_metaservers(health, keys);
        print_chunkservers(health);
        putchar('\n');
    }
    print_lines(stdout, "Note", health->notes);
    print_lines(stdout, "Problem", health->problems);
    if (!health->problems->len)
        puts("Every server is up, and everything has all its copies.");
}
