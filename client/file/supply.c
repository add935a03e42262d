#include "client/file/supply.h"

#define SPARE_LIFE_NS SECONDS(5) /* so that placement follows the cluster's state */
#define AVOID_NS SECONDS(3)
#define AVOID_AGAIN_NS                                                                             \
    SECONDS(30) /* for a server that the map shows up, and that keeps failing                      \
                 */
#define LEAVE_TIMEOUT_NS SECONDS(2)
#define FIRST_COUNT 4
#define LARGE_FILE_BYTES (SLICE_BYTES_MAX / 2)

/* Spare slices of one kind. The more that are used, the more are asked for at a time. */
struct pool {
    uint64_t kind;
    uint32_t partition;
    GQueue spares; /* of struct slice_ref */
    uint32_t next_count;
    uint64_t filled_ns;
};

struct avoided {
    uint64_t server, until_ns;
    bool full;
    int64_t run; /* when the server had started */
};

struct returned {
    uint64_t id;
    bool unused;
};

struct supply {
    struct files *files;
    GHashTable *pools; /* by kind */
    GQueue by_age;     /* the same pools */
    GArray *avoided;
    struct avoided last_avoided;
    GArray *returned;
};

struct supply *supply_create(struct files *files)
{
    struct supply *supply = g_new0(struct supply, 1);
    supply->files = files;
    supply->pools = g_hash_table_new(hash_number, g_int64_equal);
    supply->avoided = g_array_new(FALSE, FALSE, sizeof(struct avoided));
    supply->returned = g_array_new(FALSE, FALSE, sizeof(struct returned));
    return supply;
}

static void give_back(struct supply *supply, uint64_t id, bool unused)
{
    struct returned returned = {id, unused};
    g_array_append_val(supply->returned, returned);
    files_tidy_later(supply->files);
}

static void empty_pool(struct supply *supply, struct pool *pool)
{
    while (pool->spares.length) {
        g_autofree struct slice_ref *spare = g_queue_pop_head(&pool->spares);
        give_back(supply, spare->id, true);
    }
}

static void drop_pools_before(struct supply *supply, uint64_t filled_ns)
{
    for (GList *link = supply->by_age.head, *next; link; link = next) {
        next = link->next;
        struct pool *pool = link->data;
        if (pool->filled_ns >= filled_ns)
            continue;
        empty_pool(supply, pool);
        g_hash_table_remove(supply->pools, &pool->kind);
        g_queue_delete_link(&supply->by_age, link);
        g_free(pool);
    }
}

void supply_destroy(struct supply *supply)
{
    drop_pools_before(supply, NEVER);
    g_hash_table_unref(supply->pools);
    g_array_unref(supply->avoided);
    g_array_unref(supply->returned);
    g_free(supply);
}

void supply_distrust(struct supply *supply, uint32_t partition)
{
    for (GList *link = supply->by_age.head; link; link = link->next)
        if (((struct pool *)link->data)->partition == partition)
            empty_pool(supply, link->data);
}

/* ---- Servers to avoid ---- */

/* Once the map shows a server down or restarted, it is the map that says when to use it again. */
static void pardon(struct supply *supply)
{
    const struct map *map = router_map(supply->files->client->router);
    for (guint i = supply->avoided->len; i > 0; i--) {
        struct avoided avoided = g_array_index(supply->avoided, struct avoided, i - 1);
        const Pb__Chunkserver *server = map_chunkserver(map, avoided.server);
        if (avoided.until_ns <= env_now(supply->files->env) ||
            (server && (!server->up || server->started_ns != avoided.run)))
            g_array_remove_index(supply->avoided, i - 1);
    }
}

static bool is_avoided(const struct supply *supply, uint64_t server)
{
    for (guint i = 0; i < supply->avoided->len; i++)
        if (g_array_index(supply->avoided, struct avoided, i).server == server)
            return true;
    return false;
}

void supply_avoid(struct supply *supply, uint64_t server, int error)
{
    pardon(supply);
    if (!server || is_avoided(supply, server))
        return;
    uint64_t now_ns = env_now(supply->files->env);
    bool full = error == -ENOSPC;
    bool again = !full && server == supply->last_avoided.server &&
                 now_ns < supply->last_avoided.until_ns + AVOID_AGAIN_NS;
    const Pb__Chunkserver *entry =
        map_chunkserver(router_map(supply->files->client->router), server);
    supply->last_avoided = (struct avoided){server, now_ns + (again ? AVOID_AGAIN_NS : AVOID_NS),
                                            full, entry ? entry->started_ns : 0};
    g_array_append_val(supply->avoided, supply->last_avoided);
}

