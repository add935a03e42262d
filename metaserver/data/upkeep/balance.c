/* Moves copies from fuller chunkservers to emptier ones, while repair has nothing to do. */
#include <math.h>

#include "metaserver/data/upkeep/state.h"

#define PERIOD_NS SECONDS(3)
#define PERIOD_LAST_NS SECONDS(600) /* while the same imbalance cannot be helped */
#define TOLERANCE 0.06              /* of the mean fullness */
#define TOLERANCE_BYTES_MIN MIB
#define PAGE_SLICES 256
#define ROUND_SHARE 0.5 /* of a surplus that all metaservers together move on the same figures */

struct load {
    uint64_t server;
    double size_bytes;
    double excess_bytes; /* over the mean fullness, less what this round has moved */
    double quota_bytes;  /* that this round may still move off it, or onto it */
};

struct move {
    uint64_t slice, from, to;
};

struct round {
    struct upkeep *upkeep;
    GArray *loads; /* of the chunkservers that can be written to */
    double mean;

    uint64_t from, next;
    struct move move; /* found in the page, or zeros */
    uint64_t move_bytes;
};

static bool is_uneven(const struct round *round, const struct load *load)
{
    return fabs(load->excess_bytes) >
           MAX(TOLERANCE * round->mean * load->size_bytes, TOLERANCE_BYTES_MIN);
}

static void measure(struct round *round)
{
    const Pb__Map *map = router_map(round->upkeep->engine->router)->pb;
    double used_sum = 0, size_sum = 0;
    g_array_set_size(round->loads, 0);
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        const Pb__Chunkserver *server = map->chunkservers[i];
        uint64_t used, free_bytes;
        if (!server->up || server->mode != PB__CHUNKSERVER_MODE__READ_WRITE ||
            !cell_usage(cell_of(round->upkeep->engine), server->id, &used, &free_bytes) ||
            !(used + free_bytes))
            continue;
        struct load load = {server->id, (double)used + (double)free_bytes, (double)used};
        g_array_append_val(round->loads, load);
        used_sum += (double)used;
        size_sum += load.size_bytes;
    }
    round->mean = size_sum > 0 ? used_sum / size_sum : 0;
    for (guint i = 0; i < round->loads->len; i++) {
        struct load *load = &g_array_index(round->loads, struct load, i);
        load->excess_bytes -= round->mean * load->size_bytes;
        load->quota_bytes = fabs(load->excess_bytes) * ROUND_SHARE / (double)map->n_metaservers;
    }
}

static bool any_uneven(const struct round *round)
{
    for (guint i = 0; i < round->loads->len; i++)
        if (is_uneven(round, &g_array_index(round->loads, struct load, i)))
            return true;
    return false;
}

/* Is there a server left to move from, and one to move to? */
static bool has_quota(const struct round *round)
{
    bool source = false, target = false;
    for (guint i = 0; i < round->loads->len; i++) {
        const struct load *load = &g_array_index(round->loads, struct load, i);
        source |= load->quota_bytes > 0 && load->excess_bytes > 0;
        target |= load->quota_bytes > 0 && load->excess_bytes < 0;
    }
    return source && target;
}

/* The map lists chunkservers by id, and a load begins with the id. */
static struct load *find_load(const struct round *round, uint64_t server)
{
    guint index;
    if (!g_array_binary_search(round->loads, &server, ids_compare, &index))
        return NULL;
    return &g_array_index(round->loads, struct load, index);
}

static double relative_excess(const struct load *load, double added_bytes)
{
    return (load->excess_bytes + added_bytes) / load->size_bytes;
}

static bool keeps_racks(const struct map *map, struct holders holders, uint64_t from, uint64_t to)
{
    size_t before = count_racks(map, holders.ids, holders.whole);
    holders_set(&holders, from, HOLDS_NOTHING);
    holders_set(&holders, to, HOLDS_WHOLE);
    return count_racks(map, holders.ids, holders.whole) >= MIN(before, 2);
}

/* Looks for a move from the slice's fullest server after which the two are nearer each other. */
static void find_move(struct op *op, Pb__Slice *slice, void *context)
{
    struct round *round = context;
    if (round->move.slice || slice->writer || slice_health(round->upkeep, slice).needs_work)
        return;
    const struct load *source = NULL, *target = NULL;
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < holders.whole; i++) {
        const struct load *load = find_load(round, holders.ids[i]);
        if (load && load->excess_bytes > 0 && load->quota_bytes > 0 &&
            (!source || relative_excess(load, 0) > relative_excess(source, 0)))
            source = load;
    }
    double bytes = (double)slice->length;
    for (guint i = 0; source && i < round->loads->len; i++) {
        const struct load *load = &g_array_index(round->loads, struct load, i);
        if (load->excess_bytes < 0 && load->quota_bytes > 0 &&
            relative_excess(load, 1.5 * bytes) < relative_excess(source, 0) &&
            (!target || relative_excess(load, 0) < relative_excess(target, 0)) &&
            holders_find(&holders, load->server) == HOLDS_NOTHING &&
            keeps_racks(router_map(op->engine->router), holders, source->server, load->server))
            target = load;
    }
    if (target) {
        round->move = (struct move){slice->id, source->server, target->server};
        round->move_bytes = slice->length;
    }
}

