/*
 * locks.c: flock and byte-range locks.
 *
 * The client works out what an owner will hold, and asks the primary to store that whole set. Each
 * attempt runs to its end in a fiber of its own, one at a time for each owner, so the two sides
 * never disagree. A caller that is interrupted leaves it behind, and it gives back what it got.
 * An attempt may wait for changes, and those for the restating of locks (life.h). So restating
 * waits only for the owner's request that is under way.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "client/file/file.h"
#include "client/session/life.h"
#include "client/session/ranges.h"
#include "client/view/table.h"
#include "format/session.h"

#define DOUBT_POLL_NS MILLISECONDS(20)
#define RESTATED_AT_ONCE 256

/* Lets one fiber at a time through, in order of arrival. */
struct turnstile {
    bool taken;
    struct waitq freed;
};

struct lock_owner {
    struct hold *hold;
    uint64_t id;
    bool is_flock;
    uint32_t snapshot;
    uint32_t pid;
    uint64_t serial; /* of the handle through which it last locked */
    GArray *ranges;
    uint64_t life, epoch; /* in which the primary last stored them */
    bool lost;            /* its program still believes in ranges that are gone */
    size_t attempts;      /* under way or waiting */
    struct turnstile attempting, sending;
    bool letting_go; /* of its last range */
};

