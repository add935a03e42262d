/* The leader has one map under way at a time. All that comes up meanwhile goes into the next. */

#include "base/log.h"
#include "metaserver/membership/next_map.h"
#include "metaserver/membership/state.h"

/* The next map, begun only when there is something to put in it. */
struct agenda {
    struct membership *membership;
    Pb__Map *next_map;
};

static Pb__Map *next_map_of(struct agenda *agenda)
{
    if (!agenda->next_map)
        agenda->next_map = next_map_begin(agenda->membership->map->pb);
    return agenda->next_map;
}

/* ---- Office ---- */

/* Members greet only the leader, so their silence until now means nothing. The leader before is the
 * exception; and even that one gets a moment to answer, unless its process is gone. */
void leader_begin(struct membership *membership, uint64_t predecessor)
{
    const Pb__Map *map = membership->map->pb;
    int64_t now_ns = (int64_t)env_now(membership->env);
    int64_t patience_ns = (int64_t)(membership->config->dead_after_ns - REFUSED_AFTER_NS);
    for (size_t i = 0; i < map->n_metaservers; i++) {
        struct contact *contact = contact_get(membership, map->metaservers[i]->id);
        contact->down_since_ns = 0;
        if (!map->metaservers[i]->up)
            continue;
        if (contact->id != predecessor)
            contact_heard(membership, contact);
        else if (!contact_refuses(membership, contact->id))
            contact->heard_ns = MAX(contact->heard_ns, now_ns - MAX(patience_ns, 0));
        else /* dead, but not for so long that the verdict would no longer wait for the others */
            contact->heard_ns =
                MAX(contact->heard_ns, now_ns - (int64_t)membership->config->dead_after_ns);
    }
    membership->leading = membership->map_unchecked = true;
    membership->leading_term = voter_state(membership)->term;
    membership->awaiting_since_ns = membership->awaiting_version = 0;
    log_info(membership->env, "leading the voters");
    waitq_wake_all(&membership->leader_changed);
    waitq_wake_all(&membership->greeter);
}

static void end_proposals(GQueue *queue)
{
    while (queue->head) {
        struct proposal *proposal = queue->head->data;
        proposal->result = -ERR_NOT_PRIMARY;
        proposal_move(proposal, NULL);
    }
}

void leader_end(struct membership *membership)
{
    membership->leading = false;
    end_proposals(&membership->waiting);
    end_proposals(&membership->proposed);
}

/* ---- Observations ---- */

/* A new run is shown only once its server has seen the run before, and so checked its folder. */
static bool asks_to_register(const struct map *map, const Pb__MemberGreeting *greeting)
{
    const Pb__Metaserver *entry = map_metaserver(map, greeting->sender->id);
    const char *why;
    return greeting->standing == PB__STANDING__STANDING_READY &&
           (!entry || greeting->map_version >= entry->run_since) &&
           next_map_admits(map->pb, greeting->sender, &why);
}

/* A leader of the last release registers a server without its protocol. */
static bool is_outdated(const Pb__Metaserver *entry, const Pb__Metaserver *server)
{
    return entry && !entry->replaced && entry->incarnation == server->incarnation &&
           (entry->up != !*server->trouble || strcmp(entry->trouble, server->trouble) != 0 ||
            entry->protocol != server->protocol);
}

bool leader_has_news(const struct membership *membership, const Pb__MemberGreeting *greeting)
{
    return asks_to_register(membership->map, greeting) ||
           is_outdated(map_metaserver(membership->map, greeting->sender->id), greeting->sender);
}

static void take_in_greeting(struct agenda *agenda, const Pb__MemberGreeting *greeting)
{
    if (!leader_has_news(agenda->membership, greeting))
        return;
    const Pb__Metaserver *server = greeting->sender;
    next_map_register(next_map_of(agenda), server, greeting->clean_incarnation);
    Pb__Metaserver *entry = next_map_metaserver(agenda->next_map, server->id);
    if (!is_outdated(entry, server))
        return;
    entry->protocol = server->protocol;
    if (*server->trouble)
        next_map_mark_down(agenda->next_map, server->id, server->trouble);
    else
        next_map_mark_up(agenda->next_map, server->id);
}

static void observe_self(struct agenda *agenda)
{
    Pb__Metaserver self = member_self(agenda->membership);
    Pb__MemberGreeting greeting = PB__MEMBER_GREETING__INIT;
    greeting.sender = &self;
    greeting.standing = agenda->membership->standing;
    greeting.map_version = agenda->membership->map->pb->version;
    greeting.clean_incarnation = agenda->membership->record->clean_incarnation;
    take_in_greeting(agenda, &greeting);
}

static void observe_the_living(struct agenda *agenda)
{
    struct membership *membership = agenda->membership;
    for (GTreeNode *node = g_tree_node_first(membership->contacts); node;
         node = g_tree_node_next(node)) {
        struct contact *contact = g_tree_node_value(node);
        if (contact->fresh && contact_silence_ns(membership, contact) < REFUSED_AFTER_NS)
            take_in_greeting(agenda, contact->greeting);
        contact->fresh = false;
    }
}

