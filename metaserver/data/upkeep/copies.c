/* What one slice's copies lack, and the next step towards putting that right. */
#include "metaserver/data/upkeep/state.h"
#include "slice/probe.h"

#define PLACEMENT_TRIES 4
#define OPEN_SECONDS 5 /* for which a writer may keep a slice that began with too few copies */

struct servers {
    uint64_t ids[HOLDERS_MAX + PLACEMENT_TRIES + 1];
    size_t count;
};

static void servers_add(struct servers *servers, uint64_t id)
{
    g_assert(servers->count < G_N_ELEMENTS(servers->ids));
    servers->ids[servers->count++] = id;
}

static const Pb__Chunkserver *find_server(const struct upkeep *upkeep, uint64_t id)
{
    return map_chunkserver(router_map(upkeep->engine->router), id);
}

/* One that is only down keeps its copies, so that a short restart moves no data. */
static bool stays(const Pb__Chunkserver *server)
{
    return server && !server->out && server->mode != PB__CHUNKSERVER_MODE__DRAINING;
}

static uint32_t wanted_copies(const struct upkeep *upkeep, const Pb__Slice *slice)
{
    return layout_wanted(slice) ?: upkeep->engine->config->copies;
}

/* Are they all in one rack, though they need not be? */
static bool is_huddled(const struct upkeep *upkeep, const uint64_t *servers, size_t count,
                       uint32_t wanted)
{
    return upkeep->several_racks && wanted > 1 &&
           count_racks(router_map(upkeep->engine->router), servers, count) < 2;
}

struct slice_health slice_health(const struct upkeep *upkeep, const Pb__Slice *slice)
{
    struct holders holders = layout_holders(slice);
    struct slice_health health = {.is_open = slice->writer && holders.whole == holders.count};
    for (size_t i = 0; (slice->writer || slice_is_used(slice)) && i < holders.count; i++) {
        const Pb__Chunkserver *server = find_server(upkeep, holders.ids[i]);
        health.is_draining |= server && server->mode == PB__CHUNKSERVER_MODE__DRAINING;
    }
    if (slice->parked) { /* It has the metadata's copies, and its move makes all the others. */
        health.whole = router_map(upkeep->engine->router)->pb->meta_copies;
        health.is_short = health.whole < wanted_copies(upkeep, slice);
        return health;
    }
    health.needs_work = health.is_draining;
    if (!slice_is_used(slice))
        return health;

    uint32_t wanted = wanted_copies(upkeep, slice), staying = 0, up = 0;
    for (size_t i = 0; i < holders.whole; i++) {
        const Pb__Chunkserver *server = find_server(upkeep, holders.ids[i]);
        health.whole += server && !server->out;
        up += server && server->up;
        staying += stays(server);
    }
    bool lacks = !health.whole || health.whole < MIN(wanted, upkeep->present_servers);
    health.is_open &= health.whole == holders.whole;
    health.is_lost = !health.whole;
    health.is_short = up < wanted;
    health.is_away = health.is_short && health.whole >= wanted;
    health.is_cramped = health.whole < wanted && !lacks;
    bool has_extra = staying >= wanted && holders.count > wanted;
    health.needs_work |= is_huddled(upkeep, holders.ids, holders.whole, wanted);
    health.needs_work |= lacks || has_extra || staying < MIN(wanted, upkeep->staying_servers);
    return health;
}

/* The share of its space that it uses, or -1 if that is not known. */
static double server_fullness(const struct upkeep *upkeep, uint64_t server)
{
    uint64_t used, free_bytes;
    if (!cell_usage(cell_of(upkeep->engine), server, &used, &free_bytes) || !(used + free_bytes))
        return -1;
    return (double)used / ((double)used + (double)free_bytes);
}

