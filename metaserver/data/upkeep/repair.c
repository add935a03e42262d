/*
 * Brings each slice to its number of whole copies, those with the fewest first. A copy is
 * recorded before it is made, and none is dropped until enough others are seen to be on disk.
 */
#include "metaserver/data/upkeep/state.h"

#define TRACKED_MAX 65536 /* and as many again of those down to one copy, and of idle ones */
#define WORKERS_MAX 8
/* In a row, lest a copy that never stays whole be a busy loop. */
#define STEPS_MAX (2 * COPIES_MAX)
#define RETRY_FIRST_NS SECONDS(1)
#define RETRY_LAST_NS SECONDS(16)
#define DESPAIR_LAST_NS SECONDS(6 * 3600)

enum stage { STAGE_QUEUED, STAGE_WORKING, STAGE_PUT_OFF, STAGE_IDLE };

struct need {
    uint64_t slice;
    struct slice_health health;
    enum stage stage;
    bool stirred;  /* its record changed while it was worked on */
    bool is_stuck; /* it holds up a drain for good */
    unsigned steps;
    /* While no copy has some of its bytes, it is tried ever more rarely. */
    uint64_t despair_ns, despair_until_ns, despair_changes;
    uint64_t failed_target;
    GList link; /* in the queue of its stage */
};

struct repair {
    struct upkeep *upkeep;
    GTree *needs;                  /* by partition, then slice */
    GQueue queued[COPIES_MAX + 1]; /* by the number of whole copies */
    GQueue put_off;                /* until the next retry */
    GHashTable *overflowed;        /* partitions with needs that found no room */
    GQueue idle;           /* short, with nothing to be done about it: they are only counted */
    GHashTable *uncounted; /* partitions with more of those than there was room for */
    Pb__DataHealth counts;
    unsigned workers;

    struct task *retry;
    uint64_t retry_ns;
};

Pb__DataHealth repair_health(const struct repair *repair)
{
    Pb__DataHealth health = repair->counts;
    health.surveying = g_hash_table_size(repair->overflowed) > 0;
    return health;
}

bool repair_is_busy(const struct repair *repair)
{
    return repair->workers > 0;
}

/* ---- The queue ---- */

static void work(void *argument);

static void retry_later(struct repair *repair)
{
    task_schedule_in(repair->retry, TASK_SERVER, repair->retry_ns);
}

static GQueue *queue_of(struct repair *repair, const struct need *need)
{
    if (need->stage == STAGE_QUEUED)
        return &repair->queued[MIN(need->health.whole, COPIES_MAX)];
    if (need->stage == STAGE_IDLE)
        return &repair->idle;
    return need->stage == STAGE_PUT_OFF ? &repair->put_off : NULL;
}

static void unlist(struct repair *repair, struct need *need)
{
    GQueue *queue = queue_of(repair, need);
    if (queue)
        g_queue_unlink(queue, &need->link);
    need->stage = STAGE_WORKING;
}

static void enlist(struct repair *repair, struct need *need, enum stage stage)
{
    need->stage = stage;
    g_queue_push_tail_link(queue_of(repair, need), &need->link);
    if (stage == STAGE_PUT_OFF) {
        retry_later(repair);
    } else if (stage == STAGE_QUEUED && repair->workers < WORKERS_MAX &&
               !env_stopping(repair->upkeep->env)) {
        repair->workers++;
        fiber_spawn(repair->upkeep->env, work, repair);
    }
}

static void set_health(struct repair *repair, struct need *need, struct slice_health health)
{
    repair->counts.short_slices += health.is_short - need->health.is_short;
    repair->counts.lost_slices += health.is_lost - need->health.is_lost;
    repair->counts.draining_slices += health.is_draining - need->health.is_draining;
    repair->counts.away_slices += health.is_away - need->health.is_away;
    repair->counts.cramped_slices += health.is_cramped - need->health.is_cramped;
    bool is_stuck = health.is_draining && need->despair_ns > RETRY_FIRST_NS;
    repair->counts.stuck_slices += is_stuck - need->is_stuck;
    need->is_stuck = is_stuck;
    need->health = health;
}