struct attempt {
    struct handle handle;
    struct lock_owner *owner;
    struct client_lock lock;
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

static int turnstile_enter(struct env *env, struct turnstile *turnstile)
{
    int error = 0;
    while (turnstile->taken && !error)
        error = waitq_wait(env, &turnstile->freed, NEVER);
    turnstile->taken |= !error;
    return error;
}

static void turnstile_leave(struct turnstile *turnstile)
{
    turnstile->taken = false;
    waitq_wake_all(&turnstile->freed);
}

/* ---- Owners ---- */

static struct lock_owner *owner_find(const struct handle *handle, const struct client_lock *lock)
{
    const struct hold *hold = hold_find(handle->client->handles, handle->ino);
    for (GList *link = hold ? hold->lock_owners.head : NULL; link; link = link->next) {
        struct lock_owner *owner = link->data;
        if (owner->id == lock->owner && owner->is_flock == lock->is_flock &&
            owner->snapshot == handle->snapshot)
            return owner;
    }
    return NULL;
}

static struct lock_owner *owner_of(const struct handle *handle, const struct client_lock *lock)
{
    struct lock_owner *owner = owner_find(handle, lock);
    if (!owner) {
        owner = g_new(struct lock_owner, 1);
        *owner = (struct lock_owner){hold_take(handle->client->handles, handle->ino), lock->owner,
                                     lock->is_flock, handle->snapshot, .ranges = ranges_create()};
        g_queue_push_tail(&owner->hold->lock_owners, owner);
    }
    return owner;
}

static void owner_free(struct handles *handles, struct lock_owner *owner)
{
    g_queue_remove(&owner->hold->lock_owners, owner);
    hold_release(handles, owner->hold);
    g_array_unref(owner->ranges);
    g_free(owner);
}

/* Valid until the next wait. */
static GPtrArray *all_owners(const struct handles *handles)
{
    GPtrArray *owners = g_ptr_array_new();
    for (GList *held = handles->holds.head; held; held = held->next)
        for (GList *link = ((struct hold *)held->data)->lock_owners.head; link; link = link->next)
            g_ptr_array_add(owners, link->data);
    return owners;
}

void locks_free(struct handles *handles)
{
    g_autoptr(GPtrArray) owners = all_owners(handles);
    for (guint i = 0; i < owners->len; i++)
        owner_free(handles, owners->pdata[i]);
}

static bool is_current(const struct handles *handles, const struct lock_owner *owner)
{
    const Pb__Partition *partition =
        map_partition(router_map(handles->client->router), id_partition(owner->hold->ino));
    return owner->life == handles->life && (!partition || owner->epoch >= partition->cut_epoch);
}

static bool is_in_doubt(const struct handles *handles, const struct lock_owner *owner)
{
    return owner->ranges->len && !is_current(handles, owner);
}

bool locks_are_in_doubt(struct handles *handles)
{
    g_autoptr(GPtrArray) owners = all_owners(handles);
    for (guint i = 0; i < owners->len; i++)
        if (is_in_doubt(handles, owners->pdata[i]))
            return true;
    return false;
}

static void mark_lost(struct lock_owner *owner)
{
    struct hold *hold = owner->hold;
    if (!hold->lost_serials)
        hold->lost_serials = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_array_append_val(hold->lost_serials, owner->serial);
    g_array_set_size(owner->ranges, 0);
    owner->lost = true;
}

void locks_lose_all(struct handles *handles)
{
    g_autoptr(GPtrArray) owners = all_owners(handles);
    for (guint i = 0; i < owners->len; i++)
        if (((struct lock_owner *)owners->pdata[i])->ranges->len)
            mark_lost(owners->pdata[i]);
}

GArray *client_lost_locks(struct client *client)
{
    g_autoptr(GPtrArray) owners = all_owners(client->handles);
    GArray *inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < owners->len; i++) {
        const struct lock_owner *owner = owners->pdata[i];
        if (owner->lost)
            g_array_append_val(inos, owner->hold->ino);
    }
    return inos;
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

/* ---- Requests. Their callers hold the owner's `sending`. ---- */

static Pb__LockSet set_of(const struct handle *handle, const struct client_lock *lock)
{
    Pb__LockSet set = PB__LOCK_SET__INIT;
    set.client = router_client_id(handle->client->router);
    set.life = handle->client->handles->life;
    set.owner = lock->owner;
    set.is_flock = lock->is_flock;
    set.snapshot = handle->snapshot;
    set.pid = lock->pid;
    return set;
}

/* Gives -EAGAIN for a conflict, and -ERR_FENCED if the client must first look to its locks. */
static int send_set(const struct attempt *attempt, const GArray *ranges, Pb__SetLocksRequest body)
{
    struct client *client = attempt->handle.client;
    struct lock_owner *owner = attempt->owner;
    g_autofree Pb__LockRange **pointers = g_new(Pb__LockRange *, ranges->len);
    Pb__LockSet set = set_of(&attempt->handle, &attempt->lock);
    set.pid = attempt->lock.type == F_UNLCK ? owner->pid : attempt->lock.pid;
    set.ranges = pointers;
    for (guint i = 0; i < ranges->len; i++)
        pointers[set.n_ranges++] = &g_array_index(ranges, Pb__LockRange, i);

    Pb__LockRange awaited = range_of_lock(&attempt->lock);
    body.ino = attempt->handle.ino;
    body.set = &set;
    body.had_some = owner->ranges->len && ranges->len;
    body.awaited = body.ticket ? &awaited : NULL;
    struct routed_request request = {&method_set_locks, id_partition(body.ino), &body,
                                     .timeout_ns = NEVER, .states_locks = true};
    uint64_t doubts = router_map(client->router)->doubts;
    g_auto(rpc_reply) reply = {0};
    int error = router_call(client->router, &request, &reply);
    if (error == -ERR_FENCED && doubts == router_map(client->router)->doubts)
        life_end(client->handles, set.life);
    if (error || !((Pb__SetLocksReply *)reply.body)->granted)
        return error ? error : -EAGAIN;

    /* That map has the fence of any earlier holder, and this client must pass it on. */
    error = router_await_map(client->router, reply.stamp.map_version, NEVER);
    owner->life = set.life;
    owner->epoch = reply.stamp.epoch;
    return error;
}

/* Nobody else can drop a live client's locks, so this does not give up. */
static int send_empty_set(const struct attempt *attempt)
{
    g_autoptr(GArray) none = ranges_create();
    int error;
    while ((error = send_set(attempt, none, (Pb__SetLocksRequest)PB__SET_LOCKS_REQUEST__INIT)) &&
           error != -ERR_FENCED && error != -EKEYREVOKED && error != -ESTALE &&
           fiber_sleep(attempt->handle.client->env, LOCK_RETRY_NS) == 0)
        ;
    return error == -ECANCELED || error == -ERR_FENCED ? error : 0;
}

static void lose_locks(const struct attempt *attempt)
{
    struct client *client = attempt->handle.client;
    if (!attempt->owner->ranges->len)
        return;
    log_warning(client->env,
                "lost a lock on inode %" PRIu64 " while out of touch; buffered writes are dropped",
                attempt->handle.ino);
    mark_lost(attempt->owner);
    life_note_loss(client->handles);
    send_empty_set(attempt);
}

static GArray *copy_of(const GArray *ranges)
{
    return g_array_append_vals(ranges_create(), ranges->data, ranges->len);
}

/* Makes these the owner's ranges, on both sides. */
static int store_ranges(const struct attempt *attempt, const GArray *ranges, uint64_t ticket)
{
    struct handles *handles = attempt->handle.client->handles;
    struct lock_owner *owner = attempt->owner;
    Pb__SetLocksRequest body = PB__SET_LOCKS_REQUEST__INIT;
    body.ticket = ticket;
    int error = ranges->len ? send_set(attempt, ranges, body) : send_empty_set(attempt);
    if (error == -ENOLCK || (error == -EAGAIN && attempt->lock.type == F_UNLCK)) {
        lose_locks(attempt);
        return -EIO;
    }
    if (error)
        return error == -ENOSPC ? -ENOLCK : error;
    /* What no program has relied on yet is simply asked for again. */
    if (!owner->ranges->len && ranges->len && !is_current(handles, owner))
        return -ERR_FENCED;
    g_array_set_size(owner->ranges, 0);
    g_array_append_vals(owner->ranges, ranges->data, ranges->len);
    if (is_in_doubt(handles, owner))
        life_review(handles);
    return 0;
}

/* ---- Attempts ---- */

static int try_change(struct attempt *attempt)
{
    struct handles *handles = attempt->handle.client->handles;
    struct lock_owner *owner = attempt->owner;
    bool takes = attempt->lock.type != F_UNLCK;
    if (handles->recovering)
        return -ERR_FENCED;
    int error = !takes ? 0 : attempt->abandoned ? -EINTR : handle_check(&attempt->handle);
    if (error)
        return error;
    if (!takes && owner->lost) {
        owner->lost = false;
        return -EIO;
    }

    g_autoptr(GArray) after = ranges_apply(owner->ranges, &attempt->lock);
    error = ranges_equal(owner->ranges, after) ? 0 : store_ranges(attempt, after, attempt->ticket);
    if (!error && takes) {
        owner->serial = attempt->handle.serial;
        owner->pid = attempt->lock.pid;
        owner->lost = false;
    }
    return error;
}

/* Makes the attempt's change; or, unless `ranges` is NULL, goes back to those. */
static int send_change(struct attempt *attempt, const GArray *ranges)
{
    struct client *client = attempt->handle.client;
    struct lock_owner *owner = attempt->owner;
    int error;
    do {
        error = life_await(client->handles);
        if (!error)
            error = turnstile_enter(client->env, &owner->sending);
        if (error)
            return error;
        if (!ranges)
            error = try_change(attempt);
        else if (client->handles->recovering)
            error = -ERR_FENCED;
        else if (owner->ranges->len)
            error = store_ranges(attempt, ranges, 0);
        turnstile_leave(&owner->sending);
    } while (error == -ERR_FENCED);
    return error;
}

/* A lock may guard any file, so nothing that was begun under it may land after it. That includes
 * the change of a caller that has stopped waiting. */
static int finish_changes(struct client *client)
{
    int error = files_flush_all(client->files);
    while (!error && router_is_cancelling(client->router))
        error = fiber_sleep(client->env, DOUBT_POLL_NS);
    return error;
}

static int change_locks(struct attempt *attempt)
{
    struct client *client = attempt->handle.client;
    struct lock_owner *owner = attempt->owner;
    g_autoptr(GArray) before = copy_of(owner->ranges);
    g_autoptr(GArray) after = ranges_apply(before, &attempt->lock);
    bool changes = !ranges_equal(before, after);
    bool may_release = changes && before->len && attempt->lock.type != F_WRLCK;

    /* What others on this client write meanwhile must not be committed under a lock that goes. */
    owner->letting_go = !after->len;
    int error = may_release ? finish_changes(client)
                            : files_flush_inode(client->files, attempt->handle.ino);
    if (!error)
        error = send_change(attempt, NULL);
    owner->letting_go = false;
    if (error || attempt->lock.type == F_UNLCK)
        return error;

    handles_check_all_pages(client->handles);
    if (attempt->abandoned && changes && send_change(attempt, before) == 0) {
        owner->lost &= before->len > 0;
        return -EINTR;
    }
    return handle_check(&attempt->handle);
}

static void end_attempt(struct attempt *attempt, int result)
{
    struct lock_owner *owner = attempt->owner;
    if (!--owner->attempts && !owner->ranges->len && !owner->lost)
        owner_free(attempt->handle.client->handles, owner);
    attempt->result = result;
    attempt->done = true;
    waitq_wake_all(&attempt->finished);
    if (attempt->abandoned)
        g_free(attempt);
}

static void run_attempt(void *argument)
{
    struct attempt *attempt = argument;
    int error = turnstile_enter(attempt->handle.client->env, &attempt->owner->attempting);
    if (!error) {
        error = change_locks(attempt);
        turnstile_leave(&attempt->owner->attempting);
    }
    end_attempt(attempt, error);
}

static struct attempt *attempt_create(const struct handle *handle, const struct client_lock *lock)
{
    struct attempt *attempt = g_new(struct attempt, 1);
    *attempt = (struct attempt){*handle, owner_of(handle, lock), *lock};
    attempt->owner->attempts++;
    return attempt;
}

static int try_lock(const struct handle *handle, const struct client_lock *lock, uint64_t ticket)
{
    struct client *client = handle->client;
    struct attempt *attempt = attempt_create(handle, lock);
    attempt->ticket = ticket;
    fiber_spawn(client->env, run_attempt, attempt);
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

/* ---- Restating: storing a set as it is ---- */

static int send_held(const struct attempt *attempt)
{
    struct lock_owner *owner = attempt->owner;
    if (!owner->ranges->len)
        return send_empty_set(attempt);
    g_autoptr(GArray) held = copy_of(owner->ranges);
    Pb__SetLocksRequest body = PB__SET_LOCKS_REQUEST__INIT;
    body.held_epoch = owner->epoch;
    body.same_life = owner->life == attempt->handle.client->handles->life;
    int error = send_set(attempt, held, body);
    if (error != -ENOLCK && error != -EAGAIN && error != -ESTALE && error != -ENOSPC &&
        error != -EACCES)
        return error;
    lose_locks(attempt);
    return 0;
}

static void restate(void *argument)
{
    struct attempt *attempt = argument;
    struct env *env = attempt->handle.client->env;
    int error = turnstile_enter(env, &attempt->owner->sending);
    if (!error) {
        error = send_held(attempt);
        turnstile_leave(&attempt->owner->sending);
    }
    if (error == -EKEYREVOKED)
        locks_lose_all(attempt->handle.client->handles);
    else if (error && error != -ERR_FENCED)
        fiber_sleep(env, LOCK_RETRY_NS);
    attempt->abandoned = true;
    end_attempt(attempt, error);
}

int locks_restate(struct handles *handles)
{
    struct client *client = handles->client;
    g_autoptr(GPtrArray) owners = all_owners(handles);
    struct fiber_group group = {0};
    for (guint i = 0; i < owners->len && group.members.length < RESTATED_AT_ONCE; i++) {
        const struct lock_owner *owner = owners->pdata[i];
        struct handle handle = {client, owner->hold->ino, .snapshot = owner->snapshot};
        struct client_lock lock = {owner->id, owner->is_flock, F_UNLCK};
        if (is_in_doubt(handles, owner))
            fiber_group_spawn(client->env, &group, restate, attempt_create(&handle, &lock));
    }
    fiber_group_join(client->env, &group);
    return env_stopping(client->env) ? -ECANCELED : 0;
}

static int serve_restate_locks(void *context, struct rpc_call *call)
{
    struct client *client = context;
    const Pb__LockOwner *request = call->body;
    struct handle handle = {client, request->ino, .snapshot = request->snapshot};
    struct client_lock lock = {request->owner, request->is_flock, F_UNLCK};
    const struct lock_owner *owner = owner_find(&handle, &lock);
    if (router_map(client->router) && !(owner && owner->attempts)) /* or the server asks again */
        restate(attempt_create(&handle, &lock));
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
    return owner_find(handle, &lock) ? try_lock(handle, &lock, 0) : 0;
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

/* The handle that takes the file's locks; or NULL if nobody else can see the file. */
static const struct handle *locker_of(struct client_file *file)
{
    const struct view *view = view_of_file(file);
    struct view_file *viewed = (struct view_file *)file;
    if (!view || !view->generation)
        return (const struct handle *)(view ? viewed->real : file);
    if (!viewed->locker.client)
        handle_open_in_snapshot(view->base, viewed->handle.ino, view->generation, &viewed->locker);
    return &viewed->locker;
}

int client_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    if (lock_is_valid(lock))
        transaction_note_lock((const struct handle *)file, lock);
    const struct handle *handle = locker_of(file);
    if (!handle)
        return 0;
    if (!lock_is_valid(lock))
        return -EINVAL;
    if (lock->type == F_UNLCK)
        return unlock(handle, *lock);
    return wait ? wait_for_lock(handle, lock) : try_lock(handle, lock, 0);
}

int client_getlock(struct client_file *file, struct client_lock *lock)
{
    const struct handle *handle = locker_of(file);
    if (!handle) {
        lock->type = F_UNLCK;
        return 0;
    }
    struct client *client = handle->client;
    int error = lock_is_valid(lock) ? handle_check(handle) : -EINVAL;
    if (error)
        return error;

    Pb__LockRange range = range_of_lock(lock), *ranges[] = {&range};
    Pb__LockSet set = set_of(handle, lock);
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
