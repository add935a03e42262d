#include "cli/watch/status.h"

/* The format wants each metric's lines together, so they are gathered by metric. */
enum metric {
    WHOLE,
    PROBLEMS,
    MAP_KNOWN,
    MAP_VERSION,
    VOTERS,
    VOTERS_UP,
    HAS_LEADER,
    PARTITIONS,
    PARTITIONS_SHORT,
    PARTITIONS_MOVING,
    SLICES_SHORT,
    SLICES_LOST,
    SLICES_DRAINING,
    SLICES_COUNTED,
    SPACE,
    SPACE_FREE,
    SERVER_UP,
    DISK_TROUBLE,
    UPTIME,
    UNDER_WAY,
    PRIMARIES,
    SERVING,
    SHORT_OF_SPACE,
    JOURNAL,
    BATCHES,
    SYNCS,
    CHUNK_USED,
    CHUNK_FREE,
    CHUNK_SLICES,
    DURATION,
    FAILURES,
    RECEIVED,
    SENT,
    LOCAL_READ,
    METRICS,
};

static const struct {
    const char *name, *type, *help;
} metrics[METRICS] = {
    [WHOLE] = {"whole", "gauge", "1 if every server is up and everything has all its copies."},
    [PROBLEMS] = {"problems", "gauge", "Problems that rfs status names."},
    [MAP_KNOWN] = {"reachable", "gauge", "1 if some metaserver gave the cluster map."},
    [MAP_VERSION] = {"map_version", "gauge", "The version of the cluster map."},
    [VOTERS] = {"voters", "gauge", "Metaservers that vote."},
    [VOTERS_UP] = {"voters_up", "gauge", "Voters that answer."},
    [HAS_LEADER] = {"has_leader", "gauge", "1 if the voters have a leader."},
    [PARTITIONS] = {"partitions", "gauge", "Partitions of the namespace."},
    [PARTITIONS_SHORT] = {"partitions_short", "gauge", "Partitions that are short of copies."},
    [PARTITIONS_MOVING] = {"partitions_moving", "gauge",
                           "Partitions that are not yet where the ring puts them."},
    [SLICES_SHORT] = {"slices_short", "gauge", "Slices of file data that are short of copies."},
    [SLICES_LOST] = {"slices_lost", "gauge", "Slices of file data with no copy."},
    [SLICES_DRAINING] = {"slices_draining", "gauge", "Slices on chunkservers that are draining."},
    [SLICES_COUNTED] = {"slices_counted", "gauge", "0 if the counts of slices may be too low."},
    [SPACE] = {"space_bytes", "gauge", "Room for file data, at the default number of copies."},
    [SPACE_FREE] = {"space_free_bytes", "gauge", "Room for file data that is free."},
    [SERVER_UP] = {"server_up", "gauge", "1 if the server takes part and answers."},
    [DISK_TROUBLE] = {"server_disk_trouble", "gauge", "1 if a disk of the server fails or hangs."},
    [UPTIME] = {"server_uptime_seconds", "gauge", "Time since the server started."},
    [UNDER_WAY] = {"requests_under_way", "gauge", "Requests that the server is working on."},
    [PRIMARIES] = {"metaserver_primaries", "gauge", "Partitions that the metaserver leads."},
    [SERVING] = {"metaserver_serving", "gauge", "Those of its partitions that take changes."},
    [SHORT_OF_SPACE] = {"metaserver_short_of_space", "gauge",
                        "1 if its disk is so full that it only deletes."},
    [JOURNAL] = {"metaserver_journal_bytes", "gauge", "The size of its journal."},
    [BATCHES] = {"metaserver_batches_total", "counter", "Batches that it has stored."},
    [SYNCS] = {"metaserver_syncs_total", "counter", "Syncs of its journal."},
    [CHUNK_USED] = {"chunkserver_used_bytes", "gauge", "Disk space that its slices take."},
    [CHUNK_FREE] = {"chunkserver_free_bytes", "gauge", "Disk space that it may still use."},
    [CHUNK_SLICES] = {"chunkserver_slices", "gauge", "Slices that it has a copy of."},
    [DURATION] = {"request_duration_seconds", "histogram",
                  "Time that the server took over a request."},
    [FAILURES] = {"request_failures_total", "counter",
                  "Requests that ended in EIO, ENOSPC or EBADMSG."},
    [RECEIVED] = {"data_received_bytes_total", "counter", "Bulk data that came with requests."},
    [SENT] = {"data_sent_bytes_total", "counter", "Bulk data that went with replies."},
    [LOCAL_READ] =
        {"local_read_bytes_total", "counter",
         "File data that clients read from their own machine's disks, as told to this server."},
};

