#include "base/log.h"
#include "sim/env/internal.h"

#define WALL_START_NS SECONDS(1800000000)
#define BUSY_TURN_NS MICROSECONDS(5) /* so that time passes for a fiber that only yields */
#define INTERRUPT_GRACE_NS SECONDS(10)
#define MILLION 1000000

/* ---- Clocks ---- */

static uint64_t clock_at(const struct clock *clock, uint64_t world_ns)
{
    int64_t passed_ns = (int64_t)(world_ns - clock->world_base_ns);
    int64_t gained_ns =
        passed_ns / MILLION * clock->drift_ppm + passed_ns % MILLION * clock->drift_ppm / MILLION;
    return clock->base_ns + (uint64_t)(passed_ns + gained_ns);
}

static uint64_t machine_now(const struct machine *machine)
{
    return clock_at(&machine->clock, machine->world->now_ns);
}

/* A true time at which its clock has reached `deadline_ns`. */
static uint64_t true_time_of(const struct machine *machine, uint64_t deadline_ns)
{
    uint64_t now_ns = machine_now(machine);
    if (deadline_ns <= now_ns)
        return machine->world->now_ns + BUSY_TURN_NS;
    double left_ns = (double)MIN(deadline_ns - now_ns, SECONDS(3600));
    double rate = (double)(MILLION + machine->clock.drift_ppm) / MILLION;
    return machine->world->now_ns + (uint64_t)(left_ns / rate) + 2;
}

void machine_set_drift(struct machine *machine, int32_t drift_ppm)
{
    g_assert(drift_ppm > -MILLION && drift_ppm < MILLION);
    machine->clock.base_ns = machine_now(machine);
    machine->clock.world_base_ns = machine->world->now_ns;
    machine->clock.drift_ppm = drift_ppm;
    machine_wake(machine);
}

void machine_shift_wall(struct machine *machine, int64_t shift_ns)
{
    machine->clock.wall_shift_ns += shift_ns;
}

/* ---- The env ---- */

static uint64_t process_now(struct env *env)
{
    return machine_now(process_of(env)->machine);
}

static int64_t process_wall(struct env *env)
{
    const struct machine *machine = process_of(env)->machine;
    return (int64_t)(WALL_START_NS + machine->world->now_ns) + machine->clock.wall_shift_ns;
}

static uint64_t process_random(struct env *env)
{
    return rng_next(&process_of(env)->rng);
}

static uint64_t process_boot_id(struct env *env)
{
    return process_of(env)->machine->boot_id;
}

static void process_log(struct env *env, enum log_level level, const char *line)
{
    struct machine *machine = process_of(env)->machine;
    if (machine->world->logger && !env_stopping(env))
        machine->world->logger(machine->world->logger_context, machine, level, line);
}

static const struct env_ops process_ops = {
    .now_ns = process_now,
    .wall_ns = process_wall,
    .random = process_random,
    .boot_id = process_boot_id,
    .log = process_log,
    .dial = network_dial,
    .send = network_send,
    .link_state = network_link_state,
    .open = disk_open,
    .close = disk_close,
    .read = disk_read,
    .write = disk_write,
    .write_now = disk_write_now,
    .sync = disk_sync,
    .size = disk_size,
    .truncate = disk_truncate,
    .punch = disk_punch,
    .rename = disk_rename,
    .remove = disk_remove,
    .make_folder = disk_make_folder,
    .sync_folder = disk_sync_folder,
    .list = disk_list,
    .space = disk_space,
    .store_open = disk_store_open,
    .store_get = disk_store_get,
    .store_scan = disk_store_scan,
    .store_write = disk_store_write,
    .store_bytes = disk_store_bytes,
    .store_check = disk_store_check,
    .store_excise = disk_store_excise,
    .store_compact = disk_store_compact,
    .store_reset = disk_store_reset,
};

/* ---- Turns ---- */

static void take_turn(void *context);

static void schedule_turn(struct machine *machine, uint64_t at_ns)
{
    if (machine->process && at_ns < machine->process->wake_ns) {
        machine->process->wake_ns = at_ns;
        world_schedule(machine->world, at_ns, take_turn, NULL, machine);
    }
}