/* Takes the inventory of these partitions, and empties the set. */
static void inventory_again(struct repair *repair, GHashTable *partitions)
{
    if (!g_hash_table_size(partitions))
        return;
    size_t count = router_map(repair->upkeep->engine->router)->pb->n_partitions;
    for (uint32_t partition = 0; partition < count; partition++)
        if (g_hash_table_remove(partitions, GUINT_TO_POINTER(partition)))
            task_schedule(repair->upkeep->inventory, partition);
}

/* The need is in no queue. */
static void forget(struct repair *repair, struct need *need)
{
    set_health(repair, need, (struct slice_health){0});
    g_tree_remove(repair->needs, &need->slice);
    if (repair->idle.length < TRACKED_MAX / 2)
        inventory_again(repair, repair->uncounted);
}

/* Likewise. */
static void place(struct repair *repair, struct need *need, bool ready)
{
    if (need->health.needs_work) {
        enlist(repair, need, ready && !need->health.is_open ? STAGE_QUEUED : STAGE_PUT_OFF);
    } else if (need->health.is_short && repair->idle.length < TRACKED_MAX) {
        enlist(repair, need, STAGE_IDLE);
    } else {
        if (need->health.is_short)
            g_hash_table_add(repair->uncounted, GUINT_TO_POINTER(id_partition(need->slice)));
        forget(repair, need);
    }
}

static guint active_needs(const struct repair *repair)
{
    return g_tree_nnodes(repair->needs) - repair->idle.length;
}

static struct need *need_new(struct repair *repair, uint64_t slice)
{
    struct need *need = g_new(struct need, 1);
    *need = (struct need){.slice = slice, .stage = STAGE_WORKING, .link.data = need};
    g_tree_insert(repair->needs, &need->slice, need);
    return need;
}

static void note(struct repair *repair, uint64_t slice, struct slice_health health)
{
    struct need *need = g_tree_lookup(repair->needs, &slice);
    if (need && need->stage == STAGE_WORKING) {
        need->stirred = true;
        set_health(repair, need, health);
        return;
    }
    if (!need && !health.needs_work && !health.is_short)
        return;
    if (health.needs_work && (!need || need->stage == STAGE_IDLE) &&
        active_needs(repair) >= (health.whole > 1 ? TRACKED_MAX : 2 * TRACKED_MAX)) {
        g_hash_table_add(repair->overflowed, GUINT_TO_POINTER(id_partition(slice)));
        retry_later(repair);
        return;
    }
    need = need ? need : need_new(repair, slice);
    unlist(repair, need);
    set_health(repair, need, health);
    place(repair, need, true);
}

void repair_consider(struct repair *repair, const Pb__Slice *slice)
{
    note(repair, slice->id, slice_health(repair->upkeep, slice));
}

struct notice {
    struct repair *repair;
    uint64_t slice;
    struct slice_health health;
};

static void take_notice(void *argument)
{
    const struct notice *notice = argument;
    note(notice->repair, notice->slice, notice->health);
}

void repair_consider_later(struct op *op, const Pb__Slice *slice)
{
    struct upkeep *upkeep = upkeep_of(op->engine);
    struct notice *notice = op_alloc(op, sizeof *notice);
    *notice = (struct notice){upkeep->repair, slice->id, slice_health(upkeep, slice)};
    op_on_submit(op, take_notice, notice);
}

void repair_close(struct repair *repair, uint32_t partition)
{
    g_autoptr(GArray) gone = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    uint64_t first = partition; /* the least id in it */
    for (GTreeNode *node = g_tree_lower_bound(repair->needs, &first); node;
         node = g_tree_node_next(node)) {
        uint64_t slice = *(uint64_t *)g_tree_node_key(node);
        if (id_partition(slice) != partition)
            break;
        g_array_append_val(gone, slice);
    }
    g_hash_table_remove(repair->uncounted, GUINT_TO_POINTER(partition));
    for (guint i = 0; i < gone->len; i++)
        note(repair, g_array_index(gone, uint64_t, i), (struct slice_health){0});
    g_hash_table_remove(repair->overflowed, GUINT_TO_POINTER(partition));
}

