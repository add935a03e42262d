/*
 * state.h: what the files of this folder share. docs/internals/replication.md explains the
 * protocol.
 *
 *   replication.c  opening, following the map, leaving
 *   peers.c        the other metaservers, and the leases between them
 *   partition.c    the calls of replication.h
 *   primary.c      batches out, acks in
 *   successor.c    batches in, acks out
 *   receipts.c     answers that the copies send to clients
 *   review.c       what a primary does about its copies
 *   proposer.c     asks the voters for that
 *   copier.c       copies a partition afresh
 *   eraser.c       erases copies that are no longer wanted
 *   maintenance.c  scrubs and compacts the store
 *   refill.c       replaces damaged keys by another copy's
 *   inspect.c      digests and figures
 */
#pragma once
#include "format/replication.h"
#include "metaserver/membership/next_map.h"
#include "metaserver/replication/replication.h"
#include "metaserver/replication/store.h"

/* A *slot* is a place in one list, which is taken while it has data. All zeros is a free one. */
static inline void slot_enter(GQueue *list, GList *slot, void *owner)
{
    if (!slot->data) {
        slot->data = owner;
        g_queue_push_tail_link(list, slot);
    }
}

static inline void slot_leave(GQueue *list, GList *slot)
{
    if (slot->data)
        g_queue_unlink(list, slot);
    slot->data = NULL;
}

/* Takes the first owner off the list, or gives NULL. */
static inline void *slot_pop(GQueue *list)
{
    GList *link = g_queue_pop_head_link(list);
    return link ? g_steal_pointer(&link->data) : NULL;
}

/* Another metaserver. Lives as long as this one. */
struct peer {
    struct replication *replication;
    uint64_t id;
    const Pb__Metaserver *entry; /* in the current map, or NULL */
    uint64_t incarnation;
    uint64_t ready_ns;     /* by then this run has outwaited the last, and clients have found it */
    link_id control, bulk; /* 0 until first used */
    bool stopping, short_of_space, sends_receipts;
    uint64_t disk_delay_ns, no_refills_until_ns;
    struct store_room room;
    uint64_t room_heard_ns;

    /* As a copy of partitions that this server leads. */
    uint32_t successors, required;
    uint64_t lease_end_ns;
    uint64_t silent_ns; /* since it last granted one, counted in ticks */
    uint64_t shunned_until_ns;
    GQueue outbox, to_copy; /* of successors */
    bool copying;           /* a fiber works through `to_copy` */

    /* As a primary. */
    uint64_t granted_until_ns;
    link_id ack_link;
    GQueue acks; /* of partitions */
    bool acks_are_due;
    size_t unacked_answers;

    GList in_unsent, in_unacked;
};

enum successor_stage {
    SUCCESSOR_ASKED,     /* has not said yet where it stands */
    SUCCESSOR_STREAMING, /* its history is a prefix of ours, and it is sent the rest */
    SUCCESSOR_COPYING,   /* it is being copied afresh */
    SUCCESSOR_FAILED,    /* it cannot be brought up, and is to be dropped */
};

/* Where a copy stands. */
struct report {
    bool partial;
    uint64_t epoch, position;
};

/* A primary's view of one other copy, for one epoch. It is either in the map's in-sync set, or a
 * *learner* that is being brought up to join that. */
struct successor {
    struct partition *partition;
    struct peer *peer;
    uint64_t token;
    enum successor_stage stage;
    bool in_sync;
    bool required; /* nothing is replicated, or served, without its ack and its lease */

    struct report report; /* from its first ack */
    uint64_t sent, acked, synced;
    bool stale_on_disk;
    bool acks_may_wait; /* as it was last told */
    uint64_t joined_at; /* the position at which a learner became required */

    uint64_t stalled_ns; /* for how long it has owed an answer, counted in ticks */
    GList in_outbox, in_owing, in_to_copy;
};

struct copy_set {
    size_t count;
    uint64_t ids[COPIES_MAX]; /* the primary first */
};

/* A change of the map that a primary has decided on. It stands until the epoch is over. */
struct plan {
    struct copy_set copies;
    bool handed_over, confirm;
    uint64_t map_version;
};

/* A message for an asker, to be sent once this copy has the position. */
struct receipt {
    struct asker asker;
    uint64_t position;
    bool on_disk;
    GBytes *head;
};

enum yield_stage { YIELD_NONE, YIELD_RECALLING, YIELD_DONE };

