#include "rpc/router.h"

#include <errno.h>

#include "base/log.h"
#include "format/limits.h"
#include "format/named_key.h"
#include "format/namespace.h"

#define STALL_NS MILLISECONDS(100) /* with no reply for this long, look for a newer map */
#define ASK_TIMEOUT_NS SECONDS(2)
#define ASK_GAP_NS MILLISECONDS(50)
#define LOOK_GAP_NS MILLISECONDS(250)
#define DENIAL_NS SECONDS(2) /* of a named key by a minority, while no other server answers */
#define BACKOFF_FIRST_NS MILLISECONDS(2)
#define BACKOFF_LAST_NS MILLISECONDS(100)
#define PROOFS 16 /* each is of use for milliseconds, until the primary has had its own acks */

struct watcher {
    map_watcher *call;
    void *context;
};

/* A request that is with a server. */
struct flight {
    GList link;
    uint32_t partition;
    uint64_t primary_since;
    link_id to;
    enum lane lane;
    struct rpc_pending *pending;
};

struct proof {
    uint32_t partition;
    Pb__Proven proven; /* its epoch is 0 while there is none */
};

struct router {
    struct env *env;
    struct rpc *rpc;
    const struct config *config;
    uint64_t client_id;

    struct map *map;
    struct waitq map_changed;
    GArray *watchers;
    uint64_t wanted_version;
    bool refresh_wanted, refreshing;
    uint64_t asked; /* counts the questions, to take the servers in turn */

    struct router_life life;
    struct waitq life_changed;

    GQueue flights;
    uint64_t last_sequence;
    bool slot_taken[RETRY_SLOTS_MAX];
    struct waitq slot_freed;
    GQueue cancellations;
    struct proof proofs[PROOFS]; /* by partition, modulo their number */
};

struct cancellation {
    GList link;
    struct router *router;
    Pb__Route route;
    GArray *own_leases;
};

struct router *router_create(struct env *env, struct rpc *rpc, const struct config *config)
{
    struct router *router = g_new0(struct router, 1);
    router->env = env;
    router->rpc = rpc;
    router->config = config;
    router->client_id = client_id_make(config->key.id, env_random(env));
    router->asked = env_random(env);
    router->watchers = g_array_new(FALSE, FALSE, sizeof(struct watcher));
    return router;
}

void router_destroy(struct router *router)
{
    map_unref(router->map);
    g_array_unref(router->watchers);
    g_free(router);
}

const struct config *router_config(const struct router *router)
{
    return router->config;
}

uint64_t router_client_id(const struct router *router)
{
    return router->client_id;
}

/* ---- The map ---- */

struct map *router_map(const struct router *router)
{
    return router->map;
}

static uint64_t known_version(const struct router *router)
{
    return router->map ? router->map->pb->version : 0;
}

void router_watch(struct router *router, map_watcher *watcher, void *context)
{
    struct watcher entry = {watcher, context};
    g_array_append_val(router->watchers, entry);
}

static bool flight_is_astray(struct router *router, const struct flight *flight)
{
    const Pb__Metaserver *primary = map_primary(router->map, flight->partition);
    return !primary ||
           map_partition(router->map, flight->partition)->primary_since != flight->primary_since ||
           rpc_dial(router->rpc, primary->address, flight->lane) != flight->to;
}

void router_offer_map(struct router *router, struct map *map)
{
    if (map->pb->cluster_id != router->config->cluster_id) {
        log_warning(router->env, "ignored the map of another cluster");
        return;
    }
    if (router->map && map->pb->founding != router->map->pb->founding) {
        log_warning(router->env, "ignored the map of a cluster that was founded anew");
        return;
    }
    if (map->pb->version <= known_version(router))
        return;

    g_autoptr(cluster_map) old = router->map;
    g_autoptr(cluster_map) held = map_ref(map);
    router->map = map_ref(map);
    for (guint i = 0; i < router->watchers->len; i++) {
        struct watcher watcher = g_array_index(router->watchers, struct watcher, i);
        watcher.call(watcher.context, old, held);
    }
    for (GList *link = router->flights.head; link; link = link->next) {
        struct flight *flight = link->data;
        if (flight_is_astray(router, flight))
            rpc_abort(flight->pending);
    }
    waitq_wake_all(&router->map_changed);
}

