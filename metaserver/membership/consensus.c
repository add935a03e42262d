/*
 * libraft is shown a disk that finishes at once, since the caller holds back every effect until the
 * real one has. That, and a fixed set of voters, keeps it off the paths where version 0.15 is known
 * to go wrong; the remaining ones are marked "0.15" below.
 */
#include "metaserver/membership/consensus.h"

#include <inttypes.h>
#include <raft.h>

#include "metaserver/membership/next_map.h"

#define TRAILING_ENTRIES 1
#define NUMBER_MAX ((uint64_t)1 << 62) /* of a term or an index, so that none can wrap */

/* A callback that libraft is owed. It must not be made within the call that asked for it. */
struct completion {
    enum { SENT, APPENDED, SNAPSHOT_PUT, SNAPSHOT_GOT } kind;
    void *request;
    union {
        raft_io_send_cb sent;
        raft_io_append_cb appended;
        raft_io_snapshot_put_cb put;
        raft_io_snapshot_get_cb got;
    };
};

struct consensus {
    struct env *env;
    uint64_t id, founding;
    uint64_t voters[VOTERS_MAX];
    size_t voter_count;
    unsigned heartbeat_ms, quorum_ms;

    struct raft raft;
    struct raft_io io;
    struct raft_fsm fsm;
    raft_io_tick_cb tick;
    raft_io_recv_cb receive;
    struct raft_apply proposal;
    raft_time skipped_ms; /* libraft's clock is put forward to make its timers expire */
    bool was_leading;

    Pb__RaftState *state;
    bool changed;
    struct map *agreed;
    GQueue completions, outbox;
};

static void owe(struct consensus *consensus, struct completion completion)
{
    g_queue_push_tail(&consensus->completions, g_memdup2(&completion, sizeof completion));
}

static struct raft_buffer buffer_of(struct span bytes)
{
    struct raft_buffer buffer = {raft_malloc(bytes.size + 1), bytes.size};
    if (bytes.size)
        memcpy(buffer.base, bytes.data, bytes.size);
    return buffer;
}

static Pb__RaftEntry *entry_from_raft(const struct raft_entry *entry)
{
    Pb__RaftEntry borrowed = PB__RAFT_ENTRY__INIT;
    borrowed.term = entry->term;
    borrowed.map = field_of_span(span_of(entry->buf.base, entry->buf.len));
    return message_copy(&borrowed);
}

/* libraft frees the entries as one batch. */
static struct raft_entry *entries_for_raft(Pb__RaftEntry *const *from, size_t count)
{
    if (!count)
        return NULL;
    size_t size = 1, offset = 0;
    for (size_t i = 0; i < count; i++)
        size += from[i]->map.len;
    uint8_t *batch = raft_malloc(size);
    struct raft_entry *entries = raft_calloc(count, sizeof *entries);
    for (size_t i = 0; i < count; offset += from[i++]->map.len) {
        if (from[i]->map.len)
            memcpy(batch + offset, from[i]->map.data, from[i]->map.len);
        entries[i] = (struct raft_entry){
            from[i]->term, RAFT_COMMAND, {batch + offset, from[i]->map.len}, batch};
    }
    return entries;
}

static struct raft_configuration configuration_of(const struct consensus *consensus)
{
    struct raft_configuration configuration;
    raft_configuration_init(&configuration);
    for (size_t i = 0; i < consensus->voter_count; i++) {
        g_autofree char *name = g_strdup_printf("%" PRIx64, consensus->voters[i]);
        int error = raft_configuration_add(&configuration, consensus->voters[i], name, RAFT_VOTER);
        g_assert(!error);
    }
    return configuration;
}

/* ---- The state machine: the newest map wins. Its snapshots are empty. ---- */

static int fsm_apply(struct raft_fsm *fsm, const struct raft_buffer *entry, void **result)
{
    struct consensus *consensus = fsm->data;
    g_autoptr(GBytes) packed = g_bytes_new(entry->base, entry->len);
    struct map *map = entry->len ? map_decode(packed) : NULL;
    if (map) {
        map_unref(consensus->agreed);
        consensus->agreed = map;
    }
    *result = NULL;
    return 0;
}

static int fsm_snapshot(struct raft_fsm *fsm, struct raft_buffer **buffers, unsigned *count)
{
    *buffers = raft_malloc(sizeof **buffers);
    **buffers = buffer_of(span_of(NULL, 0));
    *count = 1;
    return 0;
}

