#include "metaserver/partition/engine.h"

#include "metaserver/partition/retry.h"
#include "metaserver/partition/tasks.h"
#include "metaserver/partition/term.h"

struct engine *engine_create(const struct runtime *runtime)
{
    struct engine *engine = g_new(struct engine, 1);
    *engine = (struct engine){
        .env = runtime->env,
        .config = runtime->config,
        .node = runtime->node,
        .rpc = runtime->rpc,
        .router = runtime->router,
        .terms = g_ptr_array_new_with_free_func(term_free),
        .allocations = g_ptr_array_new_with_free_func(g_free),
    };
    engine->directories = engine_alloc(engine, ENGINE_DIRECTORY_SLOTS * sizeof(uint64_t));
    tasks_start(engine);
    return engine;
}

static void on_opened(void *context, struct partition *partition)
{
    struct engine *engine = context;
    term_begin(term_of(engine, partition_index(partition)));
    tasks_begin_term(engine, partition_index(partition));
}

static void on_closed(void *engine, struct partition *partition)
{
    term_end(term_of(engine, partition_index(partition)));
}

void engine_start(struct engine *engine, struct membership *membership,
                  struct replication *replication)
{
    engine->membership = membership;
    engine->replication = replication;
    struct partition_watcher watcher = {
        .opened = on_opened, .closed = on_closed, .context = engine};
    replication_watch(replication, &watcher);
    retry_start(engine);
}

void engine_destroy(struct engine *engine)
{
    g_ptr_array_unref(engine->tasks);
    g_ptr_array_unref(engine->terms);
    g_ptr_array_unref(engine->allocations);
    g_free(engine);
}

void *engine_alloc(struct engine *engine, size_t size)
{
    void *memory = g_malloc0(size);
    g_ptr_array_add(engine->allocations, memory);
    return memory;
}
