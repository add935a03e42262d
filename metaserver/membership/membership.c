#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "format/ids.h"
#include "metaserver/membership/member_file.h"
#include "metaserver/membership/next_map.h"
#include "metaserver/membership/state.h"

#define HEARTBEAT_NS MILLISECONDS(250)
#define SAVE_TIMEOUT_NS SECONDS(10)

/* ---- This server ---- */

uint64_t membership_id(const struct membership *membership)
{
    return membership->record->id;
}

static char *text_or_empty(char *text)
{
    return text ? text : "";
}

Pb__Metaserver member_self(const struct membership *membership)
{
    const struct node_config *node = membership->runtime->node;
    Pb__Metaserver self = PB__METASERVER__INIT;
    self.id = membership_id(membership);
    self.name = node->name;
    self.address = node->address;
    self.host = text_or_empty(node->host);
    self.rack = text_or_empty(node->rack);
    self.witness = node->witness;
    self.protocol = METASERVER_PROTOCOL;
    self.run = membership->record->run;
    self.incarnation = record_incarnation(membership->record);
    self.boot = membership->boot;
    self.trouble =
        text_or_empty(membership->trouble ? membership->trouble : membership->save_trouble);
    return self;
}

const Pb__Metaserver *member_entry(const struct membership *membership)
{
    return membership->map ? map_metaserver(membership->map, membership_id(membership)) : NULL;
}

const struct map *membership_saved_map(const struct membership *membership)
{
    return membership->map;
}

bool membership_registered(const struct membership *membership)
{
    const struct map *map = router_map(membership->runtime->router);
    const Pb__Metaserver *entry = map ? map_metaserver(map, membership_id(membership)) : NULL;
    return entry && entry->incarnation == record_incarnation(membership->record) &&
           !entry->replaced;
}

void member_explain(struct membership *membership, char *why)
{
    if (membership->standing == PB__STANDING__STANDING_RETIRED) {
        g_free(why);
        return;
    }
    /* Servers start a moment apart, and that is not worth a line. */
    bool early = env_now(membership->env) - membership->started_ns < SECONDS(1);
    if (why && !early && g_strcmp0(why, membership->why) != 0)
        log_warning(membership->env, "not taking part yet: %s", why);
    g_free(membership->why);
    membership->why = early ? NULL : g_steal_pointer(&why);
    g_free(why);
}

void member_retire(struct membership *membership, char *why)
{
    if (membership->standing == PB__STANDING__STANDING_RETIRED) {
        g_free(why);
        return;
    }
    log_error(membership->env, "this server takes no part: %s", why);
    membership->standing = PB__STANDING__STANDING_RETIRED;
    g_free(membership->why);
    membership->why = why;
    voter_wake(membership);
}

/* Any majority would know of a later run, or of later promises, than this folder records. */
static bool has_heard_enough(const struct membership *membership)
{
    const Pb__Map *map = membership->map->pb;
    size_t voters = 0, heard = 0;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        const struct contact *contact = contact_find(membership, server->id);
        voters += server->voter;
        heard += server->voter &&
                 (server->id == membership_id(membership) || (contact && contact->greeting));
    }
    return 2 * heard > voters || membership_leader(membership);
}

void member_update_standing(struct membership *membership)
{
    Pb__Standing before = membership->standing;
    if (membership->standing == PB__STANDING__STANDING_BLANK && membership->saved_version)
        membership->standing = PB__STANDING__STANDING_CHECKING;
    if (membership->standing == PB__STANDING__STANDING_CHECKING && has_heard_enough(membership))
        membership->standing = PB__STANDING__STANDING_READY;
    if (membership->standing != before) {
        voter_wake(membership);
        waitq_wake_all(&membership->greeter);
    }
}

void membership_report_trouble(struct membership *membership, const char *why)
{
    if (g_strcmp0(why, membership->trouble) == 0)
        return;
    g_free(membership->trouble);
    membership->trouble = g_strdup(why);
    voter_wake(membership);
    waitq_wake_all(&membership->greeter);
}

void membership_note_lost_tail(struct membership *membership)
{
    membership->boot = env_random(membership->env);
    membership->record->clean_incarnation = 0;
}

int membership_mark_clean_stop(struct membership *membership)
{
    if (!membership_registered(membership))
        return 0; /* the map still shows an earlier run, and what is known of that one stands */
    membership->record->clean_incarnation = record_incarnation(membership->record);
    return voter_await_saved(membership, env_after(membership->env, SAVE_TIMEOUT_NS));
}

/* ---- The map ---- */

struct ring *membership_ring(struct membership *membership)
{
    const struct map *map = router_map(membership->runtime->router);
    if (map && map->pb->version != membership->ring_version) {
        ring_update(&membership->ring, map->pb);
        membership->ring_version = map->pb->version;
    }
    return membership->ring;
}

