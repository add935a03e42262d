#include <math.h>

#include "base/log.h"
#include "cli/watch/rates.h"

static void add_rounded(cJSON *object, const char *name, double value, double steps_per_unit)
{
    cJSON_AddNumberToObject(object, name, round(value * steps_per_unit) / steps_per_unit);
}

static cJSON *append_rate(cJSON *array, const char *key, const struct rate *rate)
{
    cJSON *object = json_append_object(array);
    g_autofree char *name = text_escape(span_of_text(rate->name));
    json_add_text(object, key, name);
    add_rounded(object, "calls_per_second", rate->calls_per_second, 100);
    return object;
}

static void add_latencies(cJSON *object, const struct rate *rate)
{
    json_add_count(object, "calls", rate->calls);
    json_add_count(object, "failures", rate->failures);
    add_rounded(object, "mean_seconds",
                (double)rate->took_ns / SECONDS(1) / (double)MAX(rate->calls, 1), 1e7);
    add_rounded(object, "p50_seconds", rate_quantile_seconds(rate, 0.5), 1e7);
    add_rounded(object, "p99_seconds", rate_quantile_seconds(rate, 0.99), 1e7);
}

cJSON *rates_json(const struct rates *rates)
{
    cJSON *root = cJSON_CreateObject();
    add_rounded(root, "seconds", rates->seconds, 1000);
    add_rounded(root, "calls_per_second", rates->total.calls_per_second, 100);
    add_latencies(root, &rates->total);
    add_rounded(root, "read_bytes_per_second", rates->read_per_second, 1);
    add_rounded(root, "written_bytes_per_second", rates->written_per_second, 1);
    add_rounded(root, "repaired_bytes_per_second", rates->repaired_per_second, 1);

    cJSON *list = cJSON_AddArrayToObject(root, "methods");
    for (guint i = 0; i < rates->methods->len; i++)
        add_latencies(append_rate(list, "method", rates->methods->pdata[i]),
                      rates->methods->pdata[i]);
    list = cJSON_AddArrayToObject(root, "directories");
    for (guint i = 0; i < rates->directories->len; i++)
        append_rate(list, "path", rates->directories->pdata[i]);
    list = cJSON_AddArrayToObject(root, "clients");
    for (guint i = 0; i < rates->clients->len; i++) {
        const struct rate *client = rates->clients->pdata[i];
        json_add_text(append_rate(list, "id", client), "host", client->host);
    }
    list = cJSON_AddArrayToObject(root, "servers");
    for (guint i = 0; i < rates->servers->len; i++) {
        const struct rate *server = rates->servers->pdata[i];
        cJSON *object = append_rate(list, "name", server);
        cJSON_AddBoolToObject(object, "answering", !server->silent);
        json_add_count(object, "under_way", server->under_way);
        add_latencies(object, server);
    }
    return root;
}
