#include <errno.h>

#include "chunkserver/parts.h"
#include "chunkserver/store/label.h"

#define PROGRESS_FILE "scrub"
#define SAVE_PERIOD_NS SECONDS(10)
#define PERIOD_MIN_NS SECONDS(1)
#define LOOK_AGAIN_NS SECONDS(600) /* since the wall clock may jump */
#define PAGE_SLICES 256
#define SEEK_BYTES (16 * KIB) /* the least that one read is charged */

/* The fields of the progress file. */
enum { BEGAN_WALL_NS, RUNNING, NEXT_RANK };

struct scrubber {
    struct chunkserver *server;
    struct throttle throttle;
    uint64_t progress[LABEL_FIELDS];
    uint64_t saved_ns;

    Pb__ChunkScrubReply figures; /* of the last pass that was asked for */
    bool asked;                  /* and has not yet begun */
    struct waitq wake;
    bool index_is_due;
    size_t failed_disks; /* when the index was last checked */
};

/* Returns -EIO for a damaged copy, unless nothing needs it. Adds what it read to *bytes. */
static int check_slice(struct scrubber *scrubber, uint64_t slice, bool paced, uint64_t *bytes)
{
    struct chunkserver *server = scrubber->server;
    int error = 0;
    uint64_t offset = 0;
    while (!error) {
        uint64_t before = offset;
        error = slice_store_check(server->store, slice, &offset);
        *bytes += offset - before;
        if (!error && paced && !scrubber->figures.running)
            error = throttle_take(&scrubber->throttle, MAX(offset - before, SEEK_BYTES));
    }
    if (error == -EIO && slice_store_is_spare(server->store, slice, offset))
        return 0;
    if (error == -EIO && slice_store_state(server->store, slice).present &&
        !reporter_mark_damaged(server->reporter, slice))
        return 0;
    return error == -ERR_NO_COPY ? 0 : error;
}

void scrubber_check(struct scrubber *scrubber, uint64_t slice)
{
    check_slice(scrubber, slice, false, &(uint64_t){0});
}

/* If this fails, a restart only repeats some work. */
static void save_progress(struct scrubber *scrubber)
{
    struct chunkserver *server = scrubber->server;
    scrubber->saved_ns = env_now(server->env);
    label_save(server->env, server->config, PROGRESS_FILE, LABEL_SCRUB, scrubber->progress);
}

static void scrub_page(struct scrubber *scrubber)
{
    struct chunkserver *server = scrubber->server;
    g_autoptr(GArray) page =
        slice_store_list(server->store, scrubber->progress[NEXT_RANK], PAGE_SLICES);
    for (guint i = 0; i < page->len; i++) {
        uint64_t slice = g_array_index(page, uint64_t, i), bytes = 0;
        int error = check_slice(scrubber, slice, true, &bytes);
        if (error == -ECANCELED || scrubber->asked)
            return;
        if (scrubber->figures.running) {
            scrubber->figures.checked_bytes += bytes;
            scrubber->figures.checked_slices += !error || error == -EIO;
            scrubber->figures.damaged_slices += error == -EIO;
            scrubber->figures.skipped_slices += error && error != -EIO;
        }
        scrubber->progress[NEXT_RANK] = slice_rank(slice) + 1;
        if (env_now(server->env) - scrubber->saved_ns >= SAVE_PERIOD_NS)
            save_progress(scrubber);
    }
    if (!scrubber->asked && (page->len < PAGE_SLICES || !scrubber->progress[NEXT_RANK])) {
        scrubber->figures.running = false;
        scrubber->progress[RUNNING] = false;
        save_progress(scrubber);
    }
}

static uint64_t time_to_next_pass_ns(const struct scrubber *scrubber)
{
    const struct chunkserver *server = scrubber->server;
    uint64_t period_ns =
        live_setting(server, SETTING_SCRUB_PERIOD, server->config->scrub_period_ns);
    uint64_t since_ns = (uint64_t)env_wall(server->env) - scrubber->progress[BEGAN_WALL_NS];
    period_ns = MAX(period_ns, PERIOD_MIN_NS);
    return period_ns - MIN(since_ns, period_ns);
}

