#include "cli/watch/rates.h"

#include <math.h>

#include "base/log.h"
#include "format/session.h"

#define PATHS_TIMEOUT_NS MILLISECONDS(500)
#define INODES_PER_ROW 3 /* looked up, since several may lead to one directory */

/* Rates by name, while they are added up. */
struct sums {
    struct rates *rates;
    GHashTable *methods, *directories, *clients;
    GHashTable *inodes; /* named by their numbers */
};

/* One server's two reports. */
struct change {
    const Pb__Activity *before, *after;
    double seconds;
};

static void rate_free(void *pointer)
{
    struct rate *rate = pointer;
    g_free(rate->name);
    g_free(rate->host);
    g_free(rate);
}

static struct rate *rate_named(GHashTable *rates, const char *name)
{
    struct rate *rate = g_hash_table_lookup(rates, name);
    if (!rate) {
        rate = g_new0(struct rate, 1);
        rate->name = g_strdup(name);
        g_hash_table_insert(rates, rate->name, rate);
    }
    return rate;
}

static int busiest_first(const void *left, const void *right)
{
    const struct rate *a = *(void *const *)left, *b = *(void *const *)right;
    if (a->calls_per_second != b->calls_per_second)
        return a->calls_per_second < b->calls_per_second ? 1 : -1;
    return strcmp(a->name, b->name);
}

/* Takes over the table and its rates. */
static GPtrArray *rank(GHashTable *rates, size_t limit)
{
    GPtrArray *ranked = g_ptr_array_new_with_free_func(rate_free);
    GHashTableIter each;
    g_hash_table_iter_init(&each, rates);
    for (void *rate; g_hash_table_iter_next(&each, NULL, &rate);)
        g_ptr_array_add(ranked, rate);
    g_hash_table_destroy(rates);
    g_ptr_array_sort(ranked, busiest_first);
    g_ptr_array_set_size(ranked, (gint)MIN(ranked->len, limit));
    return ranked;
}

/* ---- Methods ---- */

static const Pb__MethodActivity *earlier_counts(const Pb__Activity *before,
                                                const Pb__MethodActivity *counts)
{
    static uint64_t zeros[LATENCY_BUCKETS];
    static const Pb__MethodActivity none = {.buckets = zeros};
    for (size_t i = 0; i < before->n_methods; i++)
        if (before->methods[i]->role == counts->role &&
            g_str_equal(before->methods[i]->method, counts->method))
            return before->methods[i];
    return &none;
}

static void add_calls(struct rate *rate, const Pb__MethodActivity *before,
                      const Pb__MethodActivity *after, double seconds)
{
    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        uint64_t calls = after->buckets[i] - before->buckets[i];
        rate->buckets[i] += calls;
        rate->calls += calls;
        rate->calls_per_second += (double)calls / seconds;
    }
    rate->took_ns += after->took_ns - before->took_ns;
    rate->failures += after->failures - before->failures;
}

static void add_counts(struct sums *sums, struct rate *server, const struct change *change,
                       const Pb__MethodActivity *after)
{
    struct rates *rates = sums->rates;
    const Pb__MethodActivity *before = earlier_counts(change->before, after);
    if (g_str_equal(after->method, method_chunk_read.name))
        *(after->role == ROLE_SERVER ? &rates->repaired_per_second : &rates->read_per_second) +=
            (double)(after->bytes_out - before->bytes_out) / change->seconds;
    if (g_str_equal(after->method, method_chunk_write.name) && after->role != ROLE_SERVER)
        rates->written_per_second += (double)(after->bytes_in - before->bytes_in) / change->seconds;

    if (after->role != ROLE_CLIENT || g_str_equal(after->method, method_heartbeat.name) ||
        memcmp(before->buckets, after->buckets, sizeof server->buckets) == 0)
        return;
    add_calls(&rates->total, before, after, change->seconds);
    add_calls(server, before, after, change->seconds);
    add_calls(rate_named(sums->methods, after->method), before, after, change->seconds);
}

/* ---- Directories and clients ---- */

/* The search goes on from *next, where that for the subject before this one ended. */
static uint64_t calls_since(const Pb__Activity *before, const Pb__BusySubject *subject,
                            size_t *next)
{
    if (subject->since_ns >= before->uptime_ns)
        return subject->calls;
    for (size_t i = *next; i < before->n_subjects; i++) {
        const Pb__BusySubject *earlier = before->subjects[i];
        if (earlier->key == subject->key && earlier->kind == subject->kind) {
            *next = i + 1;
            return subject->calls - MIN(earlier->calls, subject->calls);
        }
    }
    return 0;
}

static struct rate *rate_of_subject(struct sums *sums, const Pb__BusySubject *subject)
{
    g_autofree char *number = g_strdup_printf("%016" PRIx64, subject->key);
    if (subject->kind == PB__SUBJECT_KIND__SUBJECT_PATH) {
        g_autofree char *raw =
            g_strndup(subject->label.len ? (char *)subject->label.data : "", subject->label.len);
        g_autofree char *path = g_strconcat(*raw == '/' ? "" : "/", raw, NULL);
        return rate_named(sums->directories, path);
    }
    if (subject->kind != PB__SUBJECT_KIND__SUBJECT_CLIENT)
        return rate_named(sums->inodes, number);
    struct rate *client = rate_named(sums->clients, number);
    if (!client->host && subject->label.len)
        client->host = g_strndup((char *)subject->label.data, subject->label.len);
    return client;
}

