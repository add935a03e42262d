#include <stdio.h>

#include "sim/env/internal.h"

struct event {
    uint64_t at_ns, number;
    world_action *action, *discard;
    void *context;
};

static bool comes_before(const struct event *a, const struct event *b)
{
    return a->at_ns != b->at_ns ? a->at_ns < b->at_ns : a->number < b->number;
}

static struct event *heap_of(struct world *world)
{
    return (struct event *)(void *)world->events->data;
}

void world_schedule(struct world *world, uint64_t at_ns, world_action *action,
                    world_action *discard, void *context)
{
    struct event event = {at_ns, world->events_made++, action, discard, context};
    size_t at = world->events->len;
    g_array_set_size(world->events, at + 1);
    struct event *heap = heap_of(world);
    for (; at > 0 && comes_before(&event, &heap[(at - 1) / 2]); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = event;
}

static struct event take_first(struct world *world)
{
    struct event *heap = heap_of(world);
    size_t count = world->events->len - 1, at = 0;
    struct event first = heap[0], last = heap[count];
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        if (child + 1 < count && comes_before(&heap[child + 1], &heap[child]))
            child++;
        if (!comes_before(&heap[child], &last))
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    g_array_set_size(world->events, count);
    return first;
}

static void print_line(void *context, struct machine *machine, enum log_level level,
                       const char *line)
{
    fprintf(stderr, "%11.6f %-9s %s\n", (double)machine->world->now_ns / 1e9, machine->name, line);
}

struct world *world_create(uint64_t seed)
{
    struct world *world = g_new(struct world, 1);
    *world = (struct world){
        .rng = {seed},
        .events = g_array_new(FALSE, FALSE, sizeof(struct event)),
        .machines = g_ptr_array_new(),
        .listeners = g_hash_table_new(g_str_hash, g_str_equal),
        .weather = {.delay_min_ns = MICROSECONDS(50), .delay_max_ns = MICROSECONDS(250)},
    };
    const char *log = g_getenv("RFS_SIM_LOG");
    if (log && (*log == '1' || *log == '2'))
        world_set_logger(world, print_line, NULL, *log == '2');
    return world;
}

void world_destroy(struct world *world)
{
    for (guint i = 0; i < world->machines->len; i++)
        machine_kill(world->machines->pdata[i]);
    for (guint i = 0; i < world->events->len; i++)
        if (heap_of(world)[i].discard)
            heap_of(world)[i].discard(heap_of(world)[i].context);
    for (guint i = 0; i < world->machines->len; i++)
        machine_destroy(world->machines->pdata[i]);
    g_array_unref(world->events);
    g_ptr_array_unref(world->machines);
    g_hash_table_destroy(world->listeners);
    g_free(world);
}

uint64_t world_now(const struct world *world)
{
    return world->now_ns;
}

struct rng *world_rng(struct world *world)
{
    return &world->rng;
}

uint64_t world_digest(const struct world *world)
{
    return world->digest;
}

void world_set_logger(struct world *world, world_logger *logger, void *context, bool debug)
{
    world->logger = logger;
    world->logger_context = context;
    world->debug = debug;
}

void world_after(struct world *world, uint64_t delay_ns, world_action *action, void *context)
{
    world_schedule(world, world->now_ns + delay_ns, action, NULL, context);
}

bool world_run_until(struct world *world, world_condition *condition, void *context,
                     uint64_t timeout_ns)
{
    g_assert(!fiber_self());
    uint64_t end_ns = world->now_ns + MIN(timeout_ns, NEVER / 2);
    /* The caller may have spawned or woken fibers. */
    for (guint i = 0; i < world->machines->len; i++)
        machine_wake(world->machines->pdata[i]);

    while (!condition || !condition(context)) {
        if (!world->events->len || heap_of(world)[0].at_ns > end_ns) {
            world->now_ns = end_ns;
            return false;
        }
        struct event event = take_first(world);
        world->now_ns = event.at_ns;
        event.action(event.context);
    }
    return true;
}

void world_advance(struct world *world, uint64_t delay_ns)
{
    world_run_until(world, NULL, NULL, delay_ns);
}
