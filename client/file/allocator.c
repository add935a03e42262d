#include "client/file/allocator.h"

#include "slice/layout.h"

#define SPARE_LIFE_NS SECONDS(5) /* so that placement follows the cluster's state */
#define AVOID_NS SECONDS(3)
#define AVOID_AGAIN_NS SECONDS(30) /* for a server that keeps failing while the map shows it up */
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

struct allocator {
    struct files *files;
    GHashTable *pools; /* by kind */
    GQueue by_age;     /* the same pools */
    GArray *avoided;
    struct avoided last_avoided;
    GArray *returned;
};

struct allocator *allocator_create(struct files *files)
{
    struct allocator *allocator = g_new0(struct allocator, 1);
    allocator->files = files;
    allocator->pools = g_hash_table_new(hash_number, g_int64_equal);
    allocator->avoided = g_array_new(FALSE, FALSE, sizeof(struct avoided));
    allocator->returned = g_array_new(FALSE, FALSE, sizeof(struct returned));
    return allocator;
}

static void give_back(struct allocator *allocator, uint64_t id, bool unused)
{
    struct returned returned = {id, unused};
    g_array_append_val(allocator->returned, returned);
    files_tidy_later(allocator->files);
}

static void empty_pool(struct allocator *allocator, struct pool *pool)
{
    while (pool->spares.length) {
        g_autofree struct slice_ref *spare = g_queue_pop_head(&pool->spares);
        give_back(allocator, spare->id, true);
    }
}

static void drop_pools_before(struct allocator *allocator, uint64_t filled_ns)
{
    for (GList *link = allocator->by_age.head, *next; link; link = next) {
        next = link->next;
        struct pool *pool = link->data;
        if (pool->filled_ns >= filled_ns)
            continue;
        empty_pool(allocator, pool);
        g_hash_table_remove(allocator->pools, &pool->kind);
        g_queue_delete_link(&allocator->by_age, link);
        g_free(pool);
    }
}

void allocator_destroy(struct allocator *allocator)
{
    drop_pools_before(allocator, NEVER);
    g_hash_table_unref(allocator->pools);
    g_array_unref(allocator->avoided);
    g_array_unref(allocator->returned);
    g_free(allocator);
}

void allocator_distrust(struct allocator *allocator, uint32_t partition)
{
    for (GList *link = allocator->by_age.head; link; link = link->next)
        if (((struct pool *)link->data)->partition == partition)
            empty_pool(allocator, link->data);
}

/* ---- Servers to avoid ---- */

/* Once the map shows a server down or restarted, it is the map that says when to use it again. */
static void pardon(struct allocator *allocator)
{
    const struct map *map = router_map(allocator->files->client->router);
    for (guint i = allocator->avoided->len; i > 0; i--) {
        struct avoided avoided = g_array_index(allocator->avoided, struct avoided, i - 1);
        const Pb__Chunkserver *server = map_chunkserver(map, avoided.server);
        if (avoided.until_ns <= env_now(allocator->files->env) ||
            (server && (!server->up || server->started_ns != avoided.run)))
            g_array_remove_index(allocator->avoided, i - 1);
    }
}

static bool is_avoided(const struct allocator *allocator, uint64_t server)
{
    for (guint i = 0; i < allocator->avoided->len; i++)
        if (g_array_index(allocator->avoided, struct avoided, i).server == server)
            return true;
    return false;
}

void allocator_avoid(struct allocator *allocator, uint64_t server, int error)
{
    pardon(allocator);
    if (!server || is_avoided(allocator, server))
        return;
    uint64_t now_ns = env_now(allocator->files->env);
    bool full = error == -ENOSPC;
    bool again = !full && server == allocator->last_avoided.server &&
                 now_ns < allocator->last_avoided.until_ns + AVOID_AGAIN_NS;
    const Pb__Chunkserver *entry =
        map_chunkserver(router_map(allocator->files->client->router), server);
    allocator->last_avoided = (struct avoided){server, now_ns + (again ? AVOID_AGAIN_NS : AVOID_NS),
                                               full, entry ? entry->started_ns : 0};
    g_array_append_val(allocator->avoided, allocator->last_avoided);
}

