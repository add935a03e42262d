#include "sim/workload/workload.h"

#include "client/file/node.h"
#include "client/session/session.h"
#include "client/trees/trees.h"
#include "sim/check/slices.h"
#include "sim/workload/activity.h"

#define WORKERS_MAX 12

static const struct activity *const activities[] = {
    &activity_names,    &activity_overwrites, &activity_appends,  &activity_counter,
    &activity_replace,  &activity_keepsakes,  &activity_fetches,  &activity_transfers,
    &activity_shares,   &activity_snapshots,  &activity_syncs,    &activity_moves,
    &activity_beacons,  &activity_knots,      &activity_copies,   &activity_guarded,
    &activity_absences, &activity_quotas,     &activity_expiries, &activity_reverts,
    &activity_sprouts,  &activity_unpacks,
};
enum { ACTIVITIES = G_N_ELEMENTS(activities) };

struct workload {
    struct run *run;
    void *states[ACTIVITIES];
    uint64_t weights[ACTIVITIES], total_weight; /* 0 for one that this run leaves out */
    struct worker workers[WORKERS_MAX], auditor;
    size_t worker_count;
    double
        zeal; /* the chance of joining a burst; where it is low, no other's fsync hides a fault */
    unsigned stills_left; /* in this round: see worker_stand_still() */
    bool after_power_cut;
};

const char *workload_activity_name(size_t index)
{
    return index < ACTIVITIES ? activities[index]->name : NULL;
}

const char *workload_activity_summary(size_t index)
{
    return activities[index]->summary;
}

/* ---- For activities ---- */

bool worker_killed(const struct worker *worker)
{
    return env_stopping(machine_env(worker->mount->machine));
}

bool worker_dying(const struct worker *worker)
{
    return worker->outlived_cut || worker_killed(worker);
}

bool worker_may_be_fenced(const struct worker *worker)
{
    return worker->outlived_cut || worker->absent_ns > worker->mount->config.client_timeout_ns / 2;
}

void worker_contend(struct worker *worker)
{
    struct workload *workload = worker->run->workload;
    for (size_t i = 0; i < workload->worker_count; i++)
        workload->workers[i].contended |= workload->workers[i].mount == worker->mount;
}

static void work(void *argument);

/* The other mounts take up what the worker was at, or nobody might want its lock. */
static void freeze(void *argument)
{
    struct worker *still = argument;
    struct workload *workload = still->run->workload;
    if (!still->fiber)
        return;
    machine_freeze(still->mount->machine);
    for (size_t i = 0; i < workload->worker_count; i++) {
        struct worker *other = &workload->workers[i];
        if (other->mount == still->mount || !other->mount->client)
            continue;
        other->next_activity = still->activity;
        if (!other->fiber)
            other->fiber = machine_spawn(other->mount->machine, work, other);
    }
}

static void thaw(void *machine)
{
    machine_thaw(machine);
}

void worker_stand_still(struct worker *worker)
{
    struct run *run = worker->run;
    if (!run->options->faults || !run->workload->stills_left)
        return;
    run->workload->stills_left--;
    uint64_t time_ns = worker->mount->config.client_timeout_ns + SECONDS(3);
    run_note(run, LINE_EVENT, worker->name, "its mount stands still");
    workload_note_absence(run->workload, worker->mount, time_ns);
    world_after(run->sim->world, 0, freeze, worker);
    world_after(run->sim->world, time_ns, thaw, worker->mount->machine);
    fiber_sleep(machine_env(worker->mount->machine), MILLISECONDS(1));
}

/* A file without a name may be freed while the only mount that has it open is away. */
static bool uses_nameless_files(const struct worker *worker)
{
    const struct activity *const those[] = {&activity_keepsakes, &activity_replace,
                                            &activity_shares, &activity_transfers,
                                            &activity_guarded};
    for (size_t i = 0; i < G_N_ELEMENTS(those); i++)
        if (worker->activity == those[i]->name)
            return true;
    return false;
}

static bool is_excused(const struct worker *worker, int error)
{
    if (error == -ENOSPC)
        return worker->run->space_ran_out;
    if (error == -EINTR)
        return worker->interrupted;
    if (error == -ESTALE)
        return worker_may_be_fenced(worker) && uses_nameless_files(worker);
    return error == -EIO && worker_may_be_fenced(worker) && worker->contended &&
           client_losses(worker_client(worker));
}

bool worker_did(struct worker *worker, int result, const char *format, ...)
{
    if (worker_dying(worker))
        return false;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    worker->run->calls++;
    run_note(worker->run, LINE_CALL, worker->name, "%s: %s", what, sim_result_name(result));
    if (result < 0 && !is_excused(worker, result))
        run_fail(worker->run, "a call failed: %s got %s from: %s", worker->name,
                 sim_result_name(result), what);
    return result >= 0;
}