void supply_forget_full(struct supply *supply)
{
    for (guint i = supply->avoided->len; i > 0; i--)
        if (g_array_index(supply->avoided, struct avoided, i - 1).full)
            g_array_remove_index(supply->avoided, i - 1);
}

static bool is_usable(const struct supply *supply, const struct slice_ref *spare)
{
    const struct map *map = router_map(supply->files->client->router);
    for (size_t i = 0; i < spare->copy_count; i++) {
        const Pb__Chunkserver *server = map_chunkserver(map, spare->copies[i]);
        if (is_avoided(supply, spare->copies[i]) ||
            (server && (!server->up || server->mode != PB__CHUNKSERVER_MODE__READ_WRITE)))
            return false;
    }
    return true;
}

/* ---- Taking ---- */

/* Valid until the next wait. */
static struct pool *find_pool(struct supply *supply, uint32_t partition,
                              const Pb__AllocateRequest *request)
{
    uint64_t kind = (uint64_t)request->copies << 32 | (uint64_t)request->spread << 16 | partition;
    struct pool *pool = g_hash_table_lookup(supply->pools, &kind);
    if (!pool) {
        pool = g_new(struct pool, 1);
        *pool = (struct pool){
            .kind = kind,
            .partition = partition,
            .next_count = FIRST_COUNT,
            .filled_ns = env_now(supply->files->env),
        };
        g_hash_table_insert(supply->pools, &pool->kind, pool);
        g_queue_push_tail(&supply->by_age, pool);
        files_tidy_later(supply->files);
    }
    return pool;
}

static int stock(struct supply *supply, struct pool *pool, const Pb__AllocateReply *reply)
{
    for (size_t i = 0; i < reply->n_slices; i++) {
        const Pb__SliceGrant *grant = reply->slices[i];
        if (!grant->n_servers || grant->n_servers > COPIES_MAX)
            return -EPROTO;
        struct slice_ref *spare = g_new(struct slice_ref, 1);
        *spare = (struct slice_ref){grant->id, token_of_span(span_of_field(grant->token)),
                                    grant->n_servers};
        memcpy(spare->copies, grant->servers, grant->n_servers * sizeof *grant->servers);
        g_queue_push_tail(&pool->spares, spare);
    }
    pool->filled_ns = env_now(supply->files->env);
    pool->next_count = MIN(2 * pool->next_count, ALLOCATE_SLICES_MAX);
    return reply->n_slices ? 0 : -EPROTO;
}

static int refill(struct supply *supply, uint64_t ino, Pb__AllocateRequest request)
{
    g_autofree uint64_t *avoid = g_new(uint64_t, supply->avoided->len);
    bool some_full = false;
    for (guint i = 0; i < supply->avoided->len; i++) {
        struct avoided avoided = g_array_index(supply->avoided, struct avoided, i);
        avoid[request.n_avoid++] = avoided.server;
        some_full |= avoided.full;
    }
    request.avoid = avoid;
    request.count = request.spread ? 1 : find_pool(supply, id_partition(ino), &request)->next_count;

    struct session_request call = {.method = &method_allocate, .ino = ino, .body = &request};
    g_auto(rpc_reply) reply = {0};
    int error = session_call(supply->files->client, &call, &reply);
    if (error == -EAGAIN && some_full)
        return -ENOSPC;
    if ((error == -EAGAIN || error == -ENOSPC) && !some_full && request.n_avoid) {
        if (supply->avoided->len) /* There is no doing without them. */
            g_array_remove_index(supply->avoided, 0);
        return -EAGAIN;
    }
    if (error)
        return error;
    return stock(supply, find_pool(supply, id_partition(ino), &request), reply.body);
}

static struct outlet *take_spare(struct supply *supply, struct pool *pool)
{
    while (pool->spares.length) {
        g_autofree struct slice_ref *spare = g_queue_pop_head(&pool->spares);
        if (!is_usable(supply, spare)) {
            give_back(supply, spare->id, true);
            continue;
        }
        struct outlet *outlet = g_new(struct outlet, 1);
        *outlet = (struct outlet){
            .supply = supply,
            .users = 1,
            .id = spare->id,
            .writer = slice_writer_create(supply->files->slices, spare),
            .opened_ns = env_now(supply->files->env),
        };
        return outlet;
    }
    return NULL;
}