static void offer_packed_map(struct router *router, uint64_t version, GBytes *packed)
{
    if (!packed || version <= known_version(router))
        return;
    g_autoptr(cluster_map) map = map_decode(packed);
    if (map)
        router_offer_map(router, map);
    else
        log_warning(router->env, "ignored a malformed cluster map");
}

static void add_new_addresses(GPtrArray *addresses, char **more)
{
    for (; more && *more; more++)
        if (!g_ptr_array_find_with_equal_func(addresses, *more, g_str_equal, NULL))
            g_ptr_array_add(addresses, *more);
}

/* Takes the map's servers and the configured ones in turn, since either list may be out of date.
 * The founders may all be gone, so a server that has only a section is asked too. */
static link_id next_to_ask(struct router *router)
{
    g_autoptr(GPtrArray) configured = g_ptr_array_new();
    add_new_addresses(configured, router->config->metaservers);
    add_new_addresses(configured, router->config->all_metaservers);
    size_t mapped = router->map ? router->map->pb->n_metaservers : 0;
    size_t count = mapped + configured->len;
    link_id link = 0;
    for (size_t tries = 0; tries < count; tries++) {
        size_t turn = router->asked++ % count;
        const char *address = turn < mapped ? router->map->pb->metaservers[turn]->address
                                            : configured->pdata[turn - mapped];
        link = rpc_dial(router->rpc, address, LANE_CONTROL);
        if (rpc_link_state(router->rpc, link, NULL) != LINK_REFUSED)
            break;
    }
    return link;
}

static void ask_for_map(void *argument)
{
    struct router *router = argument;
    link_id link = next_to_ask(router);
    Pb__GetMapRequest question = PB__GET_MAP_REQUEST__INIT;
    question.known_version = known_version(router);
    g_auto(rpc_reply) reply = {0};
    struct rpc_request request = {.method = &method_get_map, .body = &question};
    if (link && rpc_call(router->rpc, link, &request, ASK_TIMEOUT_NS, &reply) == 0)
        offer_packed_map(router, ((Pb__GetMapReply *)reply.body)->version, reply.data);
}

/* Each question has a fiber of its own, so that a frozen server delays nothing. */
static void keep_asking(void *argument)
{
    struct router *router = argument;
    while (router->refresh_wanted || router->wanted_version > known_version(router)) {
        router->refresh_wanted = false;
        router->wanted_version = 0;
        fiber_spawn(router->env, ask_for_map, router);
        if (fiber_sleep(router->env, ASK_GAP_NS))
            break;
    }
    router->refreshing = false;
}

static void start_asking(struct router *router)
{
    if (!router->refreshing && !env_stopping(router->env)) {
        router->refreshing = true;
        fiber_spawn(router->env, keep_asking, router);
    }
}

void router_refresh(struct router *router)
{
    router->refresh_wanted = true;
    start_asking(router);
}

void router_heard_of(struct router *router, uint64_t version)
{
    if (version > known_version(router)) {
        router->wanted_version = MAX(router->wanted_version, version);
        start_asking(router);
    }
}

int router_await_map(struct router *router, uint64_t version, uint64_t deadline_ns)
{
    while (known_version(router) < version) {
        router_heard_of(router, version);
        uint64_t until_ns = MIN(deadline_ns, env_after(router->env, ASK_GAP_NS));
        int error = waitq_wait(router->env, &router->map_changed, until_ns);
        if (error && (error != -ETIMEDOUT || until_ns == deadline_ns))
            return error;
    }
    return 0;
}