size_t count_racks(const struct map *map, const uint64_t *servers, size_t count)
{
    size_t racks = 0;
    for (size_t i = 0; i < count; i++) {
        const Pb__Chunkserver *server = map_chunkserver(map, servers[i]);
        bool is_new = server != NULL;
        for (size_t j = 0; j < i && is_new; j++) {
            const Pb__Chunkserver *other = map_chunkserver(map, servers[j]);
            is_new = !other || strcmp(other->rack, server->rack) != 0;
        }
        racks += is_new;
    }
    return racks;
}

enum action { ACTION_NONE, ACTION_COPY, ACTION_TRIM };

struct step {
    struct upkeep *upkeep;
    struct copies_job *job;

    enum action action;
    uint64_t length;
    uint32_t wanted;
    struct servers staying; /* with whole copies */
    struct holders holders; /* when it was planned */
    uint64_t target;
    Pb__ChunkOrder order;
    uint64_t map_version;
    struct probe *probe;
};

/* ---- Planning ---- */

static int place_anew(struct op *op, struct step *step, const Pb__Slice *slice,
                      const struct servers *held)
{
    struct servers avoid = {.count = step->holders.count};
    memcpy(avoid.ids, step->holders.ids, sizeof step->holders.ids);
    if (avoid.count == HOLDERS_MAX)
        return 0;
    if (step->job->failed_target)
        servers_add(&avoid, step->job->failed_target);
    for (int tries = 0; tries < PLACEMENT_TRIES; tries++) {
        struct placement placement = {
            .copies = held->count + 1,
            .spread = true,
            .avoid = avoid.ids,
            .avoid_count = avoid.count,
            .held = held->ids,
            .held_count = held->count,
        };
        uint64_t chosen[COPIES_MAX];
        if (cell_place(cell_of(op->engine), &placement, chosen) < 1)
            break;
        bool deleting;
        int error = garbage_has(op, chosen[0], slice->id, &deleting);
        if (error || !deleting) {
            step->target = chosen[0];
            return error;
        }
        servers_add(&avoid, chosen[0]);
    }
    return 0;
}

/* Prefers a server that has a part of the slice, and waits for one that is only down. */
static int choose_target(struct op *op, struct step *step, const Pb__Slice *slice)
{
    struct servers held = step->staying;
    uint64_t last_resort = 0;
    for (size_t i = step->holders.whole; i < step->holders.count; i++) {
        uint64_t id = step->holders.ids[i];
        const Pb__Chunkserver *server = find_server(step->upkeep, id);
        if (takes_copies(server) && id != step->job->failed_target) {
            step->target = id;
            return 0;
        }
        if (takes_copies(server))
            last_resort = id;
        else if (stays(server) && (!server->up || server->mode != PB__CHUNKSERVER_MODE__READ_ONLY))
            servers_add(&held, id);
    }
    int error = held.count < step->wanted ? place_anew(op, step, slice, &held) : 0;
    if (!step->target)
        step->target = last_resort;
    return error;
}

/* For a slice that has enough copies, but all in one rack. Trimming then drops one of those. */
static int choose_other_rack(struct op *op, struct step *step, const Pb__Slice *slice)
{
    struct servers held = step->staying;
    held.count = 1;
    for (size_t i = step->holders.whole; i < step->holders.count && !step->target; i++)
        if (takes_copies(find_server(step->upkeep, step->holders.ids[i])) &&
            step->holders.ids[i] != step->job->failed_target)
            step->target = step->holders.ids[i];
    int error = step->target ? 0 : place_anew(op, step, slice, &held);
    servers_add(&held, step->target);
    if (is_huddled(step->upkeep, held.ids, held.count, step->wanted))
        step->target = 0;
    return error;
}