static int fsm_restore(struct raft_fsm *fsm, struct raft_buffer *buffer)
{
    raft_free(buffer->base);
    return 0;
}

/* ---- Storage ---- */

static struct raft_snapshot *snapshot_of(struct consensus *consensus)
{
    struct raft_snapshot *snapshot = raft_malloc(sizeof *snapshot);
    *snapshot = (struct raft_snapshot){
        .index = consensus->state->snapshot_index,
        .term = consensus->state->snapshot_term,
        .configuration = configuration_of(consensus),
        .configuration_index = 1,
    };
    fsm_snapshot(&consensus->fsm, &snapshot->bufs, &snapshot->n_bufs);
    return snapshot;
}

static int io_load(struct raft_io *io, raft_term *term, raft_id *vote,
                   struct raft_snapshot **snapshot, raft_index *first, struct raft_entry **entries,
                   size_t *count)
{
    struct consensus *consensus = io->impl;
    const Pb__RaftState *state = consensus->state;
    *term = state->term;
    *vote = state->vote;
    *snapshot = snapshot_of(consensus);
    *first = state->snapshot_index + 1;
    *entries = entries_for_raft(state->entries, state->n_entries);
    *count = state->n_entries;
    return 0;
}

static int io_set_term(struct raft_io *io, raft_term term)
{
    struct consensus *consensus = io->impl;
    consensus->state->term = term;
    consensus->state->vote = 0;
    consensus->changed = true;
    return 0;
}

static int io_set_vote(struct raft_io *io, raft_id vote)
{
    struct consensus *consensus = io->impl;
    consensus->state->vote = vote;
    consensus->changed = true;
    return 0;
}

static int io_append(struct raft_io *io, struct raft_io_append *request,
                     const struct raft_entry *entries, unsigned count, raft_io_append_cb done)
{
    struct consensus *consensus = io->impl;
    Pb__RaftState *state = consensus->state;
    for (unsigned i = 0; i < count; i++)
        list_insert(&state->entries, &state->n_entries, entry_from_raft(&entries[i]), NULL);
    consensus->changed = true;
    owe(consensus, (struct completion){APPENDED, request, .appended = done});
    return 0;
}

static int io_truncate(struct raft_io *io, raft_index first)
{
    struct consensus *consensus = io->impl;
    Pb__RaftState *state = consensus->state;
    while (state->n_entries && state->snapshot_index + state->n_entries >= first)
        list_delete(state->entries, &state->n_entries, state->n_entries - 1);
    consensus->changed = true;
    return 0;
}

/* No trailing entries means the leader's snapshot, which replaces the whole log. One of our own
 * promises nothing new, and can wait for the next write. */
static int io_snapshot_put(struct raft_io *io, unsigned trailing,
                           struct raft_io_snapshot_put *request,
                           const struct raft_snapshot *snapshot, raft_io_snapshot_put_cb done)
{
    struct consensus *consensus = io->impl;
    Pb__RaftState *state = consensus->state;
    if (!trailing)
        io_truncate(io, 0);
    for (; state->n_entries && state->snapshot_index < snapshot->index; state->snapshot_index++)
        list_delete(state->entries, &state->n_entries, 0);
    state->snapshot_index = snapshot->index;
    state->snapshot_term = snapshot->term;
    owe(consensus, (struct completion){SNAPSHOT_PUT, request, .put = done});
    return 0;
}

static int io_snapshot_get(struct raft_io *io, struct raft_io_snapshot_get *request,
                           raft_io_snapshot_get_cb done)
{
    owe(io->impl, (struct completion){SNAPSHOT_GOT, request, .got = done});
    return 0;
}

/* ---- Messages ---- */

static void encode_append(Pb__RaftMessage *to, const struct raft_append_entries *from)
{
    to->kind = PB__RAFT_KIND__RAFT_KIND_APPEND;
    to->term = from->term;
    to->log_index = from->prev_log_index;
    to->log_term = from->prev_log_term;
    to->committed = from->leader_commit;
    for (unsigned i = 0; i < from->n_entries; i++)
        list_insert(&to->entries, &to->n_entries, entry_from_raft(&from->entries[i]), NULL);
}

