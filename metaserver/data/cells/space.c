/* How much users can store on the chunkservers. */
#include "metaserver/data/cells/state.h"

#define LEAST_ROOM_BYTES (64 * KIB)
#define REPORTS_PATIENCE_NS MILLISECONDS(1500)

/* Disks that share their free space. */
struct pool {
    uint64_t id;
    uint64_t free_bytes;
    double claimed_bytes; /* the sum of its disks' free space */
};

static GHashTable *find_pools(const GPtrArray *servers)
{
    GHashTable *pools = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free);
    for (guint i = 0; i < servers->len; i++) {
        const Pb__ChunkserverUsage *usage = ((struct cell_server *)servers->pdata[i])->usage;
        for (size_t d = 0; d < usage->n_disks; d++) {
            const Pb__DiskUsage *disk = usage->disks[d];
            struct pool *pool = g_hash_table_lookup(pools, &disk->pool);
            if (!pool) {
                pool = g_new(struct pool, 1);
                *pool = (struct pool){disk->pool, UINT64_MAX};
                g_hash_table_insert(pools, &pool->id, pool);
            }
            pool->free_bytes = MIN(pool->free_bytes, disk->pool_free_bytes);
            pool->claimed_bytes += (double)disk->free_bytes;
        }
    }
    return pools;
}

/* Its free space, with that of a pool shared out among the disks that claim it. */
static double share_of(const struct cell_server *server, GHashTable *pools)
{
    if (server->free_bytes < ROOM_BYTES)
        return 0;
    double bytes = 0;
    for (size_t d = 0; d < server->usage->n_disks; d++) {
        const Pb__DiskUsage *disk = server->usage->disks[d];
        const struct pool *pool = g_hash_table_lookup(pools, &disk->pool);
        if (disk->free_bytes)
            bytes +=
                (double)disk->free_bytes * MIN(1, (double)pool->free_bytes / pool->claimed_bytes);
    }
    return bytes;
}

static int larger_first(const void *left, const void *right)
{
    double a = *(const double *)left, b = *(const double *)right;
    return (a < b) - (a > b);
}

/* A server holds one copy at most, so room that the others cannot match is of no use. */
static uint64_t storable_bytes(const GPtrArray *writable, size_t copies)
{
    g_autoptr(GHashTable) pools = find_pools(writable);
    g_autoptr(GArray) shares = g_array_new(FALSE, FALSE, sizeof(double));
    double total = 0;
    for (guint i = 0; i < writable->len; i++) {
        double share = share_of(writable->pdata[i], pools);
        g_array_append_val(shares, share);
        total += share;
    }
    g_array_sort(shares, larger_first);

    copies = MIN(copies, shares->len);
    for (guint i = 0; copies > 1 && g_array_index(shares, double, i) * (double)copies > total;
         i++) {
        total -= g_array_index(shares, double, i);
        copies--;
    }
    return copies && total > 0 ? (uint64_t)(total / (double)copies) : 0;
}

/* What can be written however it is placed. A write takes one copy's room of a server at most, and
 * makes do with two servers, so it fails only once all but one are full. */
static uint64_t certain_bytes(const GPtrArray *servers, size_t copies, struct new_copies added)
{
    g_autoptr(GHashTable) pools = find_pools(servers);
    double total = 0, largest = 0, second = 0;
    for (guint i = 0; i < servers->len; i++) {
        const struct cell_server *server = servers->pdata[i];
        uint64_t taken = ids_have(added.servers, added.count, server->id) ? added.bytes : 0;
        double share = MAX(share_of(server, pools) - (double)(ROOM_BYTES + taken), 0);
        total += share;
        second = MAX(second, MIN(largest, share));
        largest = MAX(largest, share);
    }
    return (uint64_t)(copies == 1 ? total : MAX((total - largest) / (double)copies, second));
}

