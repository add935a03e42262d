#include "sim/seed/audit.h"

#include <errno.h>
#include <inttypes.h>

#include "client/fsck/fsck.h"
#include "client/session/session.h"
#include "client/trees/trees.h"
#include "format/chunk.h"
#include "format/keys.h"
#include "metaserver/replication/replication.h"
#include "sim/check/slices.h"

#define MENDED_WITHIN_NS SECONDS(120)
#define LONGEST_PAUSE_NS SECONDS(4)
#define PROBLEMS_SHOWN 8

/* Returns NULL, or what is wrong, to be freed. */
typedef char *inspection(struct run *run);

/* The cluster looks after itself in the background, so what is wrong gets time to go away. */
static void expect(struct run *run, inspection *inspect, const char *otherwise, bool once_whole)
{
    uint64_t end_ns = world_now(run->sim->world) + MENDED_WITHIN_NS;
    for (uint64_t pause_ns = SECONDS(1); !run->failure;
         pause_ns = MIN(2 * pause_ns, LONGEST_PAUSE_NS)) {
        g_autofree char *why = once_whole ? sim_why_not_whole(run->sim) : NULL;
        if (!why && !(why = inspect(run)))
            return;
        if (world_now(run->sim->world) >= end_ns)
            run_fail(run, "%s: %s", otherwise, why);
        sim_advance(run->sim, pause_ns);
    }
}

static void expect_in_time(struct run *run, inspection *inspect, const char *otherwise)
{
    expect(run, inspect, otherwise, true);
}

/* ---- fsck ---- */

static int call_fsck(struct client *client, void *report)
{
    return fsck_run(client->env, client->rpc, client->router, NULL, NULL, report);
}

static char *fsck_problems(struct run *run, bool expect_empty)
{
    struct fsck_report report;
    int error = sim_call(run->auditor, call_fsck, &report);
    if (error)
        return g_strdup_printf("it cannot run (%s)", sim_result_name(error));
    GString *text = g_string_new(NULL);
    for (guint i = 0; i < MIN(report.problems->len, PROBLEMS_SHOWN); i++)
        g_string_append_printf(text, "%s%s", i ? "\n  " : "", (char *)report.problems->pdata[i]);
    if (!text->len && expect_empty && (report.directories > 1 || report.files || report.orphans))
        g_string_printf(
            text, "fsck counts %" PRIu64 " directories, %" PRIu64 " files and %" PRIu64 " orphans",
            report.directories, report.files, report.orphans);
    fsck_report_free(&report);
    return g_string_free(text, text->len == 0);
}

static char *why_not_clean(struct run *run)
{
    return fsck_problems(run, false);
}

/* ---- Data ---- */

static char *why_misplaced(struct run *run)
{
    return slices_why_misplaced(run->sim);
}

/* Has the server that suffered check all that it holds. Returns the slices found damaged. */
static int scrub(struct client *client, void *argument)
{
    struct run *run = argument;
    Pb__ChunkScrubRequest body = PB__CHUNK_SCRUB_REQUEST__INIT;
    body.server = run->losers[0]->chunkserver->id;
    body.pass = run_tick(run);
    link_id link = rpc_dial(client->rpc, run->losers[0]->node.address, LANE_CONTROL);
    for (;;) {
        g_auto(rpc_reply) reply = {0};
        int error = rpc_call(client->rpc, link, &(struct rpc_request){&method_chunk_scrub, &body},
                             SECONDS(10), &reply);
        const Pb__ChunkScrubReply *state = reply.body;
        if (!error && state->pass == body.pass && !state->running)
            return (int)state->damaged_slices;
        if (error || (error = fiber_sleep(client->env, MILLISECONDS(200))))
            return error;
    }
}

static char *why_rotten(struct run *run)
{
    int damaged = sim_call(run->auditor, scrub, run);
    if (damaged < 0)
        return g_strdup_printf("%s cannot scrub (%s)", run->losers[0]->node.name,
                               sim_result_name(damaged));
    return damaged ? g_strdup_printf("%s has %d damaged slices", run->losers[0]->node.name, damaged)
                   : NULL;
}

void audit_nothing_deleted(struct run *run)
{
    g_autofree char *not_whole = sim_why_not_whole(run->sim);
    g_autofree char *why =
        run->failure || not_whole ? NULL : slices_why_missing(run->sim, run->losers);
    if (why)
        run_fail(run, "live data was deleted: %s", why);
}

