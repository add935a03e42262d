/*
 * Compares what this cell's chunkservers say with the map, and proposes the difference. It keeps no
 * account of what it proposed: a change that is lost or comes late is put right by the next look.
 */
#include "metaserver/data/cells/state.h"
#include "metaserver/membership/membership.h"

#define TICK_NS MILLISECONDS(500)
#define OVERDUE_NS MILLISECONDS(1000) /* of silence, which with a refused link means down */
#define STALL_NS SECONDS(1)           /* of our own, which is nobody else's silence */
#define AWAY_DISKS_MAX 64
#define PROPOSE_TIMEOUT_NS SECONDS(2)

struct look {
    struct cell *cell;
    const struct map *map;
    uint64_t now_ns;
    GPtrArray *changed; /* of Pb__Chunkserver */
    GArray *replaced;   /* ids */
};

bool cell_server_matches(const struct cell_server *server, const Pb__Chunkserver *entry)
{
    const Pb__CellHeartbeat *said = server->heartbeat;
    return entry && entry->up && !entry->out && g_str_equal(entry->name, said->name) &&
           g_str_equal(entry->address, said->address) && g_str_equal(entry->host, said->host) &&
           g_str_equal(entry->rack, said->rack) && g_str_equal(entry->cell, said->cell) &&
           g_str_equal(entry->trouble, said->trouble) && entry->started_ns == said->started_ns &&
           entry->knows_ranges == said->knows_ranges &&
           span_equal(span_of(entry->disks, 8 * entry->n_disks),
                      span_of(said->disks, 8 * said->n_disks));
}

/* Adds those of `disks` that the server now lacks. */
static void add_away(Pb__Chunkserver *entry, const Pb__CellHeartbeat *said, const uint64_t *disks,
                     size_t count)
{
    for (size_t i = 0; i < count && entry->n_away_disks < AWAY_DISKS_MAX; i++)
        if (!ids_have(said->disks, said->n_disks, disks[i]))
            entry->away_disks[entry->n_away_disks++] = disks[i];
}

static void propose_up(struct look *look, const struct cell_server *server)
{
    const Pb__CellHeartbeat *said = server->heartbeat;
    Pb__Chunkserver entry = PB__CHUNKSERVER__INIT;
    entry.id = server->id;
    entry.name = said->name;
    entry.address = said->address;
    entry.host = said->host;
    entry.rack = said->rack;
    entry.cell = said->cell;
    entry.up = true;
    entry.disks = said->disks;
    entry.n_disks = said->n_disks;
    entry.trouble = said->trouble;
    entry.started_ns = said->started_ns;
    entry.knows_ranges = said->knows_ranges;

    uint64_t away[AWAY_DISKS_MAX];
    entry.away_disks = away;
    const Pb__Chunkserver *old = map_chunkserver(look->map, server->id);
    if (old) {
        add_away(&entry, said, old->disks, old->n_disks);
        entry.away_version = entry.n_away_disks ? look->map->pb->version + 1 : old->away_version;
        add_away(&entry, said, old->away_disks, old->n_away_disks);
    }
    g_ptr_array_add(look->changed, message_copy(&entry));
}

static void propose_down(struct look *look, const Pb__Chunkserver *entry, bool out)
{
    Pb__Chunkserver *changed = message_copy(entry);
    changed->up = false;
    changed->out = out;
    g_ptr_array_add(look->changed, changed);
}

static bool is_refused(struct engine *engine, const char *address)
{
    link_id link = rpc_dial(engine->rpc, address, LANE_CONTROL);
    return rpc_link_state(engine->rpc, link, NULL) == LINK_REFUSED;
}

/* Has a server with an empty data folder, and so a new id, come up under its name? */
static bool is_replaced(const struct map *map, const Pb__Chunkserver *entry)
{
    for (size_t i = 0; i < map->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *other = map->pb->chunkservers[i];
        if (other->up && other->id != entry->id && g_str_equal(other->name, entry->name))
            return true;
    }
    return false;
}