static void encode(const struct consensus *consensus, Pb__RaftMessage *to,
                   const struct raft_message *from)
{
    switch (from->type) {
    case RAFT_IO_APPEND_ENTRIES:
        encode_append(to, &from->append_entries);
        break;
    case RAFT_IO_APPEND_ENTRIES_RESULT:
        to->kind = PB__RAFT_KIND__RAFT_KIND_APPENDED;
        to->term = from->append_entries_result.term;
        to->rejected = from->append_entries_result.rejected;
        to->log_index = from->append_entries_result.last_log_index;
        break;
    case RAFT_IO_REQUEST_VOTE:
        to->kind = PB__RAFT_KIND__RAFT_KIND_ASK_VOTE;
        to->term = from->request_vote.term;
        to->log_index = from->request_vote.last_log_index;
        to->log_term = from->request_vote.last_log_term;
        to->pre_vote = from->request_vote.pre_vote;
        break;
    case RAFT_IO_REQUEST_VOTE_RESULT:
        to->kind = PB__RAFT_KIND__RAFT_KIND_VOTE;
        /* 0.15 only echoes a pre-vote's term, so that the candidate with the best log might never
         * learn that it has to ask for a higher one. */
        to->term = MAX(from->request_vote_result.term, consensus->state->term);
        to->granted = from->request_vote_result.vote_granted;
        to->pre_vote = from->request_vote_result.pre_vote == raft_tribool_true;
        break;
    case RAFT_IO_INSTALL_SNAPSHOT:
        to->kind = PB__RAFT_KIND__RAFT_KIND_SNAPSHOT;
        to->term = from->install_snapshot.term;
        to->log_index = from->install_snapshot.last_index;
        to->log_term = from->install_snapshot.last_term;
        break;
    default:
        g_assert_not_reached();
    }
}

static int io_send(struct raft_io *io, struct raft_io_send *request,
                   const struct raft_message *from, raft_io_send_cb done)
{
    struct consensus *consensus = io->impl;
    owe(consensus, (struct completion){SENT, request, .sent = done});
    /* 0.15 trusts a follower's whole log once any of it matches, and commits entries of earlier
     * terms by counting. Both are right if all that a leader sends ends in an entry of its own. */
    if (from->type == RAFT_IO_APPEND_ENTRIES && !consensus->was_leading)
        return 0;

    Pb__RaftMessage *message = g_new(Pb__RaftMessage, 1);
    pb__raft_message__init(message);
    message->founding = consensus->founding;
    message->generation = consensus->state->generation;
    message->from = consensus->id;
    message->to = from->server_id;
    encode(consensus, message, from);
    g_queue_push_tail(&consensus->outbox, message);
    return 0;
}

static struct raft_message decode(const struct consensus *consensus, const Pb__RaftMessage *from)
{
    struct raft_message to = {.server_id = from->from, .server_address = ""};
    switch (from->kind) {
    case PB__RAFT_KIND__RAFT_KIND_APPEND:
        to.type = RAFT_IO_APPEND_ENTRIES;
        to.append_entries = (struct raft_append_entries){
            .term = from->term,
            .prev_log_index = from->log_index,
            .prev_log_term = from->log_term,
            .leader_commit = from->committed,
            .entries = entries_for_raft(from->entries, from->n_entries),
            .n_entries = from->n_entries,
        };
        break;
    case PB__RAFT_KIND__RAFT_KIND_APPENDED:
        to.type = RAFT_IO_APPEND_ENTRIES_RESULT;
        to.append_entries_result =
            (struct raft_append_entries_result){from->term, from->rejected, from->log_index};
        break;
    case PB__RAFT_KIND__RAFT_KIND_ASK_VOTE:
        to.type = RAFT_IO_REQUEST_VOTE;
        to.request_vote = (struct raft_request_vote){from->term, from->from, from->log_index,
                                                     from->log_term, .pre_vote = from->pre_vote};
        break;
    case PB__RAFT_KIND__RAFT_KIND_VOTE:
        to.type = RAFT_IO_REQUEST_VOTE_RESULT;
        to.request_vote_result = (struct raft_request_vote_result){from->term, from->granted,
                                                                   TO_RAFT_TRIBOOL(from->pre_vote)};
        break;
    default:
        to.type = RAFT_IO_INSTALL_SNAPSHOT;
        to.install_snapshot = (struct raft_install_snapshot){
            .term = from->term,
            .last_index = from->log_index,
            .last_term = from->log_term,
            .conf = configuration_of(consensus),
            .conf_index = 1,
            .data = buffer_of(span_of(NULL, 0)),
        };
    }
    return to;
}