struct finding {
    struct paths *paths;
    const struct rate *inode;
    uint64_t deadline_ns;
    char *path;
};

static void find_path(void *argument)
{
    struct finding *finding = argument;
    uint64_t ino = g_ascii_strtoull(finding->inode->name, NULL, 16);
    finding->path = paths_find_directory(finding->paths, ino, finding->deadline_ns);
}

static void add_inodes_to_directories(struct env *env, struct sums *sums, struct paths *paths,
                                      size_t rows)
{
    g_autoptr(GPtrArray) inodes = rank(sums->inodes, rows * INODES_PER_ROW);
    g_autofree struct finding *findings = g_new(struct finding, inodes->len);
    struct fiber_group group = {0};
    for (guint i = 0; i < inodes->len; i++) {
        findings[i] = (struct finding){paths, inodes->pdata[i], env_after(env, PATHS_TIMEOUT_NS)};
        fiber_group_spawn(env, &group, find_path, &findings[i]);
    }
    fiber_group_join(env, &group);
    for (guint i = 0; i < inodes->len; i++) {
        g_autofree char *path = findings[i].path;
        if (path)
            rate_named(sums->directories, path)->calls_per_second +=
                findings[i].inode->calls_per_second;
    }
}

/* ---- Servers ---- */

/* Returns false if the server lacks one of the reports. */
static bool find_change(const struct sample *before, const struct sampled_server *server,
                        struct change *change)
{
    static const Pb__Activity at_start = PB__ACTIVITY__INIT;
    *change = (struct change){.after = server->activity};
    for (guint i = 0; i < before->servers->len; i++)
        if (g_array_index(before->servers, struct sampled_server, i).id == server->id)
            change->before = g_array_index(before->servers, struct sampled_server, i).activity;
    if (!change->before || !change->after)
        return false;
    if (change->before->run != change->after->run)
        change->before = &at_start;
    change->seconds = (double)(change->after->uptime_ns - change->before->uptime_ns) / SECONDS(1);
    return change->after->uptime_ns > change->before->uptime_ns;
}

static void add_server(struct sums *sums, const struct sample *before,
                       const struct sampled_server *server)
{
    struct rate *rate = g_new0(struct rate, 1);
    rate->name = g_strdup(server->name);
    rate->silent = !server->activity;
    g_ptr_array_add(sums->rates->servers, rate);
    struct change change;
    if (!find_change(before, server, &change))
        return;

    const Pb__Activity *after = change.after;
    rate->under_way = after->handlers;
    sums->rates->read_per_second +=
        (double)(after->local_read_bytes - change.before->local_read_bytes) / change.seconds;
    for (size_t i = 0; i < after->n_methods; i++)
        add_counts(sums, rate, &change, after->methods[i]);
    for (size_t i = 0, next = 0; i < after->n_subjects; i++) {
        uint64_t calls = calls_since(change.before, after->subjects[i], &next);
        if (calls)
            rate_of_subject(sums, after->subjects[i])->calls_per_second +=
                (double)calls / change.seconds;
    }
}

void rates_between(const struct cli_cluster *cluster, const struct sample *before,
                   const struct sample *after, struct paths *paths, size_t rows,
                   struct rates *rates)
{
    *rates = (struct rates){
        .seconds = (double)(after->taken_ns - before->taken_ns) / SECONDS(1),
        .servers = g_ptr_array_new_with_free_func(rate_free),
    };
    struct sums sums = {
        .rates = rates,
        .methods = g_hash_table_new(g_str_hash, g_str_equal),
        .directories = g_hash_table_new(g_str_hash, g_str_equal),
        .clients = g_hash_table_new(g_str_hash, g_str_equal),
        .inodes = g_hash_table_new(g_str_hash, g_str_equal),
    };
    for (guint i = 0; i < after->servers->len; i++)
        add_server(&sums, before, &g_array_index(after->servers, struct sampled_server, i));
    add_inodes_to_directories(cluster->env, &sums, paths, rows);
    rates->methods = rank(sums.methods, SIZE_MAX);
    rates->directories = rank(sums.directories, rows);
    rates->clients = rank(sums.clients, rows);
}

void rates_clear(struct rates *rates)
{
    g_clear_pointer(&rates->methods, g_ptr_array_unref);
    g_clear_pointer(&rates->servers, g_ptr_array_unref);
    g_clear_pointer(&rates->directories, g_ptr_array_unref);
    g_clear_pointer(&rates->clients, g_ptr_array_unref);
}

double rate_quantile_seconds(const struct rate *rate, double part)
{
    double left = part * (double)rate->calls, from_ns = 0;
    for (size_t i = 0; rate->calls && i + 1 < LATENCY_BUCKETS; i++) {
        double calls = (double)rate->buckets[i], to_ns = (double)latency_bounds_ns[i];
        if (calls >= left)
            return (from_ns + (to_ns - from_ns) * left / calls) / SECONDS(1);
        left -= calls;
        from_ns = to_ns;
    }
    return from_ns / SECONDS(1);
}

/* ---- As JSON ---- */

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