static int plan_copy(struct op *op, struct step *step, Pb__Slice *slice)
{
    bool any_up = false;
    for (size_t i = 0; i < step->holders.count; i++) {
        const Pb__Chunkserver *server = find_server(step->upkeep, step->holders.ids[i]);
        any_up |= server && server->up;
    }
    bool deleting = false;
    int error = 0;
    if (any_up && step->job->move_to && step->holders.count < HOLDERS_MAX) {
        step->target = step->job->move_to;
        error = garbage_has(op, step->target, slice->id, &deleting);
    } else if (any_up && step->staying.count >= step->wanted) {
        error = choose_other_rack(op, step, slice);
    } else if (any_up) {
        error = choose_target(op, step, slice);
    }
    if (error || deleting || !step->target)
        return error ? error : -EAGAIN;

    step->action = ACTION_COPY;
    step->order = order_now(op);
    if (slice->writer || slice_holding(slice, step->target) == HOLDS_NOTHING) {
        slice_seal(op, slice); /* A writer sends what it has not committed to another slice. */
        slice_set_holding(op, slice, step->target, HOLDS_PART);
        slice_save(op, slice);
    }
    return 0;
}

static int plan(struct op *op, const void *argument)
{
    struct step *step = (void *)argument;
    struct copies_job *job = step->job;
    *step = (struct step){step->upkeep, job, .probe = step->probe};
    Pb__Slice *slice;
    int error = slice_load(op, job->slice, &slice);
    job->examined = !error || error == -ENOENT;
    job->health = error ? (struct slice_health){0} : slice_health(step->upkeep, slice);
    if (error)
        return error == -ENOENT ? 0 : error;
    if (!job->health.needs_work && !job->move_from)
        return 0;
    bool is_young = llabs(op->time_ns / (int64_t)SECONDS(1) - slice->allocated_sec) < OPEN_SECONDS;
    if (slice->writer && (!slice_is_used(slice) || (job->health.is_open && is_young)))
        return -EAGAIN;

    step->map_version = router_map(op->engine->router)->pb->version;
    step->length = slice->length;
    step->wanted = wanted_copies(step->upkeep, slice);
    step->holders = layout_holders(slice);
    for (size_t i = 0; i < step->holders.whole; i++) {
        uint64_t id = step->holders.ids[i];
        if (stays(find_server(step->upkeep, id)) && id != job->move_from)
            servers_add(&step->staying, id);
    }
    if (step->staying.count < step->wanted)
        return plan_copy(op, step, slice);
    if (slice->writer)
        return -EAGAIN;
    if (!job->move_from &&
        is_huddled(step->upkeep, step->staying.ids, step->staying.count, step->wanted)) {
        error = plan_copy(op, step, slice);
        if (error != -EAGAIN || step->holders.count == step->wanted)
            return error;
    }
    step->action = ACTION_TRIM;
    return 0;
}

/* ---- Copying ---- */

static int promote(struct op *op, const void *argument)
{
    const struct step *step = argument;
    Pb__Slice *slice;
    int error = slice_load(op, step->job->slice, &slice);
    if (error)
        return error == -ENOENT ? 0 : error;
    /* Since another epoch began, a primary may have dropped and listed the copy again. */
    if (slice_holding(slice, step->target) != HOLDS_PART ||
        order_now(op).epoch != step->order.epoch ||
        changed_since(step->upkeep, step->target, step->map_version))
        return -EAGAIN;
    slice_set_holding(op, slice, step->target, HOLDS_WHOLE);
    slice_save(op, slice);
    return 0;
}

static int copy(struct step *step)
{
    struct room *room = room_of(step->upkeep->engine);
    struct pledge pledge = {0};
    int error = room_pledge(room, (struct new_copies){&step->target, 1, step->length}, &pledge);
    if (error)
        return error;

    struct servers sources = {0};
    for (int pass = 0; pass < 2; pass++) /* Those that are up come first. */
        for (size_t i = 0; i < step->holders.count && sources.count < COPIES_MAX; i++) {
            const Pb__Chunkserver *server = find_server(step->upkeep, step->holders.ids[i]);
            if (server && server->id != step->target && !server->out && server->up == !pass)
                servers_add(&sources, server->id);
        }
    Pb__ChunkCopyRequest body = PB__CHUNK_COPY_REQUEST__INIT;
    body.server = step->target;
    body.slice = step->job->slice;
    body.length = step->length;
    body.sources = sources.ids;
    body.n_sources = sources.count;
    body.order = &step->order;
    struct rpc_request request = {.method = &method_chunk_copy, .body = &body};
    error = slice_call(step->upkeep->content->slices, step->target, &request, NEVER, NULL);
    room_redeem(room, &pledge);

    bool sources_failed = error == -ENODATA || error == -EIO;
    step->job->failed_target = error && !sources_failed ? step->target : 0;
    if (error)
        return error;
    return op_run(step->upkeep->engine, id_partition(step->job->slice), promote, step);
}