/* ---- Working ---- */

static int attend(struct repair *repair, struct need *need, struct copies_job *job)
{
    need->stirred = false;
    int error = copies_step(repair->upkeep, job);
    if (!need->stirred && job->examined)
        set_health(repair, need, job->health);
    need->failed_target = job->failed_target;
    return error;
}

static struct need *most_urgent(struct repair *repair)
{
    for (size_t whole = 0; whole <= COPIES_MAX; whole++)
        if (repair->queued[whole].length)
            return g_queue_peek_head(&repair->queued[whole]);
    return NULL;
}

/* One step at a time, so that every slice gets its second copy before any gets its third. */
static void work(void *argument)
{
    struct repair *repair = argument;
    struct need *need;
    while (fiber_yield(repair->upkeep->env) == 0 && (need = most_urgent(repair))) {
        unlist(repair, need);
        struct copies_job job = {.slice = need->slice, .failed_target = need->failed_target};
        int error = attend(repair, need, &job);
        if (!error)
            repair->retry_ns = RETRY_FIRST_NS;
        bool hopeless = error == -EIO || error == -ENODATA;
        need->despair_ns =
            hopeless ? CLAMP(2 * need->despair_ns, RETRY_FIRST_NS, DESPAIR_LAST_NS) : 0;
        need->despair_until_ns = env_after(repair->upkeep->env, need->despair_ns);
        need->despair_changes = repair->upkeep->changes;
        set_health(repair, need, need->health);
        place(repair, need, !error && ++need->steps % STEPS_MAX != 0);
    }
    repair->workers--;
}

int repair_move(struct repair *repair, uint64_t slice, uint64_t from, uint64_t to)
{
    if (g_tree_lookup(repair->needs, &slice))
        return -EBUSY;
    struct need *need = need_new(repair, slice);
    struct copies_job job = {.slice = slice, .move_from = from, .move_to = to};
    int error = attend(repair, need, &job) ?: attend(repair, need, &job);
    place(repair, need, true);
    return error;
}

static int retry_put_off(void *context, uint32_t unused)
{
    struct repair *repair = context;
    struct env *env = repair->upkeep->env;
    repair->retry_ns = MIN(2 * repair->retry_ns, RETRY_LAST_NS);
    for (guint left = repair->put_off.length; left > 0; left--) {
        struct need *need = g_queue_peek_head(&repair->put_off);
        bool due = need->despair_until_ns <= env_now(env) ||
                   need->despair_changes != repair->upkeep->changes;
        unlist(repair, need);
        enlist(repair, need, due ? STAGE_QUEUED : STAGE_PUT_OFF);
    }
    if (active_needs(repair) < TRACKED_MAX / 2 || repair->retry_ns == RETRY_LAST_NS)
        inventory_again(repair, repair->overflowed);
    else if (g_hash_table_size(repair->overflowed))
        retry_later(repair);
    return 0;
}

void repair_retry(struct repair *repair)
{
    repair->retry_ns = RETRY_FIRST_NS;
    if (task_is_busy(repair->retry))
        task_schedule_in(repair->retry, TASK_SERVER, 0);
}

struct repair *repair_create(struct upkeep *upkeep)
{
    struct repair *repair = g_new0(struct repair, 1);
    repair->upkeep = upkeep;
    pb__data_health__init(&repair->counts);
    repair->needs = g_tree_new_full(ids_by_partition, NULL, NULL, g_free);
    repair->overflowed = g_hash_table_new(NULL, NULL);
    repair->uncounted = g_hash_table_new(NULL, NULL);
    repair->retry_ns = RETRY_FIRST_NS;
    repair->retry = task_create(upkeep->engine, &(struct task_spec){retry_put_off, repair});
    return repair;
}

void repair_destroy(struct repair *repair)
{
    g_tree_unref(repair->needs);
    g_hash_table_unref(repair->overflowed);
    g_hash_table_unref(repair->uncounted);
    g_free(repair);
}
