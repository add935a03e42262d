/*
 * locks.c: flock and byte-range locks.
 *
 * The client works out what an owner will hold, and asks the primary to store that whole set. Each
 * attempt runs to its end in a fiber of its own, one at a time for each owner, so the two sides
 * never disagree. A caller that is interrupted leaves it behind, and it gives back what it got.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "client/file/file.h"
#include "client/session/handles.h"
#include "client/session/ranges.h"
#include "client/view/table.h"
#include "wire/session.h"

struct lock_owner {
    struct hold *hold;
    uint64_t id;
    bool is_flock;
    uint32_t pid;
    uint64_t serial; /* of the handle through which it last locked */
    GArray *ranges;
    size_t attempts; /* under way or waiting */
    bool busy;
    bool letting_go; /* of its last range */
    struct waitq idle;
};

struct attempt {
    struct handle handle;
    struct lock_owner *owner;
    struct client_lock lock;
    uint64_t ticket;
    bool restates; /* changes nothing, and stores the set as it is */
    bool done, abandoned;
    int result;
    struct waitq finished;
};

struct lock_wait {
    uint64_t ticket;
    bool called;
    struct waitq turn;
};

/* ---- Owners ---- */

static struct lock_owner *owner_find(struct handles *handles, uint64_t ino,
                                     const struct client_lock *lock)
{
    const struct hold *hold = hold_find(handles, ino);
    for (GList *link = hold ? hold->lock_owners.head : NULL; link; link = link->next) {
        struct lock_owner *owner = link->data;
        if (owner->id == lock->owner && owner->is_flock == lock->is_flock)
            return owner;
    }
    return NULL;
}

static struct lock_owner *owner_of(struct handles *handles, uint64_t ino,
                                   const struct client_lock *lock)
{
    struct lock_owner *owner = owner_find(handles, ino, lock);
    if (!owner) {
        owner = g_new(struct lock_owner, 1);
        *owner = (struct lock_owner){hold_take(handles, ino), lock->owner, lock->is_flock,
                                     .ranges = ranges_create()};
        g_queue_push_tail(&owner->hold->lock_owners, owner);
    }
    return owner;
}

static void owner_free_if_unused(struct handles *handles, struct lock_owner *owner)
{
    if (owner->attempts || owner->ranges->len)
        return;
    g_queue_remove(&owner->hold->lock_owners, owner);
    hold_release(handles, owner->hold);
    g_array_unref(owner->ranges);
    g_free(owner);
}

void locks_forget(struct handles *handles, struct hold *hold)
{
    for (GList *link = hold->lock_owners.head, *next; link; link = next) {
        struct lock_owner *owner = link->data;
        next = link->next;
        g_array_set_size(owner->ranges, 0);
        owner_free_if_unused(handles, owner);
    }
}

bool handle_is_locked(const struct handle *handle)
{
    const struct hold *hold = hold_find(handle->client->handles, handle->ino);
    for (GList *link = hold ? hold->lock_owners.head : NULL; link; link = link->next) {
        const struct lock_owner *owner = link->data;
        if (owner->ranges->len && !owner->letting_go)
            return true;
    }
    return false;
}

/* ---- Attempts ---- */

static Pb__LockSet set_of(struct client *client, const struct client_lock *lock)
{
    Pb__LockSet set = PB__LOCK_SET__INIT;
    set.client = router_client_id(client->router);
    set.life = client->handles->life;
    set.owner = lock->owner;
    set.is_flock = lock->is_flock;
    set.pid = lock->pid;
    return set;
}

/* Gives -EAGAIN for a conflict. */
static int send_set(const struct attempt *attempt, const GArray *ranges, uint64_t ticket)
{
    struct client *client = attempt->handle.client;
    g_autofree Pb__LockRange **pointers = g_new(Pb__LockRange *, ranges->len);
    Pb__LockSet set = set_of(client, &attempt->lock);
    set.pid = attempt->lock.type == F_UNLCK ? attempt->owner->pid : attempt->lock.pid;
    set.ranges = pointers;
    for (guint i = 0; i < ranges->len; i++)
        pointers[set.n_ranges++] = &g_array_index(ranges, Pb__LockRange, i);

    Pb__LockRange awaited = range_of_lock(&attempt->lock);
    Pb__SetLocksRequest body = PB__SET_LOCKS_REQUEST__INIT;
    body.ino = attempt->handle.ino;
    body.set = &set;
    body.had_some = attempt->owner->ranges->len && ranges->len;
    body.ticket = ticket;
    body.awaited = ticket ? &awaited : NULL;
    struct routed_request request = {&method_set_locks, id_partition(body.ino), &body,
                                     .timeout_ns = NEVER};
    g_auto(rpc_reply) reply = {0};
    int error = router_call(client->router, &request, &reply);
    if (error == -EKEYEXPIRED)
        handles_fence(client->handles, set.life);
    if (set.life != client->handles->life)
        return -EKEYEXPIRED;
    return error ? error : ((Pb__SetLocksReply *)reply.body)->granted ? 0 : -EAGAIN;
}

