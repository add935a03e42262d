/*
 * The leader greets every member at each heartbeat, and they answer. A server that is not being
 * greeted, or that the map shows wrongly, does the greeting itself. Whichever side has the newer
 * map sends it along.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/membership/next_map.h"
#include "metaserver/membership/state.h"

#define SEARCH_FIRST_NS MILLISECONDS(20)
#define LEADER_HEARTBEATS 3 /* missed, and we look for another leader */
#define STRANGER_KEPT_NS SECONDS(60)

/* ---- What is known of the others ---- */

void contact_free(void *contact)
{
    message_free(((struct contact *)contact)->greeting);
    g_free(contact);
}

struct contact *contact_find(const struct membership *membership, uint64_t id)
{
    return g_tree_lookup(membership->contacts, &id);
}

struct contact *contact_get(struct membership *membership, uint64_t id)
{
    struct contact *contact = contact_find(membership, id);
    if (!contact) {
        contact = g_new(struct contact, 1);
        *contact = (struct contact){.id = id, .heard_ns = (int64_t)env_now(membership->env)};
        g_tree_insert(membership->contacts, &contact->id, contact);
    }
    return contact;
}

struct contact *contact_at(const struct membership *membership, const char *address)
{
    struct contact *latest = NULL;
    for (GTreeNode *node = g_tree_node_first(membership->contacts); node;
         node = g_tree_node_next(node)) {
        struct contact *contact = g_tree_node_value(node);
        if (contact->greeting && strcmp(contact->greeting->sender->address, address) == 0 &&
            (!latest || contact->greeted_ns > latest->greeted_ns))
            latest = contact;
    }
    return latest;
}

link_id contact_link(struct membership *membership, uint64_t id)
{
    const struct contact *contact = contact_find(membership, id);
    const Pb__Metaserver *server = membership->map ? map_metaserver(membership->map, id) : NULL;
    if (contact && contact->greeting && (!server || contact->greeting->sender->run >= server->run))
        server = contact->greeting->sender;
    return server ? rpc_dial(membership->runtime->rpc, server->address, LANE_CONTROL) : 0;
}

bool contact_refuses(struct membership *membership, uint64_t id)
{
    link_id link = contact_link(membership, id);
    return link && rpc_link_state(membership->runtime->rpc, link, NULL) == LINK_REFUSED;
}

/* The greeter runs at every heartbeat. Time by which it is late was spent stalled, by a freeze or
 * a busy machine, and is nobody's silence. */
static void discount_stall(struct membership *membership)
{
    uint64_t now_ns = env_now(membership->env), gap_ns = now_ns - membership->awake_ns;
    membership->awake_ns = now_ns;
    if (gap_ns <= membership->heartbeat_ns * 3 / 2)
        return;
    for (GTreeNode *node = g_tree_node_first(membership->contacts); node;
         node = g_tree_node_next(node)) {
        struct contact *contact = g_tree_node_value(node);
        contact->heard_ns = MIN((int64_t)now_ns, contact->heard_ns + (int64_t)gap_ns);
    }
}

uint64_t contact_silence_ns(struct membership *membership, const struct contact *contact)
{
    discount_stall(membership);
    return (uint64_t)MAX(0, (int64_t)membership->awake_ns - contact->heard_ns);
}

void contact_heard(struct membership *membership, struct contact *contact)
{
    discount_stall(membership);
    contact->heard_ns = (int64_t)membership->awake_ns;
}

uint64_t membership_leader(const struct membership *membership)
{
    if (membership->leading)
        return membership_id(membership);
    uint64_t silence_ns = env_now(membership->env) - membership->leader.heard_ns;
    return silence_ns < LEADER_HEARTBEATS * membership->heartbeat_ns ? membership->leader.id : 0;
}

static void note_leader(struct membership *membership, uint64_t id, uint64_t generation,
                        uint64_t term)
{
    bool outdated = generation < membership->leader.generation ||
                    (generation == membership->leader.generation && term < membership->leader.term);
    if (outdated || (membership->leading && generation == voter_state(membership)->generation &&
                     term <= membership->leading_term))
        return;
    if (membership->leading && generation >= voter_state(membership)->generation)
        leader_end(membership); /* Raft would say so too, unless the disk is holding it up */
    if (id != membership_leader(membership))
        waitq_wake_all(&membership->leader_changed);
    membership->leader.id = id;
    membership->leader.generation = generation;
    membership->leader.term = term;
    membership->leader.heard_ns = env_now(membership->env);
}

static void forget_a_stranger(struct membership *membership)
{
    for (GTreeNode *node = g_tree_node_first(membership->contacts); node;
         node = g_tree_node_next(node)) {
        const struct contact *contact = g_tree_node_value(node);
        if (contact_silence_ns(membership, contact) > STRANGER_KEPT_NS &&
            !(membership->map && map_metaserver(membership->map, contact->id))) {
            g_tree_remove(membership->contacts, &contact->id);
            return;
        }
    }
}