/* Returns how many of the configured metaservers refuse this side, or 0 if one lets it in. */
static size_t count_denials(struct router *router, GString *states)
{
    size_t denials = 0;
    bool any_up = false;
    g_string_truncate(states, 0);
    for (char **address = router->config->metaservers; *address; address++) {
        const char *why = NULL;
        link_id link = rpc_dial(router->rpc, *address, LANE_CONTROL);
        enum link_state state = rpc_link_state(router->rpc, link, &why);
        denials += state == LINK_DENIED;
        any_up |= state == LINK_UP;
        if (state == LINK_UP)
            why = "connected, but the cluster does not serve: it needs a majority of the voters";
        g_string_append_printf(states, "\n  %s: %s", *address, why ? why : "no answer");
    }
    return any_up ? 0 : denials;
}

int router_await_cluster(struct router *router, uint64_t deadline_ns, GString *why)
{
    struct env *env = router->env;
    bool named = router->config->key.id;
    size_t count = g_strv_length(router->config->metaservers);
    for (uint64_t give_up_ns = NEVER;;) {
        int error = router_await_map(router, 1, MIN(deadline_ns, env_after(env, LOOK_GAP_NS)));
        size_t denials = count_denials(router, why);
        if (error != -ETIMEDOUT)
            return error;
        give_up_ns = named && denials ? MIN(give_up_ns, env_after(env, DENIAL_NS)) : NEVER;
        if (2 * denials > count || env_now(env) >= give_up_ns) {
            if (named)
                g_string_append(why, "\nAsk the administrator for a new key: rfs key add NAME");
            return -EACCES;
        }
        if (env_now(env) >= deadline_ns)
            return error;
    }
}

/* ---- Calls ---- */

/* A single metaserver that denies the key may only be behind. */
static bool key_is_revoked(struct router *router)
{
    const Pb__Map *map = router->map->pb;
    size_t denials = 0;
    for (size_t i = 0; router->config->key.id && i < map->n_metaservers; i++) {
        link_id link = rpc_dial(router->rpc, map->metaservers[i]->address, LANE_CONTROL);
        enum link_state state = rpc_link_state(router->rpc, link, NULL);
        if (state == LINK_UP)
            return false;
        denials += state == LINK_DENIED;
    }
    return denials > map->n_metaservers / 2;
}

static int check_stalled(void *router)
{
    if (key_is_revoked(router))
        return -EKEYREVOKED;
    router_refresh(router);
    return 0;
}

static void note_receipts(struct router *router, uint32_t partition, const rpc_reply *reply)
{
    struct proof *proof = &router->proofs[partition % PROOFS];
    Pb__Proven *proven = &proof->proven;
    if (proof->partition != partition || proven->epoch != reply->stamp.epoch)
        *proof = (struct proof){partition, PB__PROVEN__INIT};
    proven->epoch = reply->stamp.epoch;
    proven->replicated = MAX(proven->replicated, reply->stamp.position);
    if (reply->came == BY_SYNCED_RECEIPTS)
        proven->durable = MAX(proven->durable, reply->stamp.position);
}

/* Tries the primary of the current map. Returns 0 when the handler's result is in *result,
 * -EAGAIN to try again, or a wait's error. */
static int try_primary(struct router *router, const struct rpc_request *request, Pb__Route *route,
                       uint64_t deadline_ns, rpc_reply *reply, int *result)
{
    const Pb__Metaserver *primary = map_primary(router->map, route->partition);
    if (!primary)
        return -EAGAIN;

    route->map_version = known_version(router);
    struct flight flight = {
        .link.data = &flight,
        .partition = route->partition,
        .primary_since = map_partition(router->map, route->partition)->primary_since,
        .to = rpc_dial(router->rpc, primary->address, request->method->lane),
        .lane = request->method->lane,
    };
    flight.pending = rpc_start(router->rpc, flight.to, request);
    g_queue_push_tail_link(&router->flights, &flight.link);
    struct rpc_patience patience = {RPC_GAP_NS, RPC_GAP_MAX_NS, STALL_NS, check_stalled, router};
    int error = rpc_await(flight.pending, &patience, deadline_ns);
    g_queue_unlink(&router->flights, &flight.link);
    *result = rpc_end(flight.pending, reply);
    if (error)
        return error;

    if (reply->came != BY_REPLY)
        note_receipts(router, route->partition, reply);
    if (*result == -ERR_NOT_PRIMARY)
        offer_packed_map(router, reply->stamp.map_version, reply->data);
    router_heard_of(router, reply->stamp.map_version);
    if (*result == -EOPNOTSUPP && reply->stamp.map_version)
        return 0; /* the handler's own errno, since only a partition stamps its answers */
    return !reply->answered || *result == -ERR_NOT_PRIMARY || rpc_turned_away(*result) ? -EAGAIN
                                                                                       : 0;
}