static void take_turn(void *context)
{
    struct machine *machine = context;
    struct process *process = machine->process;
    if (!process || process->wake_ns != machine->world->now_ns)
        return; /* An earlier turn took this one's place. */
    process->wake_ns = NEVER;
    if (process->frozen || process->stuck)
        return;

    network_deliver(process);
    uint64_t deadline_ns = env_run(&process->env);
    if (deadline_ns != NEVER)
        schedule_turn(machine, true_time_of(machine, deadline_ns));
}

void machine_wake(struct machine *machine)
{
    schedule_turn(machine, machine->world->now_ns);
}

struct fiber *machine_spawn(struct machine *machine, fiber_function *function, void *argument)
{
    g_assert(machine->process);
    machine_wake(machine);
    return fiber_spawn(&machine->process->env, function, argument);
}

struct call {
    fiber_function *function;
    void *argument;
    bool returned;
};

static void run_call(void *argument)
{
    struct call *call = argument;
    call->function(call->argument);
    call->returned = true;
}

static bool call_returned(void *context)
{
    return ((struct call *)context)->returned;
}

bool machine_call(struct machine *machine, fiber_function *function, void *argument,
                  uint64_t timeout_ns)
{
    struct call call = {function, argument};
    struct fiber *fiber = machine_spawn(machine, run_call, &call);
    if (world_run_until(machine->world, call_returned, &call, timeout_ns))
        return true;
    fiber_interrupt(fiber);
    if (!world_run_until(machine->world, call_returned, &call, INTERRUPT_GRACE_NS))
        machine_kill(machine);
    return false;
}

/* ---- Life and death ---- */

static void power_on(struct machine *machine)
{
    machine->powered = true;
    machine->boot_id = rng_next(&machine->rng) | 1;
    machine->clock.world_base_ns = machine->world->now_ns;
    machine->clock.base_ns = rng_between(&machine->rng, SECONDS(5), SECONDS(5000));
}

struct machine *machine_create(struct world *world, const char *name, const char *address,
                               enum role role)
{
    struct machine *machine = g_new(struct machine, 1);
    *machine = (struct machine){
        .world = world,
        .index = world->machines->len,
        .name = g_strdup(name),
        .address = g_strdup(address),
        .role = role,
        .rng = rng_split(&world->rng),
        .paths = g_byte_array_new(),
    };
    disk_init(&machine->disk);
    power_on(machine);
    g_ptr_array_add(world->machines, machine);
    if (address)
        g_hash_table_replace(world->listeners, machine->address, machine);
    return machine;
}

void machine_destroy(struct machine *machine)
{
    disk_clear(&machine->disk);
    g_byte_array_unref(machine->paths);
    g_free(machine->name);
    g_free(machine->address);
    g_free(machine);
}

const char *machine_name(const struct machine *machine)
{
    return machine->name;
}

struct env *machine_start(struct machine *machine)
{
    g_assert(!machine->process);
    if (!machine->powered)
        power_on(machine);
    struct process *process = machine->process = g_new(struct process, 1);
    *process = (struct process){
        .machine = machine,
        .number = ++machine->starts,
        .rng = rng_split(&machine->rng),
        .wake_ns = NEVER,
    };
    env_init(&process->env, &process_ops);
    log_set_debug(&process->env, machine->world->debug);
    network_attach(process);
    machine_wake(machine);
    return &process->env;
}

struct env *machine_env(const struct machine *machine)
{
    return machine->process ? &machine->process->env : NULL;
}

void machine_on_exit(struct machine *machine, world_action *destroy, void *context)
{
    machine->process->destroy = destroy;
    machine->process->destroy_context = context;
}

void machine_kill(struct machine *machine)
{
    struct process *process = machine->process;
    if (!process)
        return;
    if (!env_stop(&process->env))
        g_error("%s has a fiber that does not end when its env stops", machine->name);
    if (process->destroy)
        process->destroy(process->destroy_context);
    network_detach(process);
    disk_detach(process);
    env_destroy(&process->env);
    g_clear_pointer(&machine->process, g_free);
}

void machine_cut_power(struct machine *machine)
{
    machine_kill(machine);
    machine->powered = false;
    tree_cut_power(machine->disk.tree,
                   machine->disk.model.loses_all_unsynced ? NULL : &machine->rng);
}

void machine_freeze(struct machine *machine)
{
    if (machine->process)
        machine->process->frozen = true;
}

void machine_thaw(struct machine *machine)
{
    if (machine->process)
        machine->process->frozen = false;
    machine_wake(machine);
}

bool machine_frozen(const struct machine *machine)
{
    return machine->process && machine->process->frozen;
}