struct page {
    GString *lines[METRICS];
};

static void add_line(struct page *page, enum metric metric, const char *suffix, const char *labels,
                     const char *value)
{
    g_string_append_printf(page->lines[metric], "rfs_%s%s%s%s%s %s\n", metrics[metric].name, suffix,
                           *labels ? "{" : "", labels, *labels ? "}" : "", value);
}

static void add_count(struct page *page, enum metric metric, const char *suffix, const char *labels,
                      uint64_t count)
{
    g_autofree char *value = g_strdup_printf("%" PRIu64, count);
    add_line(page, metric, suffix, labels, value);
}

static void add(struct page *page, enum metric metric, const char *labels, uint64_t count)
{
    add_count(page, metric, "", labels, count);
}

static void add_seconds(struct page *page, enum metric metric, const char *suffix,
                        const char *labels, uint64_t time_ns)
{
    g_autofree char *value = g_strdup_printf("%.9f", (double)time_ns / SECONDS(1));
    add_line(page, metric, suffix, labels, value);
}

/* Returns `labels` with one more. */
static char *with_label(const char *labels, const char *name, const char *value)
{
    g_autofree char *valid = g_utf8_make_valid(value, -1);
    g_autoptr(GString) quoted = g_string_new(valid);
    g_string_replace(quoted, "\\", "\\\\", 0);
    g_string_replace(quoted, "\"", "\\\"", 0);
    g_string_replace(quoted, "\n", "\\n", 0);
    return g_strdup_printf("%s%s%s=\"%s\"", labels, *labels ? "," : "", name, quoted->str);
}

static void add_cluster(struct page *page, const struct health *health)
{
    add(page, MAP_VERSION, "", health->map->pb->version);
    add(page, VOTERS, "", survey_count_voters(&health->survey, false));
    add(page, VOTERS_UP, "", survey_count_voters(&health->survey, true));
    add(page, HAS_LEADER, "", survey_leader(&health->survey) != NULL);
    add(page, PARTITIONS, "", health->map->pb->n_partitions);
    add(page, PARTITIONS_SHORT, "", health->short_partitions);
    add(page, PARTITIONS_MOVING, "", health->moving_partitions);
    add(page, SLICES_SHORT, "", health->data.short_slices);
    add(page, SLICES_LOST, "", health->data.lost_slices);
    add(page, SLICES_DRAINING, "", health->data.draining_slices);
    add(page, SLICES_COUNTED, "", health->data.complete);
    if (health->cells && health->cells->space) {
        add(page, SPACE, "", health->cells->space->total_bytes);
        add(page, SPACE_FREE, "", health->cells->space->free_bytes);
    }
}

static void add_metaserver(struct page *page, const char *labels, const struct health *health,
                           const Pb__Metaserver *server)
{
    const Pb__Description *member = survey_member(&health->survey, server->id);
    const Pb__ReplicationStatus *status =
        member ? health_reply(health, server->address, &method_replication_status) : NULL;
    add(page, SERVER_UP, labels, metaserver_is_up(health, server));
    add(page, DISK_TROUBLE, labels, *(member ? member->self : server)->trouble != '\0');
    add(page, PRIMARIES, labels, health_share(health, server->id)->primaries);
    if (!status)
        return;
    add(page, SERVING, labels, status->serving);
    add(page, SHORT_OF_SPACE, labels, status->short_of_space);
    add(page, JOURNAL, labels, status->log_bytes);
    add(page, BATCHES, labels, status->batches);
    add(page, SYNCS, labels, status->syncs);
}

static void add_chunkserver(struct page *page, const char *labels, const struct health *health,
                            const Pb__Chunkserver *server)
{
    const Pb__ChunkserverStatus *status = health_chunkserver(health, server->id);
    add(page, SERVER_UP, labels, chunkserver_is_up(health, server));
    add(page, DISK_TROUBLE, labels, *server->trouble != '\0');
    if (!status)
        return;
    add(page, CHUNK_USED, labels, status->used_bytes);
    add(page, CHUNK_FREE, labels, status->free_bytes);
    add(page, CHUNK_SLICES, labels, status->slices);
}

