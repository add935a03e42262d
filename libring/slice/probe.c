#include "slice/probe.h"

struct question {
    uint64_t server, slice;
    struct copy_state state;
};

struct probe {
    GArray *questions; /* sorted and without repeats, once it has run */
    bool inspect;
};

/* Some questions for one server. */
struct query {
    struct slice_client *client;
    struct question *questions;
    size_t count;
    bool sync, inspect;
};

struct probe *probe_create(void)
{
    struct probe *probe = g_new0(struct probe, 1);
    probe->questions = g_array_new(FALSE, FALSE, sizeof(struct question));
    return probe;
}

void probe_destroy(struct probe *probe)
{
    g_array_unref(probe->questions);
    g_free(probe);
}

void probe_clear(struct probe *probe)
{
    g_array_set_size(probe->questions, 0);
}

void probe_ask(struct probe *probe, uint64_t server, uint64_t slice)
{
    struct question question = {server, slice};
    g_array_append_val(probe->questions, question);
}

void probe_inspect(struct probe *probe)
{
    probe->inspect = true;
}

static gint compare(gconstpointer first, gconstpointer second)
{
    const struct question *a = first, *b = second;
    if (a->server != b->server)
        return a->server < b->server ? -1 : 1;
    return (a->slice > b->slice) - (a->slice < b->slice);
}

static void sort_and_thin(GArray *array)
{
    g_array_sort(array, compare);
    struct question *questions = (struct question *)array->data;
    guint kept = 0;
    for (guint i = 0; i < array->len; i++)
        if (!kept || compare(&questions[kept - 1], &questions[i]))
            questions[kept++] = questions[i];
    g_array_set_size(array, kept);
}

static void run_query(void *argument)
{
    g_autofree struct query *query = argument;
    g_autofree uint64_t *slices = g_new(uint64_t, query->count);
    for (size_t i = 0; i < query->count; i++)
        slices[i] = query->questions[i].slice;
    Pb__ChunkStateRequest body = PB__CHUNK_STATE_REQUEST__INIT;
    body.server = query->questions[0].server;
    body.slices = slices;
    body.n_slices = query->count;
    body.sync = query->sync;
    body.inspect = query->inspect;

    struct rpc_request request = {.method = &method_chunk_state, .body = &body};
    g_auto(rpc_reply) reply = {0};
    if (slice_call(query->client, body.server, &request, SLICE_PATIENCE_NS, &reply))
        return;
    const Pb__ChunkStateReply *answer = reply.body;
    for (size_t i = 0; i < MIN(answer->n_states, query->count); i++) {
        const Pb__ChunkState *state = answer->states[i];
        query->questions[i].state = (struct copy_state){
            .answered = state->slice == slices[i],
            .damaged = state->damaged,
            .length = state->present ? state->length : 0,
            .durable = state->present ? state->durable : 0,
            .disks = answer->disks,
        };
    }
}

void probe_run(struct probe *probe, struct env *env, struct slice_client *client,
               const struct map *map, bool sync)
{
    sort_and_thin(probe->questions);
    struct question *questions = (struct question *)probe->questions->data;
    struct fiber_group queries = {0};
    for (size_t first = 0, count; first < probe->questions->len; first += count) {
        count = 1;
        while (count < CHUNK_BATCH_MAX && first + count < probe->questions->len &&
               questions[first + count].server == questions[first].server)
            count++;
        const Pb__Chunkserver *server = map_chunkserver(map, questions[first].server);
        if (!server || !server->up)
            continue;
        struct query *query = g_new(struct query, 1);
        *query = (struct query){client, questions + first, count, sync, probe->inspect};
        fiber_group_spawn(env, &queries, run_query, query);
    }
    fiber_group_join(env, &queries);
}

struct copy_state probe_answer(const struct probe *probe, uint64_t server, uint64_t slice)
{
    struct question wanted = {server, slice};
    guint index;
    if (!g_array_binary_search(probe->questions, &wanted, compare, &index))
        return (struct copy_state){0};
    return g_array_index(probe->questions, struct question, index).state;
}
