/*
 * Copies to delete. A chunkserver is told to delete only what is listed here, and only
 * once the list is on every in-sync disk. Each server has a list of its own, which waits for it.
 *
 * A *stray* is a copy of a slice that has no record. A power cut leaves those; but so does a mix-up
 * of stores, so a stray becomes garbage only after the configured grace.
 */
#include "metaserver/data/slices.h"
#include "metaserver/replication/replication.h"
#include "metaserver/room/room.h"
#include "ring/restore.h"

#define PERIOD_NS SECONDS(2)
#define PAGE_SLICES 1024

static struct key garbage_key(uint64_t server, uint64_t slice)
{
    return key_numbered(KEY_GARBAGE, server, SUBKEY_SLICE, slice);
}

static struct key stray_key(uint64_t server, uint64_t slice)
{
    return key_numbered(KEY_GARBAGE, server, SUBKEY_RECORD, slice);
}

void garbage_add(struct op *op, uint64_t server, uint64_t slice)
{
    struct key key = garbage_key(server, slice);
    op_put(op, &key, span_of_text(""));
    task_schedule_on_submit(op, content_of(op->engine)->garbage);
    room_note_freeing(room_of(op->engine), false);
}

static int key_exists(struct op *op, struct key key, bool *out)
{
    struct span value;
    int error = op_get(op, &key, &value);
    *out = !error;
    return error == -ENOENT ? 0 : error;
}

int garbage_has(struct op *op, uint64_t server, uint64_t slice, bool *out)
{
    return key_exists(op, garbage_key(server, slice), out);
}

/* ---- Paging through the lists of one subkind ---- */

struct page {
    enum key_subkind subkind;
    uint64_t from_server, from_slice;

    uint64_t server; /* 0 past the last */
    uint64_t slices[PAGE_SLICES];
    size_t count;

    Pb__ChunkOrder order;
    uint64_t term;
    bool waiting; /* some stray is not yet due */
};

static int read_page(struct op *op, struct page *page)
{
    page->server = page->count = 0;
    struct key from = key_numbered(KEY_GARBAGE, page->from_server, page->subkind, page->from_slice);
    struct records found;
    int error =
        records_load(op, from, key_kind_end(KEY_GARBAGE), &pb__empty__descriptor, 1, &found);
    if (error || !found.count)
        return error;
    page->server = found.at[0].id;
    if (page->server != page->from_server)
        from = key_numbered(KEY_GARBAGE, page->server, page->subkind, 0);
    error = records_load(op, from, key_subkind_end(KEY_GARBAGE, page->server, page->subkind),
                         &pb__empty__descriptor, PAGE_SLICES, &found);
    for (; page->count < found.count; page->count++)
        page->slices[page->count] = found.at[page->count].number;
    return error;
}

/* Returns false after the last page. */
static bool turn_page(struct page *page, bool skip_server)
{
    bool same = page->count == PAGE_SLICES && !skip_server;
    page->from_server = same ? page->server : page->server + 1;
    page->from_slice = same ? page->slices[page->count - 1] + 1 : 0;
    return page->server && page->from_server;
}

/* ---- Deleting ---- */

static int find_garbage(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    page->order = order_now(op);
    page->term = content_term(content_of(op->engine), op->partition);
    return read_page(op, page);
}

static int forget_garbage(struct op *op, const void *argument)
{
    const struct page *page = argument;
    /* In another term, the same key may stand for a copy that was made since. */
    if (page->term != content_term(content_of(op->engine), op->partition))
        return -EAGAIN;
    for (size_t i = 0; i < page->count; i++) {
        struct key key = garbage_key(page->server, page->slices[i]);
        op_delete(op, &key);
    }
    return 0;
}