static void look_at_silent(struct look *look, const Pb__Chunkserver *entry, uint64_t silent_ns)
{
    struct engine *engine = look->cell->engine;
    const struct config *config = engine->config;
    if (entry->up) {
        if (silent_ns >= config->dead_after_ns || is_refused(engine, entry->address) ||
            is_replaced(look->map, entry))
            propose_down(look, entry, false);
    } else if (is_replaced(look->map, entry)) {
        g_array_append_val(look->replaced, entry->id);
    } else if (!entry->out && entry->mode != PB__CHUNKSERVER_MODE__MAINTENANCE &&
               silent_ns >= config->replace_after_ns) {
        propose_down(look, entry, true);
    }
}

static gboolean look_at(void *key, void *value, void *context)
{
    struct look *look = context;
    const struct cell_server *server = value;
    if (!cell_server_is_ours(look->cell, server))
        return FALSE;
    const Pb__Chunkserver *entry = map_chunkserver(look->map, server->id);
    uint64_t silent_ns = look->now_ns - server->heard_ns;
    if (silent_ns >= OVERDUE_NS && entry)
        look_at_silent(look, entry, silent_ns);
    else if (silent_ns < OVERDUE_NS && server->heartbeat && !cell_server_matches(server, entry))
        propose_up(look, server);
    return FALSE;
}

static int propose(struct cell *cell, const Pb__Command *command)
{
    struct engine *engine = cell->engine;
    return membership_propose(engine->membership, command,
                              env_after(engine->env, PROPOSE_TIMEOUT_NS));
}

static int propose_put(struct cell *cell, Pb__Chunkserver **entries, size_t count)
{
    Pb__PutChunkservers put = PB__PUT_CHUNKSERVERS__INIT;
    put.chunkservers = entries;
    put.n_chunkservers = count;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_PUT_CHUNKSERVERS;
    command.put_chunkservers = &put;
    return propose(cell, &command);
}

static int look_around(struct cell *cell)
{
    g_autoptr(GPtrArray) changed = g_ptr_array_new_with_free_func(message_free);
    g_autoptr(GArray) replaced = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct engine *engine = cell->engine;
    struct look look = {cell, router_map(engine->router), env_now(engine->env), changed, replaced};
    g_tree_foreach(cell->servers, look_at, &look);
    if (changed->len)
        return propose_put(cell, (Pb__Chunkserver **)changed->pdata, changed->len);

    Pb__ServerIds ids = PB__SERVER_IDS__INIT;
    ids.ids = (uint64_t *)(void *)replaced->data;
    ids.n_ids = replaced->len;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_FORGET_CHUNKSERVERS;
    command.forget_chunkservers = &ids;
    return replaced->len ? propose(cell, &command) : 0;
}

int cell_see_off(struct cell *cell, struct cell_server *server)
{
    server->heard_ns = env_now(cell->engine->env);
    g_clear_pointer(&server->heartbeat, message_free);
    const Pb__Chunkserver *entry = map_chunkserver(router_map(cell->engine->router), server->id);
    if (!entry || !entry->up)
        return 0;

    autofree_message(Pb__Chunkserver) down = message_copy(entry);
    down->up = false;
    return propose_put(cell, &down, 1);
}

static void restart_silences(struct cell *cell)
{
    const struct map *map = router_map(cell->engine->router);
    for (guint i = 0; i < cell->listed->len; i++) {
        struct cell_server *server = cell->listed->pdata[i];
        if (map->pb->chunkservers[i]->up) {
            server->heard_ns = env_now(cell->engine->env);
            g_clear_pointer(&server->heartbeat, message_free);
        }
    }
}

void cell_watch(void *argument)
{
    struct cell *cell = argument;
    struct env *env = cell->engine->env;
    for (;;) {
        uint64_t due_ns = env_after(env, TICK_NS);
        if (waitq_wait(env, &cell->watch, due_ns) == -ECANCELED)
            return;
        if (!membership_registered(cell->engine->membership) || env_now(env) > due_ns + STALL_NS)
            restart_silences(cell);
        else if (look_around(cell) == -ETIMEDOUT) /* it may be we who are cut off */
            restart_silences(cell);
    }
}
