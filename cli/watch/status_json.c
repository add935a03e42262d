#include "cli/watch/status.h"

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
        json_add_count(method, "served", counters->counters[i]->served);
        json_add_count(method, "served_ns", counters->counters[i]->served_ns);
        json_add_count(method, "sent", counters->counters[i]->sent);
    }
}

static void add_replication(cJSON *server, const Pb__ReplicationStatus *status)
{
    if (!status)
        return;
    cJSON *object = cJSON_AddObjectToObject(server, "replication");
    json_add_count(object, "serving", status->serving);
    json_add_count(object, "sending", status->sending);
    json_add_count(object, "receiving", status->receiving);
    json_add_count(object, "extra", status->extra);
    json_add_count(object, "log_bytes", status->log_bytes);
    json_add_count(object, "unstored_bytes", status->unstored_bytes);
    json_add_count(object, "batches", status->batches);
    json_add_count(object, "syncs", status->syncs);
    json_add_count(object, "checkpoints", status->checkpoints);
    cJSON_AddBoolToObject(object, "short_of_space", status->short_of_space);
    cJSON_AddBoolToObject(object, "scrubbed", !status->unscrubbed);
    json_add_count(object, "damaged", status->damaged);
    json_add_count(object, "stranded", status->stranded);
    json_add_count(object, "flaws", status->flaws);
}

static cJSON *metaserver_json(const struct health *health, const Pb__Metaserver *server,
                              const uint64_t *keys)
{
    const struct share *share = health_share(health, server->id);
    cJSON *object = cJSON_CreateObject();
    json_add_text(object, "name", server->name);
    json_add_id(object, "id", server->id);
    json_add_text(object, "address", server->address);
    json_add_text(object, "host", server->host);
    json_add_text(object, "rack", server->rack);
    json_add_text(object, "state", metaserver_state(health, server));
    json_add_text(object, "trouble", *server->trouble ? server->trouble : NULL);
    cJSON_AddBoolToObject(object, "voter", server->voter);
    cJSON_AddBoolToObject(object, "witness", server->witness);
    json_add_count(object, "primaries", share->primaries);
    json_add_count(object, "copies", share->copies);
    if (keys)
        json_add_count(object, "keys", keys[share - health->shares]);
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
    json_add_text(object, "name", server->name);
    json_add_id(object, "id", server->id);
    json_add_text(object, "address", server->address);
    json_add_text(object, "host", server->host);
    json_add_text(object, "rack", server->rack);
    json_add_text(object, "state", chunkserver_state(health, server));
    json_add_text(object, "trouble", *server->trouble ? server->trouble : NULL);
    json_add_text(object, "mode", chunkserver_mode(server->mode));
    json_add_text(object, "cell", cell ? cell->name : NULL);
    json_add_count(object, "disks", server->n_disks);
    if (status) {
        json_add_count(object, "used_bytes", status->used_bytes);
        json_add_count(object, "free_bytes", status->free_bytes);
        json_add_count(object, "slices", status->slices);
    }
    add_counters(object, health_reply(health, server->address, &method_counters));
    return object;
}

static void add_cluster(cJSON *root, const struct health *health)
{
    const Pb__Map *map = health->map->pb;
    const Pb__Metaserver *leader = survey_leader(&health->survey);
    json_add_id(root, "cluster_id", map->cluster_id);
    json_add_count(root, "map_version", map->version);
    json_add_text(root, "leader", leader ? leader->name : NULL);

    cJSON *partitions = cJSON_AddObjectToObject(root, "partitions");
    json_add_count(partitions, "count", map->n_partitions);
    json_add_count(partitions, "copies", map->meta_copies);
    json_add_count(partitions, "short", health->short_partitions);
    json_add_count(partitions, "moving", health->moving_partitions);

    cJSON *slices = cJSON_AddObjectToObject(root, "slices");
    json_add_count(slices, "short", health->data.short_slices);
    json_add_count(slices, "lost", health->data.lost_slices);
    json_add_count(slices, "draining", health->data.draining_slices);
    cJSON_AddBoolToObject(slices, "counted", health->data.complete);

    cJSON *settings = cJSON_AddObjectToObject(root, "settings");
    for (size_t i = 0; i < map->n_settings; i++) {
        g_autofree char *key = g_utf8_make_valid(map->settings[i]->key, -1);
        json_add_text(settings, key, map->settings[i]->value);
    }
    if (health->cells && health->cells->space) {
        cJSON *space = cJSON_AddObjectToObject(root, "space");
        json_add_count(space, "total_bytes", health->cells->space->total_bytes);
        json_add_count(space, "free_bytes", health->cells->space->free_bytes);
    }
}

cJSON *status_json(const struct health *health, const uint64_t *keys)
{
    cJSON *root = cJSON_CreateObject();
    cJSON_AddBoolToObject(root, "whole", health_is_whole(health));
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
    return root;
}
