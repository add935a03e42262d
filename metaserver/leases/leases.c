/*
 * leases.c: which client caches what, and taking that back.
 *
 * A recall is sent once, and then repeated in every heartbeat's reply until the client confirms it.
 * So no later renewal covers a recalled key, and a recall is over at the latest when the renewal
 * that was running at its start ends.
 */
#include <errno.h>

#include "metaserver/leases/internal.h"

#define EVICTION_KEYS 1024
#define RECALL_KEYS_MAX 4096
#define UNCONFIRMED_KEYS_MAX 32768 /* with more, a client gets no renewal */

/* A key that is recalled again and again gets no leases for a while after each further recall,
 * and for as long as clients take turns in changing it. */
#define CONTENTION_SLOTS 4096
#define CONTENTION_STRIKES 3
#define CONTENTION_MEMORY_NS SECONDS(2)
#define CONTENTION_PAUSE_NS MILLISECONDS(300)

struct lease {
    uint64_t key; /* first, so that the table can hash a lease */
    struct session *session;
    struct lease *next_holder;
    uint32_t partition;
    uint64_t recall_id, recall_end_ns; /* 0 unless it is being recalled */
    uint64_t held_until_ns;            /* at the least, whatever this server has renewed */
    TAILQ_ENTRY(lease) by_age, by_session, by_partition;
};

struct recall {
    Pb__Recall message;
    GArray *keys;
    bool sent;
};

struct contention {
    uint64_t key, recalled_ns;
    unsigned strikes;
    uint64_t changer; /* the client of the last change */
};

struct leases {
    struct sessions *sessions;
    struct env *env;
    GHashTable *first_holders; /* a set of struct lease, by key */
    struct lease_list by_age;
    GPtrArray *by_partition; /* of struct lease_list */
    size_t count;
    bool evicting;
    uint64_t last_number; /* for generations and recalls */

    GHashTable *barred; /* key -> how many changes are waiting for its recall */
    GPtrArray *unsent;  /* the sessions whose newest recall is still being filled */
    struct waitq released;
    struct contention contention[CONTENTION_SLOTS];
};

static struct lease_list *partition_leases(struct leases *leases, uint32_t partition)
{
    while (leases->by_partition->len <= partition) {
        struct lease_list *list = g_new(struct lease_list, 1);
        TAILQ_INIT(list);
        g_ptr_array_add(leases->by_partition, list);
    }
    return leases->by_partition->pdata[partition];
}

static struct lease *first_holder(struct leases *leases, uint64_t key)
{
    return g_hash_table_lookup(leases->first_holders, &key);
}

static struct lease *lease_find(struct leases *leases, uint64_t key, uint64_t client)
{
    struct lease *lease = first_holder(leases, key);
    while (lease && lease->session->client != client)
        lease = lease->next_holder;
    return lease;
}

static void lease_add(struct leases *leases, struct session *session, uint32_t partition,
                      uint64_t key)
{
    struct lease *lease = g_new(struct lease, 1);
    *lease = (struct lease){key, session, first_holder(leases, key), partition};
    g_hash_table_add(leases->first_holders, lease);
    struct lease_list *of_partition = partition_leases(leases, partition);
    TAILQ_INSERT_TAIL(of_partition, lease, by_partition);
    TAILQ_INSERT_TAIL(&session->leases, lease, by_session);
    TAILQ_INSERT_TAIL(&leases->by_age, lease, by_age);
    session->lease_count++;
    leases->count++;
}

static void lease_remove(struct leases *leases, struct lease *lease)
{
    struct lease *before = first_holder(leases, lease->key);
    if (before != lease) {
        while (before->next_holder != lease)
            before = before->next_holder;
        before->next_holder = lease->next_holder;
    } else if (lease->next_holder) {
        g_hash_table_add(leases->first_holders, lease->next_holder);
    } else {
        g_hash_table_remove(leases->first_holders, lease);
    }
    struct lease_list *of_partition = partition_leases(leases, lease->partition);
    TAILQ_REMOVE(of_partition, lease, by_partition);
    TAILQ_REMOVE(&lease->session->leases, lease, by_session);
    TAILQ_REMOVE(&leases->by_age, lease, by_age);
    lease->session->lease_count--;
    leases->count--;
    g_free(lease);
}