char *worker_why_unsafe(const struct worker *worker, uint64_t ino, bool on_disk)
{
    struct run *run = worker->run;
    if (run->rolled_back || worker_dying(worker))
        return NULL;
    return slices_why_unsafe(run->sim, ino, run->losers, on_disk, worker->raises != run->raises);
}

void worker_pause(struct worker *worker, uint64_t longest_ns)
{
    fiber_sleep(machine_env(worker->mount->machine), rng_below(&worker->rng, longest_ns));
}

size_t worker_draw_size(struct worker *worker)
{
    uint64_t most = RNG_PICK(&worker->rng, 40, 40, 300, 300, 3000, 3000, 9000, 9000, 9000, 150000);
    return rng_between(&worker->rng, 1, most);
}

/* A file keeps the error with which a write was dropped, until it is emptied. */
static int write_afresh(struct client *client, const char *path)
{
    g_autoptr(GBytes) content = NULL;
    int error = path_read(client, path, &content);
    return error ? error : path_write(client, path, span_of_bytes(content), O_SYNC);
}

bool worker_ensure(struct worker *worker, const char *path, uint32_t type)
{
    struct client *client = worker_client(worker);
    struct client_file *file;
    struct stat found;
    int error = path_make(client, path, type | 0755);
    if (!worker_did(worker, error == -EEXIST ? 0 : error, "make %s", path))
        return false;
    if (S_ISDIR(type) && !(error = path_stat(client, path, &found)))
        error = client_fsyncdir(client, found.st_ino);
    else if (!S_ISDIR(type) && !(error = path_open(client, path, O_RDWR, &file)))
        error = opened_close(file, client_fsync(file));
    if (error == -ENOSPC && !S_ISDIR(type) && worker->run->space_ran_out_earlier)
        error = write_afresh(client, path);
    return worker_did(worker, error, "fsync %s", path);
}

void worker_ensure_folders(struct worker *worker, const char *top, int count)
{
    worker_ensure(worker, top, S_IFDIR);
    for (int i = 0; i < count; i++) {
        g_autofree char *folder = g_strdup_printf("%s/%d", top, i);
        worker_ensure(worker, folder, S_IFDIR);
    }
}

int let_expire(struct client *client, uint32_t user, const char *path)
{
    struct stat found;
    Pb__ControlRequest request = PB__CONTROL_REQUEST__INIT;
    request.verb = PB__CONTROL_REQUEST__VERB__EXPIRE;
    request.number = 1;
    autofree_message(Pb__ControlReply) reply = NULL;
    return path_stat(client, path, &found)
               ?: trees_control(client, &(struct client_credentials){user, user}, found.st_ino,
                                &request, &reply);
}

/* ---- Making it ---- */

/* Only if two partitions can have no server in common does a sync of one leave the other's tail. */
static bool has_work_before_cut(const struct run *run, const struct activity *activity)
{
    return activity->before_cut && run->sim->shape.metaservers >= 2 * run->sim->config.meta_copies;
}

static void draw_activities(struct workload *workload)
{
    struct run *run = workload->run;
    /* Some runs do only a few kinds of work, and so do much of each. */
    double share = (double)RNG_PICK(&run->rng, 25, 25, 60, 100) / 100;
    while (!workload->total_weight) {
        for (size_t i = 0; i < ACTIVITIES; i++) {
            uint64_t weight = activities[i] == &activity_names ? RNG_PICK(&run->rng, 0, 4, 8, 16)
                                                               : RNG_PICK(&run->rng, 0, 1, 1, 2);
            bool in = activities[i] == &activity_names || activities[i] == &activity_beacons
                          ? share > 0.5 || rng_chance(&run->rng, 0.5)
                          : rng_chance(&run->rng, share);
            if (has_work_before_cut(run, activities[i])) {
                in = true;
                weight = 1;
            }
            workload->weights[i] = in && run->options->activities >> i & 1 ? weight : 0;
            workload->total_weight += workload->weights[i];
        }
    }
    g_autoptr(GString) names = g_string_new(NULL);
    for (size_t i = 0; i < ACTIVITIES; i++) {
        if (workload->weights[i]) {
            workload->states[i] = activities[i]->free_item
                                      ? g_ptr_array_new_with_free_func(activities[i]->free_item)
                                      : activities[i]->create(run);
            g_string_append_printf(names, " %s", activities[i]->name);
        }
    }
    run_note(run, LINE_EVENT, "workload", "%zu workers on:%s", workload->worker_count, names->str);
}