int supply_take(struct supply *supply, const struct node *node, bool buffered, uint64_t deadline_ns,
                struct outlet **out)
{
    Pb__AllocateRequest request = PB__ALLOCATE_REQUEST__INIT;
    request.copies = node->lazy ? 1 : node->copies;
    request.buffered = buffered;
    request.spread = node->size >= LARGE_FILE_BYTES;
    if (supply->files->client->node->host)
        request.host = supply->files->client->node->host;

    for (bool first = true;; first = false) {
        pardon(supply);
        *out = take_spare(supply, find_pool(supply, id_partition(node->ino), &request));
        if (*out)
            return 0;
        if (!first) /* This client's map may be what is wrong. */
            router_refresh(supply->files->client->router);
        int error = first ? 0 : files_pause(supply->files, deadline_ns);
        if (!error)
            error = refill(supply, node->ino, request);
        if (error && error != -EAGAIN)
            return error;
    }
}

struct outlet *outlet_ref(struct outlet *outlet)
{
    outlet->users++;
    return outlet;
}

void outlet_unref(struct outlet *outlet)
{
    if (--outlet->users)
        return;
    if (!outlet->sealed)
        give_back(outlet->supply, outlet->id, !slice_writer_length(outlet->writer));
    slice_writer_destroy(outlet->writer);
    g_free(outlet);
}

/* ---- Giving back ---- */

/* Slices of one partition. */
struct parcel {
    struct router *router;
    uint32_t partition;
    uint64_t timeout_ns;
    GArray *written, *unused;
};

static void send_parcel(void *argument)
{
    g_autofree struct parcel *parcel = argument;
    g_autoptr(GArray) written = parcel->written;
    g_autoptr(GArray) unused = parcel->unused;
    Pb__SealRequest body = PB__SEAL_REQUEST__INIT;
    body.written = (uint64_t *)written->data;
    body.n_written = written->len;
    body.unused = (uint64_t *)unused->data;
    body.n_unused = unused->len;
    struct routed_request request = {
        .method = &method_seal,
        .partition = parcel->partition,
        .body = &body,
        .timeout_ns = parcel->timeout_ns,
    };
    router_call(parcel->router, &request, NULL);
}

static gint by_partition(gconstpointer a, gconstpointer b)
{
    return (int)id_partition(((const struct returned *)a)->id) -
           (int)id_partition(((const struct returned *)b)->id);
}

/* The fibers join `group`, unless that is NULL. */
static void send_returned(struct supply *supply, struct fiber_group *group, uint64_t timeout_ns)
{
    g_array_sort(supply->returned, by_partition);
    struct parcel *parcel = NULL;
    for (guint i = 0; i < supply->returned->len; i++) {
        struct returned returned = g_array_index(supply->returned, struct returned, i);
        if (!parcel || parcel->partition != id_partition(returned.id) ||
            parcel->written->len + parcel->unused->len == SEAL_SLICES_MAX) {
            parcel = g_new(struct parcel, 1);
            *parcel = (struct parcel){
                .router = supply->files->client->router,
                .partition = id_partition(returned.id),
                .timeout_ns = timeout_ns,
                .written = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
                .unused = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
            };
            if (group)
                fiber_group_spawn(supply->files->env, group, send_parcel, parcel);
            else
                fiber_spawn(supply->files->env, send_parcel, parcel);
        }
        g_array_append_val(returned.unused ? parcel->unused : parcel->written, returned.id);
    }
    g_array_set_size(supply->returned, 0);
}

bool supply_tidy(struct supply *supply)
{
    uint64_t now_ns = env_now(supply->files->env);
    drop_pools_before(supply, now_ns - MIN(now_ns, SPARE_LIFE_NS));
    send_returned(supply, NULL, NEVER);
    return supply->by_age.length > 0;
}

void supply_leave(struct supply *supply)
{
    struct fiber_group group = {0};
    drop_pools_before(supply, NEVER);
    send_returned(supply, &group, LEAVE_TIMEOUT_NS);
    fiber_group_join(supply->files->env, &group);
}
