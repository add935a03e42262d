#include "client/session/session.h"

#include "client/session/attributes.h"
#include "client/session/exchange.h"
#include "client/session/handles.h"

#define PAUSE_NS MILLISECONDS(50)

int session_pause(struct client *client, uint64_t deadline_ns)
{
    return env_now(client->env) < deadline_ns ? fiber_sleep(client->env, PAUSE_NS) : -ETIMEDOUT;
}

int session_ask(struct router *router, uint32_t snapshot, const struct rpc_method *method,
                uint32_t partition, const void *body, rpc_reply *reply)
{
    struct routed_request request = {method, partition, body, .snapshot = snapshot,
                                     .timeout_ns = router_config(router)->call_timeout_ns};
    return router_call(router, &request, reply);
}

void session_run_fibers(struct client *client, size_t count, fiber_function *function,
                        void *argument)
{
    struct fiber_group group = {0};
    while (count--)
        fiber_group_spawn(client->env, &group, function, argument);
    fiber_group_join(client->env, &group);
}

int mutex_lock(struct env *env, struct mutex *mutex)
{
    int error = 0;
    while (mutex->locked && !error)
        error = waitq_wait(env, &mutex->unlocked, NEVER);
    mutex->locked |= !error;
    return error;
}

void mutex_unlock(struct mutex *mutex)
{
    g_assert(mutex->locked);
    mutex->locked = false;
    waitq_wake_all(&mutex->unlocked);
}

/* ---- Drafts ---- */

Pb__CreateRequest session_create_request(const struct client_user *user, uint64_t directory,
                                         struct span name, const struct new_inode *what)
{
    Pb__CreateRequest request = PB__CREATE_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    request.mode = what->mode;
    request.umask = user->umask;
    request.rdev = what->rdev;
    request.target = field_of_span(what->target);
    return request;
}

static int make_draft(struct client *client, const struct client_user *user, uint64_t pattern,
                      struct span name, const struct new_inode *what, inode_view *out)
{
    Pb__CreateRequest request = session_create_request(user, pattern, name, what);
    request.draft = true;
    request.yank = what->yanked;
    g_auto(scoped_exchange) exchange = {.client = client, .user = user};
    int error = exchange_send(&exchange, &method_create, pattern, &request);
    if (error)
        return error;
    const Pb__ChangeReply *reply = exchange.reply.body;
    if (!reply->n_attrs || !reply->attrs[0]->inode)
        return -EPROTO;
    uint64_t ino = reply->attrs[0]->inode->ino;
    hold_take(client->handles, ino);
    return exchange_view(reply->attrs[0], ino, out);
}

/* A server waits for a lease before it asks who holds an inode without a name. If the answer took
 * nearly so long, it may have asked before this client knew of the draft. A request spares it. */
int session_draft(struct client *client, const struct client_user *user, uint64_t pattern,
                  struct span name, const struct new_inode *what, inode_view *out)
{
    for (;;) {
        uint64_t safe_until_ns = env_after(client->env, client->config->lease_ns / 2);
        g_auto(inode_view) made = {0};
        int error = make_draft(client, user, pattern, name, what, &made);
        if (error)
            return error;
        g_auto(inode_view) again = {0};
        if (env_now(client->env) >= safe_until_ns)
            error = attributes_fetch(client, made.inode->ino, false, 0, &again);
        if (!error) {
            *out = made;
            made = (inode_view){0};
            return 0;
        }
        session_release_draft(client, made.inode->ino);
        if (error != -ESTALE)
            return error;
    }
}

void session_release_draft(struct client *client, uint64_t ino)
{
    hold_release(client->handles, hold_find(client->handles, ino));
}
