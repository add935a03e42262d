/* Takes a tree's snapshot once in each period of the wall clock, and keeps the newest few. */
#include <inttypes.h>

#include "metaserver/trees/state.h"
#include "ring/restore.h"

#define REVIEW_NS MILLISECONDS(500)
#define RETRY_NS SECONDS(5) /* each try pauses changes for a moment */
#define PERIOD_SEC_MAX ((uint64_t)10 * 366 * 86400)

static struct key schedule_key(uint64_t hash)
{
    return key_numbered(KEY_CATALOG, CATALOG_SCHEDULES, SUBKEY_RECORD, hash);
}

static struct key key_of(const Pb__Schedule *schedule)
{
    uint8_t bytes[16];
    put_big_endian(bytes, schedule->tree, 8);
    put_big_endian(bytes + 8, schedule->every_sec, 8);
    return schedule_key(checksum(bytes, sizeof bytes) >> 1);
}

int schedules_load(struct op *op, struct records *out)
{
    return records_load(op, schedule_key(0), schedule_key(UINT64_MAX), &pb__schedule__descriptor,
                        SIZE_MAX, out);
}

static int handle_set_schedule(struct op *op, const void *body)
{
    const Pb__Schedule *schedule = body;
    if (op->partition != CATALOG_PARTITION || !schedule->every_sec ||
        schedule->every_sec > PERIOD_SEC_MAX || schedule->keep >= SNAPSHOTS_MAX)
        return -EINVAL;
    struct key key = key_of(schedule);
    op_need_disk(op);
    if (!schedule->keep) {
        op_delete(op, &key);
        return 0;
    }
    Pb__Schedule stored = *schedule;
    stored.base.n_unknown_fields = 0;
    op_put_message(op, &key, &stored);
    task_schedule_on_submit(op, trees_of(op->engine)->run_schedules);
    struct records all;
    int error = schedules_load(op, &all);
    return error ? error : all.count > SCHEDULES_MAX ? -ENOBUFS : 0;
}

/* Condemns the oldest beyond those to keep, and says whether this period has one. */
static bool thin_out(struct op *op, const Pb__Schedule *schedule, const struct records *snapshots)
{
    uint64_t period_ns = SECONDS(schedule->every_sec);
    uint32_t kept = 0;
    bool is_taken = false;
    for (size_t i = snapshots->count; i > 0; i--) {
        Pb__Snapshot *snapshot = snapshots->at[i - 1].message;
        if (snapshot->state != PB__SNAPSHOT__STATE__READY || snapshot->tree != schedule->tree ||
            snapshot->every_sec != schedule->every_sec)
            continue;
        is_taken |= (uint64_t)snapshot->taken_ns / period_ns == (uint64_t)op->time_ns / period_ns;
        if (++kept > schedule->keep && !map_holds_deletions(router_map(op->engine->router)))
            snapshots_condemn(op, snapshot);
    }
    return is_taken;
}

struct review {
    GArray *due; /* Pb__Schedule */
    bool any;
};

static int review_schedules(struct op *op, const void *argument)
{
    struct review *review = (void *)argument;
    g_array_set_size(review->due, 0);
    struct records schedules, snapshots;
    int error = schedules_load(op, &schedules);
    review->any = schedules.count > 0;
    if (error || !review->any || content_allow_upkeep(op) != 0)
        return error;
    error = snapshots_load(op, &snapshots);
    for (size_t i = 0; i < schedules.count && !error; i++) {
        const Pb__Schedule *stored = schedules.at[i].message;
        Pb__Schedule due = {.tree = stored->tree, .every_sec = stored->every_sec};
        if (!thin_out(op, stored, &snapshots))
            g_array_append_val(review->due, due);
    }
    return error;
}

static int end_schedule(struct op *op, const void *schedule)
{
    struct key key = key_of(schedule);
    op_delete(op, &key);
    return 0;
}

static char *name_snapshot(int64_t now_ns, uint64_t every_sec)
{
    static const struct {
        uint64_t seconds;
        char letter;
    } units[] = {{86400, 'd'}, {3600, 'h'}, {60, 'm'}, {1, 's'}};
    size_t unit = 0;
    while (every_sec % units[unit].seconds)
        unit++;
    g_autoptr(GDateTime) now = g_date_time_new_from_unix_utc(now_ns / (int64_t)SECONDS(1));
    g_autofree char *time = g_date_time_format(now, "%Y%m%d-%H%M%S");
    return g_strdup_printf("auto-%s-%" PRIu64 "%c", time, every_sec / units[unit].seconds,
                           units[unit].letter);
}

static int take_due(void *context, uint32_t partition)
{
    struct trees *trees = context;
    g_autoptr(GArray) due = g_array_new(FALSE, FALSE, sizeof(Pb__Schedule));
    struct review review = {due};
    int error = op_run(trees->engine, CATALOG_PARTITION, review_schedules, &review);
    if (error)
        return error;
    for (guint i = 0; i < due->len; i++) {
        const Pb__Schedule *schedule = &g_array_index(due, Pb__Schedule, i);
        g_autofree char *name = name_snapshot(env_wall(trees->env), schedule->every_sec);
        Pb__Snapshot snapshot = PB__SNAPSHOT__INIT;
        snapshot.tree = schedule->tree;
        snapshot.every_sec = schedule->every_sec;
        snapshot.name = field_of_span(span_of_text(name));
        error = snapshots_take(trees, &snapshot);
        if (error == -ENOENT || error == -EINVAL)
            op_run(trees->engine, CATALOG_PARTITION, end_schedule, schedule);
        else if (error == -EMLINK)
            log_warning(trees->env, "a scheduled snapshot is left out: the cluster has %d already",
                        SNAPSHOTS_MAX);
        else if (error) {
            task_schedule_in(trees->run_schedules, partition, RETRY_NS);
            return 0;
        }
    }
    return review.any ? TASK_AGAIN : 0;
}

void schedules_start(struct trees *trees)
{
    trees->run_schedules = task_create(
        trees->engine, &(struct task_spec){take_due, trees, REVIEW_NS, .catalog_term = true});
    op_serve(trees->engine, &method_set_schedule, handle_set_schedule);
}
