#include "metaserver/partition/patrol.h"

#define WALKERS_MAX 8
#define WIDE_WALKERS_MAX 512

struct patrol {
    struct env *env;
    uint64_t period_ns;
    patrol_visitor *visit;
    void *context;

    GQueue called, due;   /* partitions: for the next round, and of this one */
    GHashTable *queued;   /* those in either queue */
    GHashTable *visiting; /* those with a walker */
    unsigned walkers, walkers_max;
    bool ticking;
};

struct patrol *patrol_create(struct env *env, uint64_t period_ns, patrol_visitor *visit,
                             void *context)
{
    struct patrol *patrol = g_new(struct patrol, 1);
    *patrol = (struct patrol){
        .env = env,
        .period_ns = period_ns,
        .visit = visit,
        .context = context,
        .walkers_max = WALKERS_MAX,
        .queued = g_hash_table_new(NULL, NULL),
        .visiting = g_hash_table_new(NULL, NULL),
    };
    return patrol;
}

void patrol_widen(struct patrol *patrol)
{
    patrol->walkers_max = WIDE_WALKERS_MAX;
}

void patrol_destroy(struct patrol *patrol)
{
    g_queue_clear(&patrol->called);
    g_queue_clear(&patrol->due);
    g_hash_table_unref(patrol->queued);
    g_hash_table_unref(patrol->visiting);
    g_free(patrol);
}

static void walk(void *argument)
{
    struct patrol *patrol = argument;
    while (patrol->due.length && !env_stopping(patrol->env)) {
        gpointer partition = g_queue_pop_head(&patrol->due);
        g_hash_table_remove(patrol->queued, partition);
        bool again = true;
        if (g_hash_table_add(patrol->visiting, partition)) {
            again = patrol->visit(patrol->context, GPOINTER_TO_UINT(partition));
            g_hash_table_remove(patrol->visiting, partition);
        }
        if (again)
            patrol_call(patrol, GPOINTER_TO_UINT(partition));
    }
    patrol->walkers--;
}

static void tick(void *argument)
{
    struct patrol *patrol = argument;
    if (fiber_sleep(patrol->env, patrol->period_ns))
        return;
    patrol->ticking = false;
    while (patrol->called.length)
        g_queue_push_tail_link(&patrol->due, g_queue_pop_head_link(&patrol->called));
    for (guint i = 0; i < patrol->due.length && patrol->walkers < patrol->walkers_max; i++) {
        patrol->walkers++;
        fiber_spawn(patrol->env, walk, patrol);
    }
}

void patrol_call(struct patrol *patrol, uint32_t partition)
{
    if (env_stopping(patrol->env) || !g_hash_table_add(patrol->queued, GUINT_TO_POINTER(partition)))
        return;
    g_queue_push_tail(&patrol->called, GUINT_TO_POINTER(partition));
    if (!patrol->ticking) {
        patrol->ticking = true;
        fiber_spawn(patrol->env, tick, patrol);
    }
}

bool patrol_is_busy(const struct patrol *patrol)
{
    return g_hash_table_size(patrol->queued) || g_hash_table_size(patrol->visiting);
}