static void check_own_entry(struct membership *membership)
{
    const Pb__Metaserver *entry = member_entry(membership);
    if (next_map_is_removed(membership->map->pb, membership_id(membership)))
        member_retire(membership, g_strdup("it was removed from the cluster" EMPTY_IT));
    else if (entry && entry->replaced)
        member_retire(membership, g_strdup("a server with another id has replaced it" EMPTY_IT));
    else if (entry && record_missed_run(membership->record, entry))
        member_retire(membership,
                      g_strdup("its data folder is an old copy, which has missed a run" EMPTY_IT));
}

static void log_server_change(struct env *env, const Pb__Metaserver *old, const Pb__Metaserver *new)
{
    if (!old)
        log_info(env, "%s at %s has joined", new->name, new->address);
    else if (old->up && !new->up)
        log_warning(env, "%s at %s is down: %s", new->name, new->address,
                    *new->trouble   ? new->trouble
                    : new->replaced ? "a server with a new id has taken its place"
                                    : "it does not answer the leader");
    else if (!old->up && new->up)
        log_info(env, "%s at %s is back", new->name, new->address);
    else if (!old->out && new->out)
        log_warning(env, "%s is still down; other servers take over its copies", new->name);
    if (old && old->voter != new->voter)
        log_info(env, "%s %s", new->name, new->voter ? "votes now" : "votes no longer");
}

static void log_chunkserver_change(struct env *env, const Pb__Chunkserver *old,
                                   const Pb__Chunkserver *new)
{
    if (!old)
        log_info(env, "%s at %s has joined", new->name, new->address);
    else if (old->up && !new->up)
        log_warning(env, "%s at %s is down: %s", new->name, new->address,
                    *new->trouble ? new->trouble : "its cell no longer hears from it");
    else if (!old->up && new->up)
        log_info(env, "%s at %s is back", new->name, new->address);
    else if (!old->out && new->out)
        log_warning(env, "%s is still down; its file data is copied to other servers", new->name);
    if (new->up &&*new->trouble && (!old || !g_str_equal(old->trouble, new->trouble)))
        log_warning(env, "%s has disk trouble: %s", new->name, new->trouble);
}

static void log_changes(struct env *env, const struct map *old, const struct map *new)
{
    for (size_t i = 0; i < new->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = new->pb->metaservers[i];
        log_server_change(env, map_metaserver(old, server->id), server);
    }
    for (size_t i = 0; i < old->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = old->pb->metaservers[i];
        if (!map_metaserver(new, server->id))
            log_info(env, "%s (%016" PRIx64 ") has been removed", server->name, server->id);
    }
    for (size_t i = 0; i < new->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *server = new->pb->chunkservers[i];
        log_chunkserver_change(env, map_chunkserver(old, server->id), server);
    }
    for (size_t i = 0; i < old->pb->n_chunkservers; i++) {
        const Pb__Chunkserver *server = old->pb->chunkservers[i];
        if (!map_chunkserver(new, server->id))
            log_info(env, "%s (%016" PRIx64 ") has been removed", server->name, server->id);
    }
}

void member_adopt(struct membership *membership, struct map *map)
{
    const struct map *known = membership->map;
    if (map->pb->cluster_id != membership->config->cluster_id ||
        (known &&
         (map->pb->founding != known->pb->founding || map->pb->version <= known->pb->version)))
        return;

    g_autoptr(cluster_map) old = membership->map;
    membership->map = map_ref(map);
    if (old)
        log_changes(membership->env, old, map);
    check_own_entry(membership);
    member_update_standing(membership);
    voter_wake(membership);
    router_offer_map(membership->runtime->router, map);
}

static void on_router_map(void *membership, const struct map *old, struct map *new)
{
    member_adopt(membership, new);
}

static int serve_get_map(void *context, struct rpc_call *call)
{
    const struct map *map = ((struct membership *)context)->map;
    const Pb__GetMapRequest *request = call->body;
    Pb__GetMapReply reply = PB__GET_MAP_REPLY__INIT;
    reply.version = map ? map->pb->version : 0;
    return rpc_respond(call, &reply, reply.version > request->known_version ? map->packed : NULL);
}

/* ---- For operators ---- */

/* The newest map in the log may have been agreed on without this server's hearing of it. */
static struct map *newest_proposed(const struct membership *membership)
{
    const Pb__RaftState *state = voter_state(membership);
    for (size_t i = state ? state->n_entries : 0; i-- > 0;) {
        g_autoptr(GBytes) packed =
            g_bytes_new(state->entries[i]->map.data, state->entries[i]->map.len);
        g_autoptr(cluster_map) map = map_decode(packed);
        if (map && map->pb->version > membership->map->pb->version)
            return g_steal_pointer(&map);
    }
    return map_ref(membership->map);
}

static int serve_describe(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    Pb__Metaserver self = member_self(membership);
    g_autoptr(cluster_map) proposed = membership->map ? newest_proposed(membership) : NULL;
    Pb__Description reply = PB__DESCRIPTION__INIT;
    reply.self = &self;
    reply.standing = membership->standing;
    reply.why = text_or_empty(membership->why);
    reply.leader = membership_leader(membership);
    reply.map_version = proposed ? membership->map->pb->version : 0;
    reply.proposed_version = proposed ? proposed->pb->version : 0;
    return rpc_respond(call, &reply, proposed ? membership->map->packed : NULL);
}

