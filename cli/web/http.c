#include "cli/web/http.h"

#include <microhttpd.h>

#define CONNECTIONS_MAX 256U
#define IDLE_SECONDS 20U

static const char *const fixed_headers[][2] = {
    {"Content-Security-Policy",
     "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
     "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"},
    {"Cross-Origin-Resource-Policy", "same-origin"},
    {"X-Content-Type-Options", "nosniff"},
    {"Referrer-Policy", "no-referrer"},
    {"Cache-Control", "no-store"},
};

/* The last reply of a route that has keep_ns. */
struct kept {
    struct http_reply reply;
    uint64_t until_ns;
    bool making;
    struct waitq made;
};

struct server {
    struct env *env;
    const struct gate *gate;
    const struct http_route *routes;
    struct kept *kept; /* one for each route */
    struct cli_cluster *cluster;
    struct waitq work;
    struct fiber_group handlers;
    void *context;
};

/* Its connection is suspended while the handler runs, and so outlives it. */
struct http_request {
    struct server *server;
    struct MHD_Connection *connection;
    const struct http_route *route;
    struct http_reply reply;
};

void *http_context(const struct http_request *request)
{
    return request->server->context;
}

struct span http_argument(const struct http_request *request, const char *name)
{
    const char *value = NULL;
    size_t size = 0;
    MHD_lookup_connection_value_n(request->connection, MHD_GET_ARGUMENT_KIND, name, strlen(name),
                                  &value, &size);
    return value ? span_of(value, size) : span_of_text("");
}

struct http_reply http_json(const cJSON *root)
{
    char *text = cJSON_PrintUnformatted(root);
    return (struct http_reply){MHD_HTTP_OK, "application/json",
                               g_bytes_new_with_free_func(text, strlen(text), cJSON_free, text)};
}

struct http_reply http_error(unsigned status, const char *sentence)
{
    char *line = g_strconcat(sentence, "\n", NULL);
    return (struct http_reply){status, "text/plain; charset=utf-8",
                               g_bytes_new_take(line, strlen(line))};
}

/* ---- Running handlers ---- */

static struct http_reply share_reply(const struct http_request *request)
{
    struct server *server = request->server;
    struct kept *kept = &server->kept[request->route - server->routes];
    while (kept->making)
        if (waitq_wait(server->env, &kept->made, NEVER) != 0)
            return http_error(MHD_HTTP_SERVICE_UNAVAILABLE, "The server is stopping.");
    if (env_now(server->env) >= kept->until_ns) {
        kept->making = true;
        g_bytes_unref(kept->reply.body);
        kept->reply = request->route->handler(server->cluster, request);
        kept->until_ns = env_after(server->env, request->route->keep_ns);
        kept->making = false;
        waitq_wake_all(&kept->made);
    }
    g_bytes_ref(kept->reply.body);
    return kept->reply;
}

static void run_handler(void *argument)
{
    struct http_request *request = argument;
    const struct http_route *route = request->route;
    if (!route->handler)
        request->reply = (struct http_reply){
            MHD_HTTP_OK, route->type, g_bytes_new_static(route->file.data, route->file.size)};
    else
        request->reply = route->keep_ns ? share_reply(request)
                                        : route->handler(request->server->cluster, request);
    MHD_resume_connection(request->connection);
    waitq_wake_all(&request->server->work);
}

/* ---- libmicrohttpd's calls ---- */

static void release_body(void *body)
{
    g_bytes_unref(body);
}

static enum MHD_Result send_reply(struct MHD_Connection *connection, struct http_reply reply)
{
    struct span body = span_of_bytes(reply.body);
    struct MHD_Response *response = MHD_create_response_from_buffer_with_free_callback_cls(
        body.size, (void *)body.data, release_body, reply.body);
    if (!response) {
        g_bytes_unref(reply.body);
        return MHD_NO;
    }
    MHD_add_response_header(response, "Content-Type", reply.type);
    for (size_t i = 0; i < G_N_ELEMENTS(fixed_headers); i++)
        MHD_add_response_header(response, fixed_headers[i][0], fixed_headers[i][1]);
    if (reply.status == MHD_HTTP_UNAUTHORIZED)
        MHD_add_response_header(response, "WWW-Authenticate", "Bearer");
    if (reply.status == MHD_HTTP_METHOD_NOT_ALLOWED)
        MHD_add_response_header(response, "Allow", "GET, HEAD");
    enum MHD_Result result = MHD_queue_response(connection, reply.status, response);
    MHD_destroy_response(response);
    return result;
}