struct partition {
    struct replication *replication;
    uint32_t index;
    struct copy *copy;

    /* From the map. */
    uint64_t epoch, primary_since;
    struct copy_set copies;
    uint32_t rebooted;
    bool handed_over;
    uint64_t epoch_began_ns;
    bool leading;

    /* Until then an earlier primary, or its clients, may still count on a lease. */
    uint64_t quiet_until_ns;

    GQueue receipts; /* that this copy has yet to send */
    GList in_with_receipts;

    /* While leading. */
    uint64_t term;
    bool active;      /* the copies agreed at this epoch */
    bool read_failed; /* in this term */
    enum yield_stage yield;
    bool leases_recalled;
    struct successor *successors[COPIES_MAX];
    size_t successor_count;
    struct successor *learner; /* the last of them, or NULL */
    bool had_learner;          /* at this epoch */
    uint64_t written, replicated, durable, sync_to;
    uint64_t backlog_bytes; /* roughly, of the batches not yet replicated */
    struct waitq replication_waiters, disk_waiters;
    uint64_t awaited, awaited_on_disk; /* somebody needs the acks for these at once */
    GQueue answers;                    /* that the copies are to give, by position */
    bool planned;
    struct plan plan;
    GList in_unwritten, in_reviews, in_later, in_proposals;

    /* As a successor. */
    struct peer *primary; /* NULL until it has spoken at this epoch */
    uint64_t token;
    int step_result; /* of the copy step with that token */
    bool missing, client_unreached, acks_may_wait;
    GList in_acks, in_held_up;
};

struct maintenance {
    struct waitq wake;
    uint64_t round_ns;

    bool scrubbed, scrubbing; /* the last pass came to its end; one is under way */
    uint64_t scrubbed_ns;
    uint64_t step, step_ns;
    unsigned rests;
    Pb__StoreScrubReply figures; /* of the last pass that was asked for */

    uint64_t compaction_ns; /* none begins before; 0 until the first */
    uint64_t batches;
    unsigned quiet_rounds;
};

struct replication {
    const struct runtime *runtime;
    struct membership *membership;
    struct env *env;
    const struct config *config;
    struct store *store;
    uint64_t id, incarnation;
    struct map *map; /* the last that showed this run of this server, or NULL */

    struct partition *partitions; /* NULL before the first map */
    uint32_t partition_count;
    GArray *watchers;
    struct waitq changed; /* for partition_await(), and others that wait for the unusual */
    uint64_t last_token, last_term;
    uint64_t started_quiet_ns, registered_ns;
    uint64_t backlog_bytes;
    bool stopping, stopped;
    bool in_trouble, was_unreadable;

    GPtrArray *peers;
    GHashTable *peer_by_id;
    GQueue owing; /* successors */

    struct waitq flusher;
    bool flush_is_urgent;
    GQueue unwritten; /* partitions */
    GQueue held_up;   /* partitions that turned batches away while the store was congested */
    GQueue unsent;    /* peers with something in `outbox`, or with acks that are due */
    GQueue unacked;   /* peers with acks that may wait */
    struct waitq acker;

    GQueue with_receipts; /* partitions, of which some may be ready */
    client_finder *find_client;
    void *find_client_context;

    struct waitq reviewer, proposer, eraser;
    GQueue reviews, later, proposals; /* partitions */
    uint64_t later_ns, erase_ns;
    struct maintenance maintenance;
};

/* Gives the place of `id` in the set, or -1. */
static inline int copy_set_find(const struct copy_set *set, uint64_t id)
{
    return ids_find(set->ids, set->count, id);
}

static inline bool copy_set_has(const struct copy_set *set, uint64_t id)
{
    return copy_set_find(set, id) >= 0;
}

/* Adds it at the end, unless it is there. */
static inline void copy_set_add(struct copy_set *set, uint64_t id)
{
    if (!copy_set_has(set, id) && set->count < COPIES_MAX)
        set->ids[set->count++] = id;
}

/* Leases are renewed, and silence is counted, at this period. */
static inline uint64_t tick_ns(const struct replication *replication)
{
    return replication->config->lease_ns / 4;
}

/* A little longer than the voters wait, so that they deal with a dead server first. */
static inline uint64_t patience_ns(const struct replication *replication)
{
    return replication->config->dead_after_ns + 3 * tick_ns(replication);
}

/* ---- replication.c ---- */

/* Has the flusher run at the end of this turn: one message for each peer, one journal write. */
void replication_flush_soon(struct replication *replication, struct peer *peer);

