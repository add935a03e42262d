#include "chunkserver/chunkserver.h"

#include <errno.h>

#include "base/log.h"
#include "chunkserver/copier.h"
#include "chunkserver/gate.h"
#include "chunkserver/heartbeat.h"
#include "chunkserver/reporter.h"
#include "chunkserver/scrubber.h"
#include "chunkserver/service.h"
#include "chunkserver/stamp.h"
#include "chunkserver/store/depot.h"
#include "client/slice/slice.h"
#include "meter/meter.h"
#include "wire/membership.h"

#define IDENTITY_FILE "identity"

static int save_identity(struct chunkserver *server, uint64_t id, uint64_t founding)
{
    uint64_t stamp[STAMP_FIELDS] = {id, founding};
    int error = stamp_save(server->env, server->config, IDENTITY_FILE, STAMP_SERVER, stamp);
    if (error && error != -ECANCELED)
        log_error(server->env, "cannot write to the data folder: %s", g_strerror(-error));
    if (!error) {
        server->id = id;
        server->founding = founding;
    }
    return error;
}

/* What may lie in a data folder that has never been used. */
static bool is_harmless(const struct node_config *node, const char *name)
{
    for (char **disk = node->disks; disk && *disk; disk++) {
        g_auto(GStrv) steps = g_strsplit(*disk, "/", -1); /* even an absolute path may lead here */
        if (g_strv_contains((const char *const *)steps, name))
            return true;
    }
    return name[0] == '.' || g_str_equal(name, "lost+found") ||
           g_str_equal(name, IDENTITY_FILE ".new");
}

static int format(struct chunkserver *server)
{
    g_autoptr(GPtrArray) names = NULL;
    int error = server->env->ops->list(server->env, ".", &names);
    if (error && error != -ECANCELED)
        log_error(server->env, "cannot list the data folder: %s", g_strerror(-error));
    for (guint i = 0; !error && i < names->len; i++) {
        if (!is_harmless(server->node, names->pdata[i])) {
            log_error(server->env,
                      "the data folder is left untouched: it is not empty, and not a "
                      "chunkserver's (it holds \"%s\", but no file \"" IDENTITY_FILE "\")",
                      (char *)names->pdata[i]);
            error = -EMEDIUMTYPE;
        }
    }
    return error ? error : save_identity(server, env_random(server->env) | 1, 0);
}

static int identify(struct chunkserver *server)
{
    uint64_t stamp[STAMP_FIELDS];
    g_autofree char *why = NULL;
    int error = stamp_load(server->env, server->config, IDENTITY_FILE, STAMP_SERVER, stamp, &why);
    if (error == -ENOENT)
        return format(server);
    if (error && error != -ECANCELED)
        log_error(server->env, "the data folder is left untouched: %s", why);
    if (error)
        return error;
    server->id = stamp[0];
    server->founding = stamp[1];
    /* The run that wrote the file may have died before its name was on disk. */
    return server->env->ops->sync_folder(server->env, ".");
}

bool chunkserver_belongs(const struct chunkserver *server)
{
    const struct map *map = router_map(server->router);
    return map && map_admits_founding(map->pb, server->founding);
}

static int serve_description(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const struct map *map = router_map(server->router);
    const char *why = map && server->founding
                          ? chunkserver_objection(map->pb, server->id, server->founding)
                          : NULL;
    Pb__Metaserver self = PB__METASERVER__INIT;
    self.id = server->id;
    self.name = server->node->name;
    Pb__Description description = PB__DESCRIPTION__INIT;
    description.self = &self;
    description.standing = why ? PB__STANDING__STANDING_RETIRED : PB__STANDING__STANDING_READY;
    description.why = (char *)why;
    description.map_version = map ? map->pb->version : 0;
    return rpc_respond(call, &description, NULL);
}

/* A cluster that was emptied and formatted again has the same id and keys, but another founding. It
 * never learns this server's id, without which no request is taken. */
static void join(struct chunkserver *server)
{
    if (router_await_map(server->router, 1, NEVER) != 0)
        return;
    while (!server->founding &&
           save_identity(server, server->id, router_map(server->router)->pb->founding) != 0)
        if (fiber_sleep(server->env, SECONDS(1)) != 0)
            return;
    heartbeat_run(server);
}

static void start(void *argument)
{
    struct chunkserver *server = argument;
    int error = identify(server);
    if (!error)
        error = depot_open(server->depot, server->id);
    if (!error) {
        server->copier = copier_start(server);
        server->reporter = reporter_start(server);
        server->scrubber = scrubber_start(server);
        service_start(server);
        rpc_serve_counters(server->rpc);
        rpc_serve(server->rpc, &method_describe_member, serve_description, server);
    }
    if (error != -ECANCELED && server->started)
        server->started(server->started_context, error);
    if (!error)
        join(server);
}

struct chunkserver *chunkserver_create(struct env *env, const struct config *config,
                                       const struct node_config *node, chunkserver_started *started,
                                       void *context)
{
    struct chunkserver *server = g_new(struct chunkserver, 1);
    *server = (struct chunkserver){
        .env = env,
        .config = config,
        .node = node,
        .rpc = rpc_create(env, node->address),
        .depot = depot_create(env, config, node),
        .started = started,
        .started_context = context,
    };
    server->meter = meter_create(env, server->rpc);
    server->router = router_create(env, server->rpc, config);
    server->peers = slice_client_create(env, server->rpc, server->router, node->host);
    gate_start(server);
    fiber_spawn(env, start, server);
    return server;
}

void chunkserver_leave(struct chunkserver *server, uint64_t timeout_ns)
{
    uint64_t deadline_ns = env_after(server->env, timeout_ns);
    if (server->heart)
        heartbeat_end(server->heart);
    if (server->scrubber)
        depot_commit(server->depot, deadline_ns);
}

void chunkserver_destroy(struct chunkserver *server)
{
    g_clear_pointer(&server->heart, heartbeat_destroy);
    g_clear_pointer(&server->scrubber, scrubber_destroy);
    g_clear_pointer(&server->reporter, reporter_destroy);
    g_clear_pointer(&server->copier, copier_destroy);
    depot_destroy(server->depot);
    slice_client_destroy(server->peers);
    router_destroy(server->router);
    meter_destroy(server->meter);
    rpc_destroy(server->rpc);
    g_free(server);
}
