/*
 * Compares the records of slices with what chunkservers hold. A partition takes an inventory when
 * its term begins and when a chunkserver's state changes; chunkservers report the rest. What is
 * found only marks copies as partial, or as strays. Nothing here deletes.
 */
#include "metaserver/data/upkeep/state.h"
#include "slice/probe.h"

#define PERIOD_NS MILLISECONDS(200)
#define PAGE_SLICES 512

struct listed {
    uint64_t id, length;
};

struct page {
    bool asks_all;
    uint64_t since; /* otherwise, the servers that changed after this */
    uint64_t from, next;
    struct listed slices[PAGE_SLICES];
    size_t count;
    struct probe *probe;
    bool incomplete; /* a server that is up did not answer */
};

static bool is_asked(const struct upkeep *upkeep, const struct page *page, uint64_t server)
{
    return page->asks_all || changed_since(upkeep, server, page->since);
}

/* What its writer has sent, and not yet committed, may be gone from a server that has restarted. */
static bool is_in_doubt(struct op *op, const Pb__Slice *slice)
{
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; slice->writer && i < holders.whole; i++) {
        uint64_t id = holders.ids[i];
        const Pb__Chunkserver *server = map_chunkserver(router_map(op->engine->router), id);
        if (server && server->up && changed_since(upkeep_of(op->engine), id, slice->map_version))
            return true;
    }
    return false;
}

static void list_slice(struct op *op, Pb__Slice *slice, void *context)
{
    struct page *page = context;
    if (is_in_doubt(op, slice)) {
        slice_seal(op, slice);
        slice_save(op, slice);
    }
    /* These only fill queues, so that it does no harm if the op is run again. */
    repair_consider(upkeep_of(op->engine)->repair, slice);
    compact_consider_slice(op, slice);
    if (!slice_is_used(slice))
        return;
    page->slices[page->count++] = (struct listed){slice->id, slice->length};
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < holders.whole; i++)
        if (is_asked(upkeep_of(op->engine), page, holders.ids[i]))
            probe_ask(page->probe, holders.ids[i], slice->id);
}

static int list_page(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    page->count = 0;
    page->next = page->from;
    probe_clear(page->probe);
    return slices_page(op, &page->next, PAGE_SLICES, list_slice, page);
}

static int check_slice(struct op *op, struct page *page, struct listed listed)
{
    Pb__Slice *slice;
    int error = slice_load(op, listed.id, &slice);
    if (error)
        return error == -ENOENT ? 0 : error;
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < holders.whole; i++) {
        struct copy_state state = probe_answer(page->probe, holders.ids[i], slice->id);
        const Pb__Chunkserver *server =
            map_chunkserver(router_map(op->engine->router), holders.ids[i]);
        if (!state.answered)
            page->incomplete |=
                server && server->up && is_asked(upkeep_of(op->engine), page, server->id);
        else if (state.damaged || state.length < MIN(listed.length, slice->length))
            slice_set_holding(op, slice, holders.ids[i], HOLDS_PART);
    }
    if (layout_holders(slice).whole < holders.whole)
        slice_save(op, slice);
    return 0;
}

static int check_page(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    int error = 0;
    for (size_t i = 0; i < page->count && !error; i++)
        error = check_slice(op, page, page->slices[i]);
    return error;
}

static int take_inventory(void *context, uint32_t partition)
{
    struct upkeep *upkeep = context;
    g_autoptr(slice_probe) probe = probe_create();
    gpointer key = GUINT_TO_POINTER(partition), since = NULL;
    struct page page = {.probe = probe};
    page.asks_all = !g_hash_table_lookup_extended(upkeep->inventoried, key, NULL, &since);
    page.since = GPOINTER_TO_SIZE(since);
    uint64_t changes = upkeep->changes, term = content_term(upkeep->content, partition);
    settle_run(upkeep->content, partition); /* A commit that a power cut took is no lost slice. */
    do {
        page.from = page.next;
        int error = op_run(upkeep->engine, partition, list_page, &page);
        if (!error && page.count) {
            probe_run(probe, upkeep->env, upkeep->content->slices,
                      router_map(upkeep->engine->router), false);
            error = op_run(upkeep->engine, partition, check_page, &page);
        }
        if (error)
            return error;
    } while (page.next);
    if (!page.incomplete && term && term == content_term(upkeep->content, partition))
        g_hash_table_insert(upkeep->inventoried, key, GSIZE_TO_POINTER(changes));
    return page.incomplete ? TASK_AGAIN : 0;
}

/* ---- Reports ---- */

/* A copy that the record does not list, as on a disk that was moved, is listed as partial. Repair
 * then checks and uses it, or drops it once enough others are whole. */
static int take_unlisted(struct op *op, uint64_t server, uint64_t id, Pb__Slice *slice)
{
    bool deleting;
    int error = garbage_has(op, server, id, &deleting);
    if (error || deleting)
        return error;
    if (!slice)
        return garbage_note_stray(op, server, id);
    if (layout_holders(slice).count < HOLDERS_MAX) {
        slice_set_holding(op, slice, server, HOLDS_PART);
        slice_save(op, slice);
    }
    return 0;
}

static int take_state(struct op *op, const Pb__ChunkReport *report, const Pb__ChunkState *state,
                      bool *listed)
{
    Pb__Slice *slice = NULL;
    int error = slice_load(op, state->slice, &slice);
    if (error && error != -ENOENT)
        return error;
    enum holding holding = slice ? slice_holding(slice, report->server) : HOLDS_NOTHING;
    *listed |= holding != HOLDS_NOTHING;
    if (holding == HOLDS_NOTHING)
        return state->present ? take_unlisted(op, report->server, state->slice, slice) : 0;

    /* The report may be older than the last commit; then repair finds the copy whole. */
    bool is_short = !slice->writer && (state->present ? state->length : 0) < slice->length;
    if (holding == HOLDS_WHOLE && slice_is_used(slice) && (state->damaged || is_short)) {
        slice_set_holding(op, slice, report->server, HOLDS_PART);
        slice_save(op, slice);
    }
    return 0;
}

static int handle_report(struct op *op, const void *body)
{
    const Pb__ChunkReport *report = body;
    if (report->n_states > CHUNK_BATCH_MAX)
        return -EINVAL;
    if (!map_chunkserver(router_map(op->engine->router), report->server))
        return -EAGAIN;
    int error = 0;
    bool listed = false;
    for (size_t i = 0; i < report->n_states && !error; i++)
        error = id_partition(report->states[i]->slice) == op->partition
                    ? take_state(op, report, report->states[i], &listed)
                    : -EINVAL;
    Pb__ChunkReportReply reply = PB__CHUNK_REPORT_REPLY__INIT;
    reply.unused = !listed;
    op_reply(op, &reply);
    return error;
}

void inventory_start(struct upkeep *upkeep)
{
    op_serve(upkeep->engine, &method_chunk_report, handle_report);
    upkeep->inventory = task_create(
        upkeep->engine, &(struct task_spec){take_inventory, upkeep, PERIOD_NS, .each_term = true});
}
