/*
 * locks.c: flock and byte-range locks.
 *
 * Each attempt runs to its end in a fiber of its own, one at a time for each owner. A caller that
 * is interrupted leaves it behind, and it gives back what it got. An attempt may wait for changes,
 * and those for the restating of locks (session/life.c). So restating waits only for the owner's
 * request that is under way.
 */
#include "client/file/node.h"
#include "client/live/live.h"
#include "client/session/lock_sets.h"
#include "format/session.h"

#define DOUBT_POLL_NS MILLISECONDS(20)

struct attempt {
    struct lock_change change;
    uint64_t ticket;
    bool done, abandoned;
    int result;
    struct waitq finished;
};

struct lock_wait {
    uint64_t ticket;
    bool called;
    struct waitq turn;
};

/* ---- Attempts ---- */

static int try_change(struct attempt *attempt)
{
    struct handles *handles = attempt->change.handle.client->handles;
    struct lock_owner *owner = attempt->change.owner;
    bool takes = attempt->change.lock.type != F_UNLCK;
    if (handles->recovering)
        return -ERR_FENCED;
    int error = !takes ? 0 : attempt->abandoned ? -EINTR : handle_check(&attempt->change.handle);
    if (error)
        return error;
    if (!takes && owner->lost) {
        owner->lost = false;
        return -EIO;
    }

    g_autoptr(GArray) after = ranges_apply(owner->ranges, &attempt->change.lock);
    error = ranges_equal(owner->ranges, after)
                ? 0
                : lock_change_store(&attempt->change, after, attempt->ticket);
    if (!error && takes) {
        owner->serial = attempt->change.handle.serial;
        owner->pid = attempt->change.lock.pid;
        owner->lost = false;
    }
    return error;
}

/* Makes the attempt's change; or, unless `ranges` is NULL, goes back to those. */
static int send_change(struct attempt *attempt, const GArray *ranges)
{
    struct client *client = attempt->change.handle.client;
    struct lock_owner *owner = attempt->change.owner;
    int error;
    do {
        error = life_await(client->handles);
        if (!error)
            error = mutex_lock(client->env, &owner->sending);
        if (error)
            return error;
        if (!ranges)
            error = try_change(attempt);
        else if (client->handles->recovering)
            error = -ERR_FENCED;
        else if (owner->ranges->len)
            error = lock_change_store(&attempt->change, ranges, 0);
        mutex_unlock(&owner->sending);
    } while (error == -ERR_FENCED);
    return error;
}

/* A lock may guard any file, so nothing that was begun under it may land after it. That includes
 * the change of a caller that has stopped waiting. */
static int finish_changes(struct client *client)
{
    int error = client_flush_all(client, 0);
    while (!error && router_is_cancelling(client->router))
        error = fiber_sleep(client->env, DOUBT_POLL_NS);
    return error;
}

static int change_locks(struct attempt *attempt)
{
    struct client *client = attempt->change.handle.client;
    struct lock_owner *owner = attempt->change.owner;
    g_autoptr(GArray) before = g_array_copy(owner->ranges);
    g_autoptr(GArray) after = ranges_apply(before, &attempt->change.lock);
    bool changes = !ranges_equal(before, after);
    bool may_release = changes && before->len && attempt->change.lock.type != F_WRLCK;

    /* What others on this client write meanwhile must not be committed under a lock that goes. */
    owner->letting_go = !after->len;
    int error = may_release ? finish_changes(client)
                            : files_flush_inode(client->files, attempt->change.handle.ino);
    if (!error)
        error = send_change(attempt, NULL);
    owner->letting_go = false;
    if (error || attempt->change.lock.type == F_UNLCK)
        return error;

    handles_check_all_pages(client->handles);
    if (attempt->abandoned && changes && send_change(attempt, before) == 0) {
        owner->lost &= before->len > 0;
        return -EINTR;
    }
    return handle_check(&attempt->change.handle);
}

static void run_attempt(void *argument)
{
    struct attempt *attempt = argument;
    int error = mutex_lock(attempt->change.handle.client->env, &attempt->change.owner->attempting);
    if (!error) {
        error = change_locks(attempt);
        mutex_unlock(&attempt->change.owner->attempting);
    }
    lock_change_end(&attempt->change);
    attempt->result = error;
    attempt->done = true;
    waitq_wake_all(&attempt->finished);
    if (attempt->abandoned)
        g_free(attempt);
}

