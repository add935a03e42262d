#include "rpc/meter.h"

#include <errno.h>

#include "base/checksum.h"
#include "format/activity.h"
#include "format/fetch.h"
#include "format/membership.h"
#include "format/session.h"
#include "rpc/busiest.h"

#define SUBJECT_KINDS (PB__SUBJECT_KIND__SUBJECT_PATH + 1)
#define LABEL_BYTES_MAX 1024

struct counts {
    uint64_t buckets[LATENCY_BUCKETS];
    uint64_t requests, took_ns, failures, bytes_in, bytes_out;
};

struct method_stats {
    const struct rpc_method *method;
    /* The field of its request that has the inode number which the call is about, or NULL. */
    const ProtobufCFieldDescriptor *subject;
    Pb__SubjectKind subject_kind;
    struct counts by_role[ROLE_SERVER + 1];
};

struct meter {
    struct env *env;
    struct rpc *rpc;
    uint64_t started_ns, local_read_bytes;
    int64_t started_wall_ns;
    GPtrArray *methods;       /* of struct method_stats or NULL, by number */
    struct busiest *subjects; /* one for each kind; NULL until a client names something */
};

/* ---- Counting ---- */

static void find_subject(struct method_stats *stats)
{
    static const struct {
        const char *field;
        Pb__SubjectKind kind;
    } candidates[] = {
        {"directory", PB__SUBJECT_KIND__SUBJECT_DIRECTORY},
        {"from_directory", PB__SUBJECT_KIND__SUBJECT_DIRECTORY},
        {"ino", PB__SUBJECT_KIND__SUBJECT_INODE},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(candidates) && !stats->subject; i++) {
        const ProtobufCFieldDescriptor *field = protobuf_c_message_descriptor_get_field_by_name(
            stats->method->request, candidates[i].field);
        if (field && field->type == PROTOBUF_C_TYPE_UINT64 &&
            field->label == PROTOBUF_C_LABEL_NONE) {
            stats->subject = field;
            stats->subject_kind = candidates[i].kind;
        }
    }
}

static struct method_stats *stats_of(struct meter *meter, const struct rpc_method *method)
{
    if (method->number >= meter->methods->len)
        g_ptr_array_set_size(meter->methods, (gint)method->number + 1);
    struct method_stats *stats = meter->methods->pdata[method->number];
    if (!stats) {
        stats = meter->methods->pdata[method->number] = g_new0(struct method_stats, 1);
        stats->method = method;
        find_subject(stats);
    }
    return stats;
}

static struct busiest *subjects_of(struct meter *meter, Pb__SubjectKind kind)
{
    if (!meter->subjects)
        meter->subjects = g_new0(struct busiest, SUBJECT_KINDS);
    return &meter->subjects[kind];
}

static void label(struct busy_key *place, struct span text)
{
    if (place && !place->label)
        place->label = g_bytes_new(text.data, MIN(text.size, LABEL_BYTES_MAX));
}

static void count_fetch(struct meter *meter, const Pb__FetchRequest *request, uint64_t now_ns)
{
    struct span path = span_of_field(request->path);
    while (!request->names && path.size && path.data[path.size - 1] != '/')
        path.size--;
    while (path.size && path.data[path.size - 1] == '/')
        path.size--;
    struct busiest *paths = subjects_of(meter, PB__SUBJECT_KIND__SUBJECT_PATH);
    label(busiest_count(paths, checksum(path.data, path.size), now_ns), path);
}

static void take_heartbeat(struct meter *meter, const Pb__HeartbeatRequest *request)
{
    struct busiest *clients = subjects_of(meter, PB__SUBJECT_KIND__SUBJECT_CLIENT);
    label(busiest_find(clients, request->client), span_of_text(request->host));
    meter->local_read_bytes += request->local_read_bytes;
}

static void count_subjects(struct meter *meter, const struct method_stats *stats,
                           const struct rpc_call *call, uint64_t now_ns)
{
    if (call->method == &method_heartbeat)
        take_heartbeat(meter, call->body);
    else if (call->method == &method_fetch)
        count_fetch(meter, call->body, now_ns);
    if (!call->route)
        return;
    busiest_count(subjects_of(meter, PB__SUBJECT_KIND__SUBJECT_CLIENT), call->route->client,
                  now_ns);
    if (stats->subject)
        busiest_count(subjects_of(meter, stats->subject_kind),
                      G_STRUCT_MEMBER(uint64_t, call->body, stats->subject->offset), now_ns);
}

/* ENOENT and its like are answers. These say that the cluster could not do its job. */
static bool is_failure(int result)
{
    return result == -EIO || result == -ENOSPC || result == -EBADMSG;
}

