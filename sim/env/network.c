/* A dialled link leads to whichever process has the address. The link that this process sees in
 * turn is its own, and leads back to that one dialler only. */
#include "base/checksum.h"
#include "sim/env/internal.h"

#define INBOX_MAX 20000 /* messages that wait for a frozen process before more are lost */

/* The dialling end of a connection. */
struct origin {
    struct machine *machine;
    uint64_t process;
    link_id link;
};

struct link {
    struct origin origin; /* first, as the key of an accepted link; all zeros if dialled here */
    link_id id;
    char *address;
    struct machine *listener; /* once the address is known */
    uint64_t last_arrival_ns;
};

struct message {
    struct machine *from, *to;
    struct origin origin;
    bool to_origin;
    GBytes *head, *data;
};

static guint hash_origin(gconstpointer key)
{
    const struct origin *origin = key;
    return (guint)(origin->machine->index * 1000003 + origin->process * 1009 + origin->link);
}

static gboolean same_origin(gconstpointer left, gconstpointer right)
{
    const struct origin *a = left, *b = right;
    return a->machine == b->machine && a->process == b->process && a->link == b->link;
}

static void link_free(void *item)
{
    struct link *link = item;
    g_free(link->address);
    g_free(link);
}

static void message_free(void *item)
{
    struct message *message = item;
    g_bytes_unref(message->head);
    g_clear_pointer(&message->data, g_bytes_unref);
    g_free(message);
}

void network_attach(struct process *process)
{
    process->links = g_ptr_array_new_with_free_func(link_free);
    process->dialled = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    process->accepted = g_hash_table_new(hash_origin, same_origin);
}

void network_detach(struct process *process)
{
    g_queue_clear_full(&process->inbox, message_free);
    g_hash_table_destroy(process->dialled);
    g_hash_table_destroy(process->accepted);
    g_ptr_array_unref(process->links);
}

/* ---- Links ---- */

static struct link *link_add(struct process *process)
{
    struct link *link = g_new0(struct link, 1);
    g_ptr_array_add(process->links, link);
    link->id = process->links->len;
    return link;
}

static struct link *link_of(struct process *process, link_id id)
{
    g_assert(id >= 1 && id <= process->links->len);
    return process->links->pdata[id - 1];
}

link_id network_dial(struct env *env, const char *address, enum lane lane)
{
    struct process *process = process_of(env);
    g_autofree char *key = g_strconcat(lane == LANE_BULK ? "bulk " : "control ", address, NULL);
    struct link *link = g_hash_table_lookup(process->dialled, key);
    if (!link) {
        link = link_add(process);
        link->address = g_strdup(address);
        g_hash_table_insert(process->dialled, g_steal_pointer(&key), link);
    }
    return link->id;
}

static link_id accept_link(struct process *process, const struct origin *origin)
{
    struct link *link = g_hash_table_lookup(process->accepted, origin);
    if (!link) {
        link = link_add(process);
        link->origin = *origin;
        g_hash_table_add(process->accepted, link);
    }
    return link->id;
}

static struct machine *far_end(struct world *world, struct link *link)
{
    if (link->origin.machine)
        return link->origin.machine;
    if (!link->listener)
        link->listener = g_hash_table_lookup(world->listeners, link->address);
    return link->listener;
}

static enum path_state path_between(const struct machine *from, const struct machine *to)
{
    if (from != to && (from->isolated || to->isolated))
        return PATH_SILENT;
    return to->index < from->paths->len ? from->paths->data[to->index] : PATH_OPEN;
}

static enum link_state state_of(struct machine *here, struct link *link)
{
    struct machine *there = far_end(here->world, link);
    if (!there || !there->powered)
        return LINK_UNKNOWN;
    if (path_between(here, there) == PATH_REFUSING)
        return LINK_REFUSED;
    if (path_between(here, there) != PATH_OPEN || path_between(there, here) != PATH_OPEN)
        return LINK_UNKNOWN;
    if (!there->process || (link->origin.machine && link->origin.process != there->process->number))
        return LINK_REFUSED;
    return LINK_UP;
}

enum link_state network_link_state(struct env *env, link_id id, const char **why)
{
    struct process *process = process_of(env);
    enum link_state state = state_of(process->machine, link_of(process, id));
    if (why)
        *why = state == LINK_UP        ? "connected"
               : state == LINK_REFUSED ? "connection refused"
                                       : "no answer";
    return state;
}