static int try_lock(const struct handle *handle, const struct client_lock *lock, uint64_t ticket)
{
    struct client *client = handle->client;
    struct attempt *attempt = g_new0(struct attempt, 1);
    lock_change_begin(&attempt->change, handle, lock);
    attempt->ticket = ticket;
    fiber_spawn(client->env, run_attempt, attempt);
    uint64_t deadline_ns = session_deadline(client);
    int error = 0;
    while (!attempt->done && !error)
        error = waitq_wait(client->env, &attempt->finished, deadline_ns);
    if (!attempt->done) {
        attempt->abandoned = true;
        return error;
    }
    error = attempt->result;
    g_free(attempt);
    return error;
}

/* ---- Waiting ---- */

static int serve_call_ticket(void *context, struct rpc_call *call)
{
    const struct client *client = context;
    for (GList *link = client->handles->lock_waits.head; link; link = link->next) {
        struct lock_wait *wait = link->data;
        if (wait->ticket == ((const Pb__LockTicket *)call->body)->ticket) {
            wait->called = true;
            waitq_wake_all(&wait->turn);
        }
    }
    return 0;
}

/* If this is lost, the ticket runs out by itself. */
static void withdraw_ticket(const struct handle *handle, uint64_t ticket)
{
    struct client *client = handle->client;
    const struct map *map = router_map(client->router);
    const Pb__Metaserver *primary = map ? map_primary(map, id_partition(handle->ino)) : NULL;
    if (!primary)
        return;
    Pb__LockTicket body = PB__LOCK_TICKET__INIT;
    body.client = router_client_id(client->router);
    body.ino = handle->ino;
    body.ticket = ticket;
    rpc_notify(client->rpc, rpc_dial(client->rpc, primary->address, LANE_CONTROL),
               &(struct rpc_request){&method_withdraw_ticket, &body});
}

static int unlock(const struct handle *handle, struct client_lock lock)
{
    lock.type = F_UNLCK;
    return lock_owner_find(handle, &lock) ? try_lock(handle, &lock, 0) : 0;
}

static int wait_for_lock(const struct handle *handle, const struct client_lock *lock)
{
    struct client *client = handle->client;
    struct lock_wait wait = {++client->handles->last_ticket};
    g_queue_push_tail(&client->handles->lock_waits, &wait);
    int error;
    for (;;) {
        wait.called = false;
        error = try_lock(handle, lock, wait.ticket);
        if (error != -EAGAIN)
            break;
        /* As on Linux, or two that hold a shared flock could never make it exclusive. */
        error = lock->is_flock ? unlock(handle, *lock) : 0;
        if (!error && !wait.called) {
            error = waitq_wait(client->env, &wait.turn, env_after(client->env, LOCK_RETRY_NS));
            error = error == -ETIMEDOUT ? 0 : error;
        }
        if (error)
            break;
    }
    g_queue_remove(&client->handles->lock_waits, &wait);
    if (error)
        withdraw_ticket(handle, wait.ticket);
    return error;
}

/* ---- Calls ---- */

int handle_setlock(const struct handle *handle, const struct client_lock *lock, bool wait)
{
    if (lock->type == F_UNLCK)
        return unlock(handle, *lock);
    return wait ? wait_for_lock(handle, lock) : try_lock(handle, lock, 0);
}

int live_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    return handle_setlock(&open_file_of(file)->handle, lock, wait);
}

int live_getlock(struct client_file *file, struct client_lock *lock)
{
    return handle_getlock(&open_file_of(file)->handle, lock);
}

/* That is how flocks and OFD locks end. A process's locks have gone before, at its close(). */
int handle_unlock_and_close(struct handle *handle)
{
    const struct hold *hold = hold_find(handle->client->handles, handle->ino);
    g_autoptr(GArray) locks = g_array_new(FALSE, FALSE, sizeof(struct client_lock));
    for (GList *link = hold->lock_owners.head; link; link = link->next) {
        const struct lock_owner *owner = link->data;
        struct client_lock lock = {owner->id, owner->is_flock, F_UNLCK, 0, INT64_MAX};
        if (owner->serial == handle->serial)
            g_array_append_val(locks, lock);
    }
    int result = 0;
    for (guint i = 0; i < locks->len; i++) {
        int error = unlock(handle, g_array_index(locks, struct client_lock, i));
        result = result ? result : error;
    }
    handle_close(handle);
    return result;
}

void locks_serve_tickets(struct client *client)
{
    rpc_serve(client->rpc, &method_call_ticket, serve_call_ticket, client);
}