static void add_method(struct page *page, const char *server_labels,
                       const Pb__MethodActivity *counts)
{
    static const char *const callers[] = {
        [ROLE_CLIENT] = "client", [ROLE_ADMIN] = "admin", [ROLE_SERVER] = "server"};
    g_autofree char *method_labels = with_label(server_labels, "method", counts->method);
    g_autofree char *labels = with_label(method_labels, "caller", callers[counts->role]);
    uint64_t count = 0;
    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        g_autofree char *bound =
            latency_bounds_ns[i] == NEVER
                ? g_strdup("+Inf")
                : g_strdup_printf("%g", (double)latency_bounds_ns[i] / SECONDS(1));
        g_autofree char *bucket_labels = with_label(labels, "le", bound);
        count += counts->buckets[i];
        add_count(page, DURATION, "_bucket", bucket_labels, count);
    }
    add_seconds(page, DURATION, "_sum", labels, counts->took_ns);
    add_count(page, DURATION, "_count", labels, count);
    add(page, FAILURES, labels, counts->failures);
    if (counts->bytes_in)
        add(page, RECEIVED, labels, counts->bytes_in);
    if (counts->bytes_out)
        add(page, SENT, labels, counts->bytes_out);
}

static void add_server(struct page *page, const struct health *health,
                       const struct sampled_server *server)
{
    g_autofree char *labels =
        with_label(server->is_metaserver ? "kind=\"metaserver\"" : "kind=\"chunkserver\"", "server",
                   server->name);
    if (server->is_metaserver)
        add_metaserver(page, labels, health, map_metaserver(health->map, server->id));
    else
        add_chunkserver(page, labels, health, map_chunkserver(health->map, server->id));

    const Pb__Activity *activity = server->activity;
    if (!activity)
        return;
    add_seconds(page, UPTIME, "", labels, activity->uptime_ns);
    add(page, UNDER_WAY, labels, activity->handlers);
    if (server->is_metaserver)
        add(page, LOCAL_READ, labels, activity->local_read_bytes);
    for (size_t i = 0; i < activity->n_methods; i++)
        add_method(page, labels, activity->methods[i]);
}

/* For a while after its disk is emptied, a server is in the map twice. A series may not be. */
static bool has_better_namesake(const struct sample *sample, guint index)
{
    const struct sampled_server *all = (void *)sample->servers->data, *server = &all[index];
    for (guint i = 0; i < sample->servers->len; i++) {
        bool better = !all[i].activity == !server->activity ? i < index : all[i].activity != NULL;
        if (better && all[i].is_metaserver == server->is_metaserver &&
            g_str_equal(all[i].name, server->name))
            return true;
    }
    return false;
}

char *exposition_make(const struct cli_cluster *cluster, const struct health *health)
{
    struct sample sample = {0};
    if (health->map && sample_take(cluster, health->survey.map, false, &sample) != 0) {
        sample_clear(&sample);
        return NULL;
    }
    struct page page;
    for (size_t i = 0; i < METRICS; i++)
        page.lines[i] = g_string_new("");
    add(&page, WHOLE, "", health_is_whole(health));
    add(&page, PROBLEMS, "", health->problems->len);
    add(&page, MAP_KNOWN, "", health->map != NULL);
    if (health->map)
        add_cluster(&page, health);
    for (guint i = 0; health->map && i < sample.servers->len; i++)
        if (!has_better_namesake(&sample, i))
            add_server(&page, health, &g_array_index(sample.servers, struct sampled_server, i));
    sample_clear(&sample);

    GString *text = g_string_new("");
    for (size_t i = 0; i < METRICS; i++) {
        g_autoptr(GString) lines = page.lines[i];
        if (lines->len)
            g_string_append_printf(text, "# HELP rfs_%s %s\n# TYPE rfs_%s %s\n%s", metrics[i].name,
                                   metrics[i].help, metrics[i].name, metrics[i].type, lines->str);
    }
    return g_string_free(text, FALSE);
}