static bool comes_from_a_leader(const Pb__RaftMessage *message)
{
    return message->kind == PB__RAFT_KIND__RAFT_KIND_APPEND ||
           message->kind == PB__RAFT_KIND__RAFT_KIND_SNAPSHOT;
}

static bool log_makes_sense(const Pb__RaftMessage *message)
{
    uint64_t term = message->log_term;
    for (size_t i = 0; i < message->n_entries; term = message->entries[i++]->term)
        if (message->entries[i]->term < term)
            return false;
    return message->log_index && message->log_term && term <= message->term;
}

/* libraft asserts on what no working peer would send. */
static bool makes_sense(struct consensus *consensus, const Pb__RaftMessage *message)
{
    uint64_t term = consensus->state->term;
    if (message->founding != consensus->founding ||
        message->generation != consensus->state->generation || message->to != consensus->id ||
        message->from == consensus->id ||
        ids_find(consensus->voters, consensus->voter_count, message->from) < 0 ||
        message->term > NUMBER_MAX || message->log_index > NUMBER_MAX)
        return false;
    if (comes_from_a_leader(message))
        return log_makes_sense(message) && !(consensus_leading(consensus) && message->term == term);
    if (message->kind == PB__RAFT_KIND__RAFT_KIND_VOTE)
        return !message->granted || message->term <= term + message->pre_vote;
    return message->kind == PB__RAFT_KIND__RAFT_KIND_APPENDED ||
           message->kind == PB__RAFT_KIND__RAFT_KIND_ASK_VOTE;
}

/* ---- Running the core ---- */

static int io_init(struct raft_io *io, raft_id id, const char *address)
{
    return 0;
}

static int io_start(struct raft_io *io, unsigned tick_ms, raft_io_tick_cb tick,
                    raft_io_recv_cb receive)
{
    struct consensus *consensus = io->impl;
    consensus->tick = tick;
    consensus->receive = receive;
    return 0;
}

static void io_close(struct raft_io *io, raft_io_close_cb done)
{
    done(io);
}

static raft_time io_time(struct raft_io *io)
{
    struct consensus *consensus = io->impl;
    return env_now(consensus->env) / MILLISECONDS(1) + consensus->skipped_ms;
}

static int io_random(struct raft_io *io, int least, int most)
{
    return least; /* the caller of consensus_campaign() picks the moment */
}

static void complete_all(struct consensus *consensus)
{
    for (struct completion *next; (next = g_queue_pop_head(&consensus->completions));) {
        if (next->kind == SENT && next->sent)
            next->sent(next->request, 0);
        else if (next->kind == APPENDED)
            next->appended(next->request, 0);
        else if (next->kind == SNAPSHOT_PUT)
            next->put(next->request, 0);
        else if (next->kind == SNAPSHOT_GOT)
            next->got(next->request, snapshot_of(consensus), 0);
        g_free(next);
    }
}

static void append(struct consensus *consensus, struct span entry)
{
    struct raft_buffer buffer = buffer_of(entry);
    consensus->skipped_ms += consensus->heartbeat_ms; /* or a follower being probed would wait */
    int error = raft_apply(&consensus->raft, &consensus->proposal, &buffer, 1, NULL);
    g_assert(!error);
    complete_all(consensus);
}

static void start_core(struct consensus *consensus)
{
    struct raft *raft = &consensus->raft;
    consensus->was_leading = false;
    int error = raft_init(raft, &consensus->io, &consensus->fsm, consensus->id, "");
    g_assert(!error);
    raft_set_heartbeat_timeout(raft, consensus->heartbeat_ms);
    raft_set_election_timeout(raft, consensus->quorum_ms);
    raft_set_install_snapshot_timeout(raft, consensus->quorum_ms);
    raft_set_snapshot_threshold(raft, 1);
    raft_set_snapshot_trailing(raft, TRAILING_ENTRIES);
    raft_set_pre_vote(raft, true);
    error = raft_start(raft);
    g_assert(!error);
}

static void restart_core(struct consensus *consensus)
{
    raft_close(&consensus->raft, NULL);
    start_core(consensus);
}

/* Follows every call into libraft. */
static void finish_step(struct consensus *consensus)
{
    complete_all(consensus);
    if (raft_state(&consensus->raft) == RAFT_UNAVAILABLE) {
        restart_core(consensus);
        complete_all(consensus);
    }
    bool elected = consensus_leading(consensus) && !consensus->was_leading;
    consensus->was_leading = consensus_leading(consensus);
    if (elected)
        append(consensus, span_of(NULL, 0));
}

