#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "chunkserver/parts.h"
#include "format/trees.h"

#define SUSPECTS_MAX 4096 /* any more are left to later readers, and to the inventory */
#define REPORT_TIMEOUT_NS SECONDS(10)
#define REMINDER_NS SECONDS(10)
#define INVENTORY_FIRST_NS SECONDS(10)
#define INVENTORY_PERIOD_NS SECONDS(3600)
#define INVENTORY_RETRY_NS SECONDS(30)
#define PAGE_SLICES 512
#define PAGE_GAP_NS MILLISECONDS(5)

struct reporter {
    struct chunkserver *server;
    GHashTable *suspects; /* the ids in the two queues, which it owns */
    GQueue unchecked;
    GQueue reported; /* lately; those that stay damaged are reported again */
    struct waitq wake;
    uint64_t news, failures;
};

void reporter_suspect(struct reporter *reporter, uint64_t slice)
{
    if (g_hash_table_size(reporter->suspects) >= SUSPECTS_MAX ||
        g_hash_table_contains(reporter->suspects, &slice))
        return;
    uint64_t *id = g_memdup2(&slice, sizeof slice);
    g_hash_table_add(reporter->suspects, id);
    g_queue_push_tail(&reporter->unchecked, id);
    waitq_wake_all(&reporter->wake);
}

/* The slices are all of one partition. Gives -ENOENT if the primary has no use for any. */
static int report(struct chunkserver *server, const uint64_t *slices, size_t count, bool inventory)
{
    g_autoptr(GPtrArray) states = slice_store_states(server->store, slices, count);
    Pb__ChunkReport body = PB__CHUNK_REPORT__INIT;
    body.server = server->id;
    body.states = (Pb__ChunkState **)states->pdata;
    body.n_states = count;
    body.inventory = inventory;
    g_auto(rpc_reply) reply = {0};
    int error = chunkserver_belongs(server)
                    ? router_ask(server->router, &method_chunk_report, id_partition(slices[0]),
                                 &body, REPORT_TIMEOUT_NS, &reply)
                    : -EAGAIN;
    return !error && ((Pb__ChunkReportReply *)reply.body)->unused ? -ENOENT : error;
}

bool reporter_mark_damaged(struct reporter *reporter, uint64_t slice)
{
    struct chunkserver *server = reporter->server;
    bool is_news = !slice_store_state(server->store, slice).damaged;
    reporter->news += is_news;
    if (is_news) {
        slice_store_set_damaged(server->store, slice);
        /* The mark must reach the disk before the scrub's progress does. */
        slice_store_commit_slice(server->store, slice, env_after(server->env, COMMIT_PATIENCE_NS));
    }
    int error = report(server, &slice, 1, false);
    reporter->news -= is_news;
    if (error == -ENOENT)
        return false;
    if (is_news) {
        log_warning(server->env, "slice %" PRIx64 " is damaged here", slice);
        reporter->failures += error != 0;
    }
    reporter_suspect(reporter, slice);
    return true;
}

bool reporter_has_news(const struct reporter *reporter)
{
    return reporter->news > 0;
}

uint64_t reporter_failures(const struct reporter *reporter)
{
    return reporter->failures;
}

static void review_reported(struct reporter *reporter)
{
    for (uint64_t *id; (id = g_queue_pop_head(&reporter->reported));) {
        if (slice_store_state(reporter->server->store, *id).damaged)
            g_queue_push_tail(&reporter->unchecked, id);
        else
            g_hash_table_remove(reporter->suspects, id);
    }
}

static void report_suspects(void *argument)
{
    struct reporter *reporter = argument;
    struct chunkserver *server = reporter->server;
    uint64_t review_ns = NEVER;
    while (!env_stopping(server->env)) {
        if (env_now(server->env) >= review_ns) {
            review_reported(reporter);
            review_ns = NEVER;
        }
        uint64_t *id = g_queue_pop_head(&reporter->unchecked);
        if (!id) {
            waitq_wait(server->env, &reporter->wake, review_ns);
            continue;
        }
        bool was_damaged = slice_store_state(server->store, *id).damaged;
        if (!was_damaged)
            scrubber_check(server->scrubber, *id);
        bool just_told = !was_damaged && slice_store_state(server->store, *id).damaged;
        if (!just_told && report(server, id, 1, false) == -ENOENT) {
            g_hash_table_remove(reporter->suspects, id);
            continue;
        }
        g_queue_push_tail(&reporter->reported, id);
        review_ns = MIN(review_ns, env_after(server->env, REMINDER_NS));
    }
}

/* Goes on from *rank, so that an inventory which fails is resumed. */
static int send_inventory(struct chunkserver *server, uint64_t *rank)
{
    for (;;) {
        g_autoptr(GArray) page = slice_store_list(server->store, *rank, PAGE_SLICES);
        const uint64_t *slices = (const uint64_t *)(void *)page->data;
        for (guint i = 0, count; i < page->len; i += count) {
            for (count = 1; i + count < page->len; count++)
                if (id_partition(slices[i + count]) != id_partition(slices[i]))
                    break;
            int error = report(server, slices + i, count, true);
            if (!error || error == -ESTALE || error == -ENOENT)
                error = fiber_sleep(server->env, PAGE_GAP_NS);
            if (error)
                return error;
            *rank = slice_rank(slices[i + count - 1]) + 1;
        }
        if (page->len < PAGE_SLICES || *rank == 0)
            return 0;
    }
}

static void send_inventories(void *argument)
{
    struct chunkserver *server = argument;
    uint64_t rank = 0;
    for (uint64_t delay_ns = INVENTORY_FIRST_NS; fiber_sleep(server->env, delay_ns) == 0;) {
        delay_ns = INVENTORY_RETRY_NS;
        if (send_inventory(server, &rank) != 0)
            continue;
        rank = 0;
        delay_ns = live_setting(server, SETTING_SCRUB_PERIOD, server->config->scrub_period_ns);
        delay_ns = CLAMP(delay_ns, INVENTORY_FIRST_NS, INVENTORY_PERIOD_NS);
    }
}

static int serve_inventory(void *server, struct rpc_call *call)
{
    return send_inventory(server, &(uint64_t){0}) ?: rpc_respond(call, NULL, NULL);
}

struct reporter *reporter_start(struct chunkserver *server)
{
    struct reporter *reporter = g_new0(struct reporter, 1);
    reporter->server = server;
    reporter->suspects = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    fiber_spawn(server->env, report_suspects, reporter);
    fiber_spawn(server->env, send_inventories, server);
    rpc_serve(server->rpc, &method_take_inventory, serve_inventory, server);
    return reporter;
}

void reporter_destroy(struct reporter *reporter)
{
    g_queue_clear(&reporter->unchecked);
    g_queue_clear(&reporter->reported);
    g_hash_table_destroy(reporter->suspects);
    g_free(reporter);
}