void audit_cluster(struct run *run)
{
    if (run->bits_rotted)
        expect_in_time(run, why_rotten, "rot is not mended");
    expect_in_time(run, why_not_clean, "fsck is not clean");
    expect_in_time(run, why_misplaced, "data is badly placed");
    run_note(run, LINE_EVENT, "fsck", "is clean");
}

/* ---- While servers are off ---- */

static char *why_no_stand_ins(struct run *run)
{
    const Pb__Map *map = sim_map(run->sim)->pb;
    uint32_t metaservers = 0, chunkservers = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        metaservers += !map->metaservers[i]->witness && !map->metaservers[i]->leaving &&
                       sim_find(run->sim, map->metaservers[i]->name)->metaserver;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        chunkservers += map->chunkservers[i]->up &&
                        map->chunkservers[i]->mode == PB__CHUNKSERVER_MODE__READ_WRITE;
    for (size_t i = 0; i < map->n_partitions; i++)
        if (map->partitions[i]->n_copies < MIN(map->meta_copies, metaservers))
            return g_strdup_printf("partition %zu has %zu copies", i, map->partitions[i]->n_copies);
    return slices_why_short(run->sim, chunkservers);
}

void audit_stand_ins(struct run *run)
{
    if (run->sim->config.replace_after_ns <= SECONDS(5))
        expect(run, why_no_stand_ins, "what was on a server that stays off is not copied again",
               false);
}

/* ---- Leaks ---- */

static int empty_directory(struct client *client, uint64_t directory)
{
    g_autoptr(GPtrArray) entries = NULL;
    int error = directory_list(client, directory, false, &entries);
    for (guint i = 0; !error && i < entries->len; i++) {
        const struct listed *entry = entries->pdata[i];
        error = client_unlink(client, directory, span_of_text(entry->name));
        if (error == -EISDIR && !(error = empty_directory(client, entry->ino)))
            error = client_rmdir(client, directory, span_of_text(entry->name));
        if (error == -ENOENT) /* it has expired */
            error = 0;
    }
    return error;
}

static int delete_everything(struct client *client, void *unused)
{
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = snapshots_list(client, 0, &list);
    for (size_t i = 0; !error && i < list->n_snapshots; i++)
        error = snapshot_delete(client, list->snapshots[i]->tree,
                                span_of_field(list->snapshots[i]->name), false);
    /* A tree's root stays until its partition has heard of that. */
    if (!error)
        while ((error = empty_directory(client, ROOT_INO)) == -EBUSY &&
               !(error = fiber_sleep(client->env, SECONDS(1))))
            ;
    return error;
}

static bool note_any(void *found, struct span key, struct span value)
{
    *(bool *)found = true;
    return false;
}

/* What a partition keeps about work under way must go when that is done. */
static char *why_work_is_left(struct sim *sim)
{
    const enum key_kind kinds[] = {KEY_PREPARED, KEY_COMMITTED, KEY_GARBAGE, KEY_PROVISIONAL,
                                   KEY_WRITING,  KEY_BORROWED,  KEY_PARKED};
    for (uint32_t index = 0; index < sim->config.partitions; index++) {
        struct metaserver *primary = sim_primary(sim, id_make(index, 0))->metaserver;
        for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
            struct key from = key_kind_start(kinds[i]), to = key_kind_end(kinds[i]);
            bool found = false;
            partition_scan(replication_partition(primary->replication, index), key_span(&from),
                           key_span(&to), note_any, &found);
            if (found)
                return g_strdup_printf("partition %u still has a key of kind %c", index, kinds[i]);
        }
    }
    return NULL;
}

static char *why_not_empty(struct run *run)
{
    char *why = slices_why_left(run->sim) ?: why_work_is_left(run->sim);
    return why ? why : fsck_problems(run, true);
}

void audit_leaks(struct run *run)
{
    if (run->failure)
        return;
    run_note(run, LINE_EVENT, "auditor", "ends the mounts, and deletes everything");
    for (guint i = 0; i < run->sim->mounts->len; i++)
        if (run->sim->mounts->pdata[i] != run->auditor)
            (rng_chance(&run->rng, 0.3) ? sim_crash : sim_stop)(run->sim->mounts->pdata[i]);
    /* Strays are found by the inventory that follows a start; the next is an hour away. */
    for (guint i = 0; run->has_strays && i < run->sim->chunkservers->len; i++)
        sim_restart(run->sim->chunkservers->pdata[i]);
    int error = sim_call(run->auditor, delete_everything, NULL);
    if (error)
        run_fail(run, "a call failed: the auditor got %s while it deleted everything",
                 sim_result_name(error));
    expect_in_time(run, why_not_empty, "space does not come back");
}