/* Nobody else can drop a live client's locks, so this does not give up. */
static int send_empty_set(const struct attempt *attempt)
{
    g_autoptr(GArray) none = ranges_create();
    int error;
    while ((error = send_set(attempt, none, 0)) != 0 && error != -EKEYEXPIRED && error != -ESTALE &&
           fiber_sleep(attempt->handle.client->env, LOCK_RETRY_NS) == 0)
        ;
    return error == -ECANCELED ? error : 0;
}

/* What others on this client write meanwhile must not be committed under a lock that is going. */
static int let_go(const struct attempt *attempt)
{
    attempt->owner->letting_go = true;
    files_flush_inode(attempt->handle.client->files, attempt->handle.ino);
    int error = send_empty_set(attempt);
    attempt->owner->letting_go = false;
    return error;
}

/* A power cut has taken locks that the owner believes it has. */
static void lose_locks(const struct attempt *attempt)
{
    struct client *client = attempt->handle.client;
    log_warning(client->env, "lost a lock on inode %" PRIu64 "; the files open on it fail",
                attempt->handle.ino);
    attempt->owner->hold->lost_serial = client->handles->last_serial;
    g_array_set_size(attempt->owner->ranges, 0);
    send_empty_set(attempt);
}

/* Makes these the owner's ranges, on both sides. */
static int store_ranges(const struct attempt *attempt, GArray *ranges, uint64_t ticket)
{
    struct lock_owner *owner = attempt->owner;
    int error = ranges->len ? send_set(attempt, ranges, ticket) : let_go(attempt);
    if (!error) {
        g_array_set_size(owner->ranges, 0);
        g_array_append_vals(owner->ranges, ranges->data, ranges->len);
    }
    if (error == -ENOLCK || (error == -EAGAIN && attempt->lock.type == F_UNLCK)) {
        lose_locks(attempt);
        return -EIO;
    }
    if (error == -EKEYEXPIRED)
        return -EIO;
    return error == -ENOSPC ? -ENOLCK : error;
}

static int change_locks(struct attempt *attempt)
{
    struct client *client = attempt->handle.client;
    struct lock_owner *owner = attempt->owner;
    bool takes = attempt->lock.type != F_UNLCK;

    /* What was written so far must not come to depend on, or outlast, the lock. */
    int error = files_flush_inode(client->files, attempt->handle.ino);
    if (takes && !error)
        error = attempt->abandoned ? -EINTR : handle_check(&attempt->handle);
    if (takes && error)
        return error;

    g_autoptr(GArray) before = ranges_create();
    g_array_append_vals(before, owner->ranges->data, owner->ranges->len);
    g_autoptr(GArray) after = ranges_apply(before, &attempt->lock);
    uint64_t life = client->handles->life;
    error = ranges_equal(before, after) ? 0 : store_ranges(attempt, after, attempt->ticket);
    if (error || !takes)
        return error;

    handles_check_pages(client->handles, owner->hold);
    if (life != client->handles->life)
        return -EIO;
    if (attempt->abandoned && !ranges_equal(before, after) && store_ranges(attempt, before, 0) == 0)
        return -EINTR;
    owner->serial = attempt->handle.serial;
    owner->pid = attempt->lock.pid;
    return 0;
}

static int restate_locks(struct attempt *attempt)
{
    const GArray *held = attempt->owner->ranges;
    g_autoptr(GArray) ranges = ranges_create();
    g_array_append_vals(ranges, held->data, held->len);
    return store_ranges(attempt, ranges, 0);
}