void allocator_forget_full(struct allocator *allocator)
{
    for (guint i = allocator->avoided->len; i > 0; i--)
        if (g_array_index(allocator->avoided, struct avoided, i - 1).full)
            g_array_remove_index(allocator->avoided, i - 1);
}

static bool is_usable(const struct allocator *allocator, const struct slice_ref *spare)
{
    for (guint i = 0; i < allocator->avoided->len; i++)
        if (slice_ref_has(spare, g_array_index(allocator->avoided, struct avoided, i).server))
            return false;
    return slice_ref_is_writable(spare, router_map(allocator->files->client->router));
}

/* ---- Taking ---- */

/* Valid until the next wait. */
static struct pool *find_pool(struct allocator *allocator, uint32_t partition,
                              const Pb__AllocateRequest *request)
{
    uint64_t kind = (uint64_t)request->copies << 32 | (uint64_t)request->spread << 16 | partition;
    struct pool *pool = g_hash_table_lookup(allocator->pools, &kind);
    if (!pool) {
        pool = g_new(struct pool, 1);
        *pool = (struct pool){
            .kind = kind,
            .partition = partition,
            .next_count = FIRST_COUNT,
            .filled_ns = env_now(allocator->files->env),
        };
        g_hash_table_insert(allocator->pools, &pool->kind, pool);
        g_queue_push_tail(&allocator->by_age, pool);
        files_tidy_later(allocator->files);
    }
    return pool;
}

static int stock(struct allocator *allocator, struct pool *pool, const Pb__AllocateReply *reply)
{
    for (size_t i = 0; i < reply->n_slices; i++) {
        struct slice_ref spare;
        if (grant_holders(reply->slices[i]).count > COPIES_MAX ||
            slice_ref_of_grant(reply->slices[i], &spare) != 0)
            return -EPROTO;
        g_queue_push_tail(&pool->spares, g_memdup2(&spare, sizeof spare));
    }
    pool->filled_ns = env_now(allocator->files->env);
    pool->next_count = MIN(2 * pool->next_count, ALLOCATE_SLICES_MAX);
    return reply->n_slices ? 0 : -EPROTO;
}

static int refill(struct allocator *allocator, uint64_t ino, Pb__AllocateRequest request)
{
    g_autofree uint64_t *avoid = g_new(uint64_t, allocator->avoided->len);
    bool some_full = false;
    for (guint i = 0; i < allocator->avoided->len; i++) {
        struct avoided avoided = g_array_index(allocator->avoided, struct avoided, i);
        avoid[request.n_avoid++] = avoided.server;
        some_full |= avoided.full;
    }
    request.avoid = avoid;
    request.count =
        request.spread ? 1 : find_pool(allocator, id_partition(ino), &request)->next_count;

    struct session_request call = {.method = &method_allocate, .ino = ino, .body = &request};
    g_auto(rpc_reply) reply = {0};
    int error = session_call(allocator->files->client, &call, &reply);
    if (error == -EAGAIN && some_full)
        return -ENOSPC;
    if ((error == -EAGAIN || error == -ENOSPC) && !some_full && request.n_avoid) {
        if (allocator->avoided->len) /* There is no doing without them. */
            g_array_remove_index(allocator->avoided, 0);
        return -EAGAIN;
    }
    if (error)
        return error;
    return stock(allocator, find_pool(allocator, id_partition(ino), &request), reply.body);
}

static struct open_slice *take_spare(struct allocator *allocator, struct pool *pool)
{
    while (pool->spares.length) {
        g_autofree struct slice_ref *spare = g_queue_pop_head(&pool->spares);
        if (!is_usable(allocator, spare)) {
            give_back(allocator, spare->id, true);
            continue;
        }
        struct open_slice *slice = g_new(struct open_slice, 1);
        *slice = (struct open_slice){
            .allocator = allocator,
            .users = 1,
            .id = spare->id,
            .writer = slice_writer_create(allocator->files->client->slices, spare),
            .opened_ns = env_now(allocator->files->env),
        };
        return slice;
    }
    return NULL;
}

