/*
 * One fiber, in rounds: feed Raft what has arrived, write the record if anything has changed, and
 * only then send and publish. A disk that is slow or failing holds all of that back, and so looks
 * to the other voters like a voter that is away.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/membership/member_file.h"
#include "metaserver/membership/state.h"

#define INBOX_MAX 64
#define LAZY_SAVE_NS SECONDS(1) /* for a map that this server has promised nothing about */
#define SAVE_RETRY_NS MILLISECONDS(500)
#define SUSPICION_NS MILLISECONDS(50) /* how often to look at the link to a silent leader */
#define CAMPAIGN_GAP_NS MILLISECONDS(100)
#define CAMPAIGN_DOUBLINGS 5

void voter_wake(struct membership *membership)
{
    membership->voter_wanted = true;
    waitq_wake_all(&membership->voter);
}

const Pb__RaftState *voter_state(const struct membership *membership)
{
    return membership->consensus ? consensus_state(membership->consensus)
                                 : membership->record->raft;
}

/* ---- The disk ---- */

static struct map *newer(struct map *a, struct map *b)
{
    return !a || (b && b->pb->version > a->pb->version) ? b : a;
}

static struct map *newest_map(const struct membership *membership)
{
    struct map *agreed = membership->consensus ? consensus_agreed(membership->consensus) : NULL;
    return newer(newer(membership->map, agreed), membership->imposed);
}

static void note_save_result(struct membership *membership, int error)
{
    if (!error == !membership->save_trouble)
        return;
    g_clear_pointer(&membership->save_trouble, g_free);
    if (error) {
        membership->save_trouble =
            g_strdup_printf("it cannot write the cluster map: %s", g_strerror(-error));
        log_error(membership->env, "cannot write the cluster map: %s", g_strerror(-error));
    }
    waitq_wake_all(&membership->greeter);
}

/* Tries until it succeeds or the env stops. */
static int save(struct membership *membership, bool promise)
{
    g_autoptr(cluster_map) map = newest_map(membership) ? map_ref(newest_map(membership)) : NULL;
    uint64_t asked = membership->saves_asked;
    Pb__MemberRecord record = *membership->record;
    record.promises += promise;
    record.map = field_of_span(span_of_bytes(map ? map->packed : NULL));
    record.raft = (Pb__RaftState *)voter_state(membership);

    int error;
    while ((error = member_file_save(membership->env, &record)) != 0) {
        if (error == -ECANCELED)
            return error;
        note_save_result(membership, error);
        leader_end(membership);
        if (fiber_sleep(membership->env, SAVE_RETRY_NS))
            return -ECANCELED;
    }
    note_save_result(membership, 0);
    membership->record->promises = record.promises;
    membership->saved_version = map ? map->pb->version : 0;
    membership->saved_ns = env_now(membership->env);
    membership->saves_done = asked;
    waitq_wake_all(&membership->saved);
    return 0;
}

static uint64_t save_due_ns(const struct membership *membership)
{
    if (membership->saves_asked > membership->saves_done ||
        (membership->imposed && membership->imposed->pb->version > membership->saved_version))
        return 0;
    if (!membership->map || membership->map->pb->version <= membership->saved_version ||
        membership->standing == PB__STANDING__STANDING_RETIRED)
        return NEVER;
    return membership->saved_version ? membership->saved_ns + LAZY_SAVE_NS : 0;
}

int voter_await_saved(struct membership *membership, uint64_t deadline_ns)
{
    uint64_t wanted = ++membership->saves_asked;
    voter_wake(membership);
    int error = 0;
    while (!error && membership->saves_done < wanted)
        error = waitq_wait(membership->env, &membership->saved, deadline_ns);
    return error;
}

/* ---- Elections ---- */

static uint64_t jitter(struct membership *membership, uint64_t most_ns)
{
    return env_random(membership->env) % MAX(most_ns, 1);
}

