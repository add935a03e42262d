#include "client/session/lock_sets.h"

#include <inttypes.h>

#include "base/log.h"
#include "format/session.h"

#define RESTATED_AT_ONCE 256

/* ---- Owners ---- */

struct lock_owner *lock_owner_find(const struct handle *handle, const struct client_lock *lock)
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
    struct lock_owner *owner = lock_owner_find(handle, lock);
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

void lock_change_begin(struct lock_change *change, const struct handle *handle,
                       const struct client_lock *lock)
{
    *change = (struct lock_change){*handle, owner_of(handle, lock), *lock};
    change->owner->changes++;
}

void lock_change_end(struct lock_change *change)
{
    struct lock_owner *owner = change->owner;
    g_assert(owner->changes);
    if (!--owner->changes && !owner->ranges->len && !owner->lost)
        owner_free(change->handle.client->handles, owner);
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
static int send_set(const struct lock_change *change, const GArray *ranges,
                    Pb__SetLocksRequest body)
{
    struct client *client = change->handle.client;
    struct lock_owner *owner = change->owner;
    g_autofree Pb__LockRange **pointers = g_new(Pb__LockRange *, ranges->len);
    Pb__LockSet set = set_of(&change->handle, &change->lock);
    set.pid = change->lock.type == F_UNLCK ? owner->pid : change->lock.pid;
    set.ranges = pointers;
    for (guint i = 0; i < ranges->len; i++)
        pointers[set.n_ranges++] = &g_array_index(ranges, Pb__LockRange, i);

    Pb__LockRange awaited = range_of_lock(&change->lock);
    body.ino = change->handle.ino;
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
static int send_empty_set(const struct lock_change *change)
{
    g_autoptr(GArray) none = ranges_create();
    int error;
    while ((error = send_set(change, none, (Pb__SetLocksRequest)PB__SET_LOCKS_REQUEST__INIT)) &&
           error != -ERR_FENCED && error != -EKEYREVOKED && error != -ESTALE &&
           fiber_sleep(change->handle.client->env, LOCK_RETRY_NS) == 0)
        ;
    return error == -ECANCELED || error == -ERR_FENCED ? error : 0;
}

static void lose_locks(const struct lock_change *change)
{
    struct client *client = change->handle.client;
    if (!change->owner->ranges->len)
        return;
    log_warning(client->env,
                "lost a lock on inode %" PRIu64 " while out of touch; buffered writes are dropped",
                change->handle.ino);
    mark_lost(change->owner);
    life_note_loss(client->handles);
    send_empty_set(change);
}

int lock_change_store(const struct lock_change *change, const GArray *ranges, uint64_t ticket)
{
    struct handles *handles = change->handle.client->handles;
    struct lock_owner *owner = change->owner;
    Pb__SetLocksRequest body = PB__SET_LOCKS_REQUEST__INIT;
    body.ticket = ticket;
    int error = ranges->len ? send_set(change, ranges, body) : send_empty_set(change);
    if (error == -ERR_LOCK_LOST || (error == -EAGAIN && change->lock.type == F_UNLCK)) {
        lose_locks(change);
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

/* ---- Restating: storing a set as it is ---- */

static int send_held(const struct lock_change *change)
{
    struct lock_owner *owner = change->owner;
    if (!owner->ranges->len)
        return send_empty_set(change);
    g_autoptr(GArray) held = g_array_copy(owner->ranges);
    Pb__SetLocksRequest body = PB__SET_LOCKS_REQUEST__INIT;
    body.held_epoch = owner->epoch;
    body.same_life = owner->life == change->handle.client->handles->life;
    int error = send_set(change, held, body);
    if (error != -ERR_LOCK_LOST && error != -EAGAIN && error != -ESTALE && error != -ENOSPC &&
        error != -EACCES)
        return error;
    lose_locks(change);
    return 0;
}

static struct lock_change *restating_create(const struct handle *handle,
                                            const struct client_lock *lock)
{
    struct lock_change *change = g_new(struct lock_change, 1);
    lock_change_begin(change, handle, lock);
    return change;
}

static void restate(void *argument)
{
    g_autofree struct lock_change *change = argument;
    struct env *env = change->handle.client->env;
    int error = mutex_lock(env, &change->owner->sending);
    if (!error) {
        error = send_held(change);
        mutex_unlock(&change->owner->sending);
    }
    if (error == -EKEYREVOKED)
        locks_lose_all(change->handle.client->handles);
    else if (error && error != -ERR_FENCED)
        fiber_sleep(env, LOCK_RETRY_NS);
    lock_change_end(change);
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
            fiber_group_spawn(client->env, &group, restate, restating_create(&handle, &lock));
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
    const struct lock_owner *owner = lock_owner_find(&handle, &lock);
    if (router_map(client->router) && !(owner && owner->changes)) /* or the server asks again */
        restate(restating_create(&handle, &lock));
    return 0;
}

void locks_start(struct client *client)
{
    rpc_serve(client->rpc, &method_restate_locks, serve_restate_locks, client);
}

/* ---- Testing ---- */

int handle_getlock(const struct handle *handle, struct client_lock *lock)
{
    struct client *client = handle->client;
    int error = handle_check(handle);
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