static bool seems_dead(struct membership *membership, const struct contact *contact)
{
    uint64_t silence_ns = contact_silence_ns(membership, contact);
    return silence_ns >= membership->config->dead_after_ns ||
           (silence_ns >= REFUSED_AFTER_NS && contact_refuses(membership, contact->id));
}

/* Until the map shows its new run, it does not show whether its machine has rebooted either. */
static bool has_restarted_unseen(const struct membership *membership, const struct contact *contact)
{
    return contact->greeting && contact->greeting->sender->incarnation !=
                                    map_metaserver(membership->map, contact->id)->incarnation;
}

/* Might it have failed along with a server that was last heard at `since_ns`? */
static bool is_in_doubt(struct membership *membership, const struct contact *contact,
                        int64_t since_ns)
{
    uint64_t heartbeat_ns = membership->heartbeat_ns;
    return (int64_t)contact->greeted_ns < since_ns + (int64_t)heartbeat_ns / 2 ||
           contact_silence_ns(membership, contact) > heartbeat_ns * 5 / 2 ||
           contact_refuses(membership, contact->id) || has_restarted_unseen(membership, contact);
}

/*
 * Servers that fail together must be marked down together, or the last to be noticed would be left
 * as its partitions' only copy. So the verdict waits, for a while, until nobody is in doubt.
 */
static void observe_the_silent(struct agenda *agenda)
{
    struct membership *membership = agenda->membership;
    const Pb__Map *map = membership->map->pb;
    g_autoptr(GPtrArray) dead = g_ptr_array_new();
    g_autoptr(GPtrArray) living = g_ptr_array_new();
    const struct contact *first = NULL;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *entry = map->metaservers[i];
        struct contact *contact = contact_get(membership, entry->id);
        if (!entry->up || entry->id == membership_id(membership))
            continue;
        if (seems_dead(membership, contact)) {
            g_ptr_array_add(dead, contact);
            first = first && first->heard_ns <= contact->heard_ns ? first : contact;
        } else if (!entry->witness) {
            g_ptr_array_add(living, contact);
        }
    }

    membership->verdict_waits = false;
    bool patient =
        first && contact_silence_ns(membership, first) < 2 * membership->config->dead_after_ns;
    for (guint i = 0; patient && i < living->len; i++)
        membership->verdict_waits |= is_in_doubt(membership, living->pdata[i], first->heard_ns);
    for (guint i = 0; !membership->verdict_waits && i < dead->len; i++)
        next_map_mark_down(next_map_of(agenda), ((struct contact *)dead->pdata[i])->id, "");
}

static void observe_the_absent(struct agenda *agenda)
{
    struct membership *membership = agenda->membership;
    const Pb__Map *map = membership->map->pb;
    uint64_t now_ns = env_now(membership->env);
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *entry = map->metaservers[i];
        struct contact *contact = contact_get(membership, entry->id);
        if (entry->up)
            contact->down_since_ns = 0;
        else if (!contact->down_since_ns)
            contact->down_since_ns = now_ns;

        if (!entry->up && !entry->out &&
            now_ns - contact->down_since_ns >= membership->config->replace_after_ns)
            next_map_mark_out(next_map_of(agenda), entry->id);
    }
}

static void observe_the_awaited(struct agenda *agenda)
{
    struct membership *membership = agenda->membership;
    uint64_t now_ns = env_now(membership->env);
    if (membership->awaiting_version != membership->map->pb->version) {
        membership->awaiting_version = membership->map->pb->version;
        if (!next_map_awaits_unrebooted(membership->map->pb))
            membership->awaiting_since_ns = 0;
        else if (!membership->awaiting_since_ns)
            membership->awaiting_since_ns = now_ns;
    }
    if (membership->awaiting_since_ns &&
        now_ns - membership->awaiting_since_ns >= membership->config->reboot_wait_ns) {
        log_warning(membership->env, "going on without the copies that had not rebooted; changes "
                                     "that were never synced may be lost");
        next_map_stop_awaiting(next_map_of(agenda));
        membership->awaiting_since_ns = 0;
    }
}

/* ---- Proposing ---- */

void leader_answer(struct membership *membership)
{
    while (membership->proposed.head) {
        struct proposal *proposal = membership->proposed.head->data;
        proposal->map_version = membership->map->pb->version;
        proposal_move(proposal, NULL);
    }
}

bool leader_propose(struct membership *membership)
{
    struct agenda agenda = {membership};
    if (membership->map_unchecked)
        next_map_of(&agenda);
    membership->map_unchecked = false;
    observe_self(&agenda);
    observe_the_living(&agenda);
    observe_the_silent(&agenda);
    observe_the_absent(&agenda);
    observe_the_awaited(&agenda);
    while (membership->waiting.head) {
        struct proposal *proposal = membership->waiting.head->data;
        proposal->result = next_map_apply(next_map_of(&agenda), proposal->command, &proposal->why);
        proposal_move(proposal, &membership->proposed);
    }
    if (!agenda.next_map)
        return false;

    next_map_normalize(agenda.next_map, membership->config->meta_copies);
    g_autoptr(cluster_map) next = next_map_finish(agenda.next_map, membership->map);
    message_free(agenda.next_map);
    if (!next && !membership->proposed.head)
        return false;
    consensus_propose(membership->consensus, next);
    return true;
}
