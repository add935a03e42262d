/* sessions.c: who the clients are, and when one counts as silent. */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "metaserver/leases/internal.h"

#define TICK_NS MILLISECONDS(500)
#define HOST_BYTES_MAX 255
#define SESSIONS_MAX 131072
#define SILENT_MAX 4096 /* that are remembered; the timeout of any other begins anew */
#define ASKED_MAX 4096

struct session *session_find(struct sessions *sessions, uint64_t client)
{
    return g_hash_table_lookup(sessions->by_client, &client);
}

struct session *session_of(struct sessions *sessions, uint64_t client)
{
    struct session *session = session_find(sessions, client);
    if (session)
        return session;

    session = g_new0(struct session, 1);
    session->client = client;
    session->heard_ns = sessions->listened_ns;
    leases_open_session(sessions->leases, session);
    g_hash_table_insert(sessions->by_client, &session->client, session);
    g_queue_push_tail(&sessions->all, session);
    return session;
}

static void session_free(struct sessions *sessions, GList *link)
{
    struct session *session = link->data;
    leases_forget(sessions->leases, session);
    g_hash_table_remove(sessions->by_client, &session->client);
    g_queue_delete_link(&sessions->all, link);
    g_free(session->host);
    g_free(session);
}

struct session *session_hear(struct sessions *sessions, uint64_t client, uint64_t life)
{
    struct session *session = session_of(sessions, client);
    const struct map *map = router_map(sessions->engine->router);
    if ((session->left && (!session->life || life <= session->life)) ||
        (map && map_has_fenced(map, client, life)))
        return NULL;

    if (session->life && (life > session->life || session->silent))
        locks_sweep_soon(sessions->locks);
    session->life = MAX(session->life, life);
    session->silent = session->left = false;
    session->heard_ns = sessions->listened_ns;
    session->vouched_until_ns =
        env_after(sessions->env, sessions->engine->config->client_timeout_ns / 2);
    return session;
}

void session_hear_of(struct sessions *sessions, uint64_t client)
{
    struct session *session = session_find(sessions, client);
    if (!session || session->left)
        return;
    uint64_t ago_ns = MIN(sessions->listened_ns, sessions->engine->config->client_timeout_ns / 2);
    session->silent = false;
    session->heard_ns = MAX(session->heard_ns, sessions->listened_ns - ago_ns);
}

bool sessions_client_gone(struct sessions *sessions, uint64_t client)
{
    return session_of(sessions, client)->silent;
}

bool sessions_are_full(const struct sessions *sessions)
{
    return sessions && sessions->all.length >= SESSIONS_MAX;
}

bool sessions_know(struct sessions *sessions, uint64_t client)
{
    return session_find(sessions, client) != NULL;
}

bool sessions_all_known(const struct sessions *sessions)
{
    return sessions->listened_ns >= sessions->engine->config->client_timeout_ns;
}

void session_notify(struct sessions *sessions, uint64_t client, const struct rpc_method *method,
                    const void *body)
{
    const struct session *session = session_find(sessions, client);
    if (session && session->link)
        rpc_notify(sessions->engine->rpc, session->link,
                   &(struct rpc_request){.method = method, .body = body});
}

static link_id find_client(void *context, uint64_t client)
{
    struct sessions *sessions = context;
    const struct session *session = session_find(sessions, client);
    bool is_heard = session && session->lease_end_ns > env_now(sessions->env);
    return is_heard && !session->is_server ? session->link : 0;
}

void session_fall_silent(struct sessions *sessions, struct session *session, const char *why)
{
    locks_sweep_soon(sessions->locks);
    if (why && !session->silent && session->life)
        log_info(sessions->env, "client %016" PRIx64 " on %s %s", session->client,
                 session->host ? session->host : "an unknown host", why);
    session->silent = true;
}

/* ---- Time ---- */

