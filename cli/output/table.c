#include "cli/output/table.h"

#include <stdio.h>

#include "base/log.h"

struct table table_create(const char *headings)
{
    g_auto(GStrv) words = g_strsplit(headings, " ", -1);
    struct table table = {g_strv_length(words), g_ptr_array_new_with_free_func(g_free)};
    for (size_t i = 0; i < table.columns; i++)
        table_add(&table, "%s", words[i]);
    return table;
}

void table_add(struct table *table, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_ptr_array_add(table->cells, text_escape(span_of_text(*text ? text : "-")));
}

void table_add_size(struct table *table, uint64_t bytes)
{
    g_autofree char *size = g_format_size_full(bytes, G_FORMAT_SIZE_IEC_UNITS);
    table_add(table, "%s", size);
}

void table_finish(struct table *table, GString *text)
{
    g_autoptr(GPtrArray) cells = table->cells;
    if (cells->len == table->columns)
        return;
    g_autofree long *widths = g_new0(long, table->columns);
    for (guint i = 0; i < cells->len; i++)
        widths[i % table->columns] =
            MAX(widths[i % table->columns], g_utf8_strlen(cells->pdata[i], -1));
    g_string_append_c(text, '\n');
    for (guint i = 0; i < cells->len; i++) {
        const char *cell = cells->pdata[i];
        size_t column = i % table->columns;
        if (column + 1 == table->columns)
            g_string_append_printf(text, "%s\n", cell);
        else
            g_string_append_printf(text, "%s%*s", cell,
                                   (int)(widths[column] - g_utf8_strlen(cell, -1) + 2), "");
    }
}

void table_print(struct table *table, const cJSON *json)
{
    g_autoptr(GString) text = g_string_new(NULL);
    table_finish(table, text);
    if (json)
        json_print(json);
    else
        (void)fputs(g_strchug(text->str), stdout);
}