/* ---- Greeting ---- */

/* A map goes to a contact known to lack it; again only after a while, if it still says so. */
static GBytes *map_for(struct membership *membership, struct contact *contact)
{
    const struct map *map = membership->map;
    uint64_t now_ns = env_now(membership->env);
    if (!map || !contact || !contact->greeting ||
        contact->greeting->map_version >= map->pb->version ||
        now_ns - contact->greeted_ns > LEADER_HEARTBEATS * membership->heartbeat_ns)
        return NULL;
    if (contact->sent_version == map->pb->version &&
        now_ns - contact->sent_ns < membership->heartbeat_ns)
        return NULL;
    contact->sent_version = map->pb->version;
    contact->sent_ns = now_ns;
    return map->packed;
}

/* `contact` is NULL if nobody is known to be at the other end. */
static void greet(struct membership *membership, link_id link, struct contact *contact,
                  bool wants_answer)
{
    Pb__Metaserver self = member_self(membership);
    Pb__MemberGreeting greeting = PB__MEMBER_GREETING__INIT;
    greeting.cluster_id = membership->config->cluster_id;
    greeting.sender = &self;
    greeting.standing = membership->standing;
    greeting.wants_answer = wants_answer;
    greeting.clean_incarnation = membership->record->clean_incarnation;
    greeting.promises = membership->record->promises;
    if (membership->map) {
        greeting.founding = membership->map->pb->founding;
        greeting.map_version = membership->map->pb->version;
    }
    if (membership->leading) {
        greeting.leading = true;
        greeting.generation = voter_state(membership)->generation;
        greeting.term = membership->leading_term;
    }
    if (contact) {
        greeting.addressee = contact->id;
        greeting.addressee_promises = contact->promises;
    }
    rpc_notify(membership->runtime->rpc, link,
               &(struct rpc_request){&method_greet, &greeting, map_for(membership, contact)});
}

static void greet_member(struct membership *membership, uint64_t id)
{
    link_id link = id == membership_id(membership) ? 0 : contact_link(membership, id);
    if (link)
        greet(membership, link, contact_get(membership, id), true);
}

void contacts_greet_members(struct membership *membership, const struct map *map)
{
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        greet_member(membership, map->pb->metaservers[i]->id);
}

static bool is_voters_address(const struct map *map, const char *address)
{
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->voter &&
            strcmp(map->pb->metaservers[i]->address, address) == 0)
            return true;
    return false;
}

static void greet_addresses(struct membership *membership, char **addresses, char **skipped)
{
    for (; addresses && *addresses; addresses++) {
        if (strcmp(*addresses, membership->runtime->node->address) == 0 ||
            is_voters_address(membership->map, *addresses) ||
            (skipped && g_strv_contains((const char *const *)skipped, *addresses)))
            continue;
        link_id link = rpc_dial(membership->runtime->rpc, *addresses, LANE_CONTROL);
        greet(membership, link, contact_at(membership, *addresses), true);
    }
}

/* The voters nearly always know who leads. The others are asked at every fourth `round`. */
static void search(struct membership *membership, unsigned round)
{
    const struct map *map = membership->map;
    bool everyone = round % 4 == 3;
    for (size_t i = 0; map && i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->voter || everyone)
            greet_member(membership, map->pb->metaservers[i]->id);
    if (!map || everyone) {
        greet_addresses(membership, membership->config->metaservers, NULL);
        greet_addresses(membership, membership->config->all_metaservers,
                        membership->config->metaservers);
    }
}

static bool map_shows_us_rightly(const struct membership *membership)
{
    return membership_registered(membership) && member_entry(membership) &&
           strcmp(member_entry(membership)->trouble, member_self(membership).trouble) == 0;
}

static void explain_standing(struct membership *membership)
{
    Pb__Metaserver self = member_self(membership);
    const char *why = NULL;
    if (!membership->map)
        return; /* founding_map() knows */
    if (!membership_registered(membership) &&
        (next_map_admits(membership->map->pb, &self, &why) || !why))
        why = membership_leader(membership) ? NULL : "it waits for a majority of the voters";
    member_explain(membership, g_strdup(why));
}

void contacts_run_greeter(void *argument)
{
    struct membership *membership = argument;
    uint64_t gap_ns = SEARCH_FIRST_NS;
    for (unsigned round = 0; membership->standing != PB__STANDING__STANDING_RETIRED;) {
        discount_stall(membership);
        uint64_t leader = membership_leader(membership);
        if (membership->leading) {
            contacts_greet_members(membership, membership->map);
            /* Raft's heartbeat goes along, and wakes each voter only once. */
            membership->tick_ns = 0;
            voter_wake(membership);
        } else if (!leader) {
            search(membership, round++);
        } else if (!map_shows_us_rightly(membership)) {
            greet_member(membership, leader);
        }
        if (!membership->map)
            voter_wake(membership);
        round = leader ? 0 : round;
        explain_standing(membership);
        forget_a_stranger(membership);

        gap_ns = MIN(membership->heartbeat_ns, gap_ns * 3 / 2);
        int error =
            waitq_wait(membership->env, &membership->greeter, env_after(membership->env, gap_ns));
        if (error == -ECANCELED)
            return;
    }
}