static int deliver(struct router *router, const struct rpc_request *request, Pb__Route *route,
                   uint64_t deadline_ns, rpc_reply *reply)
{
    for (uint64_t backoff_ns = BACKOFF_FIRST_NS;;) {
        uint64_t version = known_version(router);
        int result;
        int error = try_primary(router, request, route, deadline_ns, reply, &result);
        if (!error)
            return result;
        rpc_reply_clear(reply);
        if (error != -EAGAIN)
            return error;
        if (known_version(router) > version)
            continue;

        router_refresh(router);
        uint64_t until_ns = MIN(deadline_ns, env_after(router->env, backoff_ns));
        error = waitq_wait(router->env, &router->map_changed, until_ns);
        if (error && (error != -ETIMEDOUT || until_ns == deadline_ns))
            return error;
        backoff_ns = MIN(2 * backoff_ns, BACKOFF_LAST_NS);
    }
}

/* The lowest free slot, so that a partition keeps few replies for each client. */
static int take_slot(struct router *router, Pb__Route *route, uint64_t deadline_ns)
{
    const bool *unused;
    while (!(unused = memchr(router->slot_taken, false, sizeof router->slot_taken))) {
        int error = waitq_wait(router->env, &router->slot_freed, deadline_ns);
        if (error)
            return error;
    }
    route->slot = (uint32_t)(unused - router->slot_taken);
    route->sequence = ++router->last_sequence;
    router->slot_taken[route->slot] = true;
    return 0;
}

static void free_slot(struct router *router, uint32_t slot)
{
    router->slot_taken[slot] = false;
    waitq_wake_all(&router->slot_freed);
}

static void cancel(void *argument)
{
    struct cancellation *cancellation = argument;
    struct router *router = cancellation->router;
    struct rpc_request request = {.method = &method_cancel, .route = &cancellation->route};
    g_auto(rpc_reply) reply = {0};
    int error;
    while ((error = deliver(router, &request, &cancellation->route, NEVER, &reply)) != 0 &&
           error != -EKEYREVOKED && fiber_sleep(router->env, RPC_GAP_MAX_NS) == 0)
        ;
    g_queue_unlink(&router->cancellations, &cancellation->link);
    free_slot(router, cancellation->route.slot);
    g_array_unref(cancellation->own_leases);
    g_free(cancellation);
}

static void cancel_later(struct router *router, const Pb__Route *route)
{
    struct cancellation *cancellation = g_new(struct cancellation, 1);
    *cancellation = (struct cancellation){
        .link.data = cancellation,
        .router = router,
        .route = *route,
        .own_leases = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
    };
    g_array_append_vals(cancellation->own_leases, route->own_leases, route->n_own_leases);
    cancellation->route.n_own_leases = 0;
    cancellation->route.takes_receipts = false;
    g_queue_push_tail_link(&router->cancellations, &cancellation->link);
    fiber_spawn(router->env, cancel, cancellation);
}

bool router_is_cancelling(const struct router *router)
{
    return router->cancellations.length > 0;
}

bool router_lease_in_doubt(const struct router *router, uint64_t key)
{
    for (GList *link = router->cancellations.head; link; link = link->next) {
        const GArray *keys = ((struct cancellation *)link->data)->own_leases;
        for (guint i = 0; i < keys->len; i++)
            if (g_array_index(keys, uint64_t, i) == key)
                return true;
    }
    return false;
}