/* ---- Messages ---- */

static void take_in(void *context)
{
    struct message *message = context;
    struct process *process = message->to->process;
    if (!process || process->inbox.length >= INBOX_MAX ||
        (message->to_origin && message->origin.process != process->number)) {
        message_free(message);
        return;
    }
    g_queue_push_tail(&process->inbox, message);
    machine_wake(message->to);
}

static void arrive(void *context)
{
    struct message *message = context;
    struct machine *to = message->to;
    if (!to->message_cost_ns) {
        take_in(message);
        return;
    }
    to->busy_until_ns = MAX(to->busy_until_ns, to->world->now_ns) + to->message_cost_ns;
    world_schedule(to->world, to->busy_until_ns, take_in, message_free, message);
}

void network_deliver(struct process *process)
{
    struct message *message;
    while ((message = g_queue_pop_head(&process->inbox))) {
        link_id link =
            message->to_origin ? message->origin.link : accept_link(process, &message->origin);
        process->machine->traffic.received++;
        env_deliver(&process->env, link, message->from->role, message->head, message->data);
        message_free(message);
    }
}

static void launch(struct link *link, const struct message *pattern)
{
    struct world *world = pattern->from->world;
    const struct weather *weather = &world->weather;
    uint64_t at_ns =
        world->now_ns + rng_between(&world->rng, weather->delay_min_ns, weather->delay_max_ns);
    if (rng_chance(&world->rng, weather->late))
        at_ns += rng_below(&world->rng, weather->late_max_ns >> rng_below(&world->rng, 8));
    else
        at_ns = link->last_arrival_ns = MAX(at_ns, link->last_arrival_ns);

    struct message *message = g_memdup2(pattern, sizeof *pattern);
    g_bytes_ref(message->head);
    if (message->data)
        g_bytes_ref(message->data);
    world_schedule(world, at_ns, arrive, message_free, message);
}

static void count_sent(struct machine *from, GBytes *head, GBytes *data)
{
    struct world *world = from->world;
    struct span bytes = span_of_bytes(head);
    from->traffic.sent++;
    from->traffic.sent_bytes += bytes.size + span_of_bytes(data).size;
    world->digest = checksum_seeded(bytes.data, bytes.size, world->digest + world->now_ns);
}

void network_send(struct env *env, link_id id, GBytes *head, GBytes *data)
{
    struct process *process = process_of(env);
    struct machine *from = process->machine;
    struct world *world = from->world;
    struct link *link = link_of(process, id);
    struct machine *to = far_end(world, link);
    if (env_stopping(env))
        return;
    count_sent(from, head, data);
    if (!to || path_between(from, to) != PATH_OPEN ||
        (world->filter && !world->filter(world->filter_context, from, to, head, data)) ||
        rng_chance(&world->rng, world->weather.loss))
        return;

    struct message message = {from, to, link->origin, true, head, data};
    if (!link->origin.machine) {
        message.origin = (struct origin){from, process->number, id};
        message.to_origin = false;
    }
    launch(link, &message);
    if (rng_chance(&world->rng, world->weather.repeats))
        launch(link, &message);
}

/* ---- Controls ---- */

struct weather *world_weather(struct world *world)
{
    return &world->weather;
}

void world_set_path(struct machine *from, struct machine *to, enum path_state state)
{
    const uint8_t open = PATH_OPEN;
    while (from->paths->len <= to->index)
        g_byte_array_append(from->paths, &open, 1);
    from->paths->data[to->index] = (uint8_t)state;
}

void machine_isolate(struct machine *machine)
{
    machine->isolated = true;
}

void machine_reconnect(struct machine *machine)
{
    machine->isolated = false;
}

void world_heal(struct world *world)
{
    for (guint i = 0; i < world->machines->len; i++) {
        struct machine *machine = world->machines->pdata[i];
        machine->isolated = false;
        g_byte_array_set_size(machine->paths, 0);
    }
}

void world_set_filter(struct world *world, world_filter *filter, void *context)
{
    world->filter = filter;
    world->filter_context = context;
}

void machine_set_message_cost(struct machine *machine, uint64_t cost_ns)
{
    machine->message_cost_ns = cost_ns;
}

struct traffic machine_traffic(const struct machine *machine)
{
    return machine->traffic;
}