bool scrubber_is_late(const struct scrubber *scrubber)
{
    return scrubber->progress[RUNNING] && !time_to_next_pass_ns(scrubber);
}

static void begin_pass(struct scrubber *scrubber)
{
    scrubber->progress[BEGAN_WALL_NS] = (uint64_t)env_wall(scrubber->server->env);
    scrubber->progress[RUNNING] = true;
    scrubber->progress[NEXT_RANK] = 0;
}

/* With each pass, and whenever a disk has failed, which may be the index's fault. */
static bool index_needs_rebuilding(struct scrubber *scrubber)
{
    struct slice_store *store = scrubber->server->store;
    size_t failed = 0;
    for (guint i = 0; i < store->disks->len; i++)
        failed += ((struct disk *)store->disks->pdata[i])->failure != NULL;
    bool due = scrubber->index_is_due || failed != scrubber->failed_disks;
    scrubber->index_is_due = false;
    scrubber->failed_disks = failed;
    return due && slice_store_index_is_damaged(store);
}

static void scrub(void *argument)
{
    struct scrubber *scrubber = argument;
    struct env *env = scrubber->server->env;
    g_autofree char *why = NULL;
    if (label_load(env, scrubber->server->config, PROGRESS_FILE, LABEL_SCRUB, scrubber->progress,
                   &why) != 0)
        begin_pass(scrubber);

    while (fiber_yield(env) == 0) {
        uint64_t rest_ns = time_to_next_pass_ns(scrubber);
        if (scrubber->asked || (!scrubber->progress[RUNNING] && !rest_ns)) {
            begin_pass(scrubber);
            scrubber->index_is_due = true;
        }
        /* A file that was removed would still read well while it is open. */
        if (scrubber->asked)
            slice_store_inspect(scrubber->server->store, env_after(env, STUCK_NS));
        scrubber->asked = false;
        if (index_needs_rebuilding(scrubber) && scrubber->server->started) {
            scrubber->server->started(scrubber->server->started_context, -ERR_RUN_AGAIN);
            return;
        }
        if (scrubber->asked)
            continue;
        if (scrubber->progress[RUNNING])
            scrub_page(scrubber);
        else
            waitq_wait(env, &scrubber->wake, env_after(env, MIN(rest_ns, LOOK_AGAIN_NS)));
    }
}

static int serve_scrub(void *context, struct rpc_call *call)
{
    struct scrubber *scrubber = context;
    const Pb__ChunkScrubRequest *request = call->body;
    int error = service_check_id(scrubber->server, call, request->server);
    if (error)
        return error;
    if (request->pass && request->pass != scrubber->figures.pass) {
        pb__chunk_scrub_reply__init(&scrubber->figures);
        scrubber->figures.pass = request->pass;
        scrubber->figures.running = scrubber->asked = true;
        waitq_wake_all(&scrubber->wake);
    }
    return rpc_respond(call, &scrubber->figures, NULL);
}

static void on_map(void *context, const struct map *old, struct map *new)
{
    struct scrubber *scrubber = context;
    waitq_wake_all(&scrubber->wake);
}

struct scrubber *scrubber_start(struct chunkserver *server)
{
    struct scrubber *scrubber = g_new(struct scrubber, 1);
    *scrubber = (struct scrubber){
        .server = server,
        .throttle = {server, SETTING_SCRUB_RATE, server->config->scrub_bytes_per_second},
        .saved_ns = env_now(server->env),
        .figures = PB__CHUNK_SCRUB_REPLY__INIT,
    };
    rpc_serve(server->rpc, &method_chunk_scrub, serve_scrub, scrubber);
    router_watch(server->router, on_map, scrubber);
    fiber_spawn(server->env, scrub, scrubber);
    return scrubber;
}