static void add_mount(struct workload *workload)
{
    struct run *run = workload->run;
    struct sim_node *mount = sim_add(run->sim, SIM_MOUNT);
    if (run->sim->mounts->len % 2 == 0)
        sim_put_beside(mount, sim_chunkserver(run->sim, 0));
    uint64_t count = rng_between(&run->rng, 2, 3);
    for (uint64_t i = 0; i < count; i++) {
        struct worker *worker = &workload->workers[workload->worker_count++];
        *worker = (struct worker){
            .run = run,
            .mount = mount,
            .number = workload->worker_count,
            .rng = rng_split(&run->rng),
            .only_reads = i == count - 1,
        };
        g_snprintf(worker->name, sizeof worker->name, "%s.%c", mount->node.name, (int)('a' + i));
    }
}

struct workload *workload_create(struct run *run)
{
    struct workload *workload = g_new0(struct workload, 1);
    workload->run = run;
    workload->auditor = (struct worker){run, run->auditor, "auditor", .rng = rng_split(&run->rng)};
    for (uint64_t mounts = rng_between(&run->rng, 2, 4); mounts > 0; mounts--)
        add_mount(workload);
    workload->zeal = (double)RNG_PICK(&run->rng, 25, 80, 80) / 100;
    draw_activities(workload);
    return workload;
}

void workload_destroy(struct workload *workload)
{
    for (size_t i = 0; i < ACTIVITIES; i++) {
        if (workload->states[i] && activities[i]->free_item)
            g_ptr_array_unref(workload->states[i]);
        else if (workload->states[i])
            activities[i]->destroy(workload->states[i]);
    }
    g_free(workload);
}

/* ---- Bursts ---- */

static size_t draw_activity(struct workload *workload, struct worker *worker)
{
    const char *wanted = g_steal_pointer(&worker->next_activity);
    for (size_t i = 0; wanted && i < ACTIVITIES; i++)
        if (activities[i]->name == wanted)
            return i;
    size_t index = 0;
    for (uint64_t left = rng_below(&worker->rng, workload->total_weight);
         left >= workload->weights[index]; index++)
        left -= workload->weights[index];
    return index;
}

static void work(void *argument)
{
    struct worker *worker = argument;
    struct workload *workload = worker->run->workload;
    for (uint64_t steps = rng_between(&worker->rng, 1, 6); steps > 0; steps--) {
        worker_pause(worker, MICROSECONDS(RNG_PICK(&worker->rng, 10, 1000, 1000, 20000)));
        if (worker_dying(worker) || worker->interrupted || worker->run->failure)
            break;
        size_t index = draw_activity(workload, worker);
        worker->activity = activities[index]->name;
        worker->raises = worker->run->raises;
        worker->interruptible = true;
        activities[index]->step(workload->states[index], worker);
        worker->interruptible = false;
    }
    worker->fiber = NULL;
    worker->interrupted = worker->outlived_cut = false;
}

static void remount(struct workload *workload, struct sim_node *mount)
{
    sim_restart(mount);
    for (size_t i = 0; i < workload->worker_count; i++) {
        if (workload->workers[i].mount == mount) {
            workload->workers[i].kept_open = NULL;
            workload->workers[i].absent_ns = 0;
            workload->workers[i].contended = false;
        }
    }
}

void workload_burst(struct workload *workload)
{
    for (size_t i = 0; i < workload->worker_count; i++) {
        struct worker *worker = &workload->workers[i];
        if (!worker->mount->client) {
            uint64_t absent_ns = worker->absent_ns; /* what kept it away may go on */
            remount(workload, worker->mount);
            workload_note_absence(workload, worker->mount, absent_ns);
        }
        if (!worker->fiber && rng_chance(&worker->rng, workload->zeal))
            worker->fiber = machine_spawn(worker->mount->machine, work, worker);
    }
}

const char *workload_interrupt(struct workload *workload)
{
    size_t first = rng_below(&workload->run->rng, workload->worker_count);
    for (size_t i = 0; i < workload->worker_count; i++) {
        struct worker *worker = &workload->workers[(first + i) % workload->worker_count];
        if (worker->interruptible && !worker->interrupted) {
            worker->interrupted = true;
            fiber_interrupt(worker->fiber);
            machine_wake(worker->mount->machine);
            return worker->name;
        }
    }
    return NULL;
}

void workload_note_cut(struct workload *workload)
{
    for (size_t i = 0; i < workload->worker_count; i++)
        workload->workers[i].outlived_cut = workload->workers[i].fiber != NULL;
}

void workload_note_absence(struct workload *workload, struct sim_node *mount, uint64_t time_ns)
{
    for (size_t i = 0; i < workload->worker_count; i++)
        if (workload->workers[i].mount == mount)
            workload->workers[i].absent_ns += time_ns;
}

