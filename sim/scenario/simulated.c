#include "sim/cluster/verbs.h"
#include "sim/scenario/play.h"

#define SETTLE_NS                                                                                  \
    SECONDS(3) /* for the first terms and leases, which are no part of the question                \
                */

static void apply(struct sim_node *node, enum deed deed)
{
    static void (*const on_node[])(struct sim_node *) = {
        [DEED_KILL] = sim_crash, [DEED_STOP] = sim_begin_stop,     [DEED_POWER_OFF] = sim_cut_power,
        [DEED_WIPE] = sim_wipe,  [DEED_START] = sim_start_if_down,
    };
    static void (*const on_machine[])(struct machine *) = {
        [DEED_FREEZE] = machine_freeze,
        [DEED_THAW] = machine_thaw,
        [DEED_CUT] = machine_isolate,
        [DEED_HEAL] = machine_reconnect,
    };
    if (deed < G_N_ELEMENTS(on_node))
        on_node[deed](node);
    else
        on_machine[deed](node->machine);
}

static bool is_target(const struct script_event *event, const struct sim_node *node)
{
    static const enum target_kind kinds[] = {
        [SIM_METASERVER] = TARGET_META,
        [SIM_WITNESS] = TARGET_WITNESS,
        [SIM_CHUNKSERVER] = TARGET_CHUNK,
    };
    if (event->kind != TARGET_RACK && event->kind != kinds[node->kind])
        return event->kind == TARGET_ALL;
    const char *name = event->kind == TARGET_RACK ? node->node.rack : node->node.name;
    uint64_t number = g_ascii_strtoull(strchr(name, '-') + 1, NULL, 10);
    return number >= event->first && number <= event->last;
}

static void play_events(const struct script *script, struct sim *sim, const GPtrArray *servers)
{
    uint64_t start_ns = world_now(sim->world);
    for (guint i = 0; i < script->events->len; i++) {
        const struct script_event *event = &g_array_index(script->events, struct script_event, i);
        sim_advance(sim, start_ns + event->at_ns - world_now(sim->world));
        for (guint j = 0; j < servers->len; j++)
            if (is_target(event, servers->pdata[j]))
                apply(servers->pdata[j], event->deed);
    }
    sim_advance(sim, start_ns + script->duration_ns - world_now(sim->world) + 1);
}

/* Replaces each figure by the total so far less that figure: twice gives what came between. */
static void count_messages(struct sim *sim, const GPtrArray *servers, struct tally *tally)
{
    uint64_t sent = 0;
    for (guint i = 0; i < servers->len; i++)
        sent += machine_traffic(((struct sim_node *)servers->pdata[i])->machine).sent;
    for (guint i = 0; i < sim->mounts->len; i++)
        sent += machine_traffic(((struct sim_node *)sim->mounts->pdata[i])->machine).sent;
    tally->messages = sent - tally->messages;

    g_array_set_size(tally->received, sim->shape.metaservers);
    for (guint i = 0; i < tally->received->len; i++) {
        uint64_t *received = &g_array_index(tally->received, uint64_t, i);
        *received = machine_traffic(sim_metaserver(sim, i)->machine).received - *received;
    }
}

static GPtrArray *equip_servers(const struct script *script, struct sim *sim)
{
    GPtrArray *servers = g_ptr_array_new();
    g_ptr_array_extend(servers, sim->metaservers, NULL, NULL);
    g_ptr_array_extend(servers, sim->chunkservers, NULL, NULL);
    for (guint i = 0; i < servers->len; i++) {
        struct machine *machine = ((struct sim_node *)servers->pdata[i])->machine;
        machine_set_message_cost(machine, script->message_cost_ns);
        machine_disk(machine)->sync_ns = script->sync_time_ns;
    }
    world_weather(sim->world)->delay_min_ns = script->network_delay_ns / 2;
    world_weather(sim->world)->delay_max_ns = script->network_delay_ns * 3 / 2;
    return servers;
}

static char *set_up(struct sim *sim, struct load *load, struct sim_job *job)
{
    sim_restart_servers(sim);
    if (!sim_await_whole(sim, SIM_PATIENCE_NS)) {
        g_autofree char *why = sim_why_not_whole(sim);
        return g_strdup_printf("with these settings the cluster never becomes whole: %s", why);
    }
    for (uint64_t i = 0; i < load->script->clients; i++)
        sim_mount(sim);
    sim_advance(sim, SETTLE_NS);
    sim_begin(job, sim->mounts->pdata[0], load_prepare, load);
    if (!sim_await(job, SECONDS(3600)) || job->result)
        return g_strdup_printf("the load's files cannot be made: %s",
                               job->done ? g_strerror(-job->result) : "the calls hang");
    return NULL;
}

struct tally *play_simulated(const struct script *script, char **why)
{
    struct sim *sim = sim_create(&(struct sim_config){
        .seed = script->seed,
        .metaservers = script->metaservers,
        .witnesses = script->witnesses,
        .chunkservers = script->chunkservers,
        .racks = script->racks,
        .partitions = script->config.partitions,
        .settings = &script->config,
    });
    g_autoptr(GPtrArray) servers = equip_servers(script, sim);
    g_autoptr(load_tally) tally = tally_create(script);
    g_autofree struct sim_job *jobs = g_new0(struct sim_job, script->clients);
    struct load load = {script, tally};

    *why = set_up(sim, &load, &jobs[0]);
    if (!*why) {
        count_messages(sim, servers, tally);
        for (uint64_t i = 0; i < script->clients; i++)
            sim_begin(&jobs[i], sim->mounts->pdata[i], load_run, &load);
        play_events(script, sim, servers);
        count_messages(sim, servers, tally);
    }
    sim_destroy(sim);
    g_free(load.directories);
    return *why ? NULL : g_steal_pointer(&tally);
}