static void run_attempt(void *argument)
{
    struct attempt *attempt = argument;
    struct client *client = attempt->handle.client;
    struct lock_owner *owner = attempt->owner;
    int error = 0;
    while (owner->busy && !error)
        error = waitq_wait(client->env, &owner->idle, NEVER);
    if (!error) {
        owner->busy = true;
        error = attempt->restates ? restate_locks(attempt) : change_locks(attempt);
        owner->busy = false;
        waitq_wake_all(&owner->idle);
    }
    owner->attempts--;
    owner_free_if_unused(client->handles, owner);

    attempt->result = error;
    attempt->done = true;
    waitq_wake_all(&attempt->finished);
    if (attempt->abandoned)
        g_free(attempt);
}

static struct attempt *start_attempt(const struct handle *handle, const struct client_lock *lock)
{
    struct attempt *attempt = g_new(struct attempt, 1);
    *attempt =
        (struct attempt){*handle, owner_of(handle->client->handles, handle->ino, lock), *lock};
    attempt->owner->attempts++;
    fiber_spawn(handle->client->env, run_attempt, attempt);
    return attempt;
}

static int try_lock(const struct handle *handle, const struct client_lock *lock, uint64_t ticket)
{
    struct client *client = handle->client;
    struct attempt *attempt = start_attempt(handle, lock);
    attempt->ticket = ticket;
    uint64_t deadline_ns = env_after(client->env, client->config->call_timeout_ns);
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

static int serve_restate_locks(void *context, struct rpc_call *call)
{
    const Pb__LockOwner *request = call->body;
    struct handle handle = {context, request->ino};
    struct client_lock lock = {request->owner, request->is_flock, F_UNLCK};
    const struct lock_owner *owner = owner_find(handle.client->handles, handle.ino, &lock);
    if (owner && owner->attempts)
        return 0; /* the server asks again */
    struct attempt *attempt = start_attempt(&handle, &lock);
    attempt->restates = attempt->abandoned = true;
    return 0;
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
    return owner_find(handle->client->handles, handle->ino, &lock) ? try_lock(handle, &lock, 0) : 0;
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

static bool lock_is_valid(const struct client_lock *lock)
{
    return (lock->type == F_RDLCK || lock->type == F_WRLCK || lock->type == F_UNLCK) &&
           (lock->is_flock || (lock->start <= lock->end && lock->end <= INT64_MAX));
}

int client_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    if (lock_is_valid(lock))
        transaction_note_lock((const struct handle *)file, lock);
    if (view_of_file(file) && !(file = ((struct view_file *)file)->real))
        return 0;
    const struct handle *handle = (const struct handle *)file;
    if (!lock_is_valid(lock))
        return -EINVAL;
    if (lock->type == F_UNLCK)
        return unlock(handle, *lock);
    return wait ? wait_for_lock(handle, lock) : try_lock(handle, lock, 0);
}

int client_getlock(struct client_file *file, struct client_lock *lock)
{
    if (view_of_file(file) && !(file = ((struct view_file *)file)->real)) {
        lock->type = F_UNLCK;
        return 0;
    }
    const struct handle *handle = (const struct handle *)file;
    struct client *client = handle->client;
    int error = lock_is_valid(lock) ? handle_check(handle) : -EINVAL;
    if (error)
        return error;

    Pb__LockRange range = range_of_lock(lock), *ranges[] = {&range};
    Pb__LockSet set = set_of(client, lock);
    set.ranges = ranges;
    set.n_ranges = 1;
    Pb__TestLocksRequest body = PB__TEST_LOCKS_REQUEST__INIT;
    body.ino = handle->ino;
    body.set = &set;
    g_auto(rpc_reply) reply = {0};
    error = session_call(client, &(struct session_request){&method_test_locks, body.ino, &body},
                         &reply);
    if (error)
        return error;

    const Pb__LockSet *held = reply.body;
    lock->type = F_UNLCK;
    if (held->n_ranges) {
        lock->type = held->ranges[0]->exclusive ? F_WRLCK : F_RDLCK;
        lock->start = held->ranges[0]->start;
        lock->end = held->ranges[0]->end;
        lock->owner = held->owner;
        lock->pid =
            held->client == set.client ? held->pid : 0; /* another machine's means nothing */
    }
    return 0;
}

/* That is how flocks and OFD locks end. A process's locks have gone before, at its close(). */
int locks_drop_of_handle(const struct handle *handle)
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
    return result;
}

void locks_start(struct client *client)
{
    rpc_serve(client->rpc, &method_call_ticket, serve_call_ticket, client);
    rpc_serve(client->rpc, &method_restate_locks, serve_restate_locks, client);
}