/* ---- Being greeted ---- */

static bool is_of_this_cluster(struct membership *membership, const Pb__MemberGreeting *greeting)
{
    const Pb__Metaserver *sender = greeting->sender;
    if (greeting->cluster_id != membership->config->cluster_id) {
        log_warning(membership->env, "ignored %s at %s: it belongs to another cluster",
                    sender->name, sender->address);
        return false;
    }
    if (membership->map && greeting->map_version &&
        greeting->founding != membership->map->pb->founding) {
        log_warning(membership->env,
                    "ignored %s at %s: it has this cluster's id, but was formatted apart from "
                    "this server; empty the data folder of whichever is the stranger",
                    sender->name, sender->address);
        return false;
    }
    return true;
}

/* A run that will never be shown in the map must not keep the run before it up. */
static bool is_sign_of_life(const struct map *map, const Pb__MemberGreeting *greeting)
{
    const Pb__Metaserver *sender = greeting->sender;
    const Pb__Metaserver *entry = map ? map_metaserver(map, sender->id) : NULL;
    bool may_register = !*sender->trouble || greeting->standing == PB__STANDING__STANDING_READY;
    const char *why;
    return !entry || entry->incarnation == sender->incarnation ||
           (may_register && next_map_admits(map->pb, sender, &why));
}

/* Returns whether it is the first greeting of that run. A late one of an earlier run is ignored. */
static bool note_greeting(struct membership *membership, struct contact *contact,
                          const Pb__MemberGreeting *greeting)
{
    const Pb__MemberGreeting *last = contact->greeting;
    bool first = !last || last->sender->incarnation != greeting->sender->incarnation;
    if (last && first && greeting->sender->run <= last->sender->run &&
        env_now(membership->env) - contact->greeted_ns < membership->config->dead_after_ns)
        return false;

    if (is_sign_of_life(membership->map, greeting))
        contact_heard(membership, contact);
    contact->greeted_ns = env_now(membership->env);
    message_free(contact->greeting);
    contact->greeting = message_copy(greeting);
    contact->fresh = true;
    contact->promises = MAX(contact->promises, greeting->promises);
    contact->sent_version = first ? 0 : contact->sent_version;
    return first;
}

static void check_own_promises(struct membership *membership, const Pb__MemberGreeting *greeting)
{
    if (greeting->addressee == membership_id(membership) &&
        greeting->addressee_promises > membership->record->promises)
        member_retire(membership,
                      g_strdup_printf("its data folder is an old copy: %s remembers votes that the "
                                      "folder does not" EMPTY_IT,
                                      greeting->sender->name));
}

static void answer(struct membership *membership, const Pb__MemberGreeting *greeting, bool first)
{
    struct contact *contact = contact_get(membership, greeting->sender->id);
    uint64_t version = membership->map ? membership->map->pb->version : 0;
    if (!greeting->wants_answer && !first && greeting->map_version >= version)
        return;
    if (!greeting->wants_answer && !first && contact->sent_version == version)
        return; /* or two servers that cannot agree would answer each other without end */
    link_id link = rpc_dial(membership->runtime->rpc, greeting->sender->address, LANE_CONTROL);
    greet(membership, link, contact, false);
}

int contacts_serve_greet(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    const Pb__MemberGreeting *greeting = call->body;
    if (!greeting->sender || !greeting->sender->id ||
        greeting->sender->id == membership_id(membership) ||
        membership->standing == PB__STANDING__STANDING_RETIRED ||
        !is_of_this_cluster(membership, greeting))
        return 0;

    if (call->data && (!membership->map || greeting->map_version > membership->map->pb->version)) {
        g_autoptr(cluster_map) map = map_decode(call->data);
        if (map)
            member_adopt(membership, map);
        else
            log_warning(membership->env, "ignored a malformed cluster map");
    }
    check_own_promises(membership, greeting);
    bool first = note_greeting(membership, contact_get(membership, greeting->sender->id), greeting);
    if (greeting->leading)
        note_leader(membership, greeting->sender->id, greeting->generation, greeting->term);
    member_update_standing(membership);
    if (!membership->map || (membership->leading &&
                             (membership->verdict_waits || leader_has_news(membership, greeting))))
        voter_wake(membership);
    if (membership->standing != PB__STANDING__STANDING_RETIRED)
        answer(membership, greeting, first);
    return 0;
}
