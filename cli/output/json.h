/* json.h: adds to cJSON what reports need: exact counts, and text that is always valid. */
#pragma once
#include <cjson/cJSON.h>

#include "base/span.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(cJSON, cJSON_Delete)

/* Bad UTF-8 is replaced, and NULL gives null. */
void json_add_text(cJSON *object, const char *name, const char *text);
/* cJSON's own numbers are doubles. */
void json_add_count(cJSON *object, const char *name, uint64_t count);
void json_add_id(cJSON *object, const char *name, uint64_t id);

/* Appends an empty object to the array, and returns it. */
cJSON *json_append_object(cJSON *array);

/* To standard output: indented, or on one line. */
void json_print(const cJSON *root);
void json_print_line(const cJSON *root);
