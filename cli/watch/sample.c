/* sample.c: every server's running counts at one moment. */
#include "cli/watch/status.h"

#define ANSWER_TIMEOUT_NS SECONDS(1)

static void add_server(struct sample *sample, struct sampled_server server, bool up,
                       const Pb__ActivityRequest *request)
{
    if (up)
        inquiries_add(sample->inquiries, server.address, &method_activity, request);
    else
        server.address = ""; /* another may have taken it */
    g_array_append_val(sample->servers, server);
}

static bool is_well_formed(const Pb__Activity *activity)
{
    for (size_t i = 0; i < activity->n_methods; i++) {
        const Pb__MethodActivity *method = activity->methods[i];
        if (method->n_buckets != LATENCY_BUCKETS || method->role < ROLE_CLIENT ||
            method->role > ROLE_SERVER)
            return false;
    }
    return true;
}

int sample_take(const struct cli_cluster *cluster, struct map *map, bool with_subjects,
                struct sample *sample)
{
    *sample = (struct sample){
        .taken_ns = env_now(cluster->env),
        .map = map_ref(map),
        .inquiries = inquiries_create(),
        .servers = g_array_new(FALSE, FALSE, sizeof(struct sampled_server)),
    };
    Pb__ActivityRequest request = PB__ACTIVITY_REQUEST__INIT;
    request.with_subjects = with_subjects;
    g_autoptr(GPtrArray) metaservers = metaservers_by_name(map);
    g_autoptr(GPtrArray) chunkservers = chunkservers_by_name(map);
    for (guint i = 0; i < metaservers->len; i++) {
        const Pb__Metaserver *server = metaservers->pdata[i];
        if (!server->replaced)
            add_server(sample,
                       (struct sampled_server){server->id, server->name, server->address, true},
                       server->up, &request);
    }
    for (guint i = 0; i < chunkservers->len; i++) {
        const Pb__Chunkserver *server = chunkservers->pdata[i];
        add_server(sample, (struct sampled_server){server->id, server->name, server->address},
                   server->up, &request);
    }

    int error = inquiries_make(&cluster->admin, sample->inquiries, ANSWER_TIMEOUT_NS);
    for (guint i = 0; i < sample->servers->len; i++) {
        struct sampled_server *server = &g_array_index(sample->servers, struct sampled_server, i);
        const struct inquiry *inquiry =
            inquiries_find(sample->inquiries, server->address, &method_activity);
        if (inquiry && inquiry->reply.body && is_well_formed(inquiry->reply.body))
            server->activity = inquiry->reply.body;
    }
    return error;
}

void sample_clear(struct sample *sample)
{
    g_clear_pointer(&sample->map, map_unref);
    g_clear_pointer(&sample->inquiries, g_array_unref);
    g_clear_pointer(&sample->servers, g_array_unref);
}