static const char *objection_to(const struct gate *gate, struct MHD_Connection *connection)
{
    struct visitor visitor = {
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd,
        MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Host"),
        MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Authorization"),
        MHD_lookup_connection_value(connection, MHD_GET_ARGUMENT_KIND, "token"),
    };
    return gate_objection(gate, &visitor);
}

static enum MHD_Result begin_request(struct server *server, struct MHD_Connection *connection,
                                     const char *path, const char *method, void **state)
{
    const struct http_route *route = server->routes;
    while (route->path && !g_str_equal(route->path, path))
        route++;
    const char *objection = route->is_public ? NULL : objection_to(server->gate, connection);
    if (objection)
        return send_reply(
            connection, http_error(server->gate->token ? MHD_HTTP_UNAUTHORIZED : MHD_HTTP_FORBIDDEN,
                                   objection));
    if (!g_str_equal(method, "GET") && !g_str_equal(method, "HEAD"))
        return send_reply(connection,
                          http_error(MHD_HTTP_METHOD_NOT_ALLOWED, "This server changes nothing."));
    if (!route->path)
        return send_reply(connection, http_error(MHD_HTTP_NOT_FOUND, "There is no such page."));
    struct http_request request = {server, connection, route};
    *state = g_memdup2(&request, sizeof request);
    return MHD_YES;
}

/* Called after the headers, for each piece of a body, at the request's end, and after a resume. */
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection,
                                  const char *path, const char *method, const char *version,
                                  const char *upload, size_t *upload_size, void **state)
{
    struct server *server = context;
    struct http_request *request = *state;
    if (!request)
        return begin_request(server, connection, path, method, state);
    if (*upload_size)
        return MHD_NO;
    if (request->reply.body) {
        g_bytes_ref(request->reply.body);
        return send_reply(connection, request->reply);
    }
    MHD_suspend_connection(connection);
    fiber_group_spawn(server->env, &server->handlers, run_handler, request);
    return MHD_YES;
}

static void on_completed(void *context, struct MHD_Connection *connection, void **state,
                         enum MHD_RequestTerminationCode why)
{
    struct http_request *request = *state;
    if (request)
        g_bytes_unref(request->reply.body);
    g_clear_pointer(state, g_free);
}

/* ---- The loop ---- */

static void wake(void *server)
{
    waitq_wake_all(&((struct server *)server)->work);
}

static unsigned count_connections(struct MHD_Daemon *daemon)
{
    return MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_CURRENT_CONNECTIONS)->num_connections;
}

static void run_loop(struct server *server, struct MHD_Daemon *daemon)
{
    for (int error = 0; !error || error == -ETIMEDOUT;) {
        unsigned before = count_connections(daemon);
        MHD_run(daemon);
        /* At its limit it stops listening, and starts again only in the run after one has ended. */
        if (count_connections(daemon) < before)
            continue;
        MHD_UNSIGNED_LONG_LONG wait_ms;
        bool is_due = MHD_get_timeout(daemon, &wait_ms) == MHD_YES;
        error = waitq_wait(server->env, &server->work,
                           env_after(server->env, is_due ? MILLISECONDS(wait_ms) : NEVER));
    }
    fiber_group_interrupt(&server->handlers);
    fiber_group_join(server->env, &server->handlers);
}

static void announce(const struct gate *gate, const char *path)
{
    printf("Serving %s%s%s%s\n", gate->origin, path, gate->made_token ? "?token=" : "",
           gate->made_token ? gate->token : "");
    (void)fflush(stdout);
}

int http_serve(struct cli_cluster *cluster, struct gate *gate, const struct http_route *routes,
               void *context)
{
    size_t count = 0;
    while (routes[count].path)
        count++;
    g_autofree struct kept *kept = g_new0(struct kept, count);
    struct server server = {cluster->env, gate, routes, kept, cluster, .context = context};
    struct MHD_Daemon *daemon = MHD_start_daemon(
        MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME, 0, NULL, NULL, on_request, &server,
        MHD_OPTION_LISTEN_SOCKET, gate->listener, MHD_OPTION_NOTIFY_COMPLETED, on_completed, NULL,
        MHD_OPTION_CONNECTION_LIMIT, CONNECTIONS_MAX, MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS,
        MHD_OPTION_END);
    gate->listener = -1;
    if (!daemon)
        return cli_fail("cannot start the HTTP server");

    int events = MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
    host_watch(cluster->host, events, wake, &server);
    announce(gate, routes[0].path);
    run_loop(&server, daemon);
    host_unwatch(cluster->host, events);
    MHD_stop_daemon(daemon);
    for (size_t i = 0; i < count; i++)
        g_bytes_unref(kept[i].reply.body);
    return EXIT_SUCCESS;
}