static int order_deletion(struct content *content, uint32_t index, struct page *page)
{
    struct partition *partition = replication_partition(content->engine->replication, index);
    int error = partition_await_durable(partition, page->term, page->order.position, false);
    if (error)
        return error;

    g_autofree Pb__ChunkDeletion *deletions = g_new(Pb__ChunkDeletion, page->count);
    g_autofree Pb__ChunkDeletion **pointers = g_new(Pb__ChunkDeletion *, page->count);
    for (size_t i = 0; i < page->count; i++) {
        pb__chunk_deletion__init(&deletions[i]);
        deletions[i].slice = page->slices[i];
        deletions[i].order = &page->order;
        pointers[i] = &deletions[i];
    }
    Pb__ChunkDeleteRequest body = PB__CHUNK_DELETE_REQUEST__INIT;
    body.server = page->server;
    body.deletions = pointers;
    body.n_deletions = page->count;
    struct rpc_request request = {.method = &method_chunk_delete, .body = &body};
    return slice_call(content->slices, page->server, &request, 4 * SLICE_PATIENCE_NS, NULL);
}

static int delete_garbage(void *context, uint32_t partition)
{
    struct content *content = context;
    struct page page = {.subkind = SUBKEY_SLICE};
    bool again = false, skip;
    do {
        int error = op_run(content->engine, partition, find_garbage, &page);
        if (error)
            return error;
        const Pb__Chunkserver *holder =
            map_chunkserver(router_map(content->engine->router), page.server);
        skip = !page.count || (holder && !holder->up); /* Its return schedules the task. */
        if (skip)
            continue;
        error = holder ? order_deletion(content, partition, &page) : 0;
        if (!error)
            error = op_run(content->engine, partition, forget_garbage, &page);
        skip = error != 0;
        again |= skip;
    } while (turn_page(&page, skip));
    return again ? TASK_AGAIN : 0;
}

/* ---- Strays ---- */

int garbage_note_stray(struct op *op, uint64_t server, uint64_t slice)
{
    if (map_holds_deletions(router_map(op->engine->router))) /* its grace begins after that */
        return 0;
    struct key key = stray_key(server, slice);
    bool known;
    int error = key_exists(op, key, &known);
    if (error || known)
        return error;
    Pb__Stray stray = PB__STRAY__INIT;
    stray.found_ns = op->time_ns;
    op_put_message(op, &key, &stray);
    task_schedule_on_submit(op, content_of(op->engine)->strays);
    return 0;
}

static int judge_stray(struct op *op, struct page *page, uint64_t id)
{
    struct key key = stray_key(page->server, id);
    Pb__Stray *stray;
    int error = op_get_message(op, &key, &pb__stray__descriptor, &stray);
    if (error)
        return error;
    if (op->time_ns < stray->found_ns) { /* the clock was set back, so the grace starts again */
        stray->found_ns = op->time_ns;
        op_put_message(op, &key, stray);
    }
    if ((uint64_t)op->time_ns - stray->found_ns < op->engine->config->stray_grace_ns ||
        map_holds_deletions(router_map(op->engine->router))) {
        page->waiting = true;
        return 0;
    }
    op_delete(op, &key);
    bool recorded;
    error = key_exists(op, key_record(KEY_SLICE, id), &recorded);
    if (!error && !recorded)
        garbage_add(op, page->server, id);
    return error;
}

static int judge_strays(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    int error = read_page(op, page);
    for (size_t i = 0; i < page->count && !error; i++)
        error = judge_stray(op, page, page->slices[i]);
    return error;
}

static int review_strays(void *context, uint32_t partition)
{
    struct content *content = context;
    struct page page = {.subkind = SUBKEY_RECORD};
    do {
        int error = op_run(content->engine, partition, judge_strays, &page);
        if (error)
            return error;
    } while (turn_page(&page, false));
    return page.waiting ? TASK_AGAIN : 0;
}

void garbage_start(struct content *content)
{
    uint64_t strays_ns =
        CLAMP(content->engine->config->stray_grace_ns / 4, SECONDS(1), SECONDS(3600));
    content->garbage =
        task_create(content->engine,
                    &(struct task_spec){delete_garbage, content, PERIOD_NS, .each_term = true});
    content->strays = task_create(
        content->engine, &(struct task_spec){review_strays, content, strays_ns, .each_term = true});
}