/* ---- Around a round ---- */

static struct worker *first_busy(struct workload *workload)
{
    for (size_t i = 0; i < workload->worker_count; i++)
        if (workload->workers[i].fiber)
            return &workload->workers[i];
    return NULL;
}

static bool is_idle(void *context)
{
    struct workload *workload = context;
    return workload->run->failure || !first_busy(workload);
}

void workload_await_idle(struct workload *workload)
{
    struct run *run = workload->run;
    if (world_run_until(run->sim->world, is_idle, workload, SIM_PATIENCE_NS))
        return;
    g_autofree char *why = sim_why_not_whole(run->sim);
    struct worker *worker = first_busy(workload);
    run_fail(run, "a call hangs long after the faults stopped: %s is stuck in \"%s\" (%s)",
             worker->name, worker->activity, why ? why : "the cluster is whole");
}

static void work_before_cut(void *argument)
{
    struct worker *worker = argument;
    struct workload *workload = worker->run->workload;
    for (size_t i = 0; i < ACTIVITIES; i++) {
        if (workload->states[i] && activities[i]->before_cut) {
            worker->activity = activities[i]->name;
            activities[i]->before_cut(workload->states[i], worker);
        }
    }
    worker->fiber = NULL;
    worker->outlived_cut = false;
}

bool workload_work_alone(struct workload *workload)
{
    struct world *world = workload->run->sim->world;
    struct worker *worker = &workload->workers[0];
    bool any = false;
    for (size_t i = 0; i < ACTIVITIES; i++)
        any |= workload->states[i] && has_work_before_cut(workload->run, activities[i]);
    if (!any || !world_run_until(world, is_idle, workload, SECONDS(2)) || worker->fiber ||
        !worker->mount->client || workload->run->rolled_back)
        return false;
    worker->fiber = machine_spawn(worker->mount->machine, work_before_cut, worker);
    world_run_until(world, is_idle, workload, SECONDS(2));
    return true;
}

static void prepare_all(void *argument)
{
    struct workload *workload = argument;
    for (size_t i = 0; i < ACTIVITIES && !workload->run->failure; i++) {
        workload->auditor.activity = activities[i]->name;
        if (workload->states[i])
            activities[i]->prepare(workload->states[i], &workload->auditor);
    }
}

static void verify_all(void *argument)
{
    struct workload *workload = argument;
    for (size_t i = 0; i < ACTIVITIES && !workload->run->failure; i++) {
        workload->auditor.activity = activities[i]->name;
        if (workload->states[i])
            activities[i]->verify(workload->states[i], &workload->auditor,
                                  workload->after_power_cut);
    }
}

static void give_up(struct workload *workload)
{
    run_fail(workload->run, "a call hangs in a whole cluster: the auditor is stuck in \"%s\"",
             workload->auditor.activity);
}

static void audit(struct workload *workload, fiber_function *function)
{
    workload->auditor.interrupted = true; /* the only signal that it gets ends the run */
    if (!workload->run->failure &&
        !machine_call(workload->auditor.mount->machine, function, workload, SIM_PATIENCE_NS))
        give_up(workload);
}

/* A mount whose changes of a file a power cut took fails every later fsync of it. Returns how many
 * such files it has. */
static int count_lost_files(struct client *client, void *unused)
{
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (const GList *link = client->files->recent.head; link; link = link->next) {
        const struct node *node = link->data;
        if (node->unsynced || node->lost)
            g_array_append_val(inos, node->ino);
    }
    int count = 0;
    for (guint i = 0; i < inos->len; i++) {
        struct client_file *file;
        if (client_open(client, g_array_index(inos, uint64_t, i), O_RDWR, &file, NULL) == 0)
            count += opened_close(file, client_fsync(file)) == -EIO;
    }
    return count;
}

void workload_prepare(struct workload *workload)
{
    for (size_t i = 0; i < workload->worker_count; i++) {
        struct worker *worker = &workload->workers[i];
        if (!worker->mount->client || client_losses(worker->mount->client) ||
            (workload->after_power_cut && worker->only_reads /* one on each mount */ &&
             sim_call(worker->mount, count_lost_files, NULL)))
            remount(workload, worker->mount);
        worker->absent_ns = 0;
    }
    workload->stills_left = 1;
    audit(workload, prepare_all);
}

void workload_verify(struct workload *workload, bool after_power_cut)
{
    workload->after_power_cut = after_power_cut;
    audit(workload, verify_all);
    /* An open handle reports a lost write later, when the next round would not excuse it. */
    for (size_t i = 0; i < workload->worker_count && workload->run->space_ran_out; i++)
        if (workload->workers[i].kept_open)
            sim_stop(workload->workers[i].mount);
}