static void lease_refresh(struct leases *leases, struct lease *lease)
{
    TAILQ_REMOVE(&leases->by_age, lease, by_age);
    TAILQ_INSERT_TAIL(&leases->by_age, lease, by_age);
}

/* ---- Recalls ---- */

static void recall_free(void *pointer)
{
    struct recall *recall = pointer;
    g_array_unref(recall->keys);
    g_free(recall);
}

/* Adds the lease to a recall, which send_recalls() must send before the next wait. */
static void start_recall(struct leases *leases, struct lease *lease)
{
    struct session *session = lease->session;
    if (lease->recall_id)
        return;

    struct recall *recall = g_queue_peek_tail(&session->recalls);
    if (!recall || recall->sent)
        g_ptr_array_add(leases->unsent, session);
    if (!recall || recall->sent || recall->keys->len == RECALL_KEYS_MAX) {
        recall = g_new0(struct recall, 1);
        pb__recall__init(&recall->message);
        recall->message.id = ++leases->last_number;
        recall->keys = g_array_new(FALSE, FALSE, sizeof(uint64_t));
        g_queue_push_tail(&session->recalls, recall);
    }
    g_array_append_val(recall->keys, lease->key);
    session->recalled_keys++;
    lease->recall_id = recall->message.id;
    lease->recall_end_ns = MAX(session->lease_end_ns, lease->held_until_ns);
}

static void send_recalls(struct leases *leases)
{
    for (guint i = 0; i < leases->unsent->len; i++) {
        struct session *session = leases->unsent->pdata[i];
        for (GList *link = session->recalls.tail; link; link = link->prev) {
            struct recall *recall = link->data;
            if (recall->sent)
                break;
            recall->sent = true;
            recall->message.keys = (uint64_t *)(void *)recall->keys->data;
            recall->message.n_keys = recall->keys->len;
            session_notify(leases->sessions, session->client, &method_recall, &recall->message);
        }
        if (session->recalled_keys > UNCONFIRMED_KEYS_MAX &&
            session->lease_end_ns <= env_now(leases->env))
            leases_forget(leases, session);
    }
    g_ptr_array_set_size(leases->unsent, 0);
}

static int serve_recalled(void *context, struct rpc_call *call)
{
    struct leases *leases = context;
    const Pb__Recalled *request = call->body;
    /* The change that waits must meet every fence that this client has relied on. */
    struct engine *engine = leases->sessions->engine;
    if (router_await_map(engine->router, request->map_version,
                         env_after(leases->env, engine->config->lease_ns)))
        return 0;
    struct session *session = session_find(leases->sessions, request->client);
    GList *link = session ? session->recalls.head : NULL;
    while (link && ((struct recall *)link->data)->message.id != request->id)
        link = link->next;
    if (!link)
        return 0;

    struct recall *recall = link->data;
    for (size_t i = 0; i < recall->message.n_keys; i++) {
        struct lease *lease = lease_find(leases, recall->message.keys[i], session->client);
        if (lease && lease->recall_id == request->id)
            lease_remove(leases, lease);
    }
    g_assert(session->recalled_keys >= recall->keys->len);
    session->recalled_keys -= recall->keys->len;
    g_queue_delete_link(&session->recalls, link);
    recall_free(recall);
    waitq_wake_all(&leases->released);
    return 0;
}

/* Waits for some progress of a lease that is being recalled, and may free it. */
static int await_release(struct leases *leases, struct lease *lease)
{
    if (lease->recall_end_ns <= env_now(leases->env)) {
        lease_remove(leases, lease);
        return 0;
    }
    int error = waitq_wait(leases->env, &leases->released, lease->recall_end_ns);
    return error == -ETIMEDOUT ? 0 : error;
}

int leases_recall_partition(struct leases *leases, uint32_t partition)
{
    struct lease_list *list = partition_leases(leases, partition);
    int error = 0;
    for (struct lease *lease; !error && (lease = TAILQ_FIRST(list));) {
        if (lease->recall_id) {
            error = await_release(leases, lease);
            continue;
        }
        for (size_t i = 0; lease && i < UNCONFIRMED_KEYS_MAX / 2; i++) {
            start_recall(leases, lease);
            lease = TAILQ_NEXT(lease, by_partition);
        }
        send_recalls(leases);
    }
    return error;
}