static bool is_listening(struct sessions *sessions)
{
    struct engine *engine = sessions->engine;
    return sessions->open_terms && membership_registered(engine->membership) &&
           replication_lease_end_ns(engine->replication) > env_now(sessions->env);
}

static bool is_overdue(const struct sessions *sessions, const struct session *session)
{
    return !session->silent &&
           sessions->listened_ns - session->heard_ns > sessions->engine->config->client_timeout_ns;
}

/* A client may be cut off from this server alone. */
static void ask_about_overdue(void *argument)
{
    struct sessions *sessions = argument;
    g_autoptr(GArray) overdue = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (GList *link = sessions->all.head; link && overdue->len < ASKED_MAX; link = link->next)
        if (is_overdue(sessions, link->data))
            g_array_append_val(overdue, ((struct session *)link->data)->client);

    int error = fences_ask_around(sessions, (void *)overdue->data, overdue->len);
    for (guint i = 0; !error && i < overdue->len; i++) {
        struct session *session = session_find(sessions, g_array_index(overdue, uint64_t, i));
        if (session && is_overdue(sessions, session))
            session_fall_silent(sessions, session,
                                "has been silent for its timeout; others may take its locks");
    }
    sessions->asking = false;
}

static void check_sessions(struct sessions *sessions)
{
    size_t silent = 0;
    for (GList *link = sessions->all.tail, *older; link; link = older) {
        struct session *session = link->data;
        older = link->prev;
        if (is_overdue(sessions, session) && !sessions->asking) {
            sessions->asking = true;
            fiber_spawn(sessions->env, ask_about_overdue, sessions);
        }
        if (!session->silent || session->lease_end_ns > env_now(sessions->env))
            continue;
        if (++silent > SILENT_MAX)
            session_free(sessions, link);
        else if (session->lease_count || session->recalled_keys)
            leases_forget(sessions->leases, session);
    }
}

/* The clock counts ticks and not the time between them, in which this process may have stood. */
static void keep_time(void *argument)
{
    struct sessions *sessions = argument;
    while (fiber_sleep(sessions->env, TICK_NS) == 0) {
        if (is_listening(sessions))
            sessions->listened_ns += TICK_NS;
        check_sessions(sessions);
    }
}

/* ---- Requests ---- */

static int serve_heartbeat(void *context, struct rpc_call *call)
{
    struct sessions *sessions = context;
    const Pb__HeartbeatRequest *request = call->body;
    if (!request->client || !request->life)
        return rpc_refuse(call, -EINVAL, "a heartbeat must name its client");

    Pb__HeartbeatReply reply = PB__HEARTBEAT_REPLY__INIT;
    const struct map *map = router_map(sessions->engine->router);
    reply.map_version = map ? map->pb->version : 0;
    struct session *session = session_hear(sessions, request->client, request->life);
    if (!session) {
        reply.expired = true;
        return rpc_respond(call, &reply, NULL);
    }
    session->link = call->link;
    session->is_server = call->role == ROLE_SERVER;
    if (!session->host)
        session->host = g_strndup(request->host, HOST_BYTES_MAX);

    reply.holds_round = orphans_take_report(sessions->orphans, session, request->holds);
    Pb__CellSpace space;
    if (request->wants_space && sessions->news.space(sessions->engine, &space))
        reply.space = &space;
    reply.short_of_space = replication_short_of_space(sessions->engine->replication);
    uint64_t hot[HOT_DIRECTORIES_MAX];
    reply.hot_directories = hot;
    reply.n_hot_directories = sessions->news.hot_directories(sessions->engine, hot);
    return leases_renew(sessions->leases, session, call, &reply);
}

static int serve_goodbye(void *context, struct rpc_call *call)
{
    struct sessions *sessions = context;
    struct session *session = session_of(sessions, ((const Pb__ClientId *)call->body)->client);
    session->left = true;
    session_fall_silent(sessions, session, NULL);
    session->lease_end_ns = 0;
    leases_forget(sessions->leases, session);
    return 0;
}