static int take(struct allocator *allocator, uint64_t ino, Pb__AllocateRequest request,
                uint64_t deadline_ns, struct open_slice **out)
{
    if (allocator->files->client->node->host)
        request.host = allocator->files->client->node->host;

    for (bool first = true;; first = false) {
        pardon(allocator);
        *out = take_spare(allocator, find_pool(allocator, id_partition(ino), &request));
        if (*out)
            return 0;
        if (!first) /* This client's map may be what is wrong. */
            router_refresh(allocator->files->client->router);
        int error = first ? 0 : session_pause(allocator->files->client, deadline_ns);
        if (!error)
            error = refill(allocator, ino, request);
        if (error && error != -EAGAIN)
            return error;
    }
}

int allocator_take(struct allocator *allocator, const struct node *node, bool buffered,
                   uint64_t deadline_ns, struct open_slice **out)
{
    Pb__AllocateRequest request = PB__ALLOCATE_REQUEST__INIT;
    request.copies = node->lazy ? 1 : node->copies;
    request.buffered = buffered;
    request.spread = node->size >= LARGE_FILE_BYTES;
    return take(allocator, node->ino, request, deadline_ns, out);
}

int allocator_take_one(struct allocator *allocator, uint64_t ino, uint32_t copies, bool buffered,
                       uint64_t deadline_ns, struct open_slice **out)
{
    Pb__AllocateRequest request = PB__ALLOCATE_REQUEST__INIT;
    request.copies = copies;
    request.buffered = buffered;
    request.spread = true;
    return take(allocator, ino, request, deadline_ns, out);
}

struct open_slice *open_slice_ref(struct open_slice *slice)
{
    slice->users++;
    return slice;
}

void open_slice_unref(struct open_slice *slice)
{
    g_assert(slice->users);
    if (--slice->users)
        return;
    if (!slice->sealed)
        give_back(slice->allocator, slice->id, !slice_writer_length(slice->writer));
    slice_writer_destroy(slice->writer);
    g_free(slice);
}

/* ---- Giving back ---- */

/* Slices of one partition. */
struct seal {
    struct router *router;
    uint32_t partition;
    uint64_t timeout_ns;
    GArray *written, *unused;
};

static void send_seal(void *argument)
{
    g_autofree struct seal *seal = argument;
    g_autoptr(GArray) written = seal->written;
    g_autoptr(GArray) unused = seal->unused;
    Pb__SealRequest body = PB__SEAL_REQUEST__INIT;
    body.written = (uint64_t *)written->data;
    body.n_written = written->len;
    body.unused = (uint64_t *)unused->data;
    body.n_unused = unused->len;
    router_ask(seal->router, &method_seal, seal->partition, &body, seal->timeout_ns, NULL);
}

static gint by_partition(gconstpointer a, gconstpointer b)
{
    return (int)id_partition(((const struct returned *)a)->id) -
           (int)id_partition(((const struct returned *)b)->id);
}

/* The fibers join `group`, unless that is NULL. */
static void send_returned(struct allocator *allocator, struct fiber_group *group,
                          uint64_t timeout_ns)
{
    g_array_sort(allocator->returned, by_partition);
    struct seal *seal = NULL;
    for (guint i = 0; i < allocator->returned->len; i++) {
        struct returned returned = g_array_index(allocator->returned, struct returned, i);
        if (!seal || seal->partition != id_partition(returned.id) ||
            seal->written->len + seal->unused->len == SEAL_SLICES_MAX) {
            seal = g_new(struct seal, 1);
            *seal = (struct seal){
                .router = allocator->files->client->router,
                .partition = id_partition(returned.id),
                .timeout_ns = timeout_ns,
                .written = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
                .unused = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
            };
            if (group)
                fiber_group_spawn(allocator->files->env, group, send_seal, seal);
            else
                fiber_spawn(allocator->files->env, send_seal, seal);
        }
        g_array_append_val(returned.unused ? seal->unused : seal->written, returned.id);
    }
    g_array_set_size(allocator->returned, 0);
}

bool allocator_tidy(struct allocator *allocator)
{
    uint64_t now_ns = env_now(allocator->files->env);
    drop_pools_before(allocator, now_ns - MIN(now_ns, SPARE_LIFE_NS));
    send_returned(allocator, NULL, NEVER);
    return allocator->by_age.length > 0;
}

void allocator_leave(struct allocator *allocator)
{
    struct fiber_group group = {0};
    drop_pools_before(allocator, NEVER);
    send_returned(allocator, &group, LEAVE_TIMEOUT_NS);
    fiber_group_join(allocator->files->env, &group);
}