/* The partition, if the peer is its primary at that epoch; else NULL. */
struct partition *replication_followed(struct replication *replication, const struct peer *peer,
                                       uint32_t index, uint64_t epoch);

struct copy_set partition_wanted(const struct partition *partition);
bool partition_has_wanted(const struct partition *partition); /* all of them are in sync */

/* ---- peers.c ---- */

int peers_serve_ask(void *replication, struct rpc_call *call);
int peers_serve_grant(void *replication, struct rpc_call *call);
void peers_follow_map(struct replication *replication);
void peers_tick(struct replication *replication);

/* The disk delay of the best two servers that could go on without this one: the longer of them. */
uint64_t peers_disk_delay_ns(const struct replication *replication);

struct peer *peer_get(struct replication *replication, uint64_t id);

bool peer_is_up(const struct peer *peer);
bool peer_has_leased(const struct peer *peer);
void peer_ask_lease(struct peer *peer);

Pb__PeerHeader peer_header(const struct peer *peer);
link_id peer_link(struct peer *peer, enum lane lane); /* 0 if it is not in the map */

/* The sender, or NULL if the message is from or to another run of a server. Waits for the sender's
 * map, if that is newer. */
struct peer *peer_admit(struct replication *replication, const Pb__PeerHeader *header);

/* ---- partition.c ---- */

void partition_open_term(struct partition *partition);
void partition_close_term(struct partition *partition);
bool partition_awaits_refill(const struct partition *partition);
bool partition_may_read(const struct partition *partition);
bool partition_has_copies(const struct partition *partition); /* enough to take changes */

/* Works out anew what is replicated and what is durable, and wakes who waits for it. */
void partition_advance(struct partition *partition);

/* Does anybody wait for acks, other than for an answer that the copies give? */
bool partition_needs_acks(const struct partition *partition);

/* Asks every copy to sync up to the position. */
void partition_hurry(struct partition *partition, uint64_t position);

/* ---- primary.c ---- */

int primary_serve_ack(void *replication, struct rpc_call *call);
void primary_tick(struct replication *replication);
void primary_send(struct peer *peer);

struct successor *primary_add_successor(struct partition *partition, struct peer *peer,
                                        bool in_sync);
void primary_remove_last_successor(struct partition *partition);
void primary_ask(struct successor *successor); /* starts afresh, under a new token */
void primary_queue(struct successor *successor);
bool successor_is_silent(const struct successor *successor);

/* ---- successor.c ---- */

int successor_serve_append(void *replication, struct rpc_call *call);
int successor_serve_copy_step(void *replication, struct rpc_call *call);
void successor_queue_ack(struct partition *partition);
void successor_run_acker(void *replication);
void successor_resume(struct replication *replication); /* asks for what it turned away */
void successor_send(struct peer *peer);

/* ---- receipts.c ---- */

/* Does nothing unless this copy has taken the answer's batch. */
void receipts_add(struct partition *partition, const Pb__Answer *answer);
void receipts_send_soon(struct partition *partition);
void receipts_send(struct replication *replication); /* only when the journal has been written */
void receipts_end_epoch(struct partition *partition);

/* Adds the Pb__Answers for the batches that the successor is being sent, those beyond `after`, and
 * returns their number. They are valid until the next wait. */
size_t answers_pack(const struct successor *successor, uint64_t after, GPtrArray *out);
void answers_take_back(struct partition *partition);

/* ---- copier.c ---- */

void copier_queue(struct successor *learner);

/* ---- review.c ---- */

void review_run(void *replication);
void review_soon(struct partition *partition);
void review_all(struct replication *replication);

/* For a server that is stopping: is the partition yet to be handed over, or its copy dropped? */
bool partition_needs_us(const struct partition *partition);

/* ---- proposer.c ---- */

void proposer_run(void *replication);
void proposer_submit(struct partition *partition, const struct plan *plan);

/* ---- eraser.c ---- */

void eraser_run(void *replication);
void eraser_follow_map(struct replication *replication);
bool partition_is_extra(const struct partition *partition);

/* ---- refill.c, maintenance.c, inspect.c ---- */

int refill_serve(void *replication, struct rpc_call *call);
void refill_all(struct replication *replication); /* one try at each hole; waits */
void maintenance_start(struct replication *replication);
int inspect_serve_digest(void *replication, struct rpc_call *call);
int inspect_serve_status(void *replication, struct rpc_call *call);