static void observe(void *context, const struct rpc_call *call, const struct rpc_outcome *outcome)
{
    struct meter *meter = context;
    struct method_stats *stats = stats_of(meter, call->method);
    enum role role = MAX(call->role, ROLE_CLIENT);
    struct counts *counts = &stats->by_role[role];
    size_t bucket = 0;
    while (outcome->took_ns > latency_bounds_ns[bucket])
        bucket++;
    counts->buckets[bucket]++;
    counts->requests++;
    counts->took_ns += outcome->took_ns;
    counts->failures += is_failure(outcome->result);
    counts->bytes_in += call->data ? g_bytes_get_size(call->data) : 0;
    counts->bytes_out += outcome->reply_data_bytes;
    if (role == ROLE_CLIENT)
        count_subjects(meter, stats, call, outcome->ended_ns - meter->started_ns);
}

/* ---- Reporting ---- */

static void list_stats(struct method_stats *stats, GPtrArray *list)
{
    for (uint32_t role = ROLE_CLIENT; role <= ROLE_SERVER; role++) {
        struct counts *counts = &stats->by_role[role];
        if (!counts->requests)
            continue;
        Pb__MethodActivity item = PB__METHOD_ACTIVITY__INIT;
        item.method = (char *)stats->method->name;
        item.role = role;
        item.buckets = counts->buckets;
        item.n_buckets = LATENCY_BUCKETS;
        item.took_ns = counts->took_ns;
        item.failures = counts->failures;
        item.bytes_in = counts->bytes_in;
        item.bytes_out = counts->bytes_out;
        g_ptr_array_add(list, g_memdup2(&item, sizeof item));
    }
}

static void list_subjects(const struct meter *meter, Pb__SubjectKind kind, GPtrArray *list)
{
    for (size_t i = 0; i < BUSIEST_PLACES; i++) {
        const struct busy_key *place = &meter->subjects[kind].places[i];
        if (!place->calls)
            continue;
        Pb__BusySubject item = PB__BUSY_SUBJECT__INIT;
        item.kind = kind;
        item.key = place->key;
        item.calls = place->calls;
        item.since_ns = place->since_ns;
        item.label = field_of_span(span_of_bytes(place->label));
        g_ptr_array_add(list, g_memdup2(&item, sizeof item));
    }
}

static int serve_activity(void *context, struct rpc_call *call)
{
    struct meter *meter = context;
    const Pb__ActivityRequest *request = call->body;
    g_autoptr(GPtrArray) methods = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) subjects = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; i < meter->methods->len; i++)
        if (meter->methods->pdata[i])
            list_stats(meter->methods->pdata[i], methods);
    for (int kind = 0; request->with_subjects && meter->subjects && kind < SUBJECT_KINDS; kind++)
        list_subjects(meter, kind, subjects);

    Pb__Activity reply = PB__ACTIVITY__INIT;
    reply.run = (uint64_t)meter->started_wall_ns;
    reply.uptime_ns = env_now(meter->env) - meter->started_ns;
    reply.handlers = rpc_handlers_at_work(meter->rpc) - 1;
    reply.methods = (Pb__MethodActivity **)methods->pdata;
    reply.n_methods = methods->len;
    reply.subjects = (Pb__BusySubject **)subjects->pdata;
    reply.n_subjects = subjects->len;
    reply.local_read_bytes = meter->local_read_bytes;
    return rpc_respond(call, &reply, NULL);
}

static int serve_counters(void *rpc, struct rpc_call *call)
{
    g_autoptr(GArray) counters = rpc_counters(rpc);
    g_autofree Pb__MethodCounter *items = g_new(Pb__MethodCounter, counters->len);
    g_autofree Pb__MethodCounter **list = g_new(Pb__MethodCounter *, counters->len);
    for (guint i = 0; i < counters->len; i++) {
        const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
        pb__method_counter__init(&items[i]);
        items[i].method = (char *)counter->method->name;
        items[i].sent = counter->sent;
        items[i].served = counter->served;
        items[i].served_ns = counter->served_ns;
        list[i] = &items[i];
    }
    Pb__MethodCounters reply = PB__METHOD_COUNTERS__INIT;
    reply.counters = list;
    reply.n_counters = counters->len;
    return rpc_respond(call, &reply, NULL);
}

struct meter *meter_create(struct env *env, struct rpc *rpc)
{
    struct meter *meter = g_new(struct meter, 1);
    *meter = (struct meter){
        .env = env,
        .rpc = rpc,
        .started_ns = env_now(env),
        .started_wall_ns = env_wall(env),
        .methods = g_ptr_array_new_with_free_func(g_free),
    };
    rpc_observe(rpc, observe, meter);
    rpc_serve(rpc, &method_activity, serve_activity, meter);
    rpc_serve(rpc, &method_counters, serve_counters, rpc);
    return meter;
}

void meter_destroy(struct meter *meter)
{
    rpc_observe(meter->rpc, NULL, NULL);
    for (int kind = 0; meter->subjects && kind < SUBJECT_KINDS; kind++)
        busiest_clear(&meter->subjects[kind]);
    g_free(meter->subjects);
    g_ptr_array_unref(meter->methods);
    g_free(meter);
}