/* Each election that comes to nothing doubles the wait, so that slow disks get their turn. */
static void put_off_campaign(struct membership *membership)
{
    uint64_t gap_ns = CAMPAIGN_GAP_NS << MIN(membership->elections, CAMPAIGN_DOUBLINGS);
    membership->campaign_ns = env_after(membership->env, gap_ns + jitter(membership, 2 * gap_ns));
}

static void note_led(struct membership *membership, uint64_t leader)
{
    membership->raft_leader = leader;
    membership->led_ns = env_now(membership->env);
    membership->elections = 0;
    membership->campaign_ns =
        membership->led_ns +
        MAX(membership->heartbeat_ns + SUSPICION_NS, REFUSED_AFTER_NS * 3 / 4) +
        jitter(membership, CAMPAIGN_GAP_NS);
}

/* A silent leader gets half the time after which it would be down; one whose process is gone gets
 * none. */
static void consider_campaign(struct membership *membership)
{
    uint64_t now_ns = env_now(membership->env), leader = membership->raft_leader;
    if (now_ns < membership->campaign_ns)
        return;
    if (leader && leader != membership_id(membership) &&
        now_ns - membership->led_ns < membership->config->dead_after_ns / 2 &&
        !contact_refuses(membership, leader)) {
        membership->campaign_ns = now_ns + SUSPICION_NS + jitter(membership, SUSPICION_NS);
        return;
    }
    consensus_campaign(membership->consensus);
    put_off_campaign(membership);
}

/* ---- Raft ---- */

static void leave_group(struct membership *membership)
{
    leader_end(membership);
    message_free(membership->record->raft);
    membership->record->raft = message_copy(consensus_state(membership->consensus));
    g_clear_pointer(&membership->consensus, consensus_destroy);
}

/* Moves to the Raft group of the map's generation, if this server is in it. */
static void follow_generation(struct membership *membership)
{
    const Pb__Metaserver *entry = member_entry(membership);
    bool votes = entry && entry->voter && membership->standing == PB__STANDING__STANDING_READY;
    bool was_leading = membership->leading;
    if (membership->consensus &&
        (!votes || voter_state(membership)->generation != membership->map->pb->generation))
        leave_group(membership);
    if (!votes || membership->consensus)
        return;

    struct consensus_timing timing = {membership->heartbeat_ns * 3 / 4,
                                      membership->config->dead_after_ns / 2};
    membership->consensus = consensus_create(membership->env, entry->id, membership->map,
                                             membership->record->raft, timing);
    membership->raft_leader = 0;
    membership->elections = 0;
    uint64_t delay_ns = was_leading ? 0 : CAMPAIGN_GAP_NS / 4 + jitter(membership, CAMPAIGN_GAP_NS);
    membership->campaign_ns = env_after(membership->env, delay_ns);
}

static void feed_consensus(struct membership *membership)
{
    struct consensus *consensus = membership->consensus;
    for (Pb__RaftMessage *message; (message = g_queue_pop_head(&membership->inbox));) {
        if (consensus && consensus_receive(consensus, message))
            note_led(membership, message->from);
        message_free(message);
    }
    if (!consensus)
        return;
    if (!consensus_leading(consensus)) {
        consider_campaign(membership);
    } else if (env_now(membership->env) >= membership->tick_ns) {
        membership->tick_ns = NEVER; /* until the next greeting */
        consensus_tick(consensus);
    }
}

static void send_messages(struct membership *membership)
{
    for (Pb__RaftMessage *message; (message = consensus_next_message(membership->consensus));) {
        link_id link = contact_link(membership, message->to);
        bool snapshot = message->kind == PB__RAFT_KIND__RAFT_KIND_SNAPSHOT;
        message->promises = membership->record->promises;
        struct rpc_request request = {&method_raft, message,
                                      snapshot ? membership->map->packed : NULL};
        if (link)
            rpc_notify(membership->runtime->rpc, link, &request);
        message_free(message);
    }
}