static int search_page(struct op *op, const void *argument)
{
    struct round *round = (void *)argument;
    round->move = (struct move){0};
    round->next = round->from;
    int error = slices_page(op, &round->next, PAGE_SLICES, find_move, round);
    if (round->move.slice)
        round->next = round->move.slice + 1;
    return error;
}

static void account(struct round *round, uint64_t server, double bytes)
{
    struct load *load = find_load(round, server);
    load->excess_bytes += bytes;
    load->quota_bytes -= fabs(bytes);
}

/* Returns whether it moved anything. */
static bool balance_partition(struct round *round, uint32_t partition)
{
    struct upkeep *upkeep = round->upkeep;
    bool moved = false;
    round->next = 0;
    do {
        round->from = round->next;
        if (op_run(upkeep->engine, partition, search_page, round) || fiber_yield(upkeep->env))
            break;
        struct move move = round->move;
        if (!move.slice)
            continue;
        moved |= repair_move(upkeep->repair, move.slice, move.from, move.to) == 0;
        account(round, move.from, -(double)round->move_bytes);
        account(round, move.to, (double)round->move_bytes);
    } while (round->next && has_quota(round) && !repair_is_busy(upkeep->repair));
    return moved;
}

static bool balance_round(struct round *round)
{
    struct upkeep *upkeep = round->upkeep;
    uint32_t count = router_map(upkeep->engine->router)->pb->n_partitions;
    uint32_t first = env_random(upkeep->env) % count;
    bool moved = false;
    for (uint32_t i = 0; i < count && has_quota(round) && !repair_is_busy(upkeep->repair) &&
                         !env_stopping(upkeep->env);
         i++)
        if (content_term(upkeep->content, (first + i) % count))
            moved |= balance_partition(round, (first + i) % count);
    return moved;
}

/* Changes when any server's use has changed by a few percent, or the servers have. */
static uint64_t situation(const struct round *round)
{
    uint64_t hash = 0;
    for (guint i = 0; i < round->loads->len; i++) {
        const struct load *load = &g_array_index(round->loads, struct load, i);
        double used_bytes = MAX(load->excess_bytes + round->mean * load->size_bytes, 1);
        hash = checksum_seeded(&load->server, sizeof load->server,
                               hash + (uint64_t)(16 * log2(used_bytes)));
    }
    return hash;
}

/* While a server is briefly away, the mean is not what it will be. */
static bool is_calm(const struct upkeep *upkeep)
{
    const struct map *map = router_map(upkeep->engine->router);
    for (size_t i = 0; map && i < map->pb->n_chunkservers; i++)
        if (!map->pb->chunkservers[i]->up && !map->pb->chunkservers[i]->out)
            return false;
    return map && !repair_is_busy(upkeep->repair);
}

struct balancer {
    struct upkeep *upkeep;
    uint64_t hopeless; /* the situation in which the last round moved nothing, or 0 */
    uint64_t hopeless_until_ns, pause_ns;
};

static int balance(void *context, uint32_t unused)
{
    struct balancer *balancer = context;
    struct env *env = balancer->upkeep->env;
    if (!is_calm(balancer->upkeep))
        return TASK_AGAIN;
    g_autoptr(GArray) loads = g_array_new(FALSE, FALSE, sizeof(struct load));
    struct round round = {.upkeep = balancer->upkeep, .loads = loads};
    measure(&round);
    uint64_t now = situation(&round);
    bool is_same = now == balancer->hopeless;
    if (!any_uneven(&round) || (is_same && env_now(env) < balancer->hopeless_until_ns))
        return TASK_AGAIN;
    bool moved = balance_round(&round);
    balancer->pause_ns =
        moved || !is_same ? PERIOD_NS : MIN(2 * balancer->pause_ns, PERIOD_LAST_NS);
    balancer->hopeless = moved ? 0 : now;
    balancer->hopeless_until_ns = env_after(env, balancer->pause_ns);
    return TASK_AGAIN;
}

void balance_start(struct upkeep *upkeep)
{
    struct balancer *balancer = engine_alloc(upkeep->engine, sizeof *balancer);
    *balancer = (struct balancer){upkeep, .pause_ns = PERIOD_NS};
    task_schedule(task_create(upkeep->engine, &(struct task_spec){balance, balancer, PERIOD_NS}),
                  TASK_SERVER);
}