static size_t eviction_threshold(struct leases *leases)
{
    size_t most = leases->sessions->engine->config->leases_max;
    return most - most / 8;
}

static void evict_oldest(void *argument)
{
    struct leases *leases = argument;
    size_t step = MIN(EVICTION_KEYS, eviction_threshold(leases) / 4 + 1);
    int error = 0;
    while (!error && leases->count > eviction_threshold(leases)) {
        struct lease *lease = TAILQ_FIRST(&leases->by_age);
        if (lease->recall_id) {
            error = await_release(leases, lease);
            continue;
        }
        for (size_t i = 0; lease && i < step; i++, lease = TAILQ_NEXT(lease, by_age))
            start_recall(leases, lease);
        send_recalls(leases);
    }
    leases->evicting = false;
}

/* ---- Changes ---- */

static struct contention *contention_slot(struct leases *leases, uint64_t key)
{
    return &leases->contention[key % CONTENTION_SLOTS];
}

static unsigned strikes_within(struct leases *leases, uint64_t key, uint64_t time_ns)
{
    const struct contention *slot = contention_slot(leases, key);
    return slot->key == key && env_now(leases->env) - slot->recalled_ns < time_ns ? slot->strikes
                                                                                  : 0;
}

static bool is_contended(struct leases *leases, uint64_t key)
{
    return strikes_within(leases, key, CONTENTION_PAUSE_NS) >= CONTENTION_STRIKES;
}

static void note_contention(struct leases *leases, uint64_t key)
{
    unsigned strikes =
        MIN(strikes_within(leases, key, CONTENTION_MEMORY_NS) + 1, CONTENTION_STRIKES);
    *contention_slot(leases, key) = (struct contention){key, env_now(leases->env), strikes};
}

static void note_change(struct leases *leases, const struct lease_change *change)
{
    struct contention *slot = contention_slot(leases, change->key);
    if (slot->key != change->key || slot->changer == change->spared_client)
        return;
    slot->changer = change->spared_client;
    if (is_contended(leases, change->key))
        slot->recalled_ns = env_now(leases->env);
}

static void bar(struct leases *leases, uint64_t key, int step)
{
    int waiting = GPOINTER_TO_INT(g_hash_table_lookup(leases->barred, &key)) + step;
    g_assert(waiting >= 0);
    if (waiting)
        g_hash_table_insert(leases->barred, g_memdup2(&key, sizeof key), GINT_TO_POINTER(waiting));
    else
        g_hash_table_remove(leases->barred, &key);
}

/* The first lease, from this one on, that the change must wait for. */
static struct lease *obstacle_from(struct lease *lease, const struct lease_change *change)
{
    return lease && lease->session->client == change->spared_client ? lease->next_holder : lease;
}

static struct lease *first_obstacle(struct leases *leases, const struct lease_change *change)
{
    return obstacle_from(first_holder(leases, change->key), change);
}

bool leases_in_the_way(struct engine *engine, const struct lease_change *changes, size_t count)
{
    struct leases *leases = sessions_of(engine)->leases;
    for (size_t i = 0; i < count; i++) {
        note_change(leases, &changes[i]);
        struct lease *first = first_holder(leases, changes[i].key);
        if (obstacle_from(first, &changes[i]))
            return true;
        if (first && !first->recall_id)
            lease_refresh(leases, first); /* its holder is working here */
    }
    return false;
}

int leases_recall(struct engine *engine, const struct lease_change *changes, size_t count)
{
    struct leases *leases = sessions_of(engine)->leases;
    for (size_t i = 0; i < count; i++) {
        bar(leases, changes[i].key, +1);
        struct lease *lease = first_obstacle(leases, &changes[i]);
        if (lease)
            note_contention(leases, changes[i].key);
        for (; lease; lease = obstacle_from(lease->next_holder, &changes[i]))
            start_recall(leases, lease);
    }
    send_recalls(leases);

    int error = 0;
    for (size_t i = 0; i < count; i++)
        for (struct lease *lease; !error && (lease = first_obstacle(leases, &changes[i]));)
            error = await_release(leases, lease);
    for (size_t i = 0; i < count; i++)
        bar(leases, changes[i].key, -1);
    return error;
}

/* ---- Grants and renewals ---- */

static void evict_if_crowded(struct leases *leases)
{
    if (leases->count > eviction_threshold(leases) && !leases->evicting) {
        leases->evicting = true;
        fiber_spawn(leases->env, evict_oldest, leases);
    }
}