static void follow_office(struct membership *membership)
{
    bool leading = consensus_leading(membership->consensus);
    if (!leading || membership->leading_term != voter_state(membership)->term)
        leader_end(membership);
    if (leading && !membership->leading)
        leader_begin(membership, membership->raft_leader);
    if (leading)
        note_led(membership, membership_id(membership));
}

/* Whoever makes a map tells every member, and also those that it has just removed. */
static void publish(struct membership *membership, struct map *map, bool tell)
{
    if (!map || newer(membership->map, map) != map || membership->map == map)
        return;
    g_autoptr(cluster_map) old = membership->map ? map_ref(membership->map) : NULL;
    member_adopt(membership, map);
    if (tell)
        contacts_greet_members(membership, old ? old : map);
}

static void release_effects(struct membership *membership)
{
    if (membership->imposed && membership->imposed->pb->version <= membership->saved_version) {
        g_autoptr(cluster_map) imposed = g_steal_pointer(&membership->imposed);
        publish(membership, imposed, true);
    }
    member_update_standing(membership);
    if (!membership->consensus)
        return;
    follow_office(membership);
    publish(membership, consensus_agreed(membership->consensus), membership->leading);
    send_messages(membership);
    if (consensus_idle(membership->consensus))
        leader_answer(membership);
}

/* ---- The rounds ---- */

static bool may_propose(struct membership *membership)
{
    return membership->leading && consensus_idle(membership->consensus) && !membership->imposed &&
           membership->standing == PB__STANDING__STANDING_READY &&
           voter_state(membership)->generation == membership->map->pb->generation;
}

static int run_round(struct membership *membership)
{
    if (!membership->map && !membership->imposed) {
        membership->imposed = founding_map(membership);
        if (membership->imposed)
            log_info(membership->env, "founding the cluster");
    }
    follow_generation(membership);
    uint64_t term = membership->consensus ? voter_state(membership)->term : 0;
    feed_consensus(membership);

    bool promise = membership->consensus && consensus_changed(membership->consensus);
    if (promise || save_due_ns(membership) <= env_now(membership->env)) {
        int error = save(membership, promise);
        if (error)
            return error;
    }
    if (promise && voter_state(membership)->term != term) {
        membership->elections++;
        uint64_t planned_ns = membership->campaign_ns;
        put_off_campaign(membership);
        membership->campaign_ns = MAX(membership->campaign_ns, planned_ns);
    }
    release_effects(membership);
    if (may_propose(membership) && leader_propose(membership))
        membership->voter_wanted = true;
    return 0;
}

static uint64_t next_round_ns(struct membership *membership)
{
    uint64_t due_ns = save_due_ns(membership);
    if (membership->consensus)
        due_ns = MIN(due_ns, membership->leading ? membership->tick_ns : membership->campaign_ns);
    return due_ns;
}

void voter_run(void *argument)
{
    struct membership *membership = argument;
    for (int error = 0; error != -ECANCELED;) {
        membership->voter_wanted = false;
        error = run_round(membership);
        if (!error && membership->voter_wanted)
            error = fiber_yield(membership->env);
        else if (!error)
            error = waitq_wait(membership->env, &membership->voter, next_round_ns(membership));
    }
    leader_end(membership);
}

int voter_serve_raft(void *context, struct rpc_call *call)
{
    struct membership *membership = context;
    const Pb__RaftMessage *message = call->body;
    if (!membership->map || message->founding != membership->map->pb->founding ||
        message->to != membership_id(membership) || !map_metaserver(membership->map, message->from))
        return 0;

    struct contact *contact = contact_get(membership, message->from);
    contact->promises = MAX(contact->promises, message->promises);
    if (message->kind == PB__RAFT_KIND__RAFT_KIND_SNAPSHOT) {
        g_autoptr(cluster_map) map = call->data ? map_decode(call->data) : NULL;
        if (!map)
            return 0;
        member_adopt(membership, map);
    }
    g_queue_push_tail(&membership->inbox, message_copy(message));
    if (membership->inbox.length > INBOX_MAX)
        message_free(g_queue_pop_head(&membership->inbox));
    voter_wake(membership);
    return 0;
}
