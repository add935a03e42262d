/* table.h: columns of text. Cells are escaped, so that a name cannot steer the terminal. */
#pragma once
#include "cli/output/json.h"

/* Cells in reading order, the headings first. */
struct table {
    size_t columns;
    GPtrArray *cells;
};

/* `headings` has a word for each column. */
struct table table_create(const char *headings);
void table_add(struct table *table, const char *format, ...) G_GNUC_PRINTF(2, 3);
void table_add_size(struct table *table, uint64_t bytes);

/* Prints it to standard output, unless it has no rows; or in its place `json`, unless that is NULL.
 * Frees the table. */
void table_print(struct table *table, const cJSON *json);

/* Appends it to `text` after an empty line, unless it has no rows, and frees it. */
void table_finish(struct table *table, GString *text);
