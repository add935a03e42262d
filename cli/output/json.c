#include "cli/output/json.h"

#include <inttypes.h>
#include <stdio.h>

void json_add_text(cJSON *object, const char *name, const char *text)
{
    g_autofree char *valid = text ? g_utf8_make_valid(text, -1) : NULL;
    cJSON_AddItemToObject(object, name, valid ? cJSON_CreateString(valid) : cJSON_CreateNull());
}

void json_add_count(cJSON *object, const char *name, uint64_t count)
{
    g_autofree char *digits = g_strdup_printf("%" PRIu64, count);
    cJSON_AddRawToObject(object, name, digits);
}

void json_add_id(cJSON *object, const char *name, uint64_t id)
{
    g_autofree char *digits = g_strdup_printf("%016" PRIx64, id);
    json_add_text(object, name, digits);
}

cJSON *json_append_object(cJSON *array)
{
    cJSON *object = cJSON_CreateObject();
    cJSON_AddItemToArray(array, object);
    return object;
}

static void print_and_free(char *text)
{
    puts(text);
    cJSON_free(text);
}

void json_print(const cJSON *root)
{
    print_and_free(cJSON_Print(root));
}

void json_print_line(const cJSON *root)
{
    print_and_free(cJSON_PrintUnformatted(root));
}