/* ---- Trimming ---- */

static bool is_confirmed(const struct step *step, uint64_t server)
{
    struct copy_state state = probe_answer(step->probe, server, step->job->slice);
    return state.answered && !state.damaged && state.durable >= step->length;
}

/* Leaves out the fullest server whose going keeps the most racks. */
static void drop_one(const struct upkeep *upkeep, struct servers *keepers)
{
    struct servers best = {0};
    double best_score = -2;
    for (size_t i = 0; i < keepers->count; i++) {
        struct servers rest = *keepers;
        rest.ids[i] = rest.ids[--rest.count];
        size_t racks = count_racks(router_map(upkeep->engine->router), rest.ids, rest.count);
        double score = 4.0 * (double)racks + server_fullness(upkeep, keepers->ids[i]);
        if (score > best_score) {
            best = rest;
            best_score = score;
        }
    }
    *keepers = best;
}

static int keep_confirmed(struct op *op, const void *argument)
{
    const struct step *step = argument;
    Pb__Slice *slice;
    int error = slice_load(op, step->job->slice, &slice);
    if (error)
        return error == -ENOENT ? 0 : error;

    struct servers keepers = {0};
    bool doubted = false;
    for (size_t i = 0; i < step->staying.count; i++) {
        uint64_t id = step->staying.ids[i];
        if (slice_holding(slice, id) != HOLDS_WHOLE || !stays(find_server(step->upkeep, id)))
            continue;
        if (changed_since(step->upkeep, id, step->map_version))
            return -EAGAIN;
        if (is_confirmed(step, id)) {
            servers_add(&keepers, id);
        } else if (probe_answer(step->probe, id, slice->id).answered) {
            slice_set_holding(op, slice, id, HOLDS_PART);
            doubted = true;
        }
    }
    uint32_t wanted = wanted_copies(step->upkeep, slice);
    if (keepers.count < wanted && !doubted)
        return -EAGAIN;

    while (keepers.count > wanted)
        drop_one(step->upkeep, &keepers);
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; keepers.count == wanted && i < holders.count; i++)
        if (!ids_have(keepers.ids, keepers.count, holders.ids[i])) {
            slice_set_holding(op, slice, holders.ids[i], HOLDS_NOTHING);
            garbage_add(op, holders.ids[i], slice->id);
        }
    slice_save(op, slice);
    return 0;
}

static int trim(struct step *step)
{
    struct upkeep *upkeep = step->upkeep;
    for (size_t i = 0; i < step->staying.count; i++)
        probe_ask(step->probe, step->staying.ids[i], step->job->slice);
    probe_inspect(step->probe);
    probe_run(step->probe, upkeep->env, upkeep->content->slices, router_map(upkeep->engine->router),
              true);
    return op_run(upkeep->engine, id_partition(step->job->slice), keep_confirmed, step);
}

int copies_step(struct upkeep *upkeep, struct copies_job *job)
{
    g_autoptr(slice_probe) probe = probe_create();
    struct step step = {upkeep, job, .probe = probe};
    job->examined = false;
    int error = op_run(upkeep->engine, id_partition(job->slice), plan, &step);
    if (error == -ERR_NOT_PRIMARY) {
        job->examined = true;
        job->health = (struct slice_health){0};
    }
    if (error == -EAGAIN)
        job->failed_target = 0;
    if (error || step.action == ACTION_NONE)
        return error;
    return step.action == ACTION_COPY ? copy(&step) : trim(&step);
}