static Pb__RaftState *state_for(const struct map *map, const Pb__RaftState *saved)
{
    if (saved && saved->generation == map->pb->generation)
        return message_copy(saved);
    Pb__RaftState fresh = PB__RAFT_STATE__INIT;
    fresh.generation = map->pb->generation;
    fresh.term = fresh.snapshot_index = fresh.snapshot_term = 1;
    return message_copy(&fresh);
}

struct consensus *consensus_create(struct env *env, uint64_t id, const struct map *map,
                                   const Pb__RaftState *saved, struct consensus_timing timing)
{
    struct consensus *consensus = g_new(struct consensus, 1);
    unsigned heartbeat_ms = MAX(1, timing.heartbeat_ns / MILLISECONDS(1));
    *consensus = (struct consensus){
        .env = env,
        .id = id,
        .founding = map->pb->founding,
        .heartbeat_ms = heartbeat_ms,
        .quorum_ms = CLAMP(timing.quorum_ns / MILLISECONDS(1), 2 * heartbeat_ms, G_MAXINT / 4),
        .state = state_for(map, saved),
        .fsm = {1, consensus, fsm_apply, fsm_snapshot, fsm_restore},
        .io =
            {
                .version = 1,
                .impl = consensus,
                .init = io_init,
                .close = io_close,
                .load = io_load,
                .start = io_start,
                .set_term = io_set_term,
                .set_vote = io_set_vote,
                .send = io_send,
                .append = io_append,
                .truncate = io_truncate,
                .snapshot_put = io_snapshot_put,
                .snapshot_get = io_snapshot_get,
                .time = io_time,
                .random = io_random,
            },
    };
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->voter && consensus->voter_count < VOTERS_MAX)
            consensus->voters[consensus->voter_count++] = map->pb->metaservers[i]->id;
    start_core(consensus);
    finish_step(consensus);
    return consensus;
}

void consensus_destroy(struct consensus *consensus)
{
    raft_close(&consensus->raft, NULL);
    g_queue_clear_full(&consensus->outbox, message_free);
    message_free(consensus->state);
    map_unref(consensus->agreed);
    g_free(consensus);
}

bool consensus_receive(struct consensus *consensus, const Pb__RaftMessage *message)
{
    if (!makes_sense(consensus, message))
        return false;
    if (message->rejected && message->term == consensus->state->term)
        consensus->skipped_ms += consensus->heartbeat_ms; /* so that the next probe goes at once */
    struct raft_message decoded = decode(consensus, message);
    consensus->receive(&consensus->io, &decoded);
    finish_step(consensus);
    return comes_from_a_leader(message) && message->term == consensus->state->term;
}

void consensus_campaign(struct consensus *consensus)
{
    if (consensus_leading(consensus))
        return;
    /* 0.15 holds no second pre-vote, so a candidate that is cut off would raise its term for ever.
     */
    if (raft_state(&consensus->raft) == RAFT_CANDIDATE)
        restart_core(consensus);
    consensus->skipped_ms += consensus->quorum_ms;
    consensus->tick(&consensus->io);
    finish_step(consensus);
}

void consensus_tick(struct consensus *consensus)
{
    if (!consensus_leading(consensus))
        return;
    consensus->tick(&consensus->io);
    finish_step(consensus);
}

void consensus_propose(struct consensus *consensus, const struct map *map)
{
    g_assert(consensus_idle(consensus));
    append(consensus, span_of_bytes(map ? map->packed : NULL));
    finish_step(consensus);
}

bool consensus_leading(struct consensus *consensus)
{
    return raft_state(&consensus->raft) == RAFT_LEADER;
}

bool consensus_idle(struct consensus *consensus)
{
    return consensus_leading(consensus) &&
           raft_last_applied(&consensus->raft) == raft_last_index(&consensus->raft);
}

const Pb__RaftState *consensus_state(const struct consensus *consensus)
{
    return consensus->state;
}

struct map *consensus_agreed(const struct consensus *consensus)
{
    return consensus->agreed;
}

bool consensus_changed(struct consensus *consensus)
{
    bool changed = consensus->changed;
    consensus->changed = false;
    return changed;
}

Pb__RaftMessage *consensus_next_message(struct consensus *consensus)
{
    return g_queue_pop_head(&consensus->outbox);
}