static int serve_list_clients(void *context, struct rpc_call *call)
{
    struct sessions *sessions = context;
    Pb__ClientList reply = PB__CLIENT_LIST__INIT;
    g_autoptr(GPtrArray) locks = g_ptr_array_new_with_free_func(message_free);
    reply.locks_cut_short = !locks_list(sessions->locks, locks);
    reply.locks = (Pb__InodeLocks **)locks->pdata;
    reply.n_locks = locks->len;

    g_autoptr(GPtrArray) clients = g_ptr_array_new_with_free_func(g_free);
    for (GList *link = sessions->all.head; link; link = link->next) {
        const struct session *session = link->data;
        if (session->silent || !session->life || session->is_server)
            continue;
        Pb__ClientInfo info = PB__CLIENT_INFO__INIT;
        info.client = session->client;
        info.host = session->host ? session->host : info.host;
        info.silent_ns = sessions->listened_ns - session->heard_ns;
        info.life = session->life;
        info.leases = session->lease_count;
        g_ptr_array_add(clients, g_memdup2(&info, sizeof info));
    }
    reply.clients = (Pb__ClientInfo **)clients->pdata;
    reply.n_clients = clients->len;
    return rpc_respond(call, &reply, NULL);
}

/* ---- Terms ---- */

static void term_opened(void *context, struct partition *partition)
{
    struct sessions *sessions = context;
    sessions->open_terms++;
    orphans_look_in(sessions->orphans, partition_index(partition));
    locks_look_in(sessions->locks, partition_index(partition));
}

static int term_yielding(void *context, struct partition *partition)
{
    struct sessions *sessions = context;
    return leases_recall_partition(sessions->leases, partition_index(partition));
}

static void term_closed(void *context, struct partition *partition)
{
    struct sessions *sessions = context;
    sessions->open_terms--;
}

static void on_orphan_used(struct engine *engine, uint64_t ino)
{
    orphans_note(sessions_of(engine), ino);
}

static bool client_is_gone(struct engine *engine, uint64_t client)
{
    return sessions_client_gone(sessions_of(engine), client);
}

void sessions_start(struct engine *engine, struct heartbeat_news news)
{
    struct sessions *sessions = engine->floors[FLOOR_LEASES] = g_new0(struct sessions, 1);
    sessions->engine = engine;
    sessions->env = engine->env;
    sessions->by_client = g_hash_table_new(hash_number, g_int64_equal);
    sessions->leases = leases_create(sessions);
    sessions->orphans = orphans_create(sessions);
    sessions->locks = locks_create(sessions);
    sessions->news = news;
    engine->hooks.leases = (struct lease_hooks){
        .grant = leases_grant,
        .promise = leases_promise,
        .in_the_way = leases_in_the_way,
        .recall = leases_recall,
        .check_fence = fences_check_change,
        .orphan_used = on_orphan_used,
        .client_is_gone = client_is_gone,
    };

    rpc_serve(engine->rpc, &method_heartbeat, serve_heartbeat, sessions);
    rpc_serve(engine->rpc, &method_goodbye, serve_goodbye, sessions);
    rpc_serve(engine->rpc, &method_list_clients, serve_list_clients, sessions);
    rpc_serve(engine->rpc, &method_vouch, fences_serve_vouch, sessions);
    rpc_serve(engine->rpc, &method_evict, fences_serve_evict, sessions);
    struct partition_watcher watcher = {term_opened, term_yielding, term_closed, sessions};
    replication_watch(engine->replication, &watcher);
    replication_find_clients(engine->replication, find_client, sessions);
    fiber_spawn(engine->env, keep_time, sessions);
}

void sessions_destroy(struct sessions *sessions)
{
    while (sessions->all.head)
        session_free(sessions, sessions->all.head);
    locks_destroy(sessions->locks);
    orphans_destroy(sessions->orphans);
    leases_destroy(sessions->leases);
    g_hash_table_destroy(sessions->by_client);
    g_free(sessions);
}