static int deliver_once(struct router *router, const struct rpc_request *request, Pb__Route *route,
                        uint64_t deadline_ns, rpc_reply *reply)
{
    int error = take_slot(router, route, deadline_ns);
    if (error)
        return error;
    int result = deliver(router, request, route, deadline_ns, reply);
    if (reply->answered || result == -ECANCELED || result == -EKEYREVOKED)
        free_slot(router, route->slot);
    else
        cancel_later(router, route);
    return result;
}

/* ---- Changes, and the client's life ---- */

void router_set_life(struct router *router, struct router_life life)
{
    router->life = life;
    waitq_wake_all(&router->life_changed);
}

static int await_life(struct router *router, uint64_t losses, uint64_t deadline_ns)
{
    int error = 0;
    while (!error && router->life.paused && router->life.losses == losses)
        error = waitq_wait(router->env, &router->life_changed, deadline_ns);
    return router->life.losses == losses ? error : -EIO;
}

/* One that is refused for its life is sent again, once the client has found all its locks. */
static int deliver_change(struct router *router, const struct rpc_request *request,
                          Pb__Route *route, bool states_locks, uint64_t deadline_ns,
                          rpc_reply *reply)
{
    for (uint64_t losses = router->life.losses;; rpc_reply_clear(reply)) {
        int error = states_locks ? 0 : await_life(router, losses, deadline_ns);
        if (error)
            return error;
        route->life = router->life.number;
        route->doubts = route->life ? router->map->doubts : 0;
        int result = deliver_once(router, request, route, deadline_ns, reply);
        if (result != -ERR_FENCED || !route->life)
            return result;
        error = router_await_map(router, reply->stamp.map_version, deadline_ns);
        if (error)
            return error;
        if (states_locks ||
            (route->life == router->life.number && route->doubts == router->map->doubts))
            return result;
    }
}

int router_call(struct router *router, const struct routed_request *routed, rpc_reply *reply)
{
    g_auto(rpc_reply) unwanted = {0};
    reply = reply ? reply : &unwanted;
    rpc_reply_clear(reply);

    uint64_t deadline_ns = env_after(router->env, routed->timeout_ns);
    int error = router_await_map(router, 1, deadline_ns);
    if (error)
        return error;
    if (!map_partition(router->map, routed->partition))
        return -ESTALE;

    Pb__Route route = PB__ROUTE__INIT;
    route.partition = routed->partition;
    route.client = router->client_id;
    route.uid = routed->uid;
    route.gid = routed->gid;
    route.snapshot = routed->snapshot;
    route.pass = routed->pass;
    route.wants_leases = routed->wants_leases;
    route.own_leases = (uint64_t *)routed->own_leases;
    route.n_own_leases = routed->own_lease_count;
    route.takes_receipts = routed->method->once || routed->receipts_to;
    route.metaserver = routed->receipts_to;
    struct proof proof = router->proofs[route.partition % PROOFS];
    if (!routed->method->once && proof.proven.epoch && proof.partition == route.partition)
        route.proven = &proof.proven;
    struct rpc_request request = {routed->method, routed->body, routed->data, &route};
    if (!routed->method->once)
        return deliver(router, &request, &route, deadline_ns, reply);
    return deliver_change(router, &request, &route, routed->states_locks, deadline_ns, reply);
}

int router_ask(struct router *router, const struct rpc_method *method, uint32_t partition,
               const void *body, uint64_t timeout_ns, rpc_reply *reply)
{
    struct routed_request request = {method, partition, body, .timeout_ns = timeout_ns};
    return router_call(router, &request, reply);
}

int router_get_inode(struct router *router, uint64_t ino, uint64_t timeout_ns, Pb__Inode **out)
{
    Pb__GetAttrRequest body = PB__GET_ATTR_REQUEST__INIT;
    body.ino = ino;
    g_auto(rpc_reply) reply = {0};
    int error = router_ask(router, &method_getattr, id_partition(ino), &body, timeout_ns, &reply);
    if (error)
        return error;
    *out = g_steal_pointer(&((Pb__Attr *)reply.body)->inode);
    return *out ? 0 : -EPROTO;
}
