#include <cjson/cJSON.h>
#include <inttypes.h>
#include <stdio.h>

#include "cli/watch/status.h"

static void add_text(cJSON *object, const char *name, const char *text)
{
    g_autofree char *valid = text ? g_utf8_make_valid(text, -1) : NULL;
    cJSON_AddItemToObject(object, name, valid ? cJSON_CreateString(valid) : cJSON_CreateNull());
}

/* cJSON's own numbers are doubles. */
static void add_count(cJSON *object, const char *name, uint64_t count)
{
    g_autofree char *digits = g_strdup_printf("%" PRIu64, count);
    cJSON_AddRawToObject(object, name, digits);
}

static void add_id(cJSON *object, const char *name, uint64_t id)
{
    g_autofree char *digits = g_strdup_printf("%016" PRIx64, id);
    add_text(object, name, digits);
}

static void add_lines(cJSON *object, const char *name, const GPtrArray *lines)
{
    cJSON *array = cJSON_AddArrayToObject(object, name);
    for (guint i = 0; i < lines->len; i++) {
        g_autofree char *valid = g_utf8_make_valid(lines->pdata[i], -1);
        cJSON_AddItemToArray(array, cJSON_CreateString(valid));
    }
}

static void add_counters(cJSON *server, const Pb__MethodCounters *counters)
{
    cJSON *requests = cJSON_AddObjectToObject(server, "requests");
    for (size_t i = 0; counters && i < counters->n_counters; i++) {
        cJSON *method = cJSON_AddObjectToObject(requests, counters->counters[i]->method);
        add_count(method, "served", counters->counters[i]->served);
        add_count(method, "served_ns", counters->counters[i]->served_ns);
        add_count(method, "sent", counters->counters[i]->sent);
    }
}

static void add_replication(cJSON *server, const Pb__ReplicationStatus *status)
{
    if (!status)
        return;
    cJSON *object = cJSON_AddObjectToObject(server, "replication");
    add_count(object, "serving", status->serving);
    add_count(object, "sending", status->sending);
    add_count(object, "receiving", status->receiving);
    add_count(object, "extra", status->extra);
    add_count(object, "log_bytes", status->log_bytes);
    add_count(object, "unstored_bytes", status->unstored_bytes);
    add_count(object, "batches", status->batches);
    add_count(object, "syncs", status->syncs);
    add_count(object, "checkpoints", status->checkpoints);
    cJSON_AddBoolToObject(object, "short_of_space", status->short_of_space);
}

static cJSON *metaserver_json(const struct health *health, const Pb__Metaserver *server,
                              const uint64_t *keys)
{
    const struct share *share = health_share(health, server->id);
    cJSON *object = cJSON_CreateObject();
    add_text(object, "name", server->name);
    add_id(object, "id", server->id);
    add_text(object, "address", server->address);
    add_text(object, "host", server->host);
    add_text(object, "rack", server->rack);
    add_text(object, "state", metaserver_state(health, server));
    add_text(object, "trouble", *server->trouble ? server->trouble : NULL);
    cJSON_AddBoolToObject(object, "voter", server->voter);
    cJSON_AddBoolToObject(object, "witness", server->witness);
    add_count(object, "primaries", share->primaries);
    add_count(object, "copies", share->copies);
    if (keys)
        add_count(object, "keys", keys[share - health->shares]);
    const char *address = survey_member(&health->survey, server->id) ? server->address : "";
    add_replication(object, health_reply(health, address, &method_replication_status));
    add_counters(object, health_reply(health, address, &method_counters));
    return object;
}

static cJSON *chunkserver_json(const struct health *health, const Pb__Chunkserver *server)
{
    const Pb__ChunkserverStatus *status = health_chunkserver(health, server->id);
    const Pb__Metaserver *cell = status ? map_metaserver(health->map, status->cell) : NULL;
    cJSON *object = cJSON_CreateObject();
    add_text(object, "name", server->name);
    add_id(object, "id", server->id);
    add_text(object, "address", server->address);
    add_text(object, "host", server->host);
    add_text(object, "rack", server->rack);
    add_text(object, "state", chunkserver_state(server));
    add_text(object, "trouble", *server->trouble ? server->trouble : NULL);
    add_text(object, "mode", chunkserver_mode(server->mode));
    add_text(object, "cell", cell ? cell->name : NULL);
    add_count(object, "disks", server->n_disks);
    if (status) {
        add_count(object, "used_bytes", status->used_bytes);
        add_count(object, "free_bytes", status->free_bytes);
        add_count(object, "slices", status->slices);
    }
    add_counters(object, health_reply(health, server->address, &method_counters));
    return object;
}

static void add_cluster(cJSON *root, const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    const Pb__Metaserver *leader = survey_leader(&health->survey);
    add_id(root, "cluster_id", map->cluster_id);
    add_count(root, "map_version", map->version);
    add_text(root, "leader", leader ? leader->name : NULL);

    cJSON *partitions = cJSON_AddObjectToObject(root, "partitions");
    add_count(partitions, "count", map->n_partitions);
    add_count(partitions, "copies", map->meta_copies);
    add_count(partitions, "short", health->short_partitions);
    add_count(partitions, "moving", health->moving_partitions);

    cJSON *slices = cJSON_AddObjectToObject(root, "slices");
    add_count(slices, "short", health->data.short_slices);
    add_count(slices, "lost", health->data.lost_slices);
    add_count(slices, "draining", health->data.draining_slices);
    cJSON_AddBoolToObject(slices, "counted", health->data.complete);

    cJSON *settings = cJSON_AddObjectToObject(root, "settings");
    for (size_t i = 0; i < map->n_settings; i++) {
        g_autofree char *key = g_utf8_make_valid(map->settings[i]->key, -1);
        add_text(settings, key, map->settings[i]->value);
    }
    if (health->cells && health->cells->space) {
        cJSON *space = cJSON_AddObjectToObject(root, "space");
        add_count(space, "total_bytes", health->cells->space->total_bytes);
        add_count(space, "free_bytes", health->cells->space->free_bytes);
    }
}

void status_print_json(const struct health *health, const uint64_t *keys)
{
    cJSON *root = cJSON_CreateObject();
    cJSON_AddBoolToObject(root, "whole", !health->problems->len);
    add_lines(root, "problems", health->problems);
    add_lines(root, "notes", health->notes);
    if (health->map)
        add_cluster(root, health);

    g_autoptr(GPtrArray) metaservers = metaservers_by_name(health->map);
    cJSON *list = cJSON_AddArrayToObject(root, "metaservers");
    for (guint i = 0; i < metaservers->len; i++)
        cJSON_AddItemToArray(list, metaserver_json(health, metaservers->pdata[i], keys));
    g_autoptr(GPtrArray) chunkservers = chunkservers_by_name(health->map);
    list = cJSON_AddArrayToObject(root, "chunkservers");
    for (guint i = 0; i < chunkservers->len; i++)
        cJSON_AddItemToArray(list, chunkserver_json(health, chunkservers->pdata[i]));

    char *text = cJSON_Print(root);
    puts(text);
    cJSON_free(text);
    cJSON_Delete(root);
}