static struct cell_room room_after(const struct cell *cell, struct new_copies added)
{
    const struct map *map = router_map(cell->engine->router);
    g_autoptr(GPtrArray) roomy = g_ptr_array_new();
    uint64_t used_bytes = 0;
    size_t known = 0, copies = MAX(cell->engine->config->copies, 1);
    for (guint i = 0; i < cell->listed->len; i++) {
        struct cell_server *server = cell->listed->pdata[i];
        const Pb__Chunkserver *entry = map->pb->chunkservers[i];
        if (!server->usage || !server->usage->n_disks || entry->out ||
            entry->mode != PB__CHUNKSERVER_MODE__READ_WRITE)
            continue;
        known++;
        used_bytes += server->used_bytes;
        if (server->free_bytes > ROOM_BYTES + LEAST_ROOM_BYTES)
            g_ptr_array_add(roomy, server);
    }
    uint64_t free_bytes = certain_bytes(roomy, copies, added);
    return (struct cell_room){free_bytes, free_bytes + used_bytes, known < MIN(2, copies)};
}

struct cell_room cell_room(const struct cell *cell)
{
    return room_after(cell, (struct new_copies){0});
}

uint64_t cell_cost(const struct cell *cell, struct new_copies added)
{
    uint64_t before = cell_room(cell).free_bytes, after = room_after(cell, added).free_bytes;
    return before - MIN(before, after);
}

static Pb__CellSpace space_of(const struct cell *cell)
{
    const struct map *map = router_map(cell->engine->router);
    g_autoptr(GPtrArray) writable = g_ptr_array_new();
    uint64_t used_bytes = 0, holders = 0;
    for (guint i = 0; i < cell->listed->len; i++) {
        struct cell_server *server = cell->listed->pdata[i];
        const Pb__Chunkserver *entry = map->pb->chunkservers[i];
        if (!server->usage || entry->out)
            continue;
        used_bytes += server->used_bytes;
        holders++;
        if (entry_writable(entry))
            g_ptr_array_add(writable, server);
    }
    uint32_t copies = MAX(cell->engine->config->copies, 1);
    Pb__CellSpace space = PB__CELL_SPACE__INIT;
    space.free_bytes = writable->len >= MIN(2, copies) ? storable_bytes(writable, copies) : 0;
    space.total_bytes = space.free_bytes + used_bytes / CLAMP(holders, 1, copies);
    return space;
}

static bool lacks_reports(const struct cell *cell)
{
    const struct map *map = router_map(cell->engine->router);
    for (guint i = 0; i < cell->listed->len; i++)
        if (map->pb->chunkservers[i]->up && !((struct cell_server *)cell->listed->pdata[i])->usage)
            return true;
    return !map;
}

bool cell_space(struct cell *cell, Pb__CellSpace *out)
{
    if (!cell->space_is_current) {
        if (lacks_reports(cell))
            return false;
        cell->space = space_of(cell);
        cell->space_is_current = true;
    }
    *out = cell->space;
    return true;
}

/* A metaserver that has just started would otherwise show a cluster that has shrunk. */
int cell_await_space(struct cell *cell, Pb__CellSpace *out)
{
    uint64_t deadline_ns = env_after(cell->engine->env, REPORTS_PATIENCE_NS);
    int error = 0;
    while (!error && lacks_reports(cell))
        error = waitq_wait(cell->engine->env, &cell->reported, deadline_ns);
    *out = space_of(cell);
    return error == -ETIMEDOUT ? 0 : error;
}

GPtrArray *cell_list_servers(const struct cell *cell)
{
    GPtrArray *rows = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; i < cell->listed->len; i++) {
        const struct cell_server *server = cell->listed->pdata[i];
        Pb__ChunkserverStatus *row = g_new(Pb__ChunkserverStatus, 1);
        pb__chunkserver_status__init(row);
        row->id = server->id;
        row->cell = server->cell;
        row->reported = server->usage != NULL;
        row->used_bytes = server->used_bytes;
        row->free_bytes = server->free_bytes;
        row->slices = server->usage ? server->usage->slices : 0;
        g_ptr_array_add(rows, row);
    }
    return rows;
}