static int impose_rebuild(struct membership *membership, struct rpc_call *call)
{
    const Pb__RebuildRequest *request = call->body;
    if (request->generation != membership->map->pb->generation)
        return rpc_refuse(call, -ESTALE, "the voters have changed meanwhile");
    if (membership_leader(membership))
        return rpc_refuse(call, -EBUSY, "the cluster has a leader, and needs no rebuild");

    g_autofree char *why = NULL;
    g_autoptr(cluster_map) newest = newest_proposed(membership);
    autofree_message(Pb__Map) next_map = next_map_begin(newest->pb);
    int error = next_map_rebuild(next_map, request, &why);
    if (error)
        return rpc_refuse(call, error, "%s", why);
    if (!next_map_metaserver(next_map, membership_id(membership)))
        return rpc_refuse(call, -EINVAL, "this server is not among the survivors");
    log_warning(membership->env, "rebuilding the cluster from %zu survivors, as an operator asked",
                next_map->n_metaservers);
    membership->imposed = next_map_finish(next_map, NULL);
    return 0;
}

static int serve_rebuild(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    const Pb__RebuildRequest *request = call->body;
    if (!membership->map || membership->standing == PB__STANDING__STANDING_RETIRED)
        return rpc_refuse(call, -ENOENT, "this server is no member of the cluster");

    bool repeat = membership->imposed ||
                  membership->map->pb->generation >= request->generation + REBUILD_LEAP;
    int error = repeat ? 0 : impose_rebuild(membership, call);
    if (!error)
        error = voter_await_saved(membership, env_after(membership->env, SAVE_TIMEOUT_NS));
    if (error)
        return error;
    Pb__ProposeReply reply = PB__PROPOSE_REPLY__INIT;
    reply.map_version = membership->map->pb->version;
    return rpc_respond(call, &reply, NULL);
}

/* ---- Starting ---- */

/* Takes the map out of the record. */
static struct map *take_map(Pb__MemberRecord *record)
{
    g_autoptr(GBytes) packed = g_bytes_new_take(record->map.data, record->map.len);
    record->map = (ProtobufCBinaryData){0};
    return map_decode(packed);
}

int membership_open(const struct runtime *runtime, struct membership **out)
{
    struct env *env = runtime->env;
    autofree_message(Pb__MemberRecord) record = NULL;
    int error = member_file_open(env, runtime->config->cluster_id, &record);
    if (error)
        return error;
    record_begin_run(record, env_random(env) | 1);
    error = member_file_save(env, record);
    if (error) {
        if (error != -ECANCELED)
            log_error(env, "cannot write to the data folder: %s", g_strerror(-error));
        return error;
    }

    struct map *map = take_map(record);
    struct membership *membership = *out = g_new(struct membership, 1);
    *membership = (struct membership){
        .runtime = runtime,
        .env = env,
        .config = runtime->config,
        .heartbeat_ns = MIN(HEARTBEAT_NS, runtime->config->dead_after_ns / 8),
        .record = g_steal_pointer(&record),
        .boot = env->ops->boot_id(env),
        .map = map,
        .saved_version = map ? map->pb->version : 0,
        .contacts = g_tree_new_full(compare_numbers, NULL, NULL, contact_free),
    };
    router_watch(runtime->router, on_router_map, membership);
    return 0;
}

void membership_join(struct membership *membership)
{
    struct rpc *rpc = membership->runtime->rpc;
    membership->started_ns = membership->awake_ns = env_now(membership->env);
    rpc_serve(rpc, &method_get_map, serve_get_map, membership);
    rpc_serve(rpc, &method_describe_member, serve_describe, membership);
    rpc_serve(rpc, &method_rebuild, serve_rebuild, membership);
    rpc_serve(rpc, &method_propose, proposals_serve_propose, membership);
    rpc_serve(rpc, &method_change_map, proposals_serve_change_map, membership);
    rpc_serve(rpc, &method_raft, voter_serve_raft, membership);
    rpc_serve(rpc, &method_greet, contacts_serve_greet, membership);
    fiber_spawn(membership->env, voter_run, membership);
    fiber_spawn(membership->env, contacts_run_greeter, membership);
    if (membership->map) {
        check_own_entry(membership);
        member_update_standing(membership);
        router_offer_map(membership->runtime->router, membership->map);
    }
}

void membership_destroy(struct membership *membership)
{
    g_clear_pointer(&membership->consensus, consensus_destroy);
    g_queue_clear_full(&membership->inbox, message_free);
    g_tree_destroy(membership->contacts);
    ring_destroy(membership->ring);
    map_unref(membership->map);
    map_unref(membership->imposed);
    message_free(membership->record);
    g_free(membership->why);
    g_free(membership->trouble);
    g_free(membership->save_trouble);
    g_free(membership);
}