uint64_t leases_grant(struct op *op, uint64_t key)
{
    struct sessions *sessions = sessions_of(op->engine);
    struct leases *leases = sessions->leases;
    struct session *session = session_of(sessions, op->route->client);
    if (session->silent || is_contended(leases, key) ||
        g_hash_table_contains(leases->barred, &key) ||
        partition_is_yielding(op_term(op)->partition))
        return 0;

    /* The running renewal may be from before this server had the partition, and reach too far. */
    if (session->lease_end_ns > replication_lease_end_ns(op->engine->replication))
        return 0;

    struct lease *lease = lease_find(leases, key, session->client);
    if (lease && (lease->recall_id || lease->partition != op->partition))
        return 0;
    if (lease)
        lease_refresh(leases, lease);
    else if (leases->count < op->engine->config->leases_max)
        lease_add(leases, session, op->partition, key);
    else
        return 0;

    evict_if_crowded(leases);
    return session->generation;
}

/* The client may still count on the renewal of a primary that has handed the partition over. */
void leases_promise(struct term *term, uint64_t client, uint64_t key)
{
    struct sessions *sessions = sessions_of(term->engine);
    struct leases *leases = sessions->leases;
    if (!lease_find(leases, key, client))
        lease_add(leases, session_of(sessions, client), term->index, key);
    lease_find(leases, key, client)->held_until_ns =
        env_after(leases->env, term->engine->config->lease_ns);
    evict_if_crowded(leases);
}

int leases_renew(struct leases *leases, struct session *session, struct rpc_call *call,
                 Pb__HeartbeatReply *reply)
{
    struct engine *engine = leases->sessions->engine;
    uint64_t now_ns = env_now(leases->env);
    if (session->recalled_keys > UNCONFIRMED_KEYS_MAX && session->lease_end_ns <= now_ns)
        leases_forget(leases, session);
    reply->lease_generation = session->generation;
    if (session->recalled_keys > UNCONFIRMED_KEYS_MAX)
        return rpc_respond(call, reply, NULL);

    uint64_t end_ns =
        MIN(now_ns + engine->config->lease_ns, replication_lease_end_ns(engine->replication));
    if (end_ns > now_ns) {
        reply->lease_ns = end_ns - now_ns;
        session->lease_end_ns = MAX(session->lease_end_ns, end_ns);
    }
    g_autofree Pb__Recall **recalls = g_new(Pb__Recall *, session->recalls.length);
    reply->recalls = recalls;
    for (GList *link = session->recalls.head; link; link = link->next)
        recalls[reply->n_recalls++] = &((struct recall *)link->data)->message;
    return rpc_respond(call, reply, NULL);
}

void leases_open_session(struct leases *leases, struct session *session)
{
    TAILQ_INIT(&session->leases);
    session->generation = ++leases->last_number;
}

void leases_forget(struct leases *leases, struct session *session)
{
    for (struct lease *lease = TAILQ_FIRST(&session->leases), *next; lease; lease = next) {
        next = TAILQ_NEXT(lease, by_session);
        lease_remove(leases, lease);
    }
    g_queue_clear_full(&session->recalls, recall_free);
    session->recalled_keys = 0;
    session->generation = ++leases->last_number;
    waitq_wake_all(&leases->released);
}

struct leases *leases_create(struct sessions *sessions)
{
    struct leases *leases = g_new0(struct leases, 1);
    leases->sessions = sessions;
    leases->env = sessions->env;
    leases->first_holders = g_hash_table_new(hash_number, g_int64_equal);
    TAILQ_INIT(&leases->by_age);
    leases->by_partition = g_ptr_array_new_with_free_func(g_free);
    leases->last_number = env_random(sessions->env) >> 8; /* unlike any other server's or run's */
    leases->barred = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    leases->unsent = g_ptr_array_new();
    rpc_serve(sessions->engine->rpc, &method_recalled, serve_recalled, leases);
    return leases;
}

void leases_destroy(struct leases *leases)
{
    g_hash_table_destroy(leases->first_holders);
    g_ptr_array_unref(leases->by_partition);
    g_hash_table_destroy(leases->barred);
    g_ptr_array_unref(leases->unsent);
    g_free(leases);
}
